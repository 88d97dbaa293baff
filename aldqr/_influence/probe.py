"""The refits that the search for overturning units asks for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from aldqr._base.linalg import Array, order_statistic, weighted_gram
from aldqr._inference.density import bell
from aldqr._inference.equations import Equations
from aldqr._solvers.design import Design, prepare
from aldqr._solvers.resolving.deletion import delete_each, delete_groups
from aldqr._solvers.resolving.neighbourhood import Neighbourhood, neighbourhood
from aldqr._solvers.resolving.resampling import refit_weighted
from aldqr._solvers.solution import Solution
from aldqr._solvers.solve import solve

from .overturn import Probe

_CELLS = 1_000_000  # weights built at a time
_WORK_PER_ROW = 100  # of a whole refit, beside a lane of pivots
_TILT = 1e-6  # of the loss towards the target, so that a flat optimum shows its best end


@dataclass(frozen=True)
class RefitProbe(Probe):
    """For any model: each trial is a refit, and units are ranked by their pull at the full fit."""

    equations: Equations

    @property
    def rows(self) -> int:
        return _WORK_PER_ROW * self.units.n

    @cached_property
    def _influence(self) -> Array:
        """By how much each unit raises the coefficient, to first order."""
        equations = self.equations
        rises = equations.scores() @ equations.bread().matrix[self.column] * self.sign
        sampling = equations.design.weights.sampling
        return self.units.total(rises if sampling is None else rises * sampling)

    def scores(self, deleted: Array) -> tuple[Array, float]:
        return self._influence.copy(), float(self.excess([deleted])[0])

    def excess(self, sets: Sequence[Array] | Array) -> Array:
        equations, units = self.equations, self.units
        left = (equations.design.weights.without(units.rows(each), units.n) for each in sets)
        ends = np.array([equations.step_under(each)[0].params[self.column] for each in left])
        return self.sign * (ends - equations.fit.params[self.column]) + self.distance * (1 - 1e-9)


@dataclass(frozen=True)
class DenseProbe(Probe):
    """For a linear model on a dense design, by batches of pivots."""

    design: Design
    solution: Solution

    @property
    def rows(self) -> int:
        return self.units.n

    @cached_property
    def _near(self) -> Neighbourhood:
        return neighbourhood(self.design, self.solution)

    @cached_property
    def _gradient(self) -> Array:
        """The coefficient's change for a whitened step."""
        return self.sign * self.design.whitened_to_params[self.column]

    @cached_property
    def _held(self) -> tuple[Array, Array, Array]:
        """The coefficient's own column, the others, and the residuals with it at its target."""
        gradient, X = self._gradient, self._near.X
        own = X @ gradient / (gradient @ gradient)
        return own, X @ null_space(gradient[None]), self._near.resid + self.distance * own

    def _kept(self, deleted: Array) -> Array:
        return np.delete(np.arange(self.rows), self.units.rows(deleted))

    def scores(self, deleted: Array) -> tuple[Array, float]:
        (own, others, resid), kept, q = self._held, self._kept(deleted), self.solution.q
        psi = q - (resid < 0)
        if others[kept].any():
            design = prepare(others[kept], resid[kept])
            solution = solve(design, q).solution
            resid = resid - others @ design.params(solution.coef)
            psi = q - (resid < 0)
            psi[kept[solution.interpolated]] = q - solution.dual
            # The other coefficients follow this one as the cases near the fit dictate.
            size = np.abs(resid[kept])
            width = order_statistic(
                size, min(4 * len(kept) ** -0.4 + others.shape[1] / len(kept), 1)
            )
            near = np.zeros(self.rows)
            near[kept] = bell(size / (width + 1e-150)) + 1e-3
            moments = weighted_gram(others, near), (near * own) @ others
            own = own - others @ np.linalg.lstsq(*moments, rcond=1e-10)[0]
        return self.units.total(psi * own), float(psi[kept] @ own[kept])

    def drops(self, deleted: Array) -> Array | None:
        kept = self._kept(deleted)
        design = prepare(self._near.X[kept], self._near.resid[kept])
        solution = solve(design, self.solution.q).solution
        if solution.loss == 0:
            return None
        if self.units.codes is None:
            present, step = kept, delete_each(design, solution).step
        else:
            present, codes = np.unique(self.units.codes[kept], return_inverse=True)
            step = delete_groups(design, solution, codes).step
        drops = np.zeros(self.units.count)
        drops[present] = -step @ (self._gradient @ design.whitened_to_params)
        return (drops / self.distance).round(9)

    def excess(self, sets: Sequence[Array] | Array) -> Array:
        gradient, found = self._gradient, []
        tilt = -_TILT * gradient / np.linalg.norm(gradient) / self.rows**0.5
        batch = max(_CELLS // self.rows, 1)
        for start in range(0, len(sets), batch):
            part = sets[start : start + batch]
            weights = np.ones((len(part), self.units.count))
            if isinstance(part, np.ndarray):
                np.put_along_axis(weights, part, 0.0, axis=1)
            else:
                for lane, deleted in zip(weights, part, strict=True):
                    lane[deleted] = 0.0
            found.append(
                refit_weighted(self._near, self.units.per_row(weights), tilt)[0] @ gradient
            )
        return np.concatenate(found) + self.distance * (1 - 1e-9)
