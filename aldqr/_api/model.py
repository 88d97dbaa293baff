"""What every model is to statsmodels, whatever its estimator."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from aldqr._base.compat import attach_spec
from aldqr._base.linalg import Array, Floats
from aldqr._base.options import check_quantile, check_quantiles, listing
from aldqr._base.progress import progress
from aldqr._base.warnings import InferenceWarning, warn
from aldqr._core.capabilities import Feature
from aldqr._core.estimator import Controls, Estimator
from aldqr._core.fitted import Fitted, FittedProcess
from aldqr._core.likelihood import Likelihood
from aldqr._inference.kinds import CovType
from aldqr._input.labels import label

from .model_data import LabelledData
from .process import QuantileProcess
from .results import ALDQuantRegResults, announce, warn_unverified
from .saving import Stored, at_quantile


class _NotOfferedError(ValueError, NotImplementedError):
    """A refusal, in the class that statsmodels' models raise for a likelihood they lack."""


class QuantileModel(Stored, LikelihoodModel):
    """An estimator and a quantile, with the attributes that statsmodels' tools read.

    A subclass supplies its constructors, which pass both to ``__setstate__``.
    """

    q: float
    nobs: float
    k_constant: int
    endog: Floats
    exog: Floats
    weights: Floats | None
    freq_weights: Floats | None
    sampling_weights: Floats | None

    def __getstate__(self) -> tuple[Estimator, float]:
        return self._estimator, self.q

    def __setstate__(self, state: tuple[Estimator, float]) -> None:
        estimator, q = state
        self._estimator, self.q = estimator, check_quantile(q)
        schema, sample = estimator.schema, estimator.data
        # statsmodels cannot build a model from nothing, so without data it is lent a row.
        if sample is None:
            endog, exog = np.ones(1), np.ones((1, len(schema.columns)))
        else:
            endog, exog = sample.cases.y, sample.cases.X
        if schema.pandas and sample is None:
            endog, exog = label(endog, [0]), label(exog, [0], schema.columns)
        # hasconst=False skips statsmodels' own passes over exog, which outlast the fit.
        super().__init__(endog, exog, hasconst=False)
        data = self.data
        data.xnames, data.ynames = list(schema.names), schema.response
        self.weights = self.freq_weights = self.sampling_weights = None
        if sample is not None and schema.weighting is not None:
            setattr(self, schema.weighting, sample.cases.weights.values)
        self.hasconst, self.nobs = schema.hasconst, estimator.nobs
        self._init_keys = ["q", "weights", "hasconst"]
        if schema.weighting not in (None, "weights"):
            self._init_keys.append(str(schema.weighting))
        self.k_constant = data.k_constant = estimator.k_constant
        data.const_idx = sample.constant if sample and self.k_constant else None
        if schema.formula is not None:
            self.formula = data.formula = schema.text
            if schema.by_column:
                attach_spec(data, schema.formula.spec)
        if sample is None:
            self.__dict__.update(endog=None, exog=None)
            data.endog = data.exog = data.orig_endog = data.orig_exog = data.frame = None
            data._cache["row_labels"] = None  # noqa: SLF001

    def _handle_data(self, *args: Any, **kwargs: Any) -> Any:
        sample = self._estimator.data
        if sample is not None and self._estimator.schema.pandas:
            return LabelledData(sample, self._estimator.schema.columns)
        return super()._handle_data(*args, **kwargs)

    @cached_property
    def df_model(self) -> float:
        """The rank of the design, less one for a constant."""
        return self._estimator.sizes.df_model

    @cached_property
    def df_resid(self) -> float:
        """The number of cases less the rank of the design."""
        return self._estimator.sizes.df_resid

    def fit(
        self,
        q: float | None = None,
        *,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> ALDQuantRegResults:
        """Fit one quantile.

        Parameters
        ----------
        q : float, optional
            The quantile. By default the model's.
        cov_type : str, optional
            One of the model's; by default its first, or "cluster" if `cov_kwds` has groups.
        cov_kwds, use_t
            As in `ALDQuantReg.fit`.

        Returns
        -------
        ALDQuantRegResults
        """
        return self._fit(self._estimator, q, cov_type, cov_kwds, use_t)

    def fit_process(
        self,
        qs: ArrayLike,
        *,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> QuantileProcess:
        """Fit several quantiles.

        Parameters
        ----------
        qs : array_like
        cov_type, cov_kwds, use_t
            As in `fit`.

        Returns
        -------
        QuantileProcess
        """
        return self._fit_process(self._estimator, qs, cov_type, cov_kwds, use_t)

    def _fit(
        self,
        estimator: Estimator,
        q: float | None,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None,
        use_t: bool | None,
        **controls: Any,
    ) -> ALDQuantRegResults:
        """Fit with every warning that is due."""
        model = at_quantile(self, self.q if q is None else q)
        options = estimator.read_options(cov_type, cov_kwds)
        estimator.warn_of_redundancy()
        fit = estimator.solve(model.q, Controls(options=options, **controls))
        if not fit.converged and controls.get("maxiter") is None:
            warn_unverified(estimator, [fit])
        elif not fit.converged:
            warn(
                f"The fit stopped after {fit.history['pivots']} pivots, short of the optimum. "
                "Raise maxiter or leave it out.",
                ConvergenceWarning,
            )
        return announce(model, Fitted.of(estimator, fit, options, use_t))

    def _fit_process(
        self,
        estimator: Estimator,
        qs: ArrayLike,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None,
        use_t: bool | None,
        **controls: Any,
    ) -> QuantileProcess:
        """Fit with one warning of each kind for all quantiles."""
        quantiles, options = check_quantiles(qs), estimator.read_options(cov_type, cov_kwds)
        estimator.warn_of_redundancy()
        each: list[Fitted] = []
        with progress(len(quantiles), "Quantiles") as report:
            for fit in estimator.solve_grid(quantiles, Controls(options=options, **controls)):
                each.append(Fitted.of(estimator, fit, options, use_t, each[-1] if each else None))
                report(1)
        process = FittedProcess(each)
        if unverified := [fit for fit in process.fits if not fit.converged]:
            short = listing(f"{fit.q:g}" for fit in unverified)
            warn_unverified(estimator, unverified, f" at q={short}")
        if process.doubt is not None:
            warn(process.doubt, InferenceWarning)
        return QuantileProcess(self, process)

    def predict(self, params: ArrayLike, exog: ArrayLike | None = None) -> Floats:
        """Return the quantiles at any coefficients.

        Parameters
        ----------
        params : array_like
            The k coefficients.
        exog : array_like, optional
            Rows of the design matrix; by default the model's own.

        Returns
        -------
        ndarray
        """
        self._estimator.require(Feature.PREDICTION_FROM_PARAMS)
        new = self._estimator.new_cases(exog, transform=False)
        return self._estimator.quantile(self.q, self._read_params(params), new)

    def loglike(self, params: ArrayLike, scale: float | None = None) -> float:
        """Return the log-likelihood.

        A mixed model's is the marginal one, maximised over the variances of its effects.

        Parameters
        ----------
        params : array_like
            The k coefficients.
        scale : float, optional
            Sigma. By default it is profiled out: without random effects, that is the mean check
            loss.

        Returns
        -------
        float
        """
        return self._likelihood(Feature.LOGLIKE, params, scale).total()

    def loglikeobs(self, params: ArrayLike, scale: float | None = None) -> Floats:
        """Return each case's log-likelihood.

        A mixed model has one for each group instead, in the order of ``random_effects``.

        Parameters
        ----------
        params, scale
            As in `loglike`.

        Returns
        -------
        ndarray of shape (n,)
        """
        return self._likelihood(Feature.LOGLIKE, params, scale).by_unit()

    def score_obs(self, params: ArrayLike, scale: float | None = None) -> Floats:
        """Return each case's gradient in the coefficients, ``psi x / sigma``.

        Where a residual is zero to rounding the likelihood has a kink, and psi is
        taken as zero. A mixed model has a row for each group, the gradient of its
        `loglikeobs` with sigma and the variances held.

        Parameters
        ----------
        params, scale
            As in `loglike`.

        Returns
        -------
        ndarray of shape (n, k)
        """
        return self._likelihood(Feature.SCORE, params, scale).scores()

    def score(self, params: ArrayLike, scale: float | None = None) -> Floats:
        """Return the sum of `score_obs`.

        It is not zero at the maximum, where the interpolated cases take up the rest, unless
        random effects smooth the likelihood.

        Parameters
        ----------
        params, scale
            As in `loglike`.

        Returns
        -------
        ndarray of shape (k,)
        """
        return self.score_obs(params, scale).sum(axis=0)

    def information(self, params: ArrayLike, scale: float | None = None) -> Floats:
        """Return the expected information on the coefficients, ``q (1 - q) X'X / sigma**2``.

        Where a mixed model's groups vary, it is the observed information: minus the second
        derivative of `loglike`.

        Parameters
        ----------
        params, scale
            As in `loglike`.

        Returns
        -------
        ndarray of shape (k, k)
        """
        return self._likelihood(Feature.SCORE, params, scale).information()

    def hessian(self, params: ArrayLike, scale: float | None = None) -> Floats:
        """Return minus `information`. Without random effects the likelihood is piecewise linear.

        Parameters
        ----------
        params, scale
            As in `loglike`.

        Returns
        -------
        ndarray of shape (k, k)
        """
        return -self.information(params, scale)

    def _read_params(self, params: Any) -> Array:
        schema = self._estimator.schema
        labels = list(params.index) if isinstance(params, pd.Series) else []
        if (set(labels) == set(schema.names) and labels != schema.names) or isinstance(
            params, Mapping
        ):
            return schema.per_column(params, "params")
        coefficients = np.asarray(params, dtype=float)
        if coefficients.shape != (len(schema.names),):
            raise ValueError(
                f"params must hold the {len(schema.names)} coefficients, not shape "
                f"{coefficients.shape}. Sigma goes in the scale argument."
            )
        return coefficients

    def _likelihood(self, feature: Feature, params: ArrayLike, scale: float | None) -> Likelihood:
        self._estimator.require(feature, _NotOfferedError)
        coefficients = self._read_params(params)
        if scale is not None and not 0 < scale < np.inf:
            raise ValueError(f"scale must be positive and finite, not {scale!r}.")
        return self._estimator.likelihood(self.q, coefficients, scale)
