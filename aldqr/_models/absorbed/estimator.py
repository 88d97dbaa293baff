"""The linear model with absorbed fixed effects."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import CollinearityWarning

from aldqr._base.linalg import Array, group_sums
from aldqr._base.options import column_listing, counted, listing, short
from aldqr._base.progress import progress
from aldqr._base.warnings import DataWarning, warn
from aldqr._core.capabilities import Capabilities, Feature
from aldqr._core.estimator import Controls, NewCases
from aldqr._core.index import IndexEstimator
from aldqr._core.sample import Sample
from aldqr._inference import kinds
from aldqr._inference.covariance import CovOptions, Doubt, moved
from aldqr._inference.fit import Fit
from aldqr._input.levels import level_codes, matched, named_columns
from aldqr._input.per_case import Grouping
from aldqr._solvers.absorbed.design import AbsorbedDesign, prepare_absorbed
from aldqr._solvers.absorbed.network import parts
from aldqr._solvers.absorbed.solve import for_copies, settle_slopes, solve_panel
from aldqr._solvers.design import Design

from .equations import AbsorbedEquations, keyed_vertex
from .influence import AbsorbedMeasures
from .short import least_beyond, may_bias, too_short

_UNMOVED = 1e-6  # rounding error, in a sum of changes that are each of order one
_AS_DUMMIES = "Write the factor as C(g)."


class AbsorbedEstimator(IndexEstimator):
    """A fit's own state is its ``effects`` by factor and level, and the factors' ``parts``.

    With three factors or more it also has ``free``, a change of the effects that no row sees.
    """

    name, variant = "ALDQuantReg", "absorbed"
    capabilities = Capabilities(
        covariances=kinds.by_name(
            kinds.CLUSTER, replace(kinds.SANDWICH, name="nid"), kinds.BOOTSTRAP
        ),
        features=frozenset(
            {
                Feature.SUBSET,
                Feature.ABSORB,
                Feature.OWN_CASES,
                Feature.STRATA,
                Feature.DASK_PREDICTION,
                Feature.INFLUENCE,
                Feature.FULL_INFLUENCE,
                Feature.SIMULATED_ENVELOPE,
                Feature.OVERTURN,
                Feature.OWN_CHECK,
                Feature.DISTRIBUTION,
            }
        ),
        where="with absorb",
        instead={
            Feature.LASSO: "Write the factor as C(g), with an alpha of 0 for its dummies.",
            Feature.PREDICTION_INTERVALS: _AS_DUMMIES,
            Feature.MOMENTS: _AS_DUMMIES,
            Feature.PREDICTION_FROM_PARAMS: "Effects belong to a fit; use the results' predict().",
            Feature.PREDICTION_ERRORS: "Effects have no errors; use predict(), or t_test() for "
            "differences.",
            Feature.PLOT_FIT: "Each level has its own lines; use plot().",
        },
        other_covariances="cannot be combined with absorb: effects need their own errors",
        methods=("auto", "interior"),
    )
    measures = AbsorbedMeasures
    spans_constant = True
    is_minimum_norm = False  # what the effects determine is NaN instead

    @cached_property
    def absorbed(self) -> AbsorbedDesign:
        return _prepared(self.sample)

    @cached_property
    def _distinct(self) -> AbsorbedDesign:
        """Effects are seldom unique, and errors follow their choice; so these rows make it."""
        return _prepared(self.sample.distinct.sample)

    @property
    def design(self) -> Design:
        return self.absorbed.within

    @property
    def rank(self) -> int:
        return self.absorbed.parameters

    @property
    def default_groups(self) -> Grouping:
        return self.sample.cases.groupings[0]

    @cached_property
    def _parts(self) -> list[tuple[int, int, Array, Array]]:
        """Effects of two factors compare only within the parts that rows connect.

        For each pair that has several: the factors' places, and the part that each level is in.
        """
        found = []
        pairs = itertools.combinations(enumerate(self.sample.cases.groupings), 2)
        for (i, one), (j, other) in pairs:
            count, *part = parts(one.codes, other.codes)
            if count > 1:
                found.append((i, j, part[0], part[1]))
        return found

    @cached_property
    def _free(self) -> dict[str, list[Array]]:
        """Three factors can hide what no pair of them does, as age, period and cohort do."""
        return {"free": self.absorbed.free_effects()} if len(self.schema.groupings) > 2 else {}

    def _determined(self, directions: Array) -> str:
        names = column_listing(itertools.compress(self.schema.names, moved(directions)))
        return f"The absorbed effects, or other columns, determine {names}"

    def warn_of_redundancy(self) -> None:
        if self.design.redundant.any():
            warn(
                f"{self._determined(self.design.redundant)}, so these coefficients are NaN. Drop "
                "the predictors that do not vary within the factors.",
                CollinearityWarning,
            )

    def solve(self, q: float, controls: Controls) -> Fit:
        absorbed, redundant = self.absorbed, self.design.redundant
        panel, distinct = absorbed.panel(q), self.sample.distinct
        with progress(None, f"Fitting q={q:g}") as report:
            merged = replace(self._distinct.panel(q), report=report)
            found = settle_slopes(merged, solve_panel(merged))
        keyed = for_copies(merged, found, panel, distinct.first, distinct.of_row)
        vertex = absorbed.describe(keyed, q)
        effects = absorbed.effects(self.design.params(vertex.coef), keyed.resid)
        return self.record_vertex(
            vertex,
            own={"effects": effects, "parts": self._parts} | self._free,
            lost=redundant if redundant.size else None,
            scratch=(panel, keyed),
        )

    def restored(self, fit: Fit) -> Fit:
        return fit  # the effects and `params` describe it

    def lost_by(self, fit: Fit, kept: Array, other: AbsorbedEstimator, refit: Fit) -> Array:
        return refit.open_directions

    def why_lost(self, fit: Fit) -> list[Doubt]:
        return []  # `remarks` tell

    def resid(self, fit: Fit) -> Array:
        return keyed_vertex(self.absorbed, fit).resid

    def equations(self, fit: Fit, options: CovOptions) -> AbsorbedEquations:
        return AbsorbedEquations(self, fit, options, self.absorbed)

    def total_gradient(self, fit: Fit, new: NewCases) -> Array:
        """Effects follow the slopes, about as those of least squares do.

        Without the fit's own rows, the new ones stand in for them.
        """
        if self.data is None:
            codes = pd.factorize(new.codes[0])[0]
            return new.X - (group_sums(new.X, codes) / np.bincount(codes)[:, None])[codes]
        gradient = new.X.copy()
        for column, own in zip(gradient.T, self.sample.cases.X.T, strict=True):
            for effects, codes in zip(self.absorbed.split(own), new.codes, strict=True):
                column -= effects[codes]
        return gradient

    def slopes(self, fit: Fit) -> Array:
        return self.design.params_to_whitened

    def alike_quantiles(self, qs: Sequence[float]) -> list[int]:
        cases = self.sample.distinct.sample.cases
        marks = [too_short(qs, factor.codes, cases.weights.values) for factor in cases.groupings]
        return np.flatnonzero(np.any(marks, axis=0)).tolist()

    def effects(self, fit: Fit) -> dict[Hashable, pd.Series]:
        return {
            levels.name: pd.Series(values, levels, name="effect", copy=True)
            for levels, values in zip(self.schema.groupings, fit.own["effects"], strict=True)
        }

    def optimum_row(self, fit: Fit) -> dict[str, str]:
        return {"Unique slopes": str(fit.unique)}

    def summary_rows(self) -> dict[str, str]:
        return {
            f"Absorbed {short(str(levels.name), 20)}": counted(len(levels), "level")
            for levels in self.schema.groupings
        }

    def remarks(self, fit: Fit) -> list[str]:
        found, levels = [], max(self.schema.groupings, key=len)
        if fit.lost is not None:
            found.append(f"{self._determined(fit.lost)}.")
        if may_bias(self.nobs / len(levels), fit.q):
            found.append(
                f"With {self.nobs / len(levels):.3g} rows in an average level of {levels.name}, "
                f"too few (under {least_beyond(fit.q)}) lie beyond the quantile. Slopes are then "
                "biased if the spread varies with a predictor, and the intervals do not allow for "
                "that. Use a q nearer the median, or longer panels."
            )
        return found

    def new_cases(
        self, exog: Any = None, transform: bool = True, *, latent: bool = False, **given: Any
    ) -> NewCases:
        new = super().new_cases(exog, transform)
        if exog is None:
            return replace(new, codes=[factor.codes for factor in self.sample.cases.groupings])
        return replace(new, codes=self._codes(exog, given.get("absorb"), len(new.X)))

    def _codes(self, exog: Any, absorb: Any, count: int) -> list[Array]:
        """Read the levels of `count` new cases."""
        known = self.schema.groupings
        if absorb is None:
            frame = named_columns(exog)
            absent = [repr(levels.name) for levels in known if levels.name not in frame]
            if absent:
                raise ValueError(
                    f"exog lacks the absorbed factors {listing(absent)}. Add them, or pass absorb=."
                )
            absorb = [frame[levels.name] for levels in known]
        else:
            absorb = matched(absorb, [levels.name for levels in known], exog)
        given = [pd.Series(values, dtype=object) for values in absorb]
        if [len(values) for values in given] != [count] * len(known):
            raise ValueError(
                f"absorb must hold {counted(len(known), 'factor')}, with a level for each row of "
                "exog."
            )
        found = [level_codes(*each) for each in zip(known, given, strict=True)]
        unseen = [text for _, text in found if text]
        if unseen:
            warn(
                f"The fit has no effect for {'; '.join(unseen)}, so these predictions are NaN.",
                DataWarning,
            )
        return [codes for codes, _ in found]

    def predict(self, fits: Sequence[Fit], new: NewCases) -> Array:
        predicted = self.quantiles(fits, new)
        for column, fit in zip(predicted.T, fits, strict=True):
            for effect, codes in zip(fit.own["effects"], new.codes, strict=True):
                column += np.append(effect, np.nan)[codes]
        apart = np.zeros(len(predicted), bool)
        for i, j, one, other in fits[0].own["parts"]:
            apart |= one[new.codes[i]] != other[new.codes[j]]
        if "free" in fits[0].own:
            changes = zip(fits[0].own["free"], new.codes, strict=True)
            apart |= np.abs(sum(change[codes] for change, codes in changes)) > _UNMOVED
        apart &= np.isfinite(predicted[:, 0])
        if apart.any():
            warn(
                "No rows of the fit connect the levels of "
                f"{counted(int(apart.sum()), 'new case')}, so their effects cannot be added and "
                "these predictions are NaN.",
                DataWarning,
            )
        predicted[apart] = np.nan
        return predicted


def _prepared(sample: Sample) -> AbsorbedDesign:
    cases = sample.cases
    factors = [factor.codes for factor in cases.groupings]
    return prepare_absorbed(cases.X, cases.y, factors, sample.weights)
