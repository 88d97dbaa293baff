"""The Frisch-Newton interior point method (Portnoy and Koenker, 1997)."""

from __future__ import annotations

import numpy as np

from aldqr._base.linalg import Array, order_statistic
from aldqr._base.progress import Report

from ..matrix import Matrix

_TO_BOUNDARY = 0.9995  # of the longest feasible step: nearer is faster, until the iterates jam


def interior_point(
    matrix: Matrix,
    y: Array,
    q: float,
    start: Array,
    maxiter: int,
    tol: float,
    margin: float | None = None,
    report: Report = lambda done: None,
) -> tuple[Array, int]:
    """Approach the optimum by Mehrotra's predictor-corrector steps.

    The unknowns are each row's dual value in (0, 1), with ``X'dual = q X'1``, and the
    positive and negative parts of its residual. Returns the coefficients and the
    number of steps taken to bring the duality gap to `tol` times the residuals' size.
    `margin` is how far inside their bounds the residuals' parts start.
    """
    n = len(y)
    coef = start.copy()
    resid = y - matrix.times(coef)
    size = np.abs(resid)
    margin = margin or 0.1 * (order_statistic(size, 0.5) or size.mean())
    if margin == 0:
        return coef, 0
    above, below = np.maximum(resid, 0) + margin, np.maximum(-resid, 0) + margin
    dual, rest = np.full(n, q), np.full(n, 1 - q)
    allowed = tol * n * min(q, 1 - q)

    for steps in range(maxiter):
        report(1)
        gap = dual @ above + rest @ below
        size = np.maximum(above + below, 1e-3 * margin)
        # Twice the mean bounds the median, which costs more.
        if gap <= allowed * 2 * size.mean() and gap <= allowed * order_statistic(size, 0.5):
            return coef, steps
        above_rate, below_rate = above / dual, below / rest
        weight = 1 / (above_rate + below_rate)
        try:
            solver = matrix.weighted_solver(weight)
        except np.linalg.LinAlgError:  # flat optima end here; pivots take over
            return coef, steps

        aim_above, aim_below = -above, -below
        astray = q - dual  # each step makes up for what inexact solves have left of the constraint
        for corrected in (False, True):
            target = aim_below - aim_above
            d_coef = solver(matrix.transposed_times(weight * target + astray))
            d_dual = weight * (matrix.times(d_coef) - target)
            d_above = aim_above - above_rate * d_dual
            d_below = aim_below + below_rate * d_dual
            dual_step = _step_length((dual, d_dual), (rest, -d_dual))
            primal_step = _step_length((above, d_above), (below, d_below))
            if corrected:
                break
            reached = (dual + dual_step * d_dual) @ (above + primal_step * d_above)
            reached += (rest - dual_step * d_dual) @ (below + primal_step * d_below)
            centre = (reached / gap) ** 3 * gap / (2 * n)
            aim_above += (centre - d_dual * d_above) / dual
            aim_below += (centre + d_dual * d_below) / rest
        dual += dual_step * d_dual
        rest -= dual_step * d_dual
        coef += primal_step * d_coef
        above += primal_step * d_above
        below += primal_step * d_below
    return coef, maxiter


def _step_length(*moves: tuple[Array, Array]) -> float:
    """Return the longest step, up to one, that keeps every value positive."""
    fastest = max(-float((change / value).min()) for value, change in moves)
    return _TO_BOUNDARY / max(fastest, _TO_BOUNDARY)
