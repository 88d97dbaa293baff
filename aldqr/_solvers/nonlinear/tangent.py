"""The curve's tangent at a point, and the exact fit of that linear model within bounds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aldqr._base.linalg import Array, inverse, order_statistic

from ..design import Design
from ..kernel.problem import Problem, Ray, Vertex, quantile_problem
from ..kernel.simplex import simplex
from ..routes.screening import screen, worth_smoothing
from ..routes.smoothing import Guess
from .problem import CurveProblem, Point

_MANY_ROWS = 3_000
_CANCELLED = 1e-9  # of a move, its error
_PENALTIES = (4.0, 4e3, 4e6, 4e9)  # times what holds one bound; nearly parallel ones need more


@dataclass(frozen=True)
class Step:
    """The tangent's best move. Cases and walls, as many as it has directions, fix it."""

    move: Array
    gain: float  # by which it lowers the tangent's loss
    psi: Array  # minus the loss's derivative in each fitted value, and on the fit the dual's
    cases: Array  # those that it passes through
    walls: Array  # the coefficients that a bound or the box stops
    boxed: Array  # marks those of the `walls` that are the box's
    refit: Array  # from the residuals of the `cases` to the move that clears them
    crossed: int  # rows that change sides
    flat: bool  # whether other moves gain as much


