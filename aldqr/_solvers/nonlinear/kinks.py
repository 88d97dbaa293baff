"""A minimum where a breakpoint meets a case, so that the curve has no one tangent.

The kink is made a bound, from each side in turn. If neither descent leaves it, the first-order
condition holds on both sides.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from aldqr._base.linalg import Array

from .outcome import VERIFIED, Descent
from .problem import CurveProblem, Function, derivatives
from .tangent import Tangent

_WINDOWS = (1e-4, 1e-7, 1e-10)  # typical residuals: to find a kink, to place it, and to keep off it
_WIDE = 1e-2
# Of a coefficient's largest derivative. A smooth curve's changes far less, or at a turning point
# far more.
_JUMP, _TURN = 0.05, 20.0
_TURNS = 6


class _Kink(NamedTuple):
    """It lies where ``params[j] + lean @ params`` is `place`, give or take `margin`."""

    j: int
    lean: Array
    place: float
    margin: float


@dataclass(frozen=True)
class _Side:
    """A curve with other bounds, whose coefficient `j` is measured across a kink."""

    curve: Function
    lower: Array
    upper: Array
    j: int
    lean: Array

    @classmethod
    def of(cls, curve: Function, j: int, lean: Array, wall: float, side: int) -> _Side:
        lower, upper = curve.lower.copy(), curve.upper.copy()
        if lean.any():
            lower[j], upper[j] = -np.inf, np.inf
        (lower if side > 0 else upper)[j] = wall
        return cls(curve, lower, upper, j, lean)

    def sheared(self, params: Array, sign: int) -> Array:
        """Turn the curve's coefficients into these (1), or back (-1)."""
        params = params.copy()
        params[self.j] += sign * (self.lean @ params)
        return params

    @property
    def has_jacobian(self) -> bool:
        return self.curve.has_jacobian

    def values(self, X: Array, params: Array) -> Array:
        curve, params = self.curve, self.sheared(params, -1)
        inside = curve.lower[self.j] <= params[self.j] <= curve.upper[self.j]
        return curve.values(X, params) if inside else np.full(len(X), np.nan)

    def jacobian(self, X: Array, params: Array) -> Array:
        found = self.curve.jacobian(X, self.sheared(params, -1))
        return np.asarray(found - found[:, [self.j]] * self.lean)


def past_kink(found: Descent, descend: Callable[[CurveProblem, Array], Descent]) -> Descent:
    """Continue a descent that has stalled on a kink; return any other as it is."""
    problem, tangent = found.tangent.problem, found.tangent
    # Differences that cross the kink can stall the steps some way off.
    kink = _find(tangent, _WINDOWS) or _find(tangent, (_WIDE, *_WINDOWS))
    if kink is None:
        return found
    for turn in range(_TURNS):
        wall, before = kink.place + (-1) ** turn * kink.margin, found
        side = _Side.of(problem.curve, kink.j, kink.lean, wall, (-1) ** turn)
        end = descend(replace(problem, curve=side), side.sheared(before.params, 1))
        point = replace(end.tangent.point, params=side.sheared(end.params, -1))
        found = replace(end, tangent=Tangent.at(problem, point), steps=before.steps + end.steps)
        settled = turn and found.height > before.height - VERIFIED * tangent.typical
        if settled or end.params[kink.j] != wall or not end.verified:
            return found
    return replace(found, verified=False)


def sides_of_kink(tangent: Tangent) -> list[tuple[_Side, float]]:
    """Return the curve on each side of the kink that it is on, if any, and the wall there."""
    kink, curve = _find(tangent, _WINDOWS), tangent.problem.curve
    if kink is None:
        return []
    walls = {side: kink.place + side * kink.margin for side in (1, -1)}
    return [(_Side.of(curve, kink.j, kink.lean, wall, side), wall) for side, wall in walls.items()]


def _find(tangent: Tangent, windows: Sequence[float]) -> _Kink | None:
    kinks = (_kink(tangent, int(j), windows) for j in np.flatnonzero(tangent.sensitivity))
    return next(filter(None, kinks), None)


def _kink(tangent: Tangent, j: int, windows: Sequence[float]) -> _Kink | None:
    """Look for one along coefficient `j`, where the tangents from both sides meet."""
    problem, params = tangent.problem, tangent.point.params.copy()
    curve, upright, lean = problem.curve, np.zeros(len(params)), None
    steepest = np.abs(tangent.jacobian.T * problem.factors).max(axis=1)
    sizes = np.multiply(windows, tangent.typical / steepest[j])
    *widths, margin = np.maximum(sizes, 4 * np.spacing(abs(params[j])))
    for width in widths:
        if not curve.lower[j] < params[j] - width < params[j] + width < curve.upper[j]:
            return None
        sides = []
        for sign in (-1, 1):
            moved = params + sign * width * (np.arange(len(params)) == j)
            values = curve.values(problem.X, moved)
            slopes = derivatives(
                _Side.of(curve, j, upright, moved[j], sign), problem.X, moved, values
            )
            sides.append((values - sign * width * slopes[:, j], slopes))
        (left, left_slopes), (right, right_slopes) = sides
        row = int(np.abs((right_slopes - left_slopes)[:, j] * problem.factors).argmax())
        jump = right_slopes[row] - left_slopes[row]
        shares = np.abs(jump) * problem.factors[row] / steepest
        offset = (left - right)[row] / jump[j]
        if not (_JUMP < shares[j] < _TURN and abs(offset) < width):
            return None
        params[j] += offset
        if lean is None:  # nearer the kink, differences in the other coefficients would cross it
            lean = np.where(shares > _JUMP / 50, jump / jump[j], 0.0)
            lean[j] = 0.0
    assert lean is not None
    return _Kink(j, lean, float(params[j] + lean @ params), float(margin))
