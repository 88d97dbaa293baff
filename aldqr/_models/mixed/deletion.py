"""The mixed model's estimates without each unit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from aldqr._base.linalg import Array
from aldqr._inference.equations import TooLittleLeftError
from aldqr._inference.fit import Fit
from aldqr._influence.units import Units
from aldqr._solvers.mixed.marginal import Marginal, Point
from aldqr._solvers.mixed.newton import Climb, Floor, free_directions
from aldqr._solvers.mixed.normal import NoSpreadError
from aldqr._solvers.resolving.deletion import Deletions, delete_groups
from aldqr._solvers.solve import solve

from .equations import ByGroup

_REACH = 0.05  # of sigma's inverse and of the root; a deletion that moves more may change the peak
_FEW_GROUPS = 100  # among so few any deletion may, and fits from scratch cost little


def units_of_groups(codes: Array, units: Units) -> Array | None:
    """Return each group's unit, or None if some group is split between units."""
    of_row, found = units.per_row(np.arange(units.count)), np.empty(codes.max() + 1, int)
    found[codes] = of_row
    return found if (found[codes] == of_row).all() else None


def newton_steps(marginal: Marginal) -> Array:
    """Return the change in the solver's parameters that each group's score asks for."""
    free = free_directions(marginal.point)
    information = -free.T @ marginal.hessian @ free
    return np.linalg.lstsq(information, (marginal.scores @ free).T, rcond=1e-14)[0].T @ free.T


@dataclass(frozen=True)
class Refits:
    """Fits without some units. Whole groups go by a weight of zero, on the same arrays."""

    equations: ByGroup
    units: Units
    marginal: Marginal | None  # at the full fit, if its groups vary

    @property
    def estimator(self) -> Any:
        return self.equations.estimator

    @cached_property
    def unit_of(self) -> Array | None:
        return units_of_groups(self.equations.data.codes, self.units)

    def left(self, units: Array) -> Array:
        """Return the rows' case weights without `units`."""
        gone = self.units.per_row(np.isin(np.arange(self.units.count), units))
        return self.equations.design.weights.apply(1.0 - gone)

    def anew(self, units: Array) -> Fit | None:
        """Fit the rows that are left, or return None if they are too few."""
        left = self.left(units)
        if not left.any():
            return None
        try:
            refit: Fit = self.estimator.refit(self.equations.fit, left)[1]
        except TooLittleLeftError:
            return None
        return refit

    def without(self, unit: int) -> Fit | None:
        """Do the same for one unit, sooner if nothing about it is delicate."""
        return self._warm(unit) or self.anew(np.array([unit]))

    @cached_property
    def _plain(self) -> Deletions:
        """Those of the fit without effects, which each maximum has to beat."""
        design, units = self.equations.design, self.units
        vertex = solve(design, self.equations.q).solution
        return delete_groups(design, vertex, units.per_row(np.arange(units.count)))

    @cached_property
    def _telling(self) -> Array:
        """Marks the groups of which any two tell effects from errors."""
        data, z = self.equations.data, self.estimator.Z[:, 0]
        if not np.ptp(z):
            return data.sizes > 1
        last = np.empty(len(data.sizes))
        last[data.codes] = z
        return np.bincount(data.codes, np.abs(z - last[data.codes]) > 1e-9 * np.abs(z)) > 0

    @cached_property
    def _steps(self) -> Array:
        assert self.marginal is not None
        return newton_steps(self.marginal) * self.equations.data.weights[:, None]

    @cached_property
    def _is_delicate(self) -> bool:
        """A slope's nodes depend on the working columns, which a fit from scratch would not share.

        And of two peaks, a deletion may raise the other.
        """
        data = self.equations.data
        if data.effects == 2 or len(data.weights) <= _FEW_GROUPS:
            return True
        return bool(self.estimator.has_two_peaks(self.equations.q))

    def _start(self, point: Point, gone: Array) -> Point | None:
        linear, root = np.split(self._steps[gone].sum(axis=0), [len(point.linear)])
        size = abs(linear[-1]) / point.linear[-1], np.linalg.norm(root) / np.linalg.norm(point.root)
        if max(size) > _REACH:
            return None
        return replace(point, linear=point.linear - linear, root=point.root - root)

    def _warm(self, unit: int) -> Fit | None:
        if self.marginal is None or self.unit_of is None or self._is_delicate:
            return None
        gone, working, fit = self.unit_of == unit, self.estimator.working, self.equations.fit
        loss = self._plain.loss[unit]
        if self._telling[~gone].sum() < 2 or unit in self._plain.lost or loss <= 1e-9 * fit.loss:
            return None
        start = self._start(self.marginal.point, gone)
        if start is None:
            return None
        data, q = replace(working.data, weights=working.data.weights * ~gone), fit.q
        # With no rise allowed for, the climb gives up as soon as it is below the plain fit.
        floor = Floor(data.n * (np.log(q * (1 - q) * working.unit * data.n / loss) - 1), 0.0)
        try:
            peak = Climb(data, q, floor, lambda _: None).peak(start)
        except (NoSpreadError, FloatingPointError):
            return None
        if peak is None or not peak.converged or peak.value <= floor.value:
            return None
        point = peak.marginal.point
        own = {"root": working.root(point), "nodes": point.count}
        return replace(fit, params=working.params(point), scale=working.sigma(point), own=own)
