"""Fits with their estimator and covariance: the whole state of the results that users hold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aldqr._base.linalg import Array
from aldqr._inference.covariance import Covariance, CovOptions
from aldqr._inference.doubts import bound_doubt, doubts_across, thin_tail
from aldqr._inference.equations import Equations
from aldqr._inference.fit import Fit
from aldqr._inference.hypotheses import Reference
from aldqr._inference.misfit import Misfit
from aldqr._inference.pipeline import estimate

from .capabilities import Feature
from .estimator import Estimator, NewCases


@dataclass(frozen=True)
class Statistics:
    """What summaries need of the data, kept when those are removed."""

    prsquared: float
    information: Array
    misfit: Misfit | None


@dataclass(frozen=True)
class Fitted:
    """One fit. What costs a pass over the data is computed on first use."""

    estimator: Estimator
    fit: Fit
    options: CovOptions
    estimated: Covariance  # before what the fit lost is blanked out
    asked_t: bool | None  # the user's ``use_t``; None leaves it to the covariance
    kept: Statistics | None = None  # once the data are gone

    @classmethod
    def of(
        cls,
        estimator: Estimator,
        fit: Fit,
        options: CovOptions,
        use_t: bool | None,
        beside: Fitted | None = None,
    ) -> Fitted:
        """Estimate the covariance. Every fit of every model becomes results here.

        `beside` is another quantile of the same process.
        """
        equations = estimator.equations(estimator.prepared([fit], options)[0], options)
        shared = beside.estimated.freedom if beside and estimator.same_rows else ()
        covariance, fit = estimate(equations, shared), equations.fit
        if not estimator.capabilities.lazy:  # it may have a value for each case
            fit = replace(fit, scratch=None)
        asked_t = None if use_t is None else bool(use_t)
        return cls(estimator, fit, equations.options, covariance, asked_t)

    @property
    def equations(self) -> Equations:
        """Built anew each time, so that their values for each case are let go."""
        return self.estimator.equations(self.fit, self.options)

    @cached_property
    def of_predictions(self) -> Covariance:
        """The covariance, with the coefficients on their bounds still in it."""
        return self._without_lost(self.estimated)

    @cached_property
    def covariance(self) -> Covariance:
        return self.blanked(self.estimated)

    def blanked(self, estimated: Covariance) -> Covariance:
        """Leave out of any covariance of this fit what it lost, and what a bound holds."""
        found, bounded = self._without_lost(estimated), self.estimator.on_bounds(self.fit)
        if not bounded.any():
            return found
        return found.without(np.eye(len(bounded))[:, bounded], [bound_doubt(bounded)])

    def _without_lost(self, estimated: Covariance) -> Covariance:
        lost = self.fit.lost
        return (
            estimated
            if lost is None
            else estimated.without(lost, self.estimator.why_lost(self.fit))
        )

    def doubts(self, names: Sequence[object]) -> list[str]:
        """Word them for a summary, which tells of a thin tail under any kind of covariance."""
        found = [*self.covariance.doubts, thin_tail(int(self.estimator.nobs), self.fit.q)]
        return list(dict.fromkeys(doubt.worded(names) for doubt in found if doubt is not None))

    @cached_property
    def prsquared(self) -> float:
        if self.kept is not None:
            return self.kept.prsquared
        null = self.estimator.null_loss(self.fit)
        return 1 - self.fit.loss / null if null else np.nan

    @cached_property
    def information(self) -> Array:
        """The empirical information of the coefficients and, last, sigma."""
        if self.kept is not None:
            return self.kept.information
        if not (self.fit.loss and self.estimator.offers(Feature.EMPIRICAL_INFORMATION)):
            return np.full((len(self.fit.params) + 1,) * 2, np.nan)
        return self.equations.information_in_params() / self.fit.scale**2

    @cached_property
    def misfit(self) -> Misfit | None:
        if self.kept is not None:
            return self.kept.misfit
        if not (self.fit.loss and self.options.kind.trusts_ald):
            return None
        return self.equations.misfit(self.covariance.bse)

    @property
    def df_inference(self) -> float:
        """The design's degrees of freedom, which no test exceeds."""
        strata = self.options.settings.get("n_strata", 1)
        return self.options.df or self.estimator.sizes.df_resid - (strata - 1)

    @property
    def use_t(self) -> bool:
        return self.options.has_design if self.asked_t is None else self.asked_t

    @property
    def reference(self) -> Reference:
        return Reference(self.df_inference, self.estimated.freedom)

    @cached_property
    def df_params(self) -> Array:
        """Each coefficient's degrees of freedom, whether or not its test uses them."""
        return self.reference.each(np.eye(len(self.fit.params)))

    def require_regular(self, purpose: str) -> None:
        if self.fit.scale == 0:
            raise ValueError(f"{purpose} is undefined: the fit is perfect, so scale is 0.")
        if not self.fit.converged:
            raise ValueError(f"{purpose} needs an optimal fit; see the warning that fit() gave.")

    def predict(self, new: NewCases) -> Array:
        return self.estimator.predict([self.fit], new)[:, 0]

    def refit_without(self, rows: Array) -> Fit:
        """Fit again without a case, or one copy, of each of `rows`."""
        return self.estimator.refit(self.fit, self._left_without(rows))[1]

    def without(self, rows: Array) -> Fitted:
        """Do the same, and estimate the same kind of covariance."""
        left = self._left_without(rows)
        options = self.options.keep(np.flatnonzero(left))
        return Fitted.of(*self.estimator.refit(self.fit, left), options, self.asked_t)

    def _left_without(self, rows: Array) -> Array:
        return self.estimator.sample.without(rows, len(self.fit.params))

    def without_data(self) -> Fitted:
        return replace(
            self,
            estimator=self.estimator.without_data(),
            fit=replace(self.fit, vertex=None, scratch=None),
            options=self.options.without_data(),
            kept=Statistics(self.prsquared, self.information, self.misfit),
        )


