"""The mixed model's estimates without each unit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.progress import progress
from aldqr._inference.equations import TooLittleLeftError
from aldqr._inference.fit import Fit
from aldqr._influence.units import Units
from aldqr._solvers.mixed.marginal import Marginal, Point
from aldqr._solvers.mixed.newton import Climb, Floor, free_directions
from aldqr._solvers.mixed.normal import NoSpreadError
from aldqr._solvers.mixed.series import Series
from aldqr._solvers.resolving.deletion import Deletions, delete_groups
from aldqr._solvers.solve import solve

from .equations import ByGroup

_REACH = 0.05  # of sigma's inverse and of the root; a deletion that moves more may change the peak
_FEW_GROUPS = 100  # among so few any deletion may, and fits from scratch cost little
_MANY_UNITS = 300  # from so many, a series saves most refits
_TRIALS, _AGREEMENT = 10, 1e-6  # so many refits in a row must match it, to so many standard errors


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
        if self.marginal is not None and self._by_series[1][unit]:
            return self._fit_at(self.marginal.point.moved(self._by_series[0].steps[unit]))
        point = self._peak(unit)
        return self.anew(np.array([unit])) if point is None else self._fit_at(point)

    def fall(self, unit: int) -> float | None:
        """Return how much lower the full data's log-likelihood is at that fit, if it is known."""
        series, holds = self._by_series
        return float(series.falls[unit]) if holds[unit] else None

    @cached_property
    def _by_series(self) -> tuple[Series, Array]:
        """Also marks where it holds. Refits try it from the longest step down, until it does."""
        data, unit_of, marginal = self.equations.data, self.unit_of, self.marginal
        holds, q = np.zeros(self.units.count, bool), self.equations.q
        if marginal is None or unit_of is None or len(holds) < _MANY_UNITS or self._is_delicate:
            return Series(*np.empty((3, 0))), holds
        with progress(None, "Passes and refits") as report:
            series, agreed = Series.of(marginal, data, q, unit_of, report), 0
            order = np.argsort(-series.lengths)
            for place, unit in enumerate(order.tolist()):
                if agreed == _TRIALS:
                    holds[order[place:]] = True
                    break
                agreed = agreed + 1 if _agree(marginal, series.steps[unit], self._peak(unit)) else 0
                report(1)
        # Each must be sure to beat the fit without effects, and keep all coefficients.
        own = np.bincount(unit_of, data.weights * marginal.point.log_likelihood(data, q))
        return series, holds & (marginal.value - own > self._floors)

    @cached_property
    def _floors(self) -> Array:
        """The plain fit's log-likelihood without each unit; NaN if that is no ordinary fit."""
        data, q, plain = self.equations.data, self.equations.q, self._plain
        n = data.n - np.bincount(np.asarray(self.unit_of), data.weights * data.sizes)
        loss = np.where(plain.loss > 1e-9 * self.equations.fit.loss, plain.loss, np.nan)
        loss[list(plain.lost)] = np.nan
        telling = np.bincount(np.asarray(self.unit_of), self._telling)
        loss[telling.sum() - telling < 2] = np.nan
        return np.asarray(n * (np.log(q * (1 - q) * self.estimator.working.unit * n / loss) - 1))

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
        step = self._steps[gone].sum(axis=0)
        linear, root = np.split(step, [len(point.linear)])
        size = abs(linear[-1]) / point.linear[-1], np.linalg.norm(root) / np.linalg.norm(point.root)
        return None if max(size) > _REACH else point.moved(-step)

    @cached_property
    def _peaks(self) -> dict[int, Point | None]:
        return {}

    def _peak(self, unit: int) -> Point | None:
        if unit not in self._peaks:
            self._peaks[unit] = self._climb(unit)
        return self._peaks[unit]

    def _climb(self, unit: int) -> Point | None:
        if self.marginal is None or self.unit_of is None or self._is_delicate:
            return None
        gone, data = self.unit_of == unit, self.equations.data
        # With no rise allowed for, the climb gives up as soon as it is below the plain fit.
        start, floor = self._start(self.marginal.point, gone), Floor(self._floors[unit], 0.0)
        if start is None or np.isnan(floor.value):
            return None
        left = replace(data, weights=data.weights * ~gone)
        try:
            peak = Climb(left, self.equations.q, floor, lambda _: None).peak(start)
        except NoSpreadError:
            return None
        if peak is None or not peak.converged or peak.value <= floor.value:
            return None
        return peak.marginal.point

    def _fit_at(self, point: Point) -> Fit:
        working = self.estimator.working
        own = {"root": working.root(point), "nodes": point.count}
        params, scale = working.params(point), working.sigma(point)
        return replace(self.equations.fit, params=params, scale=scale, own=own)


def _agree(marginal: Marginal, step: Array, peak: Point | None) -> bool:
    if peak is None:
        return False
    there = marginal.point.moved(step)
    gap = np.append(peak.linear - there.linear, peak.root - there.root)
    return bool(-gap @ marginal.hessian @ gap < _AGREEMENT**2)
