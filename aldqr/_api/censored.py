"""The model of a censored response."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from aldqr._base.loss import check_loss, log_likelihood
from aldqr._input.arrays import Missing, read_arrays
from aldqr._input.extras import with_limits
from aldqr._input.formulas.reader import FormulaCall, read_formula
from aldqr._input.per_case import PerCase
from aldqr._models.censored import CensoredEstimator

from .process import QuantileProcess
from .results import ALDQuantRegResults
from .saving import revive
from .special import SpecialModel

CovType = Literal["sandwich", "cluster", "bootstrap"]


class CensoredQuantReg(SpecialModel):
    """Quantile regression for a response that is censored at known limits.

    This is the ALD model whose location is clipped to the limits. Its maximum is Powell's
    (1986) estimator, which is consistent whatever the errors' law. Coefficients are those
    of the response before censoring.

    Parameters
    ----------
    endog, exog
        As in `ALDQuantReg`. Censored cases are recorded at their limit.
    lower, upper : float or array_like of shape (n,), optional
        The limits, known for censored and uncensored cases alike. Infinity means none.
    q, weights, freq_weights, sampling_weights, missing, hasconst
        As in `ALDQuantReg`.

    Examples
    --------
    >>> import numpy as np
    >>> import aldqr
    >>> x = np.arange(40.0)
    >>> y = np.maximum(x - 15 + np.resize([-2, 0.1, 0, 3, -0.1], 40), 0)
    >>> data = {"x": x, "y": y}
    >>> res = aldqr.CensoredQuantReg.from_formula("y ~ x", data, lower=0).fit(0.5)
    >>> res.params.round(1).tolist()
    [-15.0, 1.0]
    """

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        q: float = 0.5,
        weights: ArrayLike | None = None,
        freq_weights: ArrayLike | None = None,
        sampling_weights: ArrayLike | None = None,
        missing: Missing = "none",
        hasconst: bool | None = None,
    ) -> None:
        options = PerCase.of(weights, freq_weights, sampling_weights, None)
        cases = with_limits(read_arrays(endog, exog, options, missing), lower, upper)
        self.__setstate__(
            (CensoredEstimator.of(cases, hasconst, None, lower=lower, upper=upper), q)
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame | Mapping[str, Any],
        subset: ArrayLike | slice | None = None,
        *,
        lower: ArrayLike | str | None = None,
        upper: ArrayLike | str | None = None,
        q: float = 0.5,
        weights: ArrayLike | str | None = None,
        freq_weights: ArrayLike | str | None = None,
        sampling_weights: ArrayLike | str | None = None,
        missing: Missing = "drop",
        hasconst: bool | None = None,
        eval_env: int | Mapping[str, Any] | None = None,
        max_design_gb: float = 2.0,
    ) -> CensoredQuantReg:
        """Build the model from a formula.

        Parameters
        ----------
        lower, upper : float, str or array_like, optional
            A number, a column name, a Series (matched by index) or an array, in the units
            of the formula's left side.
        formula, data, subset, q, weights, freq_weights, sampling_weights
            As in `ALDQuantReg.from_formula`.
        missing, hasconst, eval_env, max_design_gb
            Likewise.

        Returns
        -------
        CensoredQuantReg
        """
        options = PerCase.of(weights, freq_weights, sampling_weights, None)
        call = FormulaCall.of(formula, data, subset, missing, eval_env, max_design_gb)
        cases, parsed = read_formula(call, options)
        cases = with_limits(cases, lower, upper)
        return revive(
            cls, (CensoredEstimator.of(cases, hasconst, parsed, lower=lower, upper=upper), q)
        )

    def fit(
        self,
        q: float | None = None,
        *,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
    ) -> ALDQuantRegResults:
        """Fit one quantile. The loss is not convex, so the optimum is the best of several starts.

        Parameters
        ----------
        q : float, optional
            The quantile. By default the model's. One that the limit hides is an error.
        cov_type : {"sandwich", "cluster", "bootstrap"}, optional
            By default Powell's sandwich, or "cluster" if `cov_kwds` has groups.
        cov_kwds, use_t
            As in `ALDQuantReg.fit`. "sandwich" has the options of "nid".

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
        use_t: bool = False,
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

    def loglike(self, params: ArrayLike) -> float:
        """Return the log-likelihood, with sigma profiled out.

        Parameters
        ----------
        params : array_like
            The k coefficients.

        Returns
        -------
        float
        """
        sample = self._estimator.sample
        cases, scales = (
            sample.cases,
            np.ones(1) if sample.weights.precision is None else sample.weights.precision,
        )
        latent = cases.X @ self._estimator.schema.per_column(params, "params")
        resid = cases.y - np.clip(latent, cases.extras["lower"], cases.extras["upper"])
        loss = float(sample.design.weights.apply(check_loss(resid * scales, self.q)).sum())
        return log_likelihood(loss, self.nobs, self.q, loss / self.nobs) + float(
            np.log(scales).sum()
        )
