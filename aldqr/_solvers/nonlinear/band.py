"""On many rows, take many steps on the few rows near the curve in place of one on all.

Where the curve has the wrong shape, or a bound holds it, its bend slows the tangent's steps down.
The rows that keep their side sum to a smooth term, for which a quadratic stands in here. The result
is only a proposal, which the caller checks on all rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aldqr._base.linalg import Array, order_statistic, take_rows
from aldqr._base.weights import Weights

from .face import bends
from .outcome import Descent
from .problem import CurveProblem, Function, Point, derivatives
from .tangent import Step, Tangent

_REACH = 2.0  # times the tangent's step, within which no other row changes sides
_LEAST, _MOST = 100, 1 / 6  # rows for each coefficient, and the share of all rows
_SAMPLE = 16  # one row in so many measures the bend


@dataclass(frozen=True)
class _Banded:
    """A curve of row numbers. The number after the last row stands for all other rows."""

    curve: Function
    X: Array
    lower: Array
    upper: Array
    centre: Array
    slope: Array
    bend: Array
    has_jacobian: bool = True

    def values(self, X: Array, params: Array) -> Array:
        found, move = self.curve.values(self._rows(X), params), params - self.centre
        found[X[:, 0] == len(self.X)] = (self.slope + self.bend @ move / 2) @ move
        return found

    def jacobian(self, X: Array, params: Array) -> Array:
        rows = self._rows(X)
        found = derivatives(self.curve, rows, params, self.curve.values(rows, params))
        found[X[:, 0] == len(self.X)] = self.slope + self.bend @ (params - self.centre)
        return found

    def _rows(self, X: Array) -> Array:
        return take_rows(self.X, X[:, 0] % len(self.X))


def on_band(
    tangent: Tangent, step: Step, descend: Callable[[CurveProblem, Point, float], Descent]
) -> Point | None:
    """Return the band's minimum; None if the `step` is too long for a band."""
    problem, design, params = tangent.problem, tangent.design, tangent.point.params
    n, k = tangent.jacobian.shape
    if design.rank < k:
        return None
    reach = _REACH * np.linalg.norm(design.params_to_whitened @ step.move)
    distance = np.abs(design.y) / np.sqrt(design.leverage + 1e-300)
    reach = max(reach, order_statistic(distance[::_SAMPLE], _LEAST * k / n))
    rows = np.flatnonzero(distance <= reach)
    if not k < len(rows) < _MOST * n:
        return None

    pull = (problem.q - (tangent.resid < 0)) * problem.factors
    pull[rows] = 0.0
    some = np.random.default_rng(0).integers(n, size=n // _SAMPLE)
    sample = problem.on_rows(some)
    axes = design.whitened_to_params * _SAMPLE**0.5
    bend = np.linalg.solve(axes.T, bends(Tangent.at(sample, sample.at(params)), pull[some], axes))
    if not np.isfinite(bend).all():
        return None
    room = reach * design.unit_bse
    curve = _Banded(
        problem.curve,
        take_rows(problem.X, rows),
        problem.within_bounds(params - room),
        problem.within_bounds(params + room),
        params,
        pull @ tangent.jacobian / problem.q,
        -(bend + bend.T) * (_SAMPLE / 2 / problem.q),
    )
    # The last row lies far above its curve, so its loss falls by q times what that rises.
    y = np.append(problem.y[rows], 1e6 * n * tangent.typical)
    weights = Weights(np.append(problem.factors[rows], 1.0))
    band = CurveProblem(curve, np.arange(len(y))[:, None], y, weights, problem.q)
    return problem.at(descend(band, band.at(params), step.crossed).params)
