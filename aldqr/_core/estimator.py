"""The contract: what a model supplies, and the defaults that make the rest of it.

A model must supply `solve`, `quantile` and `gradient`, and declare its `capabilities`. Its
scores, and faster ways to refit and delete, go into subclasses of `Equations` and `Measures`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from aldqr._base.linalg import EPS, Array, gram
from aldqr._base.loss import constant_loss, log_likelihood
from aldqr._base.weights import Weights
from aldqr._inference.check.sides import Sides
from aldqr._inference.covariance import CovOptions, Doubt
from aldqr._inference.doubts import lost_doubt
from aldqr._inference.equations import Equations, TooLittleLeftError
from aldqr._inference.fit import Fit
from aldqr._inference.hypotheses import involves
from aldqr._inference.kinds import SURVEY_OPTIONS, CovKind
from aldqr._influence.measures import Measures
from aldqr._input.arrays import Cases
from aldqr._input.cov_options import read_cov_options
from aldqr._input.extras import Extra, extra_of_new, with_extras
from aldqr._input.formulas.formula import Formula
from aldqr._input.labels import Labels
from aldqr._input.per_case import Grouping
from aldqr._input.rows import Rows
from aldqr._solvers.design import Design, prepare
from aldqr._solvers.solve import Method

from .capabilities import Capabilities, Feature
from .likelihood import CaseLikelihood, Likelihood
from .sample import Sample
from .schema import Schema, Sizes

_E = TypeVar("_E", bound="Estimator")

_ROUNDING = 1e-12  # of the response: a smaller residual counts as zero
_CELLS = 500_000  # of predictions, held at a time


@dataclass(frozen=True)
class Controls:
    """How to reach the optimum. None of these changes it."""

    method: Method = "auto"
    start: Array | None = None  # in the user's coefficients
    maxiter: int | None = None
    tol: float | None = None
    options: CovOptions | None = None  # of the covariance to come, which may share the passes


@dataclass(frozen=True)
class NewCases:
    X: Array
    index: pd.Index | None = None
    codes: Sequence[Array] = ()  # in each grouping; -1 for a level without an effect
    extras: Mapping[str, Array] = field(default_factory=dict)
    latent: bool = False  # whether to predict the quantile before censoring or rounding

    def part(self, rows: slice | Array) -> NewCases:
        extras = {name: values[rows] for name, values in self.extras.items()}
        codes = [codes[rows] for codes in self.codes]
        return NewCases(self.X[rows], None, codes, extras, self.latent)


@dataclass(frozen=True)
class Estimator(ABC):
    """A model's data and methods, at no quantile in particular. It deals in plain arrays.

    Fields that a subclass adds are its settings. They are saved, so they hold plain values.
    """

    name: ClassVar[str]  # of the public model
    variant: ClassVar[str] = ""  # tells the estimators of one model apart when they are loaded
    title: ClassVar[str] = "ALD"  # the first word of a summary
    capabilities: ClassVar[Capabilities]
    extras: ClassVar[tuple[Extra, ...]] = ()
    measures: ClassVar[type[Measures]] = Measures  # it is given this model's own `equations`
    # What keeps a fit from a verified optimum, and what to do then.
    obstacle: ClassVar[tuple[str, str]] = (
        "Rounding error",
        "Drop nearly collinear columns, or rows whose values are tiny or huge beside the rest.",
    )
    same_rows: ClassVar[bool] = False  # whether all quantiles have one `Equations.bearing`

    schema: Schema
    data: Sample | None  # None once removed
    kept_sizes: Sizes | None = None  # in their place

    # The data

    @classmethod
    def of(
        cls: type[_E], cases: Cases, hasconst: bool | None, formula: Formula | None, **given: Any
    ) -> _E:
        """Set up from data that have passed the usual checks; `given` are the user's `extras`."""
        sample = Sample(cls.checked(with_extras(cases, cls.extras, given)))
        schema = Schema(
            response="y" if cases.response is None else cases.response,
            names=cls.coefficient_names(sample.columns),
            columns=list(sample.columns),
            named=cases.columns is not None,
            pandas=cases.rows.labels is not None,
            hasconst=hasconst,
            formula=formula,
            weighting=cases.weights.kind,
            groupings=tuple(each.levels for each in cases.groupings),
            extras={extra.name: extra.origin(given.get(extra.name)) for extra in cls.extras},
        )
        return cls(schema, sample)

    @classmethod
    def checked(cls, cases: Cases) -> Cases:
        """Refuse data that do not suit the model."""
        return cases

    @classmethod
    def coefficient_names(cls, columns: list[Any]) -> list[Any]:
        return list(columns)

    @property
    def sample(self) -> Sample:
        if self.data is None:
            self.require(Feature.OWN_CASES)
            raise ValueError(
                "This needs the data, which remove_data() took away, as does saving or copying a "
                "fit to Dask data. Fit again."
            )
        return self.data

    @property
    def has_cases(self) -> bool:
        """Whether there are values for each case, in memory or not."""
        return self.data is not None or self.capabilities.lazy

    @property
    def labels(self) -> Labels:
        index = pd.RangeIndex(0) if self.data is None else self.data.case_names
        return Labels(index, self.schema.names, self.schema.pandas)

    @property
    def nobs(self) -> float:
        return self.kept_sizes.nobs if self.kept_sizes else self.sample.nobs

    @property
    def rank(self) -> int:
        """The number of free coefficients and effects."""
        return len(self.schema.names)

    @property
    def spans_constant(self) -> bool:
        return self.sample.spans_constant()

    @cached_property
    def k_constant(self) -> int:
        if self.kept_sizes is not None:
            return self.kept_sizes.k_constant
        hasconst = self.schema.hasconst
        return int(bool(self.spans_constant if hasconst is None else hasconst))

    @cached_property
    def sizes(self) -> Sizes:
        return self.kept_sizes or Sizes.of(self.nobs, self.rank, self.k_constant)

    def without_data(self) -> Estimator:
        """Return an estimator that can still name and predict, but holds nothing per case."""
        try:
            sizes = self.sizes
        except ValueError:  # a lasso's design may have more columns than rows
            sizes = Sizes.of(self.nobs, np.nan, self.k_constant)
        for formula in filter(None, (self.schema.formula, self.schema.re_formula)):
            formula.seen.hashed()  # its fingerprints let go of their rows
        return replace(self, data=None, kept_sizes=sizes)

    # What it can do

    def offers(self, feature: Feature) -> bool:
        return self.capabilities.refusal(feature, self.name, self.schema.weighting) is None

    def require(self, feature: Feature, error: type[ValueError] = ValueError) -> None:
        refusal = self.capabilities.refusal(feature, self.name, self.schema.weighting)
        if refusal is not None:
            raise error(refusal)

    def read_options(self, cov_type: str | None, cov_kwds: Mapping[str, Any] | None) -> CovOptions:
        given = dict(cov_kwds or {})
        kind = self.capabilities.covariance(cov_type, given, self.schema.weighting)
        if any(given.get(name) is not None for name in SURVEY_OPTIONS):
            self.require(Feature.RESAMPLED_STRATA if kind.resamples else Feature.STRATA)
        return self.options_for(kind, given)

    def options_for(self, kind: CovKind, given: Mapping[str, Any]) -> CovOptions:
        return read_cov_options(kind, given, self.sample.cases, self.default_groups)

    @property
    def default_groups(self) -> Grouping | None:
        """The clusters of a covariance that takes groups and is given none."""
        return None

    # The fit

    @abstractmethod
    def solve(self, q: float, controls: Controls) -> Fit:
        """Fit one quantile, and `record` it."""

    def solve_grid(self, qs: Sequence[float], controls: Controls) -> Iterator[Fit]:
        """Fit each of the increasing `qs`."""
        return (self.solve(q, controls) for q in qs)

    def record(
        self,
        q: float,
        params: Array,
        loss: float,
        *,
        method: str,
        converged: bool,
        unique: bool = True,
        pivots: int = 0,
        steps: int | None = None,
        history: Mapping[str, Any] | None = None,
        **more: Any,
    ) -> Fit:
        """Add the ALD's scale and likelihood to an optimum; `more` are other fields of `Fit`."""
        scale, llf = loss / self.nobs, np.nan
        told = {"llf": [], "params": [params.copy()], "scale": [], "pivots": pivots}
        if self.capabilities.likelihood:
            llf = log_likelihood(loss, self.nobs, q, scale) + self.log_jacobian
            told |= {"llf": [llf], "scale": [scale]}
        return Fit(
            q=q,
            params=params,
            loss=loss,
            scale=scale,
            llf=llf,
            method=method,
            converged=converged,
            unique=unique,
            iterations=pivots if steps is None else steps,
            history=told | dict(history or {}),
            **more,
        )

    @property
    def log_jacobian(self) -> float:
        return self.sample.weights.log_jacobian

    def warn_of_redundancy(self) -> None:
        """Warn of coefficients that the data cannot determine at any quantile."""
        return None

    def why_unverified(self, fits: Sequence[Fit]) -> tuple[str, str]:
        """Return the `obstacle` of these fits, none of which converged."""
        return self.obstacle

    def on_bounds(self, fit: Fit) -> Array:
        """Mark the coefficients that lie on a bound, and so get no standard error."""
        return np.zeros(len(fit.params), bool)

    # The quantile

    @abstractmethod
    def quantile(self, q: float, params: Array, new: NewCases) -> Array:
        """Return the quantile of each case."""

    @abstractmethod
    def gradient(self, params: Array, new: NewCases) -> Array:
        """Return the derivative of the latent quantile in the coefficients, by case."""

    def total_gradient(self, fit: Fit, new: NewCases) -> Array:
        """Return the same, with whatever else the fit would move along with the coefficients."""
        return self.gradient(fit.params, new)

    def quantiles(self, fits: Sequence[Fit], new: NewCases) -> Array:
        return np.column_stack([self.quantile(fit.q, fit.params, new) for fit in fits])

    def predict(self, fits: Sequence[Fit], new: NewCases) -> Array:
        """Return a column for each fit, with NaN where the data leave the quantile open."""
        predicted = self.quantiles(fits, new)
        for column, fit in zip(predicted.T, fits, strict=True):
            if fit.lost is not None:
                column[involves(self.gradient(fit.params, new), fit.lost)] = np.nan
        return predicted

    def why_unpredicted(self, fits: Sequence[Fit], new: NewCases, predicted: Array) -> str | None:
        """Say why some of `predict`'s values are no numbers, unless their cases have gaps."""
        return None

    def new_cases(
        self, exog: Any = None, transform: bool = True, *, latent: bool = False, **given: Any
    ) -> NewCases:
        """Read cases to predict for, with their `given` extras; by default the fit's own."""
        if exog is None:
            X, index = self.sample.cases.X, self.sample.index
        else:
            X, index = self.schema.design(exog, transform)
        extras = {}
        for extra in (each for each in self.extras if each.in_latent or not latent):
            values = given.get(extra.name)
            if exog is None and values is None:
                extras[extra.name] = self.sample.cases.extras[extra.name]
            elif exog is None:
                extras[extra.name] = extra.read(values, self.sample.cases.rows)
            else:
                values = self.schema.extras[extra.name] if values is None else values
                extras[extra.name] = extra_of_new(extra, values, exog, Rows(len(X), index))
        return NewCases(X, index, extras=extras, latent=latent)

    def resid_at(self, q: float, params: Array) -> Array:
        """Return the unweighted residuals of any coefficients."""
        return self.sample.cases.y - self.quantile(q, params, self.new_cases())

    def resid(self, fit: Fit) -> Array:
        """Return the unweighted residuals, exactly zero on the fit."""
        resid = self.resid_at(fit.q, fit.params)
        resid[np.abs(resid) <= _ROUNDING * np.abs(self.sample.cases.y)] = 0.0
        return resid

    def fitted(self, fit: Fit) -> Array:
        return self.sample.cases.y - self.resid(fit)

    def overshoot(self, fits: Sequence[Fit], new: NewCases) -> Array:
        """Return by how much each quantile's fit exceeds the next one's, or zero."""
        predicted = self.predict(fits, new)
        gap = -np.diff(predicted, axis=1)
        # Two fits through the same case differ there by rounding error only.
        largest = np.abs([fit.params for fit in fits]).max(axis=0)
        terms = np.abs(self.gradient(fits[0].params, new)) @ largest
        rounding = 1e3 * EPS * np.maximum(terms, np.abs(predicted).max(axis=1))
        return np.where(gap > rounding[:, None], gap, 0.0)

    def crossed(self, fits: Sequence[Fit]) -> int:
        """Count the fit's own cases at which some quantiles cross."""
        own, size = self.new_cases(), _CELLS // len(fits) + 1
        parts = (own.part(slice(start, start + size)) for start in range(0, len(own.X), size))
        return sum(int(self.overshoot(fits, part).any(axis=1).sum()) for part in parts)

    # The likelihood

    def likelihood(self, q: float, params: Array, scale: float | None) -> Likelihood:
        """Return it at any coefficients; without a `scale`, at the best one."""
        return self.likelihood_of_cases(q, params, scale)

    def likelihood_of_cases(self, q: float, params: Array, scale: float | None) -> CaseLikelihood:
        resid, weights = self.resid_at(q, params), self.sample.weights
        gradient = self.gradient(params, self.new_cases())
        resid[np.abs(resid) <= 16 * EPS * (np.abs(gradient) @ np.abs(params))] = 0.0
        rows = weights.scale(resid), weights.scale(gradient)
        return CaseLikelihood(q, *rows, weights, self.nobs, scale)

    # The scores

    def design_at(self, fit: Fit) -> Design:
        """Return the `gradient` at the fit's own cases, in working coordinates."""
        gradient = self.gradient(fit.params, self.new_cases(latent=True))
        return prepare(gradient, self.sample.cases.y, self.sample.weights)

    def prepared(self, fits: Sequence[Fit], options: CovOptions) -> Sequence[Fit]:
        """Return the fits with the `scratch` that their equations need under `options`."""
        return fits

    def equations(self, fit: Fit, options: CovOptions) -> Equations:
        return Equations(self, fit, options)

    def slopes(self, fit: Fit) -> Array:
        """Return contrasts that span all but the intercept, and stay well conditioned."""
        return self.design_at(fit).params_to_whitened

    def alike_quantiles(self, qs: Sequence[float]) -> list[int]:
        """Return the places of the `qs` whose slopes equal the next one's by construction."""
        return []

    # The fit under other case weights

    def refit(self: _E, fit: Fit, case_weights: Array) -> tuple[_E, Fit]:
        """Fit again with these case weights for the rows; those of zero weight go."""
        kept = np.flatnonzero(case_weights)
        other = self.on_rows(fit, kept, self.sample.reweighted(case_weights))
        try:
            _ = other.rank  # builds the design, which refuses data that are too few or too alike
        except ValueError as error:
            raise TooLittleLeftError(str(error)) from error
        refit = other.solve_from(fit)
        lost = self.lost_by(fit, kept, other, refit)
        return other, replace(refit, lost=lost if lost.size else None)

    def on_rows(self: _E, fit: Fit, rows: Array, sample: Sample) -> _E:
        """Return the estimator that repeats `fit` on `sample`, which holds these `rows`."""
        levels = tuple(factor.levels for factor in sample.cases.groupings)
        return replace(self, schema=replace(self.schema, groupings=levels), data=sample)

    def solve_from(self, fit: Fit) -> Fit:
        """Fit these data, which are those of `fit` under other case weights."""
        return self.solve(fit.q, Controls(start=fit.params))

    def lost_by(self: _E, fit: Fit, kept: Array, other: _E, refit: Fit) -> Array:
        """Return the directions (columns) that `other`, with the `kept` rows, leaves open."""
        full = self.design_at(fit)
        fewer = full.rank - other.design_at(refit).rank
        if fewer <= 0:
            return fit.open_directions
        # The remaining rows' least determined directions are the ones that were lost.
        directions = np.linalg.eigh(gram(full.whitened_rows(kept)))[1][:, :fewer]
        return np.hstack([full.in_params(directions), fit.open_directions])

    def why_lost(self, fit: Fit) -> list[Doubt]:
        return [lost_doubt(fit.open_directions)]

    # Diagnostics

    def sides(self, fit: Fit, new: NewCases, y: Array, resid: Array, weights: Weights) -> Sides:
        """Say where these cases lie beside the fit, for the check of the model."""
        return Sides(q=fit.q, resid=weights.scale(resid))

    def in_groups(self, new: NewCases, exog: Any, groups: Grouping, exog_re: Any) -> NewCases:
        """Give a backtest's cases their random effects, and as second codes those of `groups`."""
        return new

    @property
    def deleted_groups(self) -> Grouping | None:
        """The groups that ``get_influence()`` deletes if given none; by default single cases."""
        return None

    def own_influence(self, fit: Fit) -> Any:
        """Return what ``get_influence()`` gives in place of `ALDInfluence`, if anything."""
        return None

    # Summaries and saving

    def null_loss(self, fit: Fit) -> float:
        """Return the check loss of the best constant."""
        return constant_loss(self.sample.cases.y, fit.q, self.sample.weights.values)

    def least_squares(self) -> Array | None:
        """Return the coefficients of least squares on the columns, if they mean anything."""
        return None

    def effects(self, fit: Fit) -> dict[Hashable, pd.Series]:
        return {}

    @property
    def effect_names(self) -> list[Any]:
        """The names of a group's random effects."""
        return []

    def cov_re(self, fit: Fit) -> Array:
        """Return their covariance."""
        return np.empty((0, 0))

    def random_effects(self, fit: Fit) -> pd.DataFrame:
        """Return their predictions, with a row for each group."""
        return pd.DataFrame()

    @property
    def variance_parameters(self) -> int:
        """The number of parameters that information criteria count beyond the `rank`."""
        count = len(self.effect_names)
        return count * (count + 1) // 2

    def optimum_row(self, fit: Fit) -> dict[str, str]:
        """Return the summary's row on what kind of optimum the fit is."""
        return {"Unique optimum": str(fit.unique)}

    def summary_rows(self) -> dict[str, str]:
        """Return the model's own rows for the top of its summaries."""
        return {}

    def why_widened(self, fits: Sequence[Fit]) -> str | None:
        """Say what the plain sandwich of these fits misjudges, unless it is the density."""
        return None

    def remarks(self, fit: Fit) -> list[str]:
        """Return the model's own notes for a summary."""
        return []

    @property
    def is_minimum_norm(self) -> bool:
        """Whether the coefficients are one choice among many that have the same fit."""
        return False

    def restored(self, fit: Fit) -> Fit:
        """Complete a loaded fit, whose vertex has no working coefficients."""
        return fit
