"""The measures of a curve. Leverage is that of its Jacobian.

In the coefficients, minus Q's Hessian is ``sum(g g' / (2 |r|) - psi H) / sigma``, where g and H are
the curve's first and second derivatives. The cases on the fit make it infinite along their rows,
and give their dual values as psi. What is left is the face, and there one step moves the fit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, cast

import numpy as np
from scipy.linalg import null_space

from aldqr._base.linalg import Array, gram, weighted_gram
from aldqr._base.loss import check_loss
from aldqr._base.progress import Report
from aldqr._inference.equations import TooLittleLeftError
from aldqr._inference.fit import Fit
from aldqr._influence.measures import Measures
from aldqr._solvers.nonlinear.deletion import delete_units
from aldqr._solvers.nonlinear.expansion import expand
from aldqr._solvers.nonlinear.problem import CurveProblem
from aldqr._solvers.nonlinear.search import descend_from
from aldqr._solvers.resolving.deletion import Deletions

_PROBE = 1e-2  # of sigma: the whitened step that measures the curve's bend


class _Posing(Protocol):
    def problem(self, q: float) -> CurveProblem: ...


@dataclass(frozen=True)
class CurveMeasures(Measures):
    has_clean_count = False  # a few cases often carry a coefficient, so a line's count is too high
    why_lost = "other values of it give the same curve at all the remaining cases."

    @cached_property
    def problem(self) -> CurveProblem:
        return cast(_Posing, self.equations.estimator).problem(self.q)

    def bounds(self, column: int) -> tuple[float, float]:
        return self.problem.curve.lower[column], self.problem.curve.upper[column]

    # One step

    @cached_property
    def _face(self) -> Array:
        """Whitened directions (columns) that keep the fit on its cases and its bounds."""
        design, held = self.design, self.equations.estimator.on_bounds(self.equations.fit)
        rows = design.whitened_rows(self.equations.on_fit)
        rows = np.vstack([rows, design.whitened_to_params[held]])
        rows = rows[rows.any(axis=1)]
        if not len(rows):
            return np.eye(self.rank)
        unit = rows / np.linalg.norm(rows, axis=1)[:, None]
        return np.asarray(null_space(np.linalg.qr(unit, mode="r"), 1e-9))

    @cached_property
    def _pulls(self) -> tuple[Array, Array]:
        """Directions of the face in which minus Q's Hessian is one, and each unit's score there."""
        design, face, resid, fit = self.design, self._face, self.resid, self.equations.fit
        psi = self.q - (resid < 0)
        psi[fit.at_vertex.interpolated] = self.q - fit.at_vertex.dual
        bend = self._bend(psi) if face.size else None
        if bend is None:  # a kink holds the fit as a case does
            return face[:, :0], np.zeros((self.units.count, 0))
        rows = design.X @ (design.whiten @ face)
        rows[resid == 0] = 0.0
        weights = design.weights.apply(0.5 / np.where(resid == 0, np.inf, np.abs(resid)))
        hessian = weighted_gram(rows, weights) - face.T @ bend @ face
        values, vectors = np.linalg.eigh(hessian / self.scale)
        root = vectors / np.sqrt(np.where(values > 0, values, np.nan))
        scores = rows @ root * (psi / self.scale)[:, None]
        return face @ root, np.column_stack([self.units.total(each) for each in scores.T])

    def _bend(self, psi: Array) -> Array | None:
        """Return the sum of psi times the curve's second derivatives, whitened, if it has any."""
        problem, design, k = self.problem, self.design, self.rank
        point = problem.at(self.equations.fit.params)
        found = expand(problem, point, problem.jacobian(point), design, _PROBE * self.scale)
        if found is None:
            return None
        back = np.linalg.inv(design.params_to_whitened @ found.axes)
        return np.asarray(back.T @ (psi @ found.terms[:, k:]).reshape(k, k) @ back)

    @property
    def step_one(self) -> Array:
        directions, scores = self._pulls
        return 0.0 - scores @ directions.T

    @cached_property
    def gd1_beta(self) -> Array:
        return np.asarray((self._pulls[1] ** 2).sum(axis=1))

    @cached_property
    def gd1(self) -> Array:
        return np.asarray(self.gd1_beta + self.gd1_sigma)

    @cached_property
    def qd1(self) -> Array:
        """Q is finite only on the face, and its fall along that is taken to second order."""
        return np.asarray(super().qd1 + self.gd1_beta / (1 - self.scale_drop))

    def _refit_resid(self, y: Array) -> Array:
        problem, params = self.problem, self.equations.fit.params
        y = problem.at(params).fitted + problem.weights.unscale(self.scale * y)
        return problem.weights.scale(descend_from(replace(problem, y=y), params).tangent.resid)

    # Exact deletion

    @staticmethod
    def is_verified(refit: Fit) -> bool:
        return refit.converged

    def dfbeta(self, units: Array | None = None) -> Array:
        return np.where(np.isnan(self.equations.fit.shown), np.nan, super().dfbeta(units))

    def _delete(self, report: Report) -> Deletions:
        design, units, params = self.design, self.units, self.equations.fit.params
        steps, resid = np.zeros((units.count, self.rank)), np.full(units.n, np.nan)
        found = Deletions(steps, np.full(units.count, np.nan), resid, {})
        one_copy = units.repeats is not None
        taken = np.ones(units.n) if one_copy else design.weights.apply(np.ones(units.n))
        for part in delete_units(
            self.problem, params, units.per_row(np.arange(units.count)), taken
        ):
            steps[part.units] = (part.params - params) @ design.params_to_whitened.T
            found.loss[part.units] = part.loss
            resid[part.rows] = design.weights.take(part.rows).scale(part.resid)
            report(len(part.units))
        for unit in np.flatnonzero(np.isnan(found.loss)).tolist():
            self._refit_without(unit, found)
            report(1)
        return found

    def _refit_without(self, unit: int, found: Deletions) -> None:
        weights, rows = self.design.weights, self.units.rows(np.array([unit]))
        left = weights.without(rows, self.units.n)
        try:
            refit, step, unseen = self.equations.step_under(left)
        except TooLittleLeftError:
            found.lost[unit] = np.eye(self.rank)
            return
        if not refit.converged:
            found.lost[unit], found.astray[unit] = np.eye(self.rank), refit.own["drifting"]
            return
        if unseen is not None:
            found.lost[unit] = unseen
            if not null_space(gram(self.design.whitened_rows(np.flatnonzero(left))), 1e-13).size:
                # The other rows determine everything here, so the curve ran off to a limit.
                found.astray[unit] = self.design.moved_by(unseen)
        elif self.is_as_good(refit, rows):
            refit, step = self.equations.fit, np.zeros(self.rank)
        after, kept = weights.scale(self.problem.at(refit.params).resid), left > 0
        found.step[unit], found.resid[rows] = step, after[rows]
        found.loss[unit] = left[kept] @ check_loss(after[kept], self.q)
