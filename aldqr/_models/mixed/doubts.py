"""What can go wrong with random effects that no sandwich shows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from aldqr._base.linalg import Array, group_sums, weighted_gram, weighted_quantile
from aldqr._base.loss import check_loss
from aldqr._base.options import counted
from aldqr._core.distinct import sorted_runs
from aldqr._inference.covariance import Doubt
from aldqr._inference.fit import Fit
from aldqr._inference.ties import Ties, ties_advice
from aldqr._solvers.design import Design
from aldqr._solvers.mixed.conditional import Conditional
from aldqr._solvers.mixed.grouped import Grouped
from aldqr._solvers.mixed.normal import Normal

# Of the pairs of cases near their group's quantile. With more of them tied, a slope is drawn to
# the response's lattice, and its interval misses.
_TIED_PAIRS = 0.5
_NEAR = 0.5  # of the mean density at the fit
_SURE = 2.5  # standard errors, by which the spread must vary
_HARMFUL = 0.5  # of a standard error: with this bias, a 95% interval covers 92%
# From large simulations of normal, t3 and exponential errors. A comparison between groups has this
# part of the bias of one within them.
_PULL, _SKEW, _BETWEEN = 1.1, 2.0, 0.3
_FIXED = 1e4  # effects of this deviation are as good as fixed
_GROSS = 20  # times the size that nine residuals in ten stay within
_RELIABLE = 0.8  # effects that keep this share of their groups' own levels are hardly shrunk


def ties_within(y: Array, data: Grouped, conditional: Callable[[], Conditional]) -> Ties | None:
    """Find equal responses of one group that lie near its quantile, if they are many."""
    order, starts = sorted_runs([y, data.codes])
    runs = np.empty(len(y), int)
    runs[order] = starts.cumsum() - 1
    repeated = np.bincount(runs, data.copies)[runs] > 1.5
    if not repeated.any():
        return None
    density = conditional().density
    mass = data.copies * density
    tied, all_pairs = (
        np.sum(np.bincount(codes, mass) ** 2) - mass @ density for codes in (runs, data.codes)
    )
    near = repeated & (density > _NEAR * np.average(density, weights=data.copies))
    if not (tied > _TIED_PAIRS * all_pairs and near.any()):
        return None
    rows = np.flatnonzero(near)
    advice = "Groups repeat their own values. If such rows are one measurement, keep one of them."
    if 2 * len(np.unique(y[rows])) < len(np.unique(runs[rows])):  # the groups share these values
        advice = ties_advice(y, rows, data.copies)
    return Ties(int(data.copies[rows].sum()), advice)


def spread_bias(fit: Fit, design: Design, normal: Normal, resid: Array) -> Array:
    """Return about each coefficient's bias, or zero unless the spread plainly varies with it.

    Each effect takes about one row from its group. That pulls a group's quantile towards the
    median by (q - 1/2) / (rows * density), or by the errors' skew, and the more so where the
    spread is wider. The residuals of least squares show the spread, as they owe nothing to the fit.
    """
    data, q, columns = normal.data, fit.q, normal.decorrelated
    cross = weighted_gram(columns, data.case)
    sizes = np.abs(columns @ np.append(np.linalg.solve(cross[:-1, :-1], cross[:-1, -1]), -1.0))
    sizes /= design.mean(sizes)
    rows = design.X @ design.whiten
    slopes = (data.case * sizes) @ rows
    rows *= (data.case * (sizes - rows @ slopes))[:, None]
    spread = np.abs(design.whitened_to_params @ slopes)
    error = np.linalg.norm(group_sums(rows, data.codes) @ design.whitened_to_params.T, axis=0)

    effects = data.effects - np.trace(normal.variances, axis1=1, axis2=2)
    taken = min(data.weights @ effects / data.n, 1 / 3)
    pull = (q - 0.5) * 2 * np.pi * np.exp(ndtri(q) ** 2) * fit.scale  # the density of normal errors
    skew = _SKEW * (design.mean(resid) - weighted_quantile(resid, 0.5, design.weights.case))
    # Short groups also hide some of the spread's slope, and shrink sigma.
    bias = spread * max(abs(pull), abs(pull + skew)) * _PULL * taken / (1 - taken) ** 3
    bias *= _BETWEEN + (1 - _BETWEEN) * _within(data, cross[:-1, :-1], design.whitened_to_params)
    return np.asarray(bias * (spread > _SURE * error))


def _within(data: Grouped, information: Array, to_params: Array) -> Array:
    """Return the share of each coefficient's `information` that fixed effects would leave."""
    left = Normal(data, _FIXED * np.eye(data.effects)).information[:-1, :-1]
    steps = np.linalg.solve(information, to_params.T)
    within, whole = ((each @ steps * steps).sum(axis=0) for each in (left, information))
    return np.clip(within / np.where(whole > 0, whole, np.inf), 0, 1)


def spread_doubts(bias: Array, bse: Array) -> list[Doubt]:
    marked = bias > _HARMFUL * bse
    text = (
        "The spread within groups varies with {columns}, and the groups are short for this "
        "quantile. Such coefficients are biased, so their intervals may miss. Try the logarithm of "
        "a response whose spread grows with it, or else ALDQuantReg with clustered errors, for "
        "the population's quantile."
    )
    return [Doubt(text, marked)] if marked.any() else []


def gross_doubts(fit: Fit, design: Design, data: Grouped, resid: Array, Z: Array) -> list[Doubt]:
    """Say so if a few responses decide sigma, and through it the effects.

    Sigma is a mean, so one response can raise it without limit. The groups' differences then pass
    for chance, and their variance falls to zero.
    """
    sizes, case = np.abs(resid), design.weights.case
    usual = weighted_quantile(sizes, 0.9, case)
    gross = sizes > _GROSS * usual
    if not (usual > 0 and gross.any()):
        return []
    losses = check_loss(resid, fit.q)
    share = design.mean(losses * gross) / design.mean(losses)
    # The variance of a mean group's level, by the effects and by the errors.
    between = design.mean(design.weights.scale(np.linalg.norm(Z @ fit.own["root"], axis=1)) ** 2)
    chance = fit.scale**2 / (fit.q * (1 - fit.q)) * data.weights.sum() / data.n
    if share < 0.5 or between > _RELIABLE * (between + chance):
        return []
    cases = counted(int(data.copies[gross].sum()), "case")
    text = (
        f"{share:.0%} of the check loss comes from {cases} far from the fit. That inflates the "
        "scale, which shrinks the groups' variance and effects towards zero. Look for mistakes "
        "among the largest of resid. True values can be clipped: a quantile does not depend on "
        "how far beyond it they lie."
    )
    return [Doubt(text)]
