"""From a rough start to the middle of the data, by Levenberg and Marquardt's steps.

The loss is Huber's, with the largest tenth of the residuals in its linear part: one wild response
would draw least squares itself to a curve from which the quantile cannot be reached.
"""

from __future__ import annotations

import numpy as np

from aldqr._base.linalg import EPS, Array, order_statistic

from .problem import CurveProblem, Point

_STEPS, _TRIES = 100, 25
_SQUARED = 0.89  # the share of the cases whose loss is a square
_DAMPING = 0.1  # at first; bolder steps end where the curve no longer feels a coefficient
_SETTLED = 1e-4  # of the loss, the gain of a step that is the last


def approach(problem: CurveProblem, point: Point) -> Point:
    """Return a point near a minimum of that loss."""
    weights, curve, damping = problem.weights, problem.curve, _DAMPING
    scale = np.zeros(len(point.params))
    perfect = EPS * np.abs(weights.scale(problem.y)).max() or np.inf
    for _ in range(_STEPS):
        size = np.abs(weights.scale(point.resid))
        corner = order_statistic(size, _SQUARED, weights.frequencies)
        if corner <= perfect:
            break
        rows = weights.scale(problem.jacobian(point)) / corner
        pulled = rows.T * weights.apply(corner / np.maximum(size, corner))
        normal, fall = pulled @ rows, pulled @ weights.scale(point.resid) / corner
        # A coefficient stays as stiff as it ever was, so that it cannot drift off on a plateau.
        scale = np.maximum(scale, np.sqrt(normal.diagonal()) * corner)
        free = (scale > 0) & (point.params != np.where(fall > 0, curve.upper, curve.lower))
        unit = np.where(free, corner / scale, 0.0)
        normal = normal * unit * unit[:, None]
        if not np.isfinite(normal.sum()):
            break
        values, vectors = np.linalg.eigh(normal)
        along, before = (fall * unit) @ vectors, _huber(problem, point.resid, corner)
        for _ in range(_TRIES):
            trial = problem.at(point.params + unit * (vectors @ (along / (values + damping))))
            if _huber(problem, trial.resid, corner) < before:
                point, damping = trial, max(damping / 5, 1e-12)
                break
            damping *= 4
        if point is not trial or along @ (along / (values + 1e-12)) < _SETTLED * before:
            break
    return point


def _huber(problem: CurveProblem, resid: Array, corner: float) -> float:
    size = np.abs(problem.weights.scale(resid)) / corner
    inner = np.minimum(size, 1.0)
    return float(problem.weights.apply(inner) @ (2 * size - inner))
