"""The model of counts, whose jittered quantile is q + exposure * exp(x'b)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from aldqr._api.model import QuantileModel
from aldqr._api.process import QuantileProcess
from aldqr._api.results import ALDQuantRegResults
from aldqr._api.saving import revive
from aldqr._base.linalg import Array, gram, null_space, weighted_quantile
from aldqr._base.loss import check_loss
from aldqr._base.options import Seed, check_count, generator
from aldqr._core.capabilities import Capabilities, Feature
from aldqr._core.estimator import Controls, NewCases
from aldqr._core.index import IndexEstimator
from aldqr._core.sample import Distinct, Sample
from aldqr._inference import kinds
from aldqr._inference.covariance import Covariance, CovOptions, Doubt
from aldqr._inference.density import bandwidth_in_range, invert_density
from aldqr._inference.equations import Bread, Equations
from aldqr._inference.fit import Fit
from aldqr._inference.kinds import CovType
from aldqr._inference.surroundings import Surroundings
from aldqr._input.arrays import Cases, Missing, read_arrays
from aldqr._input.extras import Extra
from aldqr._input.formulas.reader import FormulaCall, read_formula
from aldqr._input.per_case import PerCase
from aldqr._input.rows import Rows
from aldqr._solvers.jitter import Jitters, average_fit, uniform_quantiles

_SHARP = 1e-6  # the least blur, in counts
_LEAST_EXCESS = 0.08  # of a step's error over the sandwich's, that is worth a change
_MOST_TOLERANCE = 1.15  # times the usual one, since the longer step is noisier than their mean


@dataclass(frozen=True, kw_only=True)
class _Surroundings(Surroundings):
    """Averaged over all noise, the score is continuous. `resid` is the count less q."""

    smooths, lean = False, 1.0

    excess: Array

    def tolerance(self, n: float) -> float:
        """Small counts leave many cases within a jitter of the fit, and so little noise."""
        gap = self.excess - self.resid
        near = self.weights @ ((gap > 0) & (gap < 1)) * n / self.weights.sum()
        noise = float(np.sqrt(self.rows.shape[1] / max(near, 1)))
        return min(1 + max(noise, _LEAST_EXCESS), _MOST_TOLERANCE * super().tolerance(n))

    def psi(self, shifts: Array) -> Array:
        gap = self.excess * np.exp(np.minimum(shifts, 50)) - self.resid
        return np.asarray(np.clip(gap, 0, 1) * -self.weights)

    def inverse_hessian(self, first: Array) -> Array:
        return first


@dataclass(frozen=True)
class CountEquations(Equations):
    finding_a_case = "Fit again without the most extreme values there, to see what hangs on them."
    second_opinion = finding_a_case

    sample: Sample
    distinct: Distinct  # the rows that were jittered

    @property
    def jitters(self) -> Jitters:
        return Jitters(self.fit.own["reps"], self.fit.own["seed"], self.distinct.copies)

    @cached_property
    def _excess(self) -> Array:
        """The fitted quantile of the jittered count, less q, in each distinct row."""
        cases = self.distinct.sample.cases
        return cases.extras["exposure"] * np.exp(cases.X @ self.fit.params)

    @cached_property
    def _gap(self) -> Array:
        """How far that quantile lies above the count."""
        return self.q + self._excess - self.distinct.sample.cases.y

    @cached_property
    def _only_zeros(self) -> Array:
        """The whitened directions (columns) that no positive count sees."""
        return null_space(gram(self.design.whitened_rows(np.flatnonzero(self.sample.cases.y))))[1]

    @cached_property
    def psi(self) -> Array:
        return self.q - self.jitters.share_below(self._gap)[self.distinct.of_row]

    def _resid_quantiles(self, unit: Array, levels: list[float]) -> Array:
        weights = self.distinct.sample.weights.apply(np.ones(len(unit)))
        return uniform_quantiles(-self._gap / unit, 1 / unit, weights, levels)

    def _chance_error(self) -> Array | float:
        """Return the standard error of each row's fit, in units of probability."""
        design, variance = self.design, self.q * (1 - self.q)
        return np.sqrt(
            variance * design.n / design.effective_n * design.leverage[self.distinct.first]
        )

    def _density(self) -> Array:
        """Return each case's, in the index.

        Noise spreads each count evenly over a unit interval. The density is that interval's
        overlap with a window around the fit that reaches equally far in chance on both sides.
        Its edges are blurred by the fit's own error, or else a case of high leverage would fall
        in or out with the seed.
        """
        q, excess, gap, distinct = self.q, self._excess, self._gap, self.distinct
        h = bandwidth_in_range(self.design.effective_n, q, self.options.bandwidth)
        root = np.sqrt(excess + 0.1)
        low, middle, high = self._resid_quantiles(root, [q - h, q, q + h])
        below = np.minimum((middle - low) * root, excess + q)
        above = np.maximum((high - middle) * root, h)
        blur = self._chance_error() * (below + above) / (2 * h) + _SHARP
        overlap = _share_under(gap + above, blur) - _share_under(gap - below, blur)
        return (excess * overlap / (below + above))[distinct.of_row]

    def bread(self) -> Bread:
        design, only_zeros = self.design, self._only_zeros
        bread = Bread.of(design, *invert_density(design, self._density()))
        if not only_zeros.size:
            return bread
        text = (
            "Only zero counts bear on {columns}, so these coefficients mean nothing and have "
            "no standard errors. Merge or drop those levels."
        )
        null = np.hstack([bread.null, design.in_params(only_zeros)])
        return replace(bread, null=null, why_null=Doubt(text, design.moved_by(only_zeros)))

    def surroundings(self, meat: Array, reach: float) -> Surroundings:
        sample = self.distinct.sample
        return _Surroundings(
            q=self.q,
            rows=self.design.whitened_rows(self.distinct.first),
            resid=sample.cases.y - self.q,
            weights=np.bincount(self.distinct.of_row, self.design.weights.case),
            to_params=self.design.whitened_to_params,
            meat=meat,
            excess=self._excess,
        )

    def scale_se(self) -> float:
        return np.nan

    def why_undefined(self) -> None:
        return None  # every count may be predicted, but not every jittered one

    def ties(self) -> None:
        return None

    def doubts(self, covariance: Covariance) -> list[Doubt]:
        floored, reps = self.fit.own["floored"], self.fit.own["reps"]
        if not floored or self._only_zeros.size:
            return []
        text = (
            f"In {floored} of {reps} jitters some cases' quantile was "
            "no higher than that of zeros alone, so coefficients and errors are unreliable. "
            "Choose a higher q, or merge levels that have few positive counts."
        )
        return [Doubt(text)]


