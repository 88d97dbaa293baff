"""What can go wrong with random effects that no sandwich shows."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from aldqr._base.linalg import Array, group_sums, weighted_quantile
from aldqr._core.distinct import sorted_runs
from aldqr._inference.covariance import Doubt
from aldqr._inference.fit import Fit
from aldqr._inference.ties import Ties, ties_advice
from aldqr._solvers.design import Design
from aldqr._solvers.mixed.conditional import Conditional
from aldqr._solvers.mixed.grouped import Grouped

# Of the pairs of cases near their group's quantile. With more of them tied, a slope is drawn to
# the response's lattice, and its interval misses.
_TIED_PAIRS = 0.5
_NEAR = 0.5  # of the mean density at the fit
_SURE = 3.0  # standard errors, by which the spread must vary
_HARMFUL = 0.5  # of a standard error: with this bias, a 95% interval covers 92%
_SHRUNK, _SKEW = 1.4, 2.5  # from simulations: short groups shrink sigma, and skew pulls so hard


def ties_within(y: Array, data: Grouped, density: Array) -> Ties | None:
    """Find equal responses of one group that lie near its quantile, if they are many."""
    order, starts = sorted_runs([y, data.codes])
    runs = np.empty(len(y), int)
    runs[order] = starts.cumsum() - 1
    mass = data.copies * density
    tied, all_pairs = (
        np.sum(np.bincount(codes, mass) ** 2) - mass @ density for codes in (runs, data.codes)
    )
    near = (np.bincount(runs, data.copies)[runs] > 1) & (density > _NEAR * density.mean())
    if not (tied > _TIED_PAIRS * all_pairs and near.any()):
        return None
    rows = np.flatnonzero(near)
    advice = "Groups repeat their own values. If such rows are one measurement, keep one of them."
    if 2 * len(np.unique(y[rows])) < len(np.unique(runs[rows])):  # the groups share these values
        advice = ties_advice(y, rows, data.copies)
    return Ties(int(data.copies[rows].sum()), advice)


def spread_bias(
    fit: Fit, design: Design, data: Grouped, found: Conditional, resid: Array
) -> tuple[Array, Array]:
    """Return about each coefficient's bias from a varying spread, and that variation's z value.

    Each effect takes about one row from its group. That pulls a group's quantile towards the
    median by (q - 1/2) / (rows * density), or by the errors' skew, and the more so where the
    spread is wider. The roots of the check losses show the spread with the least noise.
    """
    rows, weights, q = design.X @ design.whiten, design.weights, fit.q
    roots = np.sqrt(weights.unscale(np.maximum(found.w, 0)))
    weighted = weights.scale(roots)
    slopes = (data.case * weighted) @ rows
    scores = group_sums(rows * (data.case * (weighted - rows @ slopes))[:, None], data.codes)
    spread = np.abs(design.whitened_to_params @ slopes)
    error = np.linalg.norm(scores @ design.whitened_to_params.T, axis=0)

    taken = data.effects - np.trace(found.variances, axis1=1, axis2=2)
    pull = (q - 0.5) * _SHRUNK * 2 * np.pi * np.exp(ndtri(q) ** 2) * fit.scale  # as if normal
    skew = _SKEW * (design.mean(resid) - weighted_quantile(resid, 0.5, weights.case))
    size = 2 * design.mean(roots**2) / design.mean(roots) * (data.weights @ taken) / data.n
    bias = spread * size * max(abs(pull), abs(pull + skew))
    return bias, np.divide(spread, error, out=np.zeros(len(error)), where=error > 0)


def spread_doubts(bias: Array, z: Array, bse: Array, constant: int | None) -> list[Doubt]:
    """The summary has a note on the intercept, which any errors but the ALD's bias."""
    marked = (z > _SURE) & (bias > _HARMFUL * bse) & (np.arange(len(z)) != constant)
    text = (
        "The spread within groups varies with {columns}, and the groups are short for this "
        "quantile. Such coefficients are biased, so their intervals may miss. Try the logarithm of "
        "a response whose spread grows with it, or else ALDQuantReg with clustered errors, for "
        "the population's quantile."
    )
    return [Doubt(text, marked)] if marked.any() else []
