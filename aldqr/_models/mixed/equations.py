"""The scores of the mixed model. Groups are its independent units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csc_array

from aldqr._base.linalg import Array, gram, group_sums, inverse_root
from aldqr._core.sample import Sample
from aldqr._inference.check.chance import Tally
from aldqr._inference.check.sides import Sides
from aldqr._inference.covariance import Covariance, Doubt, variance_of_sums, variance_of_units
from aldqr._inference.equations import (
    Bread,
    Draw,
    Equations,
    Refits,
    Refittable,
    Resampler,
    TooLittleLeftError,
)
from aldqr._inference.fit import Fit
from aldqr._inference.ties import Ties
from aldqr._solvers.design import Design
from aldqr._solvers.mixed.conditional import Conditional
from aldqr._solvers.mixed.grouped import Grouped
from aldqr._solvers.mixed.marginal import Marginal, Point
from aldqr._solvers.mixed.newton import free_directions
from aldqr._solvers.mixed.normal import Normal
from aldqr._solvers.mixed.working import Working

from ..linear import LinearEquations
from .doubts import gross_doubts, spread_bias, spread_doubts, ties_within
from .sides import MixedSides
from .surroundings import AroundPeak

_FLAT = 1e-14  # a curvature, beside that of the single parameters


class Mixed(Refittable, Protocol):
    @property
    def sample(self) -> Sample: ...
    @property
    def working(self) -> Working: ...
    @property
    def Z(self) -> Array: ...
    def point_of(self, fit: Fit) -> Point: ...
    def refit_groups(self, fit: Fit, factors: Array) -> Fit: ...


@dataclass(frozen=True)
class ByGroup(Equations):
    """What holds whether or not the groups vary."""

    estimator: Mixed

    @property
    def data(self) -> Grouped:
        return self.estimator.working.data

    def resampler(self) -> Resampler:
        return partial(_refit_groups, replace(self))

    def doubts(self, covariance: Covariance) -> list[Doubt]:
        return gross_doubts(self.fit, self.design, self.data, self.resid, self.estimator.Z)


def _refit_groups(equations: ByGroup, draw: Draw, seeds: Sequence[Any]) -> Refits:
    """A resample with one group, or with none that has any spread, determines nothing."""
    design, fit = equations.design, equations.fit
    steps = np.zeros((len(seeds), design.rank))
    lost: list[Array | None] = [np.eye(design.rank)] * len(seeds)
    for place, factors in enumerate(map(draw, seeds)):
        try:
            refit = equations.estimator.refit_groups(fit, factors)
        except TooLittleLeftError:
            continue
        steps[place], lost[place] = equations.step_to(refit, np.flatnonzero(factors))
    return steps, lost


@dataclass(frozen=True)
class WithoutEffects(ByGroup, LinearEquations):
    """Those of the plain fit, which this is if the groups do not vary."""

    estimator: Mixed


@dataclass(frozen=True)
class MixedEquations(ByGroup):
    """The scores are those of the coefficients, with sigma and the variances following them."""

    refit_cost = 20

    @cached_property
    def marginal(self) -> Marginal:
        if isinstance(self.fit.scratch, Marginal):
            return self.fit.scratch
        point = replace(self.estimator.point_of(self.fit), placed=self.fit.own["placed"])
        return Marginal.at(point, self.data, self.q)

    @cached_property
    def conditional(self) -> Conditional:
        return Conditional.at(self.marginal.point, self.data, self.q)

    @cached_property
    def _inverse(self) -> tuple[Array, Array]:
        """From a score to the step in the whitened coefficients and sigma; and their variance."""
        point, hessian = self.marginal.point, self.marginal.hessian
        free, p = free_directions(point), len(point.linear)
        information = -free.T @ hessian @ free
        free = free / np.sqrt(np.abs(information.diagonal()) + 1e-300)
        # A variance that the data leave open has no curvature, and nothing hangs on it.
        values, vectors = np.linalg.eigh(-free.T @ hessian @ free)
        vectors = free @ vectors
        inverse = vectors[:p] / np.maximum(np.abs(values), _FLAT) @ vectors.T
        jacobian = self.estimator.working.jacobian(point)
        return jacobian @ inverse, jacobian @ inverse[:, :p] @ jacobian.T

    @cached_property
    def pulls(self) -> Array:
        """By how much each group raises the whitened coefficients and, last, sigma."""
        return self.marginal.scores @ self._inverse[0].T

    @cached_property
    def inverse_slope(self) -> Array:
        """The inverse derivative of the summed score."""
        return self._inverse[1][:-1, :-1] / self.fit.scale

    @cached_property
    def group_scores(self) -> Array:
        return np.linalg.solve(self.inverse_slope, self.pulls[:, :-1].T).T

    @cached_property
    def psi(self) -> Array:
        return self.conditional.psi

    @property
    def on_fit(self) -> Array:
        return np.empty(0, int)

    def scores(self, rows: slice = slice(None)) -> Array:
        """The cases of a group share its score equally."""
        codes = self.data.codes[rows]
        return self.group_scores[codes] / self.data.sizes[codes, None]

    @cached_property
    def _normal(self) -> Normal:
        """The same effects, around normal errors that have the ALD's information."""
        return Normal(self.data, self.marginal.point.root * np.sqrt(self.q * (1 - self.q)))

    @cached_property
    def bearing(self) -> Design:
        """The rows of generalised least squares."""
        design = self.design
        X = self._normal.decorrelated[:, :-1] / design.n**0.5
        cross = gram(X * np.sqrt(self.data.case)[:, None])
        fields = {"X": X, "gram": cross, "whiten": inverse_root(cross)}
        return replace(design, to_params=design.whitened_to_params, **fields)

    def bread(self) -> Bread:
        return Bread.of(self.design, self.inverse_slope, np.empty((self.design.rank, 0)))

    @property
    def _clusters(self) -> Array:
        """Replicates may come without any."""
        return self.data.codes if self.options.groups is None else self.options.groups

    def _by_cluster(self, by_group: Array, codes: Array | None = None) -> Array:
        clusters = np.empty(len(by_group), int)
        clusters[self.data.codes] = self._clusters if codes is None else codes
        return group_sums(by_group * self.data.weights[:, None], clusters)

    def _variance(self, by_group: Array) -> Array:
        if self.options.second is not None:
            shares = (by_group / self.data.sizes[:, None])[self.data.codes]
            return variance_of_sums(shares, self.options, self.design.weights)
        return variance_of_units(self._by_cluster(by_group), self.options)

    def surroundings(self, meat: Array, reach: float) -> AroundPeak:
        to_params, second = self.design.whitened_to_params, self.options.second
        crossed = None if second is None else (second, self._by_cluster(self.group_scores, second))
        return AroundPeak(
            to_params=to_params,
            meat=meat,
            q=self.q,
            data=self.data,
            point=self.marginal.point,
            steps=to_params @ self._inverse[0][:-1],
            sigma=self.fit.scale,
            bearing=self.bearing,
            clusters=self._clusters,
            scores=self._by_cluster(self.group_scores),
            crossed=crossed,
        )

    def meat(self, each: Sequence[Any]) -> Array:
        if len(each) > 1:
            return super().meat(each)
        return self._variance(self.group_scores)

    def scale_se(self) -> float:
        return float(np.sqrt(max(self._variance(self.pulls[:, -1:])[0, 0], 0)))

    @cached_property
    def _sides(self) -> MixedSides:
        rows = self.estimator.Z, self.data.codes, self.design.weights, self.resid
        return MixedSides.of(self.fit, self.conditional, *rows)

    def own_sides(self, sides: Sides) -> Sides:
        return replace(self._sides, is_even=not self._bias.any())

    def tally(self, cells: csc_array, density: Array) -> Tally:
        return self._sides.tally(self.design, cells)

    def ties(self) -> Ties | None:
        return ties_within(self.design.response, self.data, lambda: self.conditional)

    @property
    def _bias(self) -> Array:
        """That of the slopes. Any errors but the ALD's bias the intercept, as the summary says."""
        bias = spread_bias(self.fit, self.design, self._normal, self.resid)
        return np.where(np.arange(len(bias)) == self.estimator.sample.constant, 0.0, bias)

    def doubts(self, covariance: Covariance) -> list[Doubt]:
        # Gross responses also decide the spread, as least squares sees it.
        return super().doubts(covariance) or spread_doubts(self._bias, covariance.bse)
