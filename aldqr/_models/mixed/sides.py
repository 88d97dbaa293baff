"""Where cases lie beside their group's quantile, when that is known only by its posterior."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from aldqr._base.linalg import Array, null_space, summing
from aldqr._base.weights import Weights
from aldqr._inference.check.chance import Dependence, Tally, dense, pull_on
from aldqr._inference.check.sides import Sides
from aldqr._inference.fit import Fit
from aldqr._solvers.design import Design
from aldqr._solvers.mixed.conditional import Conditional
from aldqr._solvers.mixed.grouped import Grouped
from aldqr._solvers.mixed.marginal import Point

from ..absorbed.short import may_bias

_SETTLINGS = 2  # evaluations that place a slope's nodes
_MOSTLY = 0.6  # of a miss: if the effects take more, the share below says little of its size


@dataclass(frozen=True)
class Following:
    """How the effects follow a change in the fit: by least squares, with their prior as a ridge."""

    codes: Array
    loadings: Array  # from a group's standard effects to each row's quantile
    firmness: Array  # each row's information on that quantile

    @classmethod
    def expected(cls, fit: Fit, Z: Array, codes: Array, weights: Weights) -> Following:
        """Give the rows the information that ALD errors have on average."""
        firmness = weights.scale(weights.scale(_copies(weights, len(Z))))
        return cls(codes, Z @ fit.own["root"], firmness * fit.q * (1 - fit.q) / fit.scale**2)

    @cached_property
    def _pulls(self) -> list[csr_array]:
        return [summing(self.codes, self.firmness * each) for each in self.loadings.T]

    @cached_property
    def _variances(self) -> Array:
        products = np.stack([pull @ self.loadings for pull in self._pulls], axis=1)
        return np.linalg.inv(products + np.eye(len(self._pulls)))

    def effects(self, changes: Any) -> Array:
        """Return by how much each column of `changes` lowers each group's effects."""
        return self._variances @ np.stack([dense(pull @ changes) for pull in self._pulls], axis=1)

    def left(self, changes: Array) -> Array:
        """Return what remains of them in each row."""
        return changes - self.shifts(self.effects(changes))

    def shifts(self, effects: Array) -> Array:
        """Return what such `effects` add to each row."""
        parts = zip(self.loadings.T, effects.swapaxes(0, 1), strict=True)
        return np.asarray(sum(loadings[:, None] * part[self.codes] for loadings, part in parts))


