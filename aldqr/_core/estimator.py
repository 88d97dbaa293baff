"""What a model gives its results. Each kind of model implements `Estimator`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from aldqr._base.linalg import EPS, Array
from aldqr._base.loss import check_loss
from aldqr._inference.covariance import Covariance, CovOptions
from aldqr._inference.hypotheses import involves
from aldqr._inference.misfit import Misfit
from aldqr._influence.measures import Measures
from aldqr._influence.overturn import Probe
from aldqr._influence.units import Units
from aldqr._input.arrays import Cases
from aldqr._input.cov_options import read_cov_options
from aldqr._input.extras import origin_of
from aldqr._input.formulas.formula import Formula
from aldqr._input.labels import Labels
from aldqr._solvers.solve import Method

from .fit import Fit
from .sample import Sample
from .schema import Counts, Schema

_E = TypeVar("_E", bound="Estimator")


@dataclass(frozen=True)
class Controls:
    """How to reach the optimum. None of these changes it."""

    method: Method = "auto"
    start: Array | None = None  # in the user's coefficients
    maxiter: int | None = None
    tol: float | None = None


@dataclass(frozen=True)
class NewCases:
    X: Array
    index: pd.Index | None = None
    codes: Sequence[Array] = ()  # in each absorbed factor; -1 for a level without an effect
    extras: Mapping[str, Array] = field(default_factory=dict)  # limits, or the exposure
    latent: bool = False  # whether to predict the quantile before censoring or rounding


@dataclass(frozen=True)
class Across:
    """What inference across quantiles needs of the data."""

    joint: Covariance
    doubt: str | None  # of the "nid" errors that stand in for the empirical ones
    slopes: Array  # contrasts that span all but the intercept, and stay well conditioned


@dataclass(frozen=True)
class Estimator(ABC):
    """A model's data and methods, at no quantile in particular. It deals in plain arrays."""

    name: ClassVar[str] = "ALDQuantReg"  # of the public model
    sample_type: ClassVar[type[Sample]] = Sample

    schema: Schema
    data: Sample | None  # None once removed
    kept_counts: Counts | None = None  # in their place

    @classmethod
    def of(
        cls: type[_E], cases: Cases, hasconst: bool | None, formula: Formula | None, **extras: Any
    ) -> _E:
        """Set up from data that have passed the checks; `extras` are as the user gave them."""
        sample = cls.sample_type(cases)
        response = "y" if cases.response is None else cases.response
        named, pandas = cases.columns is not None, cases.rows.labels is not None
        weighting = cases.weights.kind
        schema = Schema(
            response,
            list(sample.names),
            named,
            pandas,
            hasconst,
            formula,
            weighting,
            tuple(each.levels for each in cases.absorbed),
            {name: origin_of(name, given) for name, given in extras.items()},
        )
        return cls(schema, sample)

    @property
    def sample(self) -> Sample:
        if self.data is None:
            raise ValueError("This needs the data, which remove_data() took away. Fit again.")
        return self.data

    @property
    def labels(self) -> Labels:
        index = pd.RangeIndex(0) if self.data is None else self.data.case_names
        return Labels(index, self.schema.names, self.schema.pandas)

    @property
    def nobs(self) -> float:
        return self.kept_counts.nobs if self.kept_counts else self.sample.nobs

    @cached_property
    def k_constant(self) -> int:
        if self.kept_counts is not None:
            return self.kept_counts.k_constant
        hasconst = self.schema.hasconst
        return int(bool(self.sample.spans_constant() if hasconst is None else hasconst))

    @cached_property
    def counts(self) -> Counts:
        if self.kept_counts is not None:
            return self.kept_counts
        rank = self.sample.parameters
        return Counts(self.nobs, float(rank - self.k_constant), self.nobs - rank, self.k_constant)

    def without_data(self: _E) -> _E:
        """Return an estimator that can still name and predict, but holds nothing per case."""
        try:
            counts = self.counts
        except ValueError:  # a lasso's design may have more columns than rows
            counts = Counts(self.nobs, np.nan, np.nan, self.k_constant)
        return replace(self, data=None, kept_counts=counts)

    def new_cases(self, exog: Any, transform: bool, absorb: Any = None) -> NewCases:
        """Read the cases to predict for; by default they are the fit's own."""
        if absorb is not None:
            raise ValueError("absorb gives the levels of new cases, for a model that has them.")
        if exog is None:
            return NewCases(self.sample.cases.X, self.sample.index)
        return NewCases(*self.schema.design(exog, transform))

    def cases_to_predict(
        self, exog: Any, transform: bool, which: str = "observed", absorb: Any = None, **given: Any
    ) -> NewCases:
        """Read new cases with the options of ``predict``."""
        for name, values in (given | {"which": None if which == "observed" else which}).items():
            if values is not None:
                raise ValueError(f"{name} does not apply to {self.name}. Leave it out.")
        return self.new_cases(exog, transform, absorb)

    def fitted(self, fit: Fit) -> Array:
        return self.sample.cases.y - self.resid(fit)

    def predict(self, fits: Sequence[Fit], new: NewCases) -> Array:
        """Return a column for each fit, with NaN where a deletion left the quantile open."""
        predicted = new.X @ np.transpose([fit.params for fit in fits])
        if fits[0].lost is not None:
            predicted[involves(new.X, fits[0].lost)] = np.nan
        return predicted

    def variables(self) -> pd.DataFrame:
        """Return the fitted cases as the user would give them to predict from."""
        cases, formula = self.sample.cases, self.schema.formula
        if formula is None:
            return pd.DataFrame(cases.X, columns=self.schema.names)
        return cases.rows.columns(formula.variables, "plot_fit")

    def design_along(self, grid: Mapping[Any, Any]) -> Array:
        """Return the design of made-up cases, for drawing the fit along one variable."""
        if self.schema.formula is None:
            return self.schema.design(pd.DataFrame(grid)[self.schema.names], False)[0]
        return self.schema.formula.along(self.sample.cases.rows, grid)

    def read_options(self, cov_type: str | None, cov_kwds: Mapping[str, Any] | None) -> CovOptions:
        return read_cov_options(cov_type, cov_kwds, self.sample.cases)

    def refitted(self, fit: Fit, options: CovOptions, use_t: bool) -> Fit:
        """Return the same fit with another covariance."""
        return replace(fit, covariance=self.covariance(fit, options), options=options, use_t=use_t)

    def least_squares(self) -> Array:
        return self.sample.design.params(self.sample.design.least_squares)

    def overshoot(self, fits: Sequence[Fit], new: NewCases) -> Array:
        """Return by how much each quantile's fit exceeds the next one's, or zero."""
        predicted = self.predict(fits, new)
        gap = -np.diff(predicted, axis=1)
        # Two fits through the same case differ there by rounding error only.
        terms = np.abs(new.X) @ np.abs([fit.params for fit in fits]).max(axis=0)
        rounding = 1e3 * EPS * np.maximum(terms, np.abs(predicted).max(axis=1))
        return np.where(gap > rounding[:, None], gap, 0.0)

    def crossed(self, fits: Sequence[Fit]) -> int:
        """Count the fit's own cases at which some quantiles cross."""
        own = self.cases_to_predict(None, True)
        return int(np.count_nonzero(self.overshoot(fits, own).any(axis=1)))

    def warn_of_redundancy(self) -> None:
        self.sample.warn_of_redundancy()

    def remarks(self, fit: Fit) -> list[str]:
        """Return the model's own notes for a summary."""
        return []

    def refuse_if_absorbed(self, what: str, instead: str) -> None:
        if self.schema.absorbed:
            raise ValueError(f"{what} is not available with absorb. {instead}")

    def refuse_unless_linear(self, what: str, instead: str, *allowed: str) -> None:
        if self.name not in (Estimator.name, *allowed):
            raise ValueError(f"{what} is not available for {self.name}. {instead}")

    def null_loss(self, q: float) -> float:
        """Return the check loss of the best constant."""
        sample = self.sample
        loss = check_loss(sample.cases.y - sample.response_quantile(q), q)
        return float(loss.sum() if sample.weights.values is None else loss @ sample.weights.values)

    def predictors(self, focus: Array | None = None) -> Array:
        """Return the columns in which a case can be far out: a spline's x, not its basis."""
        cases, formula = self.sample.cases, self.schema.formula
        if formula is not None:
            return formula.unexpanded(cases.X, cases.rows, focus)
        return cases.X if focus is None else cases.X[:, focus]

    def factors(self) -> dict[str, Array]:
        """Return each case's level of each factor, and of each column of zeros and ones."""
        cases, formula = self.sample.cases, self.schema.formula
        found = {} if formula is None else formula.factor_levels(cases.rows)
        for name, x in zip(self.schema.names, cases.X.T, strict=True):
            if not any(code in str(name) for code in found) and np.isin(x, (0, 1)).all():
                found[str(name)] = x.astype(int)
        return found

    @abstractmethod
    def fit(self, q: float, options: CovOptions, use_t: bool, controls: Controls) -> Fit:
        """Fit one quantile."""

    @abstractmethod
    def fit_grid(
        self, qs: Sequence[float], options: CovOptions, use_t: bool, method: Method
    ) -> Iterator[Fit]:
        """Fit each of the increasing `qs`."""

    @abstractmethod
    def covariance(self, fit: Fit, options: CovOptions) -> Covariance:
        """Estimate another covariance for `fit`."""

    @abstractmethod
    def across(self, fits: Sequence[Fit]) -> Across:
        """Estimate the joint covariance of fits at several quantiles."""

    @abstractmethod
    def coef(self, basis: Array, params: Array) -> Array:
        """Return the working coefficients of a saved fit."""

    @abstractmethod
    def resid(self, fit: Fit) -> Array:
        """Return the unweighted residuals, exactly zero on the fit."""

    @abstractmethod
    def information(self, fit: Fit) -> Array:
        """Return the empirical information of the coefficients and, last, sigma."""

    @abstractmethod
    def misfit(self, fit: Fit) -> Misfit | None:
        """Check errors that trust the ALD."""

    @abstractmethod
    def measures(self, fit: Fit, units: Units, focus: Array | None) -> Measures:
        """Return the diagnostics of each unit, with shifts measured in the `focus` columns."""

    @abstractmethod
    def probe(self, measures: Measures, column: int, sign: float, distance: float) -> Probe:
        """Return the refits of a search that lowers ``sign * params[column]`` by `distance`."""

    @abstractmethod
    def without(self: _E, fit: Fit, positions: Array) -> tuple[_E, Fit]:
        """Fit the other cases in the same way."""
