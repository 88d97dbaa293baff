"""The Frisch-Newton interior point method (Portnoy and Koenker, 1997)."""

from __future__ import annotations

import numpy as np

from .._linalg import Array, gram, inverse_root, order_statistic, row_blocks

_TO_BOUNDARY = 0.9995


def interior_point(
    X: Array, y: Array, whiten: Array, q: float, start: Array, maxiter: int, tol: float
) -> tuple[Array, int]:
    """Approach the optimum by Mehrotra's predictor-corrector steps.

    The unknowns are each row's share in (0, 1), with ``X'share = q X'1``, and the
    positive and negative parts of its residual. Returns the coefficients and the
    number of steps taken to bring the duality gap to `tol` times the residuals' size.
    """
    n = len(X)
    coef = start.copy()
    resid = y - X @ coef
    size = np.abs(resid)
    margin = 0.1 * (order_statistic(size, 0.5) or size.mean())
    if margin == 0:
        return coef, 0
    above, below = np.maximum(resid, 0) + margin, np.maximum(-resid, 0) + margin
    share, rest = np.full(n, q), np.full(n, 1 - q)

    for steps in range(maxiter):
        gap = share @ above + rest @ below
        if gap <= tol * n * min(q, 1 - q) * max(order_statistic(above + below, 0.5), 1e-3 * margin):
            return coef, steps
        above_rate, below_rate = above / share, below / rest
        weight = 1 / (above_rate + below_rate)
        root = np.sqrt(weight)
        normal = sum(gram(X[block] * root[block, None]) for block in row_blocks(X))
        try:
            factor = whiten @ inverse_root(whiten.T @ normal @ whiten)
        except np.linalg.LinAlgError:  # flat optima end here; pivots take over
            return coef, steps

        aim_above, aim_below = -above, -below
        for corrected in (False, True):
            target = aim_below - aim_above
            d_coef = factor @ ((weight * target) @ X @ factor)
            d_share = weight * (X @ d_coef - target)
            d_above = aim_above - above_rate * d_share
            d_below = aim_below + below_rate * d_share
            dual = _step_length((share, d_share), (rest, -d_share))
            primal = _step_length((above, d_above), (below, d_below))
            if corrected:
                break
            reached = (share + dual * d_share) @ (above + primal * d_above)
            reached += (rest - dual * d_share) @ (below + primal * d_below)
            centre = (reached / gap) ** 3 * gap / (2 * n)
            aim_above += (centre - d_share * d_above) / share
            aim_below += (centre + d_share * d_below) / rest
        share += dual * d_share
        rest -= dual * d_share
        coef += primal * d_coef
        above += primal * d_above
        below += primal * d_below
    return coef, maxiter


def _step_length(*moves: tuple[Array, Array]) -> float:
    """Return the longest step, up to one, that keeps every value positive."""
    fastest = max(-float((change / value).min()) for value, change in moves)
    return _TO_BOUNDARY / max(fastest, _TO_BOUNDARY)