@dataclass(frozen=True)
class Tangent:
    problem: CurveProblem
    point: Point
    jacobian: Array
    rounding: Array  # of each residual
    resid: Array  # unweighted, and zero where rounding explains it

    @classmethod
    def at(cls, problem: CurveProblem, point: Point) -> Tangent:
        jacobian = problem.jacobian(point)
        rounding = problem.rounding(point, jacobian)
        resid = np.where(np.abs(point.resid) <= rounding, 0.0, point.resid)
        return cls(problem, point, jacobian, rounding, resid)

    @cached_property
    def design(self) -> Design:
        design = self.problem.design(self.jacobian, self.resid).multiplied
        return replace(design, to_params=self._sparing(design)) if design.redundant.size else design

    def _sparing(self, design: Design) -> Array:
        """Of the moves that change the curve alike, take those that spare coefficients on a bound.

        Those that the loss pushes outwards come first.
        """
        problem, params = self.problem, self.point.params
        to_params, null = design.to_params, design.redundant
        outwards = 1.0 * (params == problem.curve.upper) - (params == problem.curve.lower)
        fall = ((problem.q - (self.resid < 0)) * problem.factors) @ self.jacobian
        for j in sorted(np.flatnonzero(outwards), key=lambda j: -outwards[j] * fall[j]):
            if null[j].any():
                column = int(np.abs(null[j]).argmax())
                along = null[:, [column]] / null[j, column]
                to_params = to_params - along * to_params[j]
                null = np.delete(null - along * null[j], column, axis=1)
        return to_params

    @cached_property
    def sensitivity(self) -> Array:
        """The most by which the loss can change with each coefficient."""
        return np.asarray(self.problem.factors @ np.abs(self.jacobian))

    @cached_property
    def blur(self) -> float:
        """The rounding error of the loss."""
        return float(self.problem.factors @ self.rounding) / 4

    @cached_property
    def typical(self) -> float:
        """The size of a weighted residual, which is the unit of all tolerances."""
        some = slice(None, None, len(self.resid) // 1000 + 1 if self.resid[::97].any() else 1)
        sizes = np.abs(self.resid[some]) * self.problem.factors[some]
        return order_statistic(sizes[sizes > 0], 0.5) if sizes.any() else 0.0

    def step(self, reach: Array | None, crossing: float) -> Step | None:
        """Minimise the loss, moving no coefficient beyond its `reach`; None if rounding forbids.

        `crossing` guesses how many rows will change sides.
        """
        design, params, curve = self.design, self.point.params, self.problem.curve
        room = np.append(curve.upper - params, params - curve.lower)
        limits = room if reach is None else np.minimum(room, np.tile(reach, 2))
        normals = np.vstack([design.to_params, -design.to_params])
        lengths = np.tile(design.unit_bse, 2)
        sides = np.flatnonzero((limits < np.inf) & (lengths > 0))
        normals, lengths = normals[sides] / lengths[sides, None], lengths[sides]
        program = quantile_problem(design, self.problem.q)
        program = program if reach is None else replace(program, tiebreak=None)
        end = _solve_within(program, normals, limits[sides] / lengths, crossing)
        if end is None:
            return None

        n, k = self.jacobian.shape
        cases, met = end.basis[end.basis < n], sides[end.basis[end.basis >= n] - n]
        move = design.to_params @ end.coef
        move[met % k] = np.where(met < k, limits[met], -limits[met])
        psi, signs = self.problem.q - end.dual[:n], self.problem.q - (self.resid < 0)
        changed = np.flatnonzero(psi != signs)
        # The duality gap has no cancellation, unlike the difference of two losses.
        gain = (signs[changed] - psi[changed]) @ design.y[changed]
        if len(met):
            fall = (psi * self.problem.factors) @ self.jacobian
            gain += np.abs(fall[met % k]) @ limits[met]
        rows = np.vstack([design.X[cases], normals[end.basis[end.basis >= n] - n]])
        refit = design.to_params @ inverse(rows)[:, : len(cases)] * self.problem.factors[cases]
        refit[met % k] = 0.0
        boxed, flat = limits[met] < room[met], end.flat is not None
        return Step(move, float(gain), psi, cases, met % k, boxed, refit, len(changed), flat)

    def arrive(self, move: Array, cases: Array, refit: Array, left: Array | float = 0.0) -> Point:
        """Make a move, and correct it for the bend until the `cases` have the residuals `left`."""
        problem, params = self.problem, self.point.params
        lower, upper = problem.curve.lower, problem.curve.upper
        aim = params + move
        for exact in (0.0, lower, upper):  # the sum would miss these by rounding
            aim = np.where(np.abs(aim - exact) <= _CANCELLED * np.abs(move), exact, aim)
        if len(problem.y) > _MANY_ROWS and len(cases):  # the corrections need no other rows
            few = problem.on_rows(cases)
            aim = self._corrected(few, aim, cases, np.arange(len(cases)), refit, left)[-1].params
        best, *others = self._corrected(problem, aim, cases, cases, refit, left)
        for point in others:
            best = point if point.height <= best.height + self.blur else best
        return best

    def _corrected(
        self,
        problem: CurveProblem,
        aim: Array,
        cases: Array,
        rows: Array,
        refit: Array,
        left: Array | float,
    ) -> list[Point]:
        """Return the chord method's points. `rows` are the places of the `cases` in `problem`."""
        points, miss = [problem.at(aim)], np.inf
        while points[-1].height < np.inf:
            off = points[-1].resid[rows] - left
            before, miss = miss, float(np.abs(off) @ problem.factors[rows])
            if miss > before / 3 or (np.abs(off) <= self.rounding[cases] / 2).all():
                return points if miss < before else points[:-1]
            points.append(problem.at(points[-1].params + refit @ off))
        return points[:-1] or points


def _solve_within(
    program: Problem, normals: Array, limits: Array, crossing: float
) -> Vertex | None:
    """Solve it subject to ``normals @ coef <= limits``, whose rows have unit whitened length.

    Each is one more row of the program, which costs nothing on its right side. With enough weight,
    that penalty is exact.
    """
    n = len(program.y)
    for penalty in _PENALTIES:
        weight, whole = penalty * n**0.5, program
        if len(limits):
            X, y = np.vstack([program.X, weight * normals]), np.append(program.y, weight * limits)
            whole = replace(program, X=X, y=y)
        start = np.zeros(program.X.shape[1])
        try:
            if worth_smoothing(*program.X.shape):
                walls = np.arange(len(whole.y)) >= n if len(limits) else None
                end = screen(whole, Guess(start, crossing, rare=walls))
            else:
                end = simplex(whole, start)
        except np.linalg.LinAlgError:
            return None
        if isinstance(end, Ray) or not end.optimal:
            return None
        if end.dual[n:].max(initial=0.0) < 0.999:
            return end
    return None
