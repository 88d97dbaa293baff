"""The variance of summed scores under two crossed factors (Cameron, Gelbach and Miller, 2011)."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from aldqr._base.linalg import Array, gram, group_sums, matrix_power

# The estimate is V1 + V2 - V12. As a share of V1 + V2 + V12 it is about a third for independent
# cases, and nears one as they correlate. Far below a third, it is the noise of the subtraction.
_INDEPENDENT, _IMPLAUSIBLE = 1 / 3, 0.08


def two_way_variance(scores: Array, first: Array, second: Array, quantiles: int) -> Array:
    """`scores` has a block of columns for each quantile, whose variance is as if it stood alone."""
    both = pd.factorize(first * (int(second.max()) + 1) + second)[0]
    one, other, overlap = (gram(group_sums(scores, codes)) for codes in (first, second, both))
    estimate, total = one + other - overlap, one + other + overlap
    joint = _repaired(estimate, total)
    if quantiles == 1:
        return joint
    blocks = (np.ix_(part, part) for part in np.split(np.arange(len(joint)), quantiles))
    rescale = block_diag(
        *(
            matrix_power(_repaired(estimate[b], total[b]), 0.5) @ matrix_power(joint[b], -0.5)
            for b in blocks
        )
    )
    return np.asarray(rescale @ joint @ rescale.T)


def _repaired(estimate: Array, total: Array) -> Array:
    """Give the directions that the subtraction emptied the variance of independent cases."""
    inward = matrix_power(total, -0.5)
    shares, vectors = np.linalg.eigh(inward @ estimate @ inward)
    low = shares < _IMPLAUSIBLE
    outward = matrix_power(total, 0.5) @ vectors[:, low]
    return np.asarray(estimate + outward * (_INDEPENDENT - shares[low]) @ outward.T)
