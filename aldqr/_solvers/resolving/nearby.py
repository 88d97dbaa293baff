"""The fits at quantiles just beside a solved one."""

from __future__ import annotations

import numpy as np

from aldqr._base.linalg import Array, order_statistic

from ..design import Design
from ..kernel.problem import Vertex, quantile_problem
from ..routes.screening import Split, band_size, solve_band, worth_smoothing
from ..routes.smoothing import Guess
from ..solution import Solution
from ..solve import solve

_REACH = 3.5  # times the rows between the quantiles: the spread may be so much wider at some x
_RARE = 2e-3  # rows of more leverage join the band, as no guess can place them


def nearby_residuals(design: Design, solution: Solution, resid: Array, h: float) -> list[Array]:
    """Return the residuals of the fits at q - h and q + h.

    The rows near the solved fit make one band for both, and its dual values balance the
    rest, so neither needs a pilot or a pass to set it up.
    """
    (n, k), q = design.X.shape, solution.q
    guess = Guess(solution.coef, (k * n * h) ** 0.5)
    size = band_size(guess) + _REACH * n * h
    if not worth_smoothing(n, k) or size > n / 4 or len(solution.interpolated) > size / 4:
        return [solve(design, q + side).resid for side in (-h, h)]
    distance, case, plain = np.abs(resid), design.weights.case, design.multiplied
    if design.is_uneven:
        spread = np.sqrt(design.leverage * (design.n / k)) + 1e-100
        rare = design.weights.apply(design.leverage) > _RARE
        guess = Guess(guess.coef, guess.error, design.weights.apply(spread), rare)
        # The root, since only a part of the way is error; the rest is the same for all rows.
        distance = np.where(rare, 0.0, distance / np.sqrt(spread))
    rows = np.flatnonzero(distance <= order_statistic(distance[:: int(size) // 300 + 1], size / n))
    dual = (resid < 0).astype(float)
    dual[solution.interpolated] = solution.dual
    found = []
    for side in (-h, h):
        split = Split(rows, dual.copy() if side < 0 else dual, side * design.total)
        end = solve_band(quantile_problem(plain, q + side), guess, split)
        if isinstance(end, Vertex) and end.optimal:
            end.resid[end.basis] = 0.0
            found.append(end.resid if case is None else end.resid / case)
        else:
            found.append(solve(design, q + side).resid)
    return found
