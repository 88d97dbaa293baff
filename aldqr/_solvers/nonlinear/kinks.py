"""A minimum where a breakpoint meets a case, so that the curve has no one tangent.

The kink is made a bound, from each side in turn. If neither descent leaves it, the first-order
condition holds on both sides.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from aldqr._base.linalg import Array

from .outcome import VERIFIED, Descent
from .problem import CurveProblem, Function, derivatives
from .tangent import Tangent

_WINDOWS = (1e-4, 1e-7, 1e-10)  # typical residuals: to find a kink, to place it, and to keep off it
_JUMP = 0.05  # of a coefficient's largest derivative; a smooth curve's changes far less
_TURNS = 6


@dataclass(frozen=True)
class _Narrowed:
    curve: Function
    lower: Array
    upper: Array

    @property
    def has_jacobian(self) -> bool:
        return self.curve.has_jacobian

    def values(self, X: Array, params: Array) -> Array:
        return self.curve.values(X, params)

    def jacobian(self, X: Array, params: Array) -> Array:
        return self.curve.jacobian(X, params)


def _beyond(curve: Function, j: int, wall: float, side: int) -> _Narrowed:
    """Keep coefficient `j` on one `side` (-1 or 1) of a `wall`."""
    lower, upper = curve.lower.copy(), curve.upper.copy()
    (lower if side > 0 else upper)[j] = wall
    return _Narrowed(curve, lower, upper)


def past_kink(found: Descent, descend: Callable[[CurveProblem, Array], Descent]) -> Descent:
    """Continue a descent that has stalled on a kink in one coefficient; return any other."""
    problem, steps = found.tangent.problem, found.steps
    kinks = (_kink(found.tangent, int(j)) for j in np.flatnonzero(found.tangent.sensitivity))
    kink = next(filter(None, kinks), None)
    if kink is None:
        return found
    j, place, margin = kink
    for turn in range(_TURNS):
        side, before = (-1) ** turn, found
        wall = place + side * margin
        found = descend(replace(problem, curve=_beyond(problem.curve, j, wall, side)), found.params)
        steps += found.steps
        settled = turn and found.height > before.height - VERIFIED * found.tangent.typical
        if settled or found.params[j] != wall or not found.verified:
            return replace(found, steps=steps)
    return replace(found, steps=steps, verified=False)


def _kink(tangent: Tangent, j: int) -> tuple[int, float, float] | None:
    """Return `j`, the value at which its two tangents meet, and the error of that."""
    problem, params = tangent.problem, tangent.point.params
    curve, place = problem.curve, params[j]
    steepest = np.abs(tangent.jacobian[:, j] * problem.factors).max()
    *widths, margin = np.maximum(
        np.multiply(_WINDOWS, tangent.typical / steepest), 4 * np.spacing(abs(place))
    )
    for width in widths:
        if not curve.lower[j] < place - width < place + width < curve.upper[j]:
            return None
        sides = []
        for side in (-1, 1):
            moved = np.where(np.arange(len(params)) == j, place + side * width, params)
            values = curve.values(problem.X, moved)
            slopes = derivatives(_beyond(curve, j, moved[j], side), problem.X, moved, values)[:, j]
            sides.append((values - side * width * slopes, slopes))
        (left, left_slopes), (right, right_slopes) = sides
        jumps = (right_slopes - left_slopes) * problem.factors
        row = int(np.abs(jumps).argmax())
        offset = (left[row] - right[row]) * problem.factors[row] / jumps[row]
        if not (abs(jumps[row]) > _JUMP * steepest and abs(offset) < width):
            return None
        place += offset
    return j, float(place), float(margin)
