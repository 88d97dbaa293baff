"""What a diagnosis is about: a fit, the units to delete and the coefficients that matter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import listing
from aldqr._base.progress import progress
from aldqr._inference.covariance import CovOptions
from aldqr._influence.flags import Flags
from aldqr._influence.leverage import RobustDistance, robust_distance
from aldqr._influence.measures import Measures
from aldqr._influence.outlying import outlyingness
from aldqr._influence.units import Units
from aldqr._input.labels import Labels
from aldqr._input.per_case import read_groups

from .capabilities import Feature
from .fitted import Fitted


@dataclass(frozen=True)
class Scope:
    fitted: Fitted
    focus: Array | None = None
    codes: Array | None = None  # each case's group, if groups are deleted
    groups: pd.Index | None = None  # their labels

    @cached_property
    def units(self) -> Units:
        sample = self.fitted.estimator.sample
        return Units(len(sample.cases.y), self.codes, sample.weights.frequencies)

    @cached_property
    def measures(self) -> Measures:
        estimator = self.fitted.estimator
        likelihood = estimator.capabilities.likelihood
        return estimator.measures.of(self.fitted.equations, self.units, self.focus, likelihood)

    @cached_property
    def flags(self) -> Flags:
        estimator = self.fitted.estimator
        outlying = cache(lambda: outlyingness(self.predictors(), self.units.frequencies))
        factors = cache(lambda: estimator.schema.factors(estimator.sample.cases))
        return Flags(self.measures, outlying, factors)

    def predictors(self) -> Array:
        estimator = self.fitted.estimator
        return estimator.schema.predictors(estimator.sample.cases, self.focus)

    @cached_property
    def robust(self) -> RobustDistance | None:
        found = robust_distance(self.predictors(), self.units.frequencies)
        return found and replace(found, distance=self.units.mean(found.distance))

    @cached_property
    def labels(self) -> Labels:
        """The names of the units, and of all coefficients."""
        labels = self.fitted.estimator.labels
        return labels if self.groups is None else replace(labels, index=self.groups)

    @property
    def flagged(self) -> pd.Index:
        return self.labels.index[self.flags.table[0]]

    @property
    def response(self) -> str:
        return str(self.fitted.estimator.schema.response)

    @property
    def focal_names(self) -> list[Any]:
        return [self.labels.names[j] for j in self.measures.columns]

    @property
    def count(self) -> int:
        """The number of cases, copies included, or of groups."""
        return int(self.measures.n) if self.codes is None else self.units.count

    @property
    def noun(self) -> str:
        return "case" if self.groups is None else "group"

    def without(self, units: Array) -> Fitted:
        """Fit again without some units, with the same kind of covariance."""
        return self.fitted.without(self.units.rows(units))

    def params_without(self, units: Array) -> Array | None:
        """Return the coefficients without some units: the fit's own, if still optimal."""
        rows = self.units.rows(units)
        if len(rows) + self.measures.parameters >= self.measures.n:
            return None
        refit = self.fitted.refit_without(rows)
        if not self.measures.is_verified(refit):
            return np.full(len(refit.params), np.nan)
        after = self.fitted.fit.params if self.measures.is_as_good(refit, rows) else refit.params
        return np.where(np.isnan(refit.shown), np.nan, after)


def read_scope(fitted: Fitted, terms: Any, groups: Any) -> Scope:
    """Check the options of ``get_influence``."""
    fitted.estimator.require(Feature.INFLUENCE)
    fitted.estimator.require(Feature.FULL_INFLUENCE)
    fitted.require_regular("Influence")
    estimator = fitted.estimator
    rows = estimator.sample.cases.rows
    focus = None if terms is None else estimator.schema.positions(terms, "terms")
    if groups is None:
        own = estimator.deleted_groups
        return Scope(fitted, focus) if own is None else Scope(fitted, focus, own.codes, own.levels)
    grouping, *more = read_groups(groups, rows, "groups", sort=True)
    if more:
        raise ValueError("groups must be one factor here: the one whose levels are deleted.")
    codes, labels = grouping.codes, grouping.levels
    labels = labels.rename(None) if labels.name == "groups1" else labels
    codes, labels = _within_strata(fitted.options, codes, labels, rows.positions)
    if rows.count - np.bincount(codes).max() <= len(estimator.schema.names):
        raise ValueError("groups has one group so large that too few cases are left without it.")
    return Scope(fitted, focus, codes, labels)


def _within_strata(
    options: CovOptions, codes: Array, labels: pd.Index, positions: Array | slice
) -> tuple[Array, pd.Index]:
    """Tell apart the fit's own clusters, where they were numbered afresh in each stratum."""
    if options.survey is None or options.strata is None or options.groups is None:
        return codes, labels
    clusters, first = np.unique(options.groups, return_index=True)
    pairs = codes[first] * (options.strata.max() + 1) + options.strata[first]
    are_own = (codes[first][options.groups] == codes).all() and len(set(pairs)) == len(clusters)
    if not are_own or len(labels) == len(clusters):
        return codes, labels
    given = options.survey.given
    if "groups" in given and len(pd.unique(given["groups"][positions])) != len(labels):
        return codes, labels  # another factor, as years are where clusters are a state's years
    strata = (given["strata"][positions] if "strata" in given else options.strata)[first]
    names = [options.names.get("strata", "strata"), labels.name or "groups"]
    nested = pd.MultiIndex.from_arrays([strata, labels[codes[first]]], names=names)
    order = np.lexsort(nested.codes[::-1])  # the labels themselves may not compare
    return order.argsort()[options.groups], nested[order]


@dataclass(frozen=True)
class ProcessScope:
    """The same units and coefficients at several quantiles."""

    each: Sequence[Scope]

    @property
    def qs(self) -> pd.Index:
        return pd.Index([scope.fitted.fit.q for scope in self.each], name="q")

    @cached_property
    def shifts(self) -> tuple[Array, Array]:
        """Each unit's shift at each quantile, and whether it moves the fit there.

        The deletions of one quantile are let go before the next one's are found.
        """
        shifts, moving = [], []
        with progress(len(self.each), "Deleting at each quantile") as report:
            for scope in self.each:
                flags = replace(self.each[0].flags, measures=replace(scope).measures)
                shifts.append(flags.measures.shift)
                moving.append(flags.past_cutoff("cooks_d"))
                report(1)
        return np.transpose(shifts), np.transpose(moving)

    @property
    def count_flagged(self) -> int:
        return int(np.count_nonzero(self.shifts[1].any(axis=1)))

    def leading(self, count: int) -> tuple[pd.Index, Array, Array]:
        """Return the labels and `shifts` of the first units: the flagged, then by largest shift."""
        shifts, moving = self.shifts
        rows = np.lexsort([-np.nan_to_num(shifts).max(axis=1), ~moving.any(axis=1)])[:count]
        return self.each[0].labels.index[rows], shifts[rows], moving[rows]

    @property
    def subject(self) -> str:
        """What shifts."""
        first = self.each[0]
        return "the coefficients" if first.focus is None else listing(first.focal_names, 3)
