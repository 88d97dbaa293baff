"""Exact steps on the tangent, down to a point where the first-order condition holds."""

from __future__ import annotations

from functools import partial

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.progress import Report

from .band import on_band
from .face import newton_on_face
from .outcome import VERIFIED, Descent
from .problem import CurveProblem, Point
from .tangent import Step, Tangent

_STEPS, _STALLS = 150, 3  # in all, and in a row without a gain
_MANY_ROWS, _ROUGH = 100_000, 1e-4  # for a band, and the share of a step's gain that it may miss
_CUTS = 30  # of a step's length in one search
_EXACT = 3e-11  # times the root of the rows: what the tangent may still gain, in typical residuals
_ENOUGH, _TRUSTED = 0.1, 0.6  # shares of the promised gain: to accept a step, and to widen the box
_SLIDING = 1e-3  # of a coefficient; two such steps in a row that gain nothing will never end


def descend(
    problem: CurveProblem, point: Point, crossing: float, report: Report, enough: float = 0.0
) -> Descent:
    """Descend from `point`, between which and the minimum about `crossing` rows lie.

    A band's descent stops at a gain that is small `enough`.
    """
    radius, scale, stalls, steps = np.inf, np.zeros(len(point.params)), 0, 0
    tangent, exact = Tangent.at(problem, point), max(_EXACT * len(problem.y) ** 0.5, enough)
    banded = np.inf if len(problem.y) >= _MANY_ROWS and not enough else 0.0  # up to this gain
    while steps < _STEPS and stalls < _STALLS and tangent.sensitivity.any():
        steps += 1
        report(1)
        scale = np.maximum(scale, tangent.sensitivity)
        step = tangent.step(None if radius == np.inf else radius / scale, crossing)
        tolerance = exact
        if step is not None and radius < np.inf and _is_spent(tangent, step, exact):
            # On a face, the way to the next case magnifies what rounding left of the slope.
            step, radius, tolerance = tangent.step(None, crossing), np.inf, max(exact, VERIFIED)
        if step is None:
            break
        if _is_spent(tangent, step, tolerance):
            there = tangent.arrive(step.move, step.cases, step.refit)
            if enough or there.height >= _level(tangent) - VERIFIED * tangent.typical:
                return _settled(tangent, step, there, steps)
            tangent = Tangent.at(problem, there)  # it was a saddle
            continue

        if step.gain < banded:
            rough = _ROUGH * step.gain / tangent.typical
            other = on_band(tangent, step, partial(descend, report=report, enough=rough))
            if other is not None and other.height <= tangent.point.height + tangent.blur:
                tangent, crossing = Tangent.at(problem, other), step.crossed / 20
                banded = step.gain / 2
                continue
        point, radius = _advance(tangent, step, scale, radius)
        stalls, crossing = 0 if point.height < _level(tangent) else stalls + 1, step.crossed / 4
        if point is not tangent.point:
            tangent = Tangent.at(problem, point)
    step = tangent.step(None, crossing) if tangent.sensitivity.any() else None
    if step is not None and _is_spent(tangent, step, VERIFIED):
        return _settled(tangent, step, tangent.arrive(step.move, step.cases, step.refit), steps)
    return Descent(tangent, step, False, True, steps)


def _level(tangent: Tangent) -> float:
    """Return the height below which a point is lower by more than rounding."""
    return tangent.point.height - tangent.blur


def _advance(tangent: Tangent, step: Step, scale: Array, radius: float) -> tuple[Point, float]:
    """Return the next point, and the box's radius there: a move's length times its `scale`."""
    point, share, ratio = _search(tangent, step)
    length = share * float(np.abs(step.move * scale).max())
    radius = length if ratio < _TRUSTED or share < 1 else max(3 * length, radius)
    other = newton_on_face(tangent, step) if step.boxed.any() else None
    if other is None or other.height > point.height + tangent.blur:
        return point, radius
    return other, max(radius, np.abs((other.params - tangent.point.params) * scale).max())


def _is_spent(tangent: Tangent, step: Step, tolerance: float) -> bool:
    """Tell whether the step gains nothing."""
    return step.gain <= tolerance * tangent.typical


def _search(tangent: Tangent, step: Step) -> tuple[Point, float, float]:
    """Shorten a step until it gains enough. Return the point, its share, and gain over promise."""
    start, share = tangent.point, 1.0
    for _ in range(_CUTS):
        left = (1 - share) * start.resid[step.cases]
        point = tangent.arrive(share * step.move, step.cases, step.refit, left)
        promised = share * step.gain
        ratio = (start.height - point.height + tangent.blur) / promised
        if ratio >= _ENOUGH:
            return point, share, ratio
        share *= max(0.5 / (1 - ratio), 0.1)  # the least of a parabola with that slope
    return start, share, 0.0


def _settled(tangent: Tangent, step: Step, there: Point, steps: int) -> Descent:
    """Finish where a step gains nothing. Of equal minima, take the one `there`, at its end."""
    problem, here = tangent.problem, tangent.point
    is_level = there.height <= here.height + tangent.blur
    is_short = tangent.resid[step.cases].any() or step.move[step.walls].any()
    if is_level and is_short and (there.params != here.params).any():
        other = Tangent.at(problem, there)
        last = other.step(None, 0.0) if other.sensitivity.any() else None
        if last is not None and _is_spent(other, last, VERIFIED):
            sliding = np.abs(last.move) > np.maximum(
                np.abs(step.move) / 4, _SLIDING * np.abs(there.params)
            )
            if (sliding & (other.sensitivity < 0.9 * tangent.sensitivity)).any():
                return Descent(other, last, False, True, steps)
            tangent, step = other, last
    unique = not (is_level and step.flat) or not tangent.typical
    return Descent(tangent, step, _balances(tangent, step), unique, steps)


def _balances(tangent: Tangent, step: Step) -> bool:
    """Check the certificate in the user's coefficients, which a redundant design does not span."""
    problem, params = tangent.problem, tangent.point.params
    fall: Array = (step.psi * problem.factors) @ tangent.jacobian
    blocked = params == np.where(fall > 0, problem.curve.upper, problem.curve.lower)
    return bool((blocked | (np.abs(fall) <= VERIFIED * tangent.sensitivity)).all())
