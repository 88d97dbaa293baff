"""Exact steps on the tangent, down to a point where the first-order condition holds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.loss import check_loss
from aldqr._base.progress import Report

from ..solution import Solution
from .face import newton_on_face
from .problem import CurveProblem, Point
from .tangent import Step, Tangent

_STEPS, _STALLS = 150, 4  # in all, and in a row without a gain
_CUTS = 30  # of a step's length in one search
# What the tangent may still gain, in mean check losses: the aim, and what is accepted when the
# function's own noise stops the steps.
_EXACT, _VERIFIED = 1e-10, 1e-6
_ENOUGH, _TRUSTED = 0.1, 0.6  # shares of the promised gain: to accept a step, and to widen the box
# A coefficient's own effect, as a share of the loss; and the factor by which the others inflate
# its error. Beyond either, a descent that fails is put down to it.
_UNFELT, _INFLATED = 1e-3, 300.0


@dataclass(frozen=True)
class Descent:
    tangent: Tangent  # at the last point
    step: Step | None  # from there, without a box
    verified: bool
    unique: bool
    steps: int

    @property
    def loss(self) -> float:
        return self.tangent.point.loss

    @property
    def undetermined(self) -> Array:
        """The directions (columns) in which the coefficients do not change the curve."""
        tangent = self.tangent
        return (
            tangent.design.redundant
            if tangent.sensitivity.any()
            else np.eye(len(tangent.sensitivity))
        )

    @property
    def is_regular(self) -> bool:
        return self.verified and not self.undetermined.size

    @property
    def drifting(self) -> Array:
        """Marks the coefficients that the curve had all but ceased to feel, if the steps failed."""
        tangent, size = self.tangent, np.abs(self.tangent.point.params)
        if self.verified or not tangent.sensitivity.any():
            return np.zeros(len(size), bool)
        lengths = np.linalg.norm(tangent.problem.weights.scale(tangent.jacobian), axis=0)
        unfelt = (size > 0) & (tangent.sensitivity * size < _UNFELT * self.loss)
        return np.asarray(unfelt | (tangent.design.unit_bse * lengths > _INFLATED))

    def solution(self) -> Solution:
        """Return the certificate. Its basis is short on a face, and it has no working `coef`."""
        tangent, q = self.tangent, self.tangent.problem.q
        resid, dual, basis = tangent.resid.copy(), np.full(len(tangent.resid), q), np.empty(0, int)
        if self.step is not None:
            cases, dual = self.step.cases, np.clip(q - self.step.psi, 0.0, 1.0)
            size = np.abs(resid[cases]) * tangent.problem.factors[cases]
            basis = cases[size <= _VERIFIED * self.loss / tangent.problem.count]
            resid[basis] = 0.0
        rows, loss = np.flatnonzero(resid == 0), check_loss(resid, q) @ tangent.problem.factors
        return Solution(
            q, np.empty(0), float(loss), basis, rows, dual[rows], self.verified, self.unique,
            "exact tangent steps", self.steps, 0,
        )  # fmt: skip


def descend(problem: CurveProblem, point: Point, crossing: float, report: Report) -> Descent:
    """Descend from `point`, between which and the minimum about `crossing` rows lie."""
    radius, scale, stalls = np.inf, np.zeros(len(point.params)), 0
    tangent, steps = Tangent.at(problem, point), 0
    while steps < _STEPS and stalls < _STALLS and tangent.sensitivity.any():
        steps += 1
        report(1)
        scale = np.maximum(scale, tangent.sensitivity)
        step = tangent.step(None if radius == np.inf else radius / scale, crossing)
        if step is not None and radius < np.inf and _is_spent(tangent, step, _EXACT):
            step, radius = tangent.step(None, crossing), np.inf
        if step is None:
            break
        if _is_spent(tangent, step, _EXACT):
            return _settled(tangent, step, steps)

        point, share, ratio = _search(tangent, step)
        length = share * float(np.abs(step.move * scale).max())
        radius = length if ratio < _TRUSTED or share < 1 else max(3 * length, radius)
        if step.boxed.any():
            other = newton_on_face(tangent, step)
            if other is not None and other.loss <= point.loss + tangent.blur:
                point = other
                radius = max(radius, np.abs((point.params - tangent.point.params) * scale).max())
        stalls = 0 if point.loss < tangent.point.loss - tangent.blur else stalls + 1
        crossing = step.crossed / 4
        if point is not tangent.point:
            tangent = Tangent.at(problem, point)
    step = tangent.step(None, crossing) if tangent.sensitivity.any() else None
    if step is not None and _is_spent(tangent, step, _VERIFIED):
        return _settled(tangent, step, steps)
    return Descent(tangent, step, False, True, steps)


def _is_spent(tangent: Tangent, step: Step, tolerance: float) -> bool:
    """Tell whether the step gains nothing."""
    return step.gain <= tolerance * tangent.point.loss / tangent.problem.count


def _search(tangent: Tangent, step: Step) -> tuple[Point, float, float]:
    """Shorten a step until it gains enough. Return the point, its share, and gain over promise."""
    start, share = tangent.point, 1.0
    for _ in range(_CUTS):
        left = (1 - share) * start.resid[step.cases]
        point = tangent.arrive(share * step.move, step.cases, step.refit, left)
        promised = share * step.gain
        ratio = (start.loss - point.loss + tangent.blur) / promised
        if ratio >= _ENOUGH:
            return point, share, ratio
        share *= max(0.5 / (1 - ratio), 0.1)  # the least of a parabola with that slope
    return start, share, 0.0


def _settled(tangent: Tangent, step: Step, steps: int) -> Descent:
    """Finish where the tangent gains nothing. Of equal minima, take the one that it prefers."""
    problem, here = tangent.problem, tangent.point
    there = tangent.arrive(step.move, step.cases, step.refit)
    is_level = there.loss <= here.loss + tangent.blur
    if is_level and (there.params != here.params).any() and tangent.resid[step.cases].any():
        other = Tangent.at(problem, there)
        last = other.step(None, 0.0) if other.sensitivity.any() else None
        if last is not None and _is_spent(other, last, _VERIFIED):
            tangent, step = other, last
    unique = not (is_level and step.flat) or here.loss <= tangent.blur
    return Descent(tangent, step, _balances(tangent, step), unique, steps)


def _balances(tangent: Tangent, step: Step) -> bool:
    """Check the certificate in the user's coefficients, which a redundant design does not span."""
    problem, params = tangent.problem, tangent.point.params
    fall: Array = (step.psi * problem.factors) @ tangent.jacobian
    blocked = params == np.where(fall > 0, problem.curve.upper, problem.curve.lower)
    return bool((blocked | (np.abs(fall) <= _VERIFIED * tangent.sensitivity)).all())
