"""The variance of summed scores under two crossed factors (Cameron, Gelbach and Miller, 2011)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array, Spectrum, gram, group_sums, matrix_power

# The estimate is V1 + V2 - V12. As a share of V1 + V2 + V12 it is about a third for independent
# cases, and nears one as they correlate. Far below a third, it is the noise of the subtraction.
_INDEPENDENT, _IMPLAUSIBLE = 1 / 3, 0.08


def two_way_variance(scores: Array, first: Array, second: Array, quantiles: int) -> Array:
    """`scores` has a block of columns for each quantile, whose variance is as if it stood alone."""
    factors = first, second, overlap_of(first, second)
    one, other, overlap = (gram(group_sums(scores, codes)) for codes in factors)
    return crossed_variance(one, other, overlap, quantiles)


def overlap_of(first: Array, second: Array) -> Array:
    """Number the cells of the two factors."""
    return np.asarray(pd.factorize(first * (int(second.max()) + 1) + second)[0])


def crossed_variance(one: Array, other: Array, overlap: Array, quantiles: int) -> Array:
    """Combine the variances under each factor and under their cells."""
    estimate, total = one + other - overlap, one + other + overlap
    joint = _repaired(estimate, total)
    if quantiles == 1:
        return joint
    blocks = (np.ix_(part, part) for part in np.split(np.arange(len(joint)), quantiles))
    rescale = np.array(
        [
            matrix_power(_repaired(estimate[b], total[b]), 0.5) @ matrix_power(joint[b], -0.5)
            for b in blocks
        ]
    )
    for _ in range(2):  # its rows, then its columns
        joint = (rescale @ joint.reshape(quantiles, -1, len(joint))).reshape(joint.shape).T
    return joint


def _repaired(estimate: Array, total: Array) -> Array:
    """Give the directions that the subtraction emptied the variance of independent cases."""
    spectrum = Spectrum.of(total)
    inward = spectrum.columns(-0.5)
    shares, vectors = np.linalg.eigh(inward.T @ estimate @ inward)
    low = shares < _IMPLAUSIBLE
    outward = spectrum.columns(0.5) @ vectors[:, low]
    return np.asarray(estimate + outward * (_INDEPENDENT - shares[low]) @ outward.T)
