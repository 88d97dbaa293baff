"""A curve's scores, which are those of the linear model on its Jacobian."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import orth

from aldqr._base.linalg import Array
from aldqr._inference.empirical import ScoreSums
from aldqr._inference.fit import Fit
from aldqr._inference.misfit import Misfit
from aldqr._solvers.solution import Solution, Solved
from aldqr._solvers.solve import solve

from ..linear import VertexEquations


@dataclass(frozen=True)
class CurveEquations(VertexEquations):
    why_absent = (
        "have no minimum at which the data determine {columns}. The standard errors come from the "
        "other resamples, and are too small. Give bounds that you can defend, or use a curve with "
        "fewer coefficients."
    )
    refit_cost = 20

    @cached_property
    def solved(self) -> Solved:
        design = self.design
        resid = design.weights.scale(self.estimator.resid(self.fit))
        return Solved(replace(self.fit.at_vertex, coef=design.coef(design.y - resid)), resid)

    @property
    def _is_balanced(self) -> bool:
        """Whether the fit is also the optimum of the linear model, which has no bounds."""
        return self.fit.converged and not self.estimator.on_bounds(self.fit).any()

    def neighbours(self, h: float) -> Sequence[Solution]:
        sides = () if self._is_balanced else (-h, h)
        return [solve(self.design, self.q + side).solution for side in sides]

    def information_in_params(self) -> Array:
        design = self.design
        jacobian = design.X @ (design.whiten @ design.params_to_whitened)
        return ScoreSums.of(jacobian, self.resid, self.q, design.weights).information(
            self.q, self.n
        )

    def misfit(self, bse: Array) -> Misfit | None:
        return super().misfit(bse) if self._is_balanced else None

    def step_to(self, refit: Fit, rows: Array) -> tuple[Array, Array | None]:
        design = self.design
        step = design.params_to_whitened @ (refit.params - self.fit.params)
        drifting = np.eye(len(refit.params))[:, refit.own["drifting"]]
        lost = np.hstack([refit.open_directions, drifting])
        if lost.shape[1] <= self.fit.open_directions.shape[1]:
            return step, None
        # The directions were found at the refit, where the curve is another: keep only who moves.
        unseen = design.params_to_whitened[:, lost.any(axis=1)]
        unseen = orth(unseen / (np.linalg.norm(unseen, axis=0) + 1e-300))
        known = np.where(lost.any(axis=1), 0.0, refit.params - self.fit.params)
        return design.params_to_whitened @ known, unseen if unseen.size else None