class _EquationsByPosition(CountEquations):
    """Those of a fit saved in format 2, whose errors stay as they were."""

    def _resid_quantiles(self, unit: Array, levels: list[float]) -> Array:
        resid = (next(self.jitters.draws())[0] - self._gap) / unit
        return weighted_quantile(resid, levels, self.design.weights.case)

    def _chance_error(self) -> float:
        return 0.0


def _share_under(limits: Array, blur: Array) -> Array:
    """Return the share of (0, 1) under each limit, averaged over `blur` to either side of it."""
    near = np.clip(limits, -blur, 1 + blur)
    low, high = (
        np.clip(t, 0, 1) ** 2 / 2 + np.maximum(t - 1, 0) for t in (near - blur, near + blur)
    )
    return np.asarray((high - low) / (2 * blur))


def _check_exposure(values: Array, rows: Rows) -> None:
    wrong = (values <= 0) | np.isinf(values)
    if wrong.any():
        raise ValueError(
            f"exposure must be positive and finite; see {rows.describe(wrong)}. Pass the amounts "
            "rather than their logarithms, and drop rows without exposure."
        )


@dataclass(frozen=True)
class CountEstimator(IndexEstimator):
    """A fit's state: ``reps``, ``seed``, the jitters ``floored``, and if rows were ``merged``."""

    name, title = "CountQuantReg", "Count"
    capabilities = Capabilities(
        covariances=kinds.by_name(kinds.SANDWICH, kinds.CLUSTER, nid=kinds.SANDWICH),
        features=frozenset(
            {
                Feature.SUBSET,
                Feature.OWN_CASES,
                Feature.STRATA,
                Feature.PREDICTION_FROM_PARAMS,
                Feature.PLOT_FIT,
            }
        ),
        instead={Feature.LOGLIKE: "It has no likelihood; compare fits by their scale."},
        likelihood=False,
        latent=True,
        like_least_squares=False,
    )
    extras = (Extra("exposure", 1.0, check=_check_exposure),)

    reps: int = 50  # these two are for the fits to come
    seed: int = 0

    @classmethod
    def checked(cls, cases: Cases) -> Cases:
        for wrong, fault in ((cases.y < 0, "negative"), (cases.y % 1 != 0, "fractional")):
            if wrong.any():
                rows, first = cases.rows.describe(wrong), float(cases.y[wrong][0])
                raise ValueError(
                    f"The response must be a count, but is {fault} in {rows}, as in {first!r}. "
                    "For a rate, pass the count and its exposure, and round a count that was "
                    "computed from it; otherwise use ALDQuantReg."
                )
        if not cases.y.any():
            raise ValueError("The response is zero in every row, so no quantile can be modelled.")
        return cases

    def solve(self, q: float, controls: Controls) -> Fit:
        distinct = self.sample.distinct.sample
        jitters = Jitters(self.reps, self.seed, self.sample.distinct.copies)
        cases, design = distinct.cases, replace(distinct.design, removed_y=0.0)
        average = average_fit(design, cases.y, np.log(cases.extras["exposure"]), q, jitters)
        params = design.to_params @ average.coef
        loss = float(self.sample.weights.apply(check_loss(self.resid_at(q, params), q)).sum())
        own = {"floored": average.floored, "reps": self.reps, "seed": self.seed}
        return self.record(
            q,
            params,
            loss,
            method="jittered simplex",
            converged=average.converged,
            pivots=average.pivots,
            history=own,
            own=own | {"merged": True},
        )

    def link(self, index: Array, qs: Sequence[float], new: NewCases) -> Array:
        with np.errstate(over="ignore"):
            latent = np.exp(index) * new.extras["exposure"][:, None] + qs
        return latent if new.latent else np.ceil(latent) - 1

    def equations(self, fit: Fit, options: CovOptions) -> CountEquations:
        sample = self.sample
        if fit.own.get("merged"):
            return CountEquations(self, fit, options, sample, sample.distinct)
        rows = np.arange(len(sample.cases.y))
        each = Distinct(sample, rows, rows, np.ones(len(rows)))
        return _EquationsByPosition(self, fit, options, sample, each)

    def remarks(self, fit: Fit) -> list[str]:
        exposure = "" if self.schema.extras["exposure"] == 1 else "exposure * "
        return [
            f"The quantile of the count plus uniform noise is q + {exposure}exp(x'b); b is the "
            f"average of {fit.own['reps']:,} jitters."
        ]


