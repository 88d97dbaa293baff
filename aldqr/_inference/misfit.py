"""The summary's check of the default standard errors, which trust the ALD."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc

from aldqr._base.linalg import Array, row_blocks, weighted_quantile
from aldqr._base.loss import check_loss
from aldqr._solvers.design import Design
from aldqr._solvers.solution import Solution, Solved

from .density import bandwidth_in_range, bell, gap_noise, neighbours_gap, sandwich_bse
from .ties import ties_advice

_NEGLIGIBLE = 1.15  # a factor within this of one deserves no note
_ALIKE = 1.25  # factors within this of one another are told as one
_SPREAD_LEVEL = 0.004  # the chance that ALD errors seem unequal in spread, over all coefficients


@dataclass(frozen=True)
class Misfit:
    """How the default standard errors are off."""

    factors: Array  # the right standard errors over the default ones: one for all, or one for each
    ties: str | None = None  # instead of factors, where ties leave no right error


def check_ald(design: Design, solved: Solved, se: Array) -> Misfit | None:
    """Compare the ALD's errors `se` with what the residuals imply; None if they seem right."""
    solution, resid = solved.solution, solved.resid
    factor, rejected = _pooled_factor(design, resid, solution)
    if factor == 0:
        return Misfit(
            np.empty(0), ties_advice(design.response, solution.interpolated, design.weights.case)
        )
    if _spread_is_unequal(design, solved):
        with np.errstate(invalid="ignore"):
            factors = _casewise_bse(design, solved) / se
        if np.isnan(factors).all():
            factors = np.array([factor if rejected else 1.0])
        if np.nanmax(np.abs(np.log(factors))) < math.log(_ALIKE):
            return None
        if not rejected or np.nanmax(np.abs(np.log(factors / factor))) > math.log(_ALIKE):
            return Misfit(factors)
    return Misfit(np.array([factor])) if rejected else None


def _pooled_factor(design: Design, resid: Array, solution: Solution) -> tuple[float, bool]:
    """Return the factor if all cases share one law, and whether it differs from one.

    Errors are proportional to the spacing of the residuals around the fit, which the
    ALD ties to sigma. The test compares the two over a window of 2 n h cases, whose
    log spacing has variance 1 / (2 n h), at the 2% level.
    """
    q, scale, case_weights = solution.q, solution.loss / design.n, design.weights.case
    forced = solution.basis[1:]  # fitting forced these to zero
    if case_weights is None:
        resid = np.delete(resid, forced)
    else:
        case_weights = case_weights - np.isin(np.arange(len(case_weights)), forced)
    n = design.n - len(forced)
    h = bandwidth_in_range(n, q, margin=0.9)
    low, high = weighted_quantile(resid, [q - h, q + h], case_weights)
    if high == low:
        return 0.0, True
    expected = -scale * (math.log1p(-h / q) / (1 - q) + math.log1p(-h / (1 - q)) / q)
    margin = max(2.33 / math.sqrt(2 * n * h), math.log(_NEGLIGIBLE))
    factor = float((high - low) / (2 * h) * q * (1 - q) / scale)
    return factor, abs(math.log((high - low) / expected)) >= margin


def _spread_is_unequal(design: Design, solved: Solved) -> bool:
    """Tell whether the cases that decide some coefficient have unusual check losses.

    Under the ALD these are exponential whatever x is, so their mean, weighted by each
    case's share of a coefficient's variance, is close to a gamma variable. Flattened shares,
    which a few far cases cannot dominate, are tried too.
    """
    loss, free = check_loss(solved.resid, solved.solution.q), solved.resid != 0
    loss /= design.mean(loss) / design.mean(1.0 * free)
    pull = design.whiten @ design.whitened_to_params[design.unit_bse > 0].T
    pull /= design.unit_bse[design.unit_bse > 0]
    sums = np.zeros((3, 2 * pull.shape[1]))
    for block in row_blocks(design.X):
        share = (design.X[block] @ pull) ** 2 * design.n
        share = np.hstack([share, share / (1 + share)]) * free[block, None]
        held = design.weights.apply(share, block)
        sums += held.sum(axis=0), loss[block] @ held, (held * share).sum(axis=0)
    total, weighted, square = sums[:, sums[0] > 1e-9]
    mean, count = weighted / total, total**2 / square
    tail = gammainc(count, count * mean)
    unusual = np.minimum(tail, 1 - tail) < _SPREAD_LEVEL / (2 * max(len(count), 1))
    return bool((unusual & (np.abs(mean - 1) > 1 - 1 / _NEGLIGIBLE)).any())


def _casewise_bse(design: Design, solved: Solved) -> Array:
    """Return sandwich errors with each case's own density, steadier than "nid"'s.

    The window is twice as wide where there is room, and no gap counts as narrower than
    its noise. A kernel as wide as the gap sees spread that is not linear in x.
    """
    q, resid = solved.solution.q, solved.resid
    h = bandwidth_in_range(design.n, q, margin=0.9)
    h = max(h, min(2 * h, 0.7 * min(q, 1 - q)))
    gap = neighbours_gap(design, solved.solution, resid, h)
    if not gap.any():
        return np.full(len(design.offset), np.nan)
    noise = gap_noise(design, gap, h) / np.maximum(np.sqrt(design.leverage / (2 * h)), 1.0)
    gap = np.maximum(gap, noise) + 1e-150
    nearness = bell(resid / gap)
    return sandwich_bse(design, q, 2 * h / gap * nearness / design.mean(nearness))
