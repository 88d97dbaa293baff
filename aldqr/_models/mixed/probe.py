"""The trials of a search for the groups that overturn a mixed fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aldqr._base.linalg import Array, group_sums
from aldqr._inference.fit import Fit
from aldqr._influence.probe import RefitProbe
from aldqr._influence.units import Units
from aldqr._solvers.mixed.conditional import Conditional
from aldqr._solvers.mixed.marginal import Marginal
from aldqr._solvers.mixed.normal import Normal

from .deletion import Refits, newton_steps
from .equations import MixedEquations


def pulls_of_rows(equations: MixedEquations, psi: Array, units: Units) -> Array:
    """Return by how much units that cut across groups raise the whitened coefficients.

    A row pulls with its psi, on the part of its predictors that its group's effects do not take up.
    """
    data, q = equations.data, equations.q
    normal = Normal(data, equations.marginal.point.root * np.sqrt(q * (1 - q)))
    rows = data.features[:, :-1].copy()
    for loadings, part in zip(
        (data.z @ normal.root).T, normal.following.swapaxes(0, 1), strict=True
    ):
        rows -= part[data.codes, :-1] * loadings[:, None]
    sums = group_sums(rows * (psi * data.case)[:, None], units.per_row(np.arange(units.count)))
    return sums @ equations.inverse_slope / equations.design.n**0.5


@dataclass(frozen=True)
class MixedProbe(RefitProbe):
    """Ranks the units by their first-order pulls at the fit without those that are gone."""

    equations: MixedEquations
    fits: Refits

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
            return pulls_of_rows(
                equations, Conditional.at(point, data, equations.q).psi, self.units
            )
        if fit is not None:
            left = replace(data, weights=data.weights * ~np.isin(unit_of, deleted))
            marginal = Marginal.at(point, left, equations.q)
        steps = newton_steps(marginal)[:, : len(point.linear)] * data.weights[:, None]
        return group_sums(steps @ estimator.working.jacobian(point)[:-1].T, unit_of)
