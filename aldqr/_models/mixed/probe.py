"""The trials of a search for the groups that overturn a mixed fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aldqr._base.linalg import Array, group_sums
from aldqr._inference.fit import Fit
from aldqr._influence.probe import RefitProbe
from aldqr._solvers.mixed.conditional import Conditional
from aldqr._solvers.mixed.marginal import Marginal
from aldqr._solvers.mixed.normal import Normal

from .deletion import Refits, newton_steps
from .equations import MixedEquations
from .pulls import pulls_of_rows


@dataclass(frozen=True)
class MixedProbe(RefitProbe):
    """Ranks the units by their first-order pulls at the fit without those that are gone."""

    equations: MixedEquations
    fits: Refits
    normal: Normal

    @cached_property
    def _met(self) -> dict[bytes, Fit]:
        return {}

    def refits(self, sets: Sequence[Array]) -> list[Array]:
        found = []
        for each in sets:
            fit = self.fits.anew(each)
            if fit is None or np.isnan(fit.shown[self.column]):  # it gets no nearer to the target
                fit = self.equations.fit
            elif fit.vertex is None and fit.lost is None:
                own = {name: fit.own[name] for name in ("root", "nodes")}
                self._met[np.sort(each).tobytes()] = replace(fit, own=own, scratch=None)
            found.append(fit.params)
        return found

    @cached_property
    def _scored(self) -> dict[bytes, Array]:
        return {}

    def scores(self, deleted: Array) -> tuple[Array, float]:
        """Where a refit has no effects, or lacks a coefficient, the full fit's pulls stand in."""
        excess, key = float(self.excess([deleted])[0]), np.sort(deleted).tobytes()
        if key not in self._scored:
            gradient = self.sign * self.equations.design.whitened_to_params[self.column]
            self._scored[key] = self._pulls(self._met.get(key), deleted) @ gradient
        return self._scored[key].copy(), excess

    def _pulls(self, fit: Fit | None, deleted: Array) -> Array:
        equations, unit_of = self.equations, self.fits.unit_of
        data, estimator, marginal = equations.data, equations.estimator, equations.marginal
        point = marginal.point if fit is None else estimator.point_of(fit)
        if unit_of is None:
            psi = Conditional.at(point, data, equations.q).psi
            return pulls_of_rows(equations, self.normal, psi, self.units)
        if fit is not None:
            left = replace(data, weights=data.weights * ~np.isin(unit_of, deleted))
            marginal = Marginal.at(point, left, equations.q)
        steps = newton_steps(marginal)[:, : len(point.linear)] * data.weights[:, None]
        return group_sums(steps @ estimator.working.jacobian(point)[:-1].T, unit_of)