@dataclass(frozen=True)
class Joint:
    """What inference across quantiles needs of the data."""

    covariance: Covariance
    doubt: str | None  # of the "nid" covariance, where it stands in for the empirical one
    slopes: Array  # see `Estimator.slopes`
    alike: Sequence[int] = ()  # the quantiles whose slopes short levels tie to the next one's


@dataclass(frozen=True)
class ProcessStatistics:
    """What a process needs of the data, kept when those are removed."""

    joint: Joint
    crossed: int
    least_squares: Array | None


@dataclass(frozen=True)
class FittedProcess:
    """Fits of one estimator at increasing quantiles."""

    each: Sequence[Fitted]
    kept: ProcessStatistics | None = None  # once the data are gone

    @property
    def estimator(self) -> Estimator:
        return self.each[0].estimator

    @property
    def fits(self) -> list[Fit]:
        return [fitted.fit for fitted in self.each]

    @property
    def qs(self) -> list[float]:
        return [fit.q for fit in self.fits]

    @cached_property
    def params(self) -> Array:
        return np.array([fit.params for fit in self.fits])

    @cached_property
    def df_params(self) -> Array | None:
        """`Fitted.df_params`, with a row for each quantile."""
        return np.array([each.df_params for each in self.each]) if self.each[0].use_t else None

    def df_of(self, contrasts: Array) -> Array:
        """Return each row's degrees of freedom: the least among its quantiles' parts."""
        parts = np.split(contrasts, len(self.each), axis=1)
        found = [each.reference.each(part) for each, part in zip(self.each, parts, strict=True)]
        return np.min(found, axis=0)

    @property
    def doubt(self) -> str | None:
        """One warning for the doubts at all quantiles."""
        covariances = [fitted.covariance for fitted in self.each]
        return doubts_across(self.qs, covariances, self.estimator.schema.names)

    @property
    def crossed(self) -> int:
        """The number of the fit's own cases at which some quantiles cross."""
        return self.estimator.crossed(self.fits) if self.kept is None else self.kept.crossed

    @property
    def least_squares(self) -> Array | None:
        return self.estimator.least_squares() if self.kept is None else self.kept.least_squares

    def predict(self, new: NewCases) -> Array:
        return self.estimator.predict(self.fits, new)


def rearranged(predicted: Array) -> Array:
    """Sort each row of quantiles. One that is NaN keeps its place."""
    found, gaps = np.sort(predicted, axis=1), np.isnan(predicted)
    if gaps.any():
        numbers, found = found[~np.isnan(found)], predicted.copy()
        found[~gaps] = numbers
    return found
