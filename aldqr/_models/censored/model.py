"""The model of a censored response."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from aldqr._api.model import QuantileModel
from aldqr._api.saving import revive
from aldqr._input.arrays import Missing, read_arrays
from aldqr._input.formulas.reader import FormulaCall, read_formula
from aldqr._input.per_case import PerCase

from .estimator import CensoredEstimator


class CensoredQuantReg(QuantileModel):
    """Quantile regression for a response that is censored at known limits.

    This is the ALD model whose location is clipped to the limits. Its maximum is Powell's
    (1986) estimator, which is consistent whatever the errors' law. Coefficients are those
    of the response before censoring.

    The loss is not convex, so a fit is the best of many starts, and a distant optimum of
    nearly equal loss gets a warning. A quantile that the limit hides is an error.
    `cov_type` is "sandwich" (Powell's, the default, with the options of
    "nid"), "cluster", "bootstrap" or "replicate".

    Parameters
    ----------
    endog, exog
        As in `ALDQuantReg`. Censored cases are recorded at their limit.
    lower, upper : float or array_like of shape (n,), optional
        The limits, known for censored and uncensored cases alike. Infinity is only for a
        case that could not have been censored.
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
        cases = read_arrays(endog, exog, options, missing)
        super().__setstate__(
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
        max_design_gb: float | None = None,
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
        return revive(
            cls, (CensoredEstimator.of(cases, hasconst, parsed, lower=lower, upper=upper), q)
        )