@dataclass(frozen=True, kw_only=True)
class MixedSides(Sides):
    """A case's part below is its posterior chance. Summed over a cell, that is a score."""

    by_coin = False
    can_starve = False  # a group's last rows lie above in part, and coins would ignore its effects

    chances: Array
    rates: Array  # at which they grow with the quantile
    sigma: float
    weights: Weights
    following: Following
    is_even: bool = False  # whether the spread is known not to follow the predictors

    @classmethod
    def of(
        cls, fit: Fit, found: Conditional, Z: Array, codes: Array, weights: Weights, resid: Array
    ) -> MixedSides:
        rates = weights.scale(found.density) / fit.scale
        following = Following(codes, Z @ fit.own["root"], _firmness(rates, weights, fit.scale))
        return cls(
            q=fit.q,
            resid=resid,
            chances=fit.q - found.psi,
            rates=rates,
            sigma=fit.scale,
            weights=weights,
            following=following,
        )

    @classmethod
    def afresh(cls, fit: Fit, resid: Array, Z: Array, groups: Array, weights: Weights) -> Sides:
        """Find the effects of new cases, whose `resid` are those of a typical group."""
        codes = np.unique(groups, return_inverse=True)[1]
        columns = weights.scale(np.column_stack([-resid, Z @ fit.own["root"]])) / fit.scale
        copies = _copies(weights, len(Z))
        data = Grouped(columns, Z.shape[1], codes, copies, np.ones(codes.max() + 1))
        point = Point(np.ones(1), np.eye(data.effects), fit.own["nodes"])
        for _ in range(_SETTLINGS if data.effects == 2 else 0):
            point = point.settled(data, fit.q)
        return cls.of(
            fit, Conditional.at(point, data, fit.q), Z, codes, weights, weights.scale(resid)
        )

    @cached_property
    def below(self) -> Array:
        return self.chances

    @property
    def tied(self) -> Array:
        return np.zeros(len(self.chances), bool)

    def counting(self, weights: Weights) -> Weights:
        """An effect balances its group's weight, not its rows."""
        if weights.precision is None:
            return weights
        return Weights(case=weights.values, sampled=True).normalised()

    def for_drawing(self, dependence: Dependence) -> tuple[Dependence, Array]:
        return dependence, self.chances - self.q

    def density(self, coefficients: int, scores: Sequence[Array]) -> Array:
        return self.rates

    def after_effects(self, changes: Array) -> Array:
        return self.following.left(changes)

    @cached_property
    def _mass(self) -> Array:
        return self.counting(self.weights).apply(self.rates)

    def tally(self, design: Design, cells: csc_array) -> Tally:
        """Do as `tally_after_fitting` does. The effects have had their say in the excesses."""
        X = self.weights.unscale(design.X) @ design.whiten
        left = self.after_effects(X)
        slope = X.T @ (left * self._mass[:, None])
        taken = pull_on(cells, self._mass, left) @ null_space((slope + slope.T) / 2)[0]
        return lambda excess: dense(cells @ excess) - taken @ (excess.T @ X).T

    def hidden_slopes(self, cells: csc_array) -> Array | None:
        whole, slopes = self._evenly.slopes(cells)
        # What all cells share is the intercept's.
        contrasts = np.eye(len(whole)) - (len(whole) > 1) * whole / (whole.sum() or 1.0)
        left, before = (np.trace(contrasts.T @ m @ contrasts) for m in (slopes, np.diag(whole)))
        return self.slopes(cells)[1] if left < (1 - _MOSTLY) * before else None

    def slopes(self, cells: csc_array) -> tuple[Array, Array]:
        """Return how fast the cells gain excess with the effects held, and with them following."""
        following, whole = self.following, cells @ self._mass
        moved = following.effects(cells.T).swapaxes(0, 1)
        slopes = np.diag(whole)
        for loadings, effects in zip(following.loadings.T, moved, strict=True):
            slopes -= cells @ summing(following.codes, self._mass * loadings).T @ effects
        return whole, slopes

    @cached_property
    def _evenly(self) -> MixedSides:
        """With one density for all. In a tail a single row has most of its group's, by chance."""
        level = self.weights.unscale(self.rates).mean()
        rates = self.weights.scale(np.full(len(self.rates), level))
        firmness = _firmness(rates, self.weights, self.sigma)
        return replace(self, rates=rates, following=replace(self.following, firmness=firmness))

    def notes(self, case_weights: Array) -> list[str]:
        weighted = "" if self.weights.precision is None else " Cases count by their weights."
        return [f"A case counts by its chance of lying below its own group's quantile.{weighted}"]

    def doubt_of_a_miss(self) -> str | None:
        following = self.following
        rows = np.bincount(following.codes, self.weights.frequencies).mean()
        if self.is_even or not may_bias(rows / following.loadings.shape[1], self.q):
            return None
        return (
            f"With {rows:.3g} rows in an average group, a spread that varies with a predictor "
            "biases the fit. On many groups that gives a miss even if the model is right."
        )

    @property
    def most_bias(self) -> float:
        """Short groups draw their quantile towards their middle, so by less than a residual."""
        return float(np.abs(self.weights.unscale(self.resid)).mean())


def _copies(weights: Weights, n: int) -> Array:
    return np.ones(n) if weights.frequencies is None else weights.frequencies


def _firmness(rates: Array, weights: Weights, sigma: float) -> Array:
    return _copies(weights, len(rates)) * weights.scale(rates) / sigma
