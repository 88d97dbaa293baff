"""Fits together with their estimator: the whole state of the results that users hold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aldqr._base.linalg import Array
from aldqr._inference.covariance import Covariance
from aldqr._inference.hypotheses import critical_value
from aldqr._inference.misfit import Misfit

from .estimator import Across, Estimator, NewCases
from .fit import Fit, Statistics


@dataclass(frozen=True)
class Fitted:
    """One fit. What costs a pass over the data is computed on first use."""

    estimator: Estimator
    fit: Fit

    @cached_property
    def covariance(self) -> Covariance:
        return self.fit.reported

    @property
    def scale(self) -> float:
        return self.fit.solution.loss / self.estimator.nobs

    @cached_property
    def prsquared(self) -> float:
        if self.fit.statistics is not None:
            return self.fit.statistics.prsquared
        null = self.estimator.null_loss(self.fit.q)
        return 1 - self.fit.solution.loss / null if null else np.nan

    @cached_property
    def information(self) -> Array:
        kept = self.fit.statistics
        return self.estimator.information(self.fit) if kept is None else kept.information

    @cached_property
    def misfit(self) -> Misfit | None:
        kept = self.fit.statistics
        return self.estimator.misfit(self.fit) if kept is None else kept.misfit

    @property
    def df_inference(self) -> float:
        """The degrees of freedom of t and F tests."""
        strata = self.fit.options.settings.get("n_strata", 1)
        return self.fit.options.df or self.estimator.counts.df_resid - (strata - 1)

    def critical(self, alpha: float) -> float:
        return critical_value(alpha, self.df_inference if self.fit.use_t else None)

    def require_regular(self, purpose: str) -> None:
        if self.scale == 0:
            raise ValueError(f"{purpose} is undefined: the fit is perfect, so scale is 0.")
        if not self.fit.solution.converged:
            raise ValueError(f"{purpose} needs an optimal fit; see the warning that fit() gave.")

    def predict(self, new: NewCases) -> Array:
        return self.estimator.predict([self.fit], new)[:, 0]

    def without_data(self) -> Fitted:
        statistics = Statistics(self.prsquared, self.information, self.misfit)
        return Fitted(self.estimator.without_data(), self.fit.without_data(statistics))

    def changed(self, **changes: object) -> Fitted:
        """Return the same fit with other fields."""
        return Fitted(self.estimator, replace(self.fit, **changes))  # type: ignore[arg-type]


@dataclass(frozen=True)
class ProcessStatistics:
    """What a process needs of the data, kept when those are removed."""

    across: Across
    crossed: int
    least_squares: Array


@dataclass(frozen=True)
class FittedProcess:
    """Fits of one estimator at increasing quantiles."""

    fits: Sequence[Fitted]
    statistics: ProcessStatistics | None = None  # once the data are gone

    @property
    def estimator(self) -> Estimator:
        return self.fits[0].estimator

    @cached_property
    def params(self) -> Array:
        return np.array([each.fit.params for each in self.fits])

    @cached_property
    def across(self) -> Across:
        if self.statistics is not None:
            return self.statistics.across
        return self.estimator.across([each.fit for each in self.fits])

    @property
    def crossed(self) -> int:
        """The number of the fit's own cases at which some quantiles cross."""
        if self.statistics is not None:
            return self.statistics.crossed
        return self.estimator.crossed([each.fit for each in self.fits])

    @property
    def least_squares(self) -> Array:
        if self.statistics is not None:
            return self.statistics.least_squares
        return self.estimator.least_squares()

    def predict(self, new: NewCases) -> Array:
        return self.estimator.predict([each.fit for each in self.fits], new)

    def overshoot(self, new: NewCases) -> Array:
        return self.estimator.overshoot([each.fit for each in self.fits], new)

    def without_data(self) -> FittedProcess:
        kept = ProcessStatistics(self.across, self.crossed, self.least_squares)
        return FittedProcess([each.without_data() for each in self.fits], kept)