class CountQuantReg(QuantileModel):
    """Quantile regression for counts (Machado and Santos Silva, 2005).

    The quantile of the count plus U(0, 1) noise is ``q + exposure * exp(x'b)``, so a
    coefficient is the log of a ratio of such quantiles, less q. There is no likelihood.

    Parameters
    ----------
    endog : array_like of shape (n,)
        Whole numbers from zero.
    exog : array_like of shape (n, k)
        The design matrix. No intercept is added.
    exposure : float or array_like of shape (n,), optional
        The positive time or size over which each count was taken; not its logarithm.
        The quantile is taken to grow in proportion to it. That of a Poisson count does
        not, so where exposures differ a coefficient need not be a difference in rates.
    q, freq_weights, sampling_weights, missing, hasconst
        As in `ALDQuantReg`.

    Examples
    --------
    >>> import aldqr
    >>> data = {"visits": [0, 2, 2, 2, 5] * 20 + [1, 7, 7, 7, 9] * 20, "ill": [0] * 100 + [1] * 100}
    >>> res = aldqr.CountQuantReg.from_formula("visits ~ ill", data).fit(0.5, rng=0)
    >>> res.predict({"ill": [0, 1]}).tolist()
    [2.0, 7.0]
    """

    _estimator: CountEstimator

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        *,
        exposure: ArrayLike | None = None,
        q: float = 0.5,
        freq_weights: ArrayLike | None = None,
        sampling_weights: ArrayLike | None = None,
        missing: Missing = "none",
        hasconst: bool | None = None,
    ) -> None:
        options = PerCase.of(None, freq_weights, sampling_weights, None)
        cases = read_arrays(endog, exog, options, missing)
        super().__setstate__((CountEstimator.of(cases, hasconst, None, exposure=exposure), q))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame | Mapping[str, Any],
        subset: ArrayLike | slice | None = None,
        *,
        exposure: ArrayLike | str | None = None,
        q: float = 0.5,
        freq_weights: ArrayLike | str | None = None,
        sampling_weights: ArrayLike | str | None = None,
        missing: Missing = "drop",
        hasconst: bool | None = None,
        eval_env: int | Mapping[str, Any] | None = None,
        max_design_gb: float | None = None,
    ) -> CountQuantReg:
        """Build the model from a formula.

        Parameters
        ----------
        exposure : float, str or array_like, optional
            A number, a column name, a Series (matched by index) or an array.
        formula, data, subset, q, freq_weights, sampling_weights
            As in `ALDQuantReg.from_formula`.
        missing, hasconst, eval_env, max_design_gb
            Likewise.

        Returns
        -------
        CountQuantReg
        """
        options = PerCase.of(None, freq_weights, sampling_weights, None)
        call = FormulaCall.of(formula, data, subset, missing, eval_env, max_design_gb)
        cases, parsed = read_formula(call, options)
        return revive(cls, (CountEstimator.of(cases, hasconst, parsed, exposure=exposure), q))

    def fit(
        self,
        q: float | None = None,
        *,
        reps: int = 50,
        rng: Seed = None,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> ALDQuantRegResults:
        """Fit one quantile, as the average of exact fits to jittered counts.

        Parameters
        ----------
        q : float, optional
            The quantile. By default the model's.
        reps : int, default 50
            The number of jitters. The errors allow for the noise that remains.
        rng : int or Generator, optional
            The source of the jitters. Give it for a result that can be repeated.
        cov_type : {"sandwich", "cluster"}, optional
            By default "sandwich", or "cluster" if `cov_kwds` has groups.
        cov_kwds, use_t
            As in `ALDQuantReg.fit`. "sandwich" has the options of "nid".

        Returns
        -------
        ALDQuantRegResults
        """
        return self._fit(self._jittered(reps, rng), q, cov_type, cov_kwds, use_t)

    def fit_process(
        self,
        qs: ArrayLike,
        *,
        reps: int = 50,
        rng: Seed = None,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> QuantileProcess:
        """Fit several quantiles, all with the same jitters.

        Parameters
        ----------
        qs : array_like
        reps, rng, cov_type, cov_kwds, use_t
            As in `fit`.

        Returns
        -------
        QuantileProcess
        """
        return self._fit_process(self._jittered(reps, rng), qs, cov_type, cov_kwds, use_t)

    def _jittered(self, reps: int, rng: Seed) -> CountEstimator:
        seed = int(generator(rng).integers(2**63))
        return replace(self._estimator, reps=check_count(reps, "reps"), seed=seed)
