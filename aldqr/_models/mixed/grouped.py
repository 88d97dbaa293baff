"""The mixed model's groups and random effects, as data and in predictions and summaries."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import counted, listing
from aldqr._base.warnings import DataWarning, warn
from aldqr._base.weights import UNWEIGHTED, Weights
from aldqr._core.estimator import Estimator, NewCases
from aldqr._core.index import IndexEstimator
from aldqr._core.sample import Sample
from aldqr._inference.check.sides import Sides
from aldqr._inference.covariance import CovOptions
from aldqr._inference.equations import TooLittleLeftError
from aldqr._inference.fit import Fit
from aldqr._inference.kinds import CovKind
from aldqr._input.arrays import Cases
from aldqr._input.cov_options import as_groups
from aldqr._input.formulas.formula import Formula
from aldqr._input.levels import by_index, level_codes, matched, named_columns
from aldqr._input.numbers import as_floats, computed
from aldqr._input.per_case import Grouping

from .reading import (
    check_design,
    check_effects,
    check_weights,
    effect_columns,
    group_sizes,
    unidentified,
)
from .sides import Following, MixedSides

_G = TypeVar("_G", bound="GroupedEstimator")
_KEYS = ("z0", "z1")  # of the columns of Z among the extras


def effects_design(cases: Cases | NewCases) -> Array:
    """Return Z, the columns that the random effects multiply."""
    return np.column_stack([cases.extras[key] for key in _KEYS if key in cases.extras])


@dataclass(frozen=True)
class GroupedEstimator(IndexEstimator):
    """The quantile is ``x'b + z'u``, with a group's own u. A typical group's is zero.

    A fit's own state has ``cov_re``, and the ``effects`` with a row for each group. A subclass
    declares ``random_effects`` among its capabilities.
    """

    name, title = "MixedQuantReg", "Mixed"

    z_names: tuple[Any, ...] = ()
    # For each column of Z: its value if it has one, or else the column of X that equals it.
    z_origins: tuple[float | int | None, ...] = ()
    kept_group_sizes: tuple[float, ...] = ()  # once the data are gone

    @classmethod
    def with_effects(
        cls: type[_G],
        cases: Cases,
        hasconst: bool | None,
        names: Sequence[Any],
        formula: Formula | None = None,
        re_formula: Formula | None = None,
    ) -> _G:
        """Set up from cases whose extras are the columns of Z; without any, it is an intercept."""
        columns = list(cases.extras.values()) or [np.ones(len(cases.y))]
        cases = replace(cases, extras=dict(zip(_KEYS, columns, strict=False)))
        reason = unidentified(cases, names)
        if reason is not None:
            raise ValueError(reason)
        check_effects(cases, names)
        check_weights(cases)
        made = cls.of(cases, hasconst, formula)
        return replace(
            made,
            schema=replace(made.schema, re_formula=re_formula),
            z_names=tuple(names),
            z_origins=tuple(_origin(z, cases.X) for z in columns),
        )

    # The data

    @property
    def grouping(self) -> Grouping:
        return self.sample.cases.groupings[0]

    @property
    def default_groups(self) -> Grouping:
        return self.grouping

    def options_for(self, kind: CovKind, given: Mapping[str, Any]) -> CovOptions:
        cases, replicated = self.sample.cases, "replicate_weights" in kind.defaults
        if cases.weights.sampled and not replicated and given.get("groups") is None:
            # The groups were sampled, so they make a survey's design, named or not.
            given = {**given, "groups": as_groups(self.grouping, cases.rows)}
        options = super().options_for(kind, given)
        check_design(options, self.grouping)
        return options

    @cached_property
    def Z(self) -> Array:
        return effects_design(self.sample.cases)

    @property
    def effect_names(self) -> list[Any]:
        return list(self.z_names)

    @cached_property
    def group_sizes(self) -> tuple[float, ...]:
        """The least, mean and largest number of cases in a group."""
        if self.data is None:
            return self.kept_group_sizes
        sizes = group_sizes(self.data.cases)
        return float(sizes.min()), float(sizes.mean()), float(sizes.max())

    def without_data(self) -> Estimator:
        slim: Any = super().without_data()
        return replace(slim, kept_group_sizes=self.group_sizes)

    def on_rows(self: _G, fit: Fit, rows: Array, sample: Sample) -> _G:
        reason = unidentified(sample.cases, self.z_names)
        if reason is not None:
            raise TooLittleLeftError(f"Too little is left without these cases. {reason}")
        return super().on_rows(fit, rows, sample)

    # Predictions

    def new_cases(
        self, exog: Any = None, transform: bool = True, *, latent: bool = False, **given: Any
    ) -> NewCases:
        """Without ``groups`` the cases have no codes, and belong to a typical group."""
        new = super().new_cases(exog, transform, latent=latent)
        if given.get("groups") is None:
            return new
        Z = self._new_design(given.get("exog_re"), exog, transform, new.X)
        codes, missing = self._new_codes(given["groups"], exog, len(new.X))
        return _placed(new, Z, missing, codes)

    def _new_codes(self, groups: Any, exog: Any, count: int) -> tuple[Array, Array]:
        """Return the codes of `count` cases, and mark those whose group is missing."""
        levels, groups = self.schema.groupings[0], computed(groups)
        if isinstance(groups, str):
            if exog is None and groups == levels.name:
                return self.grouping.codes, np.zeros(count, bool)
            groups = self._column_or_label(groups, exog)
        if not pd.api.types.is_list_like(groups) or (
            isinstance(groups, tuple) and groups in levels
        ):
            factors = [[groups] * count]
        elif exog is None:
            factors = [self.sample.cases.rows.align(groups, "groups")]
        else:
            factors = matched(groups, [levels.name], exog)
        if [len(each) for each in factors] != [count]:
            raise ValueError(
                f"groups must be one label, or one for each of {counted(count, 'row')} of exog."
            )
        values = pd.Series(factors[0], dtype=object)
        codes, unseen = level_codes(levels, values)
        if unseen:
            warn(
                f"The fit has no effect for {unseen}, so these predictions are for a typical "
                "group.",
                DataWarning,
            )
        return codes, values.isna().to_numpy()

    def _column_or_label(self, text: str, exog: Any) -> Any:
        levels = self.schema.groupings[0]
        if exog is None:
            frame = self.sample.cases.rows.frame
            columns = {} if frame is None else named_columns(frame)
        else:
            columns = {} if np.isscalar(exog) else named_columns(exog)
        if text in columns:
            return np.asarray(columns[text], dtype=object)
        if text == levels.name and text not in levels:
            raise ValueError(f"exog has no column {text!r}. Add it, or pass the labels as groups.")
        return text

    def _new_design(
        self, exog_re: Any, exog: Any, transform: bool, X: Array, argument: str = "exog_re"
    ) -> Array:
        re_formula, origins = self.schema.re_formula, self.z_origins
        if exog_re is not None:
            return self._read_design(exog_re, exog, len(X))
        if exog is None:
            return self.Z
        if transform and re_formula is not None and re_formula.variables:
            return re_formula.design(exog)[0]
        columns = []
        for name, origin in zip(self.z_names, origins, strict=True):
            if origin is None:
                raise ValueError(
                    f"The column of the random effect {name!r} is none of exog's. For known "
                    f"groups, pass {argument} with the columns {listing(map(repr, self.z_names))}."
                )
            columns.append(X[:, origin] if isinstance(origin, int) else np.full(len(X), origin))
        return np.column_stack(columns)

    def _read_design(self, exog_re: Any, exog: Any, count: int) -> Array:
        names = self.effect_names
        if count == 1 and np.shape(exog_re) == (2,) and len(names) == 2:  # one case's row
            exog_re = exog_re.to_frame().T if isinstance(exog_re, pd.Series) else [exog_re]
        given = effect_columns(exog_re)
        if set(names) <= set(dict(given)):
            given = [(name, dict(given)[name]) for name in names]
        elif len(given) == 2 and (given[0][0] == names[-1] or given[1][0] == names[0]):
            given.reverse()  # the slope has its name, and the intercept another
        rows = self.sample.cases.rows if exog is None else None
        columns = [
            as_floats(by_index(z, exog) if rows is None else rows.align(z, "exog_re"), "exog_re")
            for _, z in given
        ]
        if [z.shape for z in columns] != [(count,)] * len(names):
            raise ValueError(
                f"exog_re must have {counted(count, 'row')}, and the columns "
                f"{listing(map(repr, names))}."
            )
        if np.isinf(columns).any():
            raise ValueError("exog_re is infinite (inf) in some rows. Correct these values.")
        return np.column_stack(columns)

    def predict(self, fits: Sequence[Fit], new: NewCases) -> Array:
        predicted = super().predict(fits, new)
        if len(new.codes):
            Z = effects_design(new)
            for column, fit in zip(predicted.T, fits, strict=True):
                column += _shift(fit, Z, new.codes[0])
        return predicted

    def resid(self, fit: Fit) -> Array:
        """Those within the groups; `resid_at` has those of a typical group."""
        return super().resid(fit) - _shift(fit, self.Z, self.grouping.codes)

    # The backtest

    def in_groups(self, new: NewCases, exog: Any, groups: Grouping, exog_re: Any) -> NewCases:
        Z = self._new_design(exog_re, exog, True, new.X, "data=(endog, exog, exog_re)")
        known = level_codes(self.schema.groupings[0], pd.Series(groups.levels, dtype=object))[0]
        return _placed(new, Z, groups.codes < 0, np.append(known, -1)[groups.codes], groups.codes)

    def sides(self, fit: Fit, new: NewCases, y: Array, resid: Array, weights: Weights) -> Sides:
        """If some groups are new, the effects of all are estimated from these cases."""
        if not len(new.codes) or new.codes[0].min() >= 0 or not self.cov_re(fit).any():
            return super().sides(fit, new, y, resid, weights)
        typical = y - self.quantile(fit.q, fit.params, new)
        return MixedSides.afresh(fit, typical, effects_design(new), new.codes[1], weights)

    def total_gradient(self, fit: Fit, new: NewCases) -> Array:
        """Predicted effects follow the coefficients. Those found afresh are left to `sides`.

        Without the fit's own rows, the new ones stand in for them.
        """
        codes = new.codes[0]
        if codes.min() < 0 or not self.cov_re(fit).any():
            return new.X
        theirs = Following.expected(fit, effects_design(new), codes, UNWEIGHTED)
        if self.data is None:
            return theirs.left(new.X)
        own = Following.expected(fit, self.Z, self.grouping.codes, self.sample.weights)
        return new.X - theirs.shifts(own.effects(self.sample.cases.X))

    # Summaries

    def cov_re(self, fit: Fit) -> Array:
        return fit.own["cov_re"]

    def random_effects(self, fit: Fit) -> pd.DataFrame:
        levels = self.schema.groupings[0]
        return pd.DataFrame(fit.own["effects"], levels.copy(), self.effect_names, copy=True)

    def effects(self, fit: Fit) -> dict[Hashable, pd.Series]:
        return dict(self.random_effects(fit).items())

    def optimum_row(self, fit: Fit) -> dict[str, str]:
        """Whether the maximum is the only one is not known, so say how it was evaluated."""
        on_nodes = len(self.z_names) == 2 and fit.own["nodes"]
        return {"Integral": counted(fit.own["nodes"], "node") if on_nodes else "exact"}

    def summary_rows(self) -> dict[str, str]:
        least, mean, largest = self.group_sizes
        return {
            "No. Groups": f"{len(self.schema.groupings[0])}",
            "Min. group size": f"{least:.0f}",
            "Mean group size": f"{mean:.1f}",
            "Max. group size": f"{largest:.0f}",
        }


def _placed(new: NewCases, Z: Array, missing: Array, *codes: Array) -> NewCases:
    """Cases whose group is `missing` get no prediction."""
    columns = (np.where(missing, np.nan, z) for z in Z.T)
    return replace(new, codes=codes, extras=dict(zip(_KEYS, columns, strict=False)))


def _shift(fit: Fit, Z: Array, codes: Array) -> Array:
    """Return ``z'u`` for each case. A code of -1 stands for a typical group."""
    effects = np.vstack([fit.own["effects"], np.zeros(Z.shape[1])])
    return np.einsum("ij,ij->i", Z, effects[codes])


def _origin(z: Array, X: Array) -> float | int | None:
    if not np.ptp(z):
        return float(z[0])
    alike = np.flatnonzero(X[0] == z[0]).tolist()
    return next((j for j in alike if np.array_equal(X[:, j], z)), None)
