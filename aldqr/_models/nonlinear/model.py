"""The public model of a curve."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from aldqr._api.model import QuantileModel
from aldqr._api.saving import revive
from aldqr._input.arrays import Missing
from aldqr._input.curves.reader import read_curve, read_function
from aldqr._input.formulas.reader import FormulaCall
from aldqr._input.per_case import PerCase

from .estimator import NonlinearEstimator


class NonlinearQuantReg(QuantileModel):
    """Quantile regression on a curve that need not be linear in its coefficients.

    The optimum is local, so start where the curve follows the data roughly.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The response.
    exog : array_like
        The numbers that `func` takes first: a vector, an array of shape (n, m), a DataFrame,
        or m vectors as in SciPy's ``curve_fit``. They reach it as floats in that layout, and
        ``predict`` takes new cases in the same. A DataFrame's columns may be read as
        ``x["dose"]`` or as ``x[:, 0]``.
    func : callable
        ``func(x, *params)`` returns the quantile of each case. That must follow from the
        case's own row, whatever other rows it comes with and in whatever order.
    start : dict, Series or sequence
        The coefficients at which the search begins. Names that are those of `func`'s arguments
        may come in any order. A sequence takes its names from them.
    jac : callable, optional
        ``jac(x, *params)`` returns the derivatives, of shape (n, k). By default they are
        numerical.
    bounds : dict or tuple, optional
        Pairs by name, as in ``{"half": (0, None)}``. Or ``(lower, upper)`` as in ``curve_fit``,
        or SciPy's ``Bounds``, both in the order of `func`'s arguments.
    q, weights, freq_weights, sampling_weights, missing
        As in `ALDQuantReg`.

    Examples
    --------
    >>> import numpy as np
    >>> import aldqr
    >>> def decay(hours, first, rate):
    ...     return first * np.exp(-rate * hours)
    >>> hours = np.repeat(np.arange(10.0), 5)
    >>> level = decay(hours, 8, 0.3) * np.tile([0.8, 0.9, 1.0, 1.1, 1.2], 10)
    >>> res = aldqr.NonlinearQuantReg(level, hours, decay, start=[5, 0.1]).fit(0.5)
    >>> res.params.round(6).tolist()
    [8.0, 0.3]
    """

    _estimator: NonlinearEstimator

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Mapping[str, Any],
        func: Callable[..., Any],
        *,
        start: Mapping[str, float] | ArrayLike,
        jac: Callable[..., Any] | None = None,
        bounds: Any = None,
        q: float = 0.5,
        weights: ArrayLike | None = None,
        freq_weights: ArrayLike | None = None,
        sampling_weights: ArrayLike | None = None,
        missing: Missing = "none",
    ) -> None:
        options = PerCase.of(weights, freq_weights, sampling_weights, None)
        cases, curve = read_function(endog, exog, func, jac, start, bounds, options, missing)
        super().__setstate__((NonlinearEstimator.with_curve(cases, curve, None), q))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame | Mapping[str, Any],
        subset: ArrayLike | slice | None = None,
        *,
        start: Mapping[str, float] | pd.Series,
        bounds: Any = None,
        q: float = 0.5,
        weights: ArrayLike | str | None = None,
        freq_weights: ArrayLike | str | None = None,
        sampling_weights: ArrayLike | str | None = None,
        missing: Missing = "drop",
        eval_env: int | Mapping[str, Any] | None = None,
    ) -> NonlinearQuantReg:
        """Build the model from a formula whose right side is Python's arithmetic.

        Parameters
        ----------
        formula : str
            Such as ``"rate ~ top * conc / (half + conc)"``. It may use columns, ``Q("odd name")``,
            your own functions and constants, and without an import ``np``, ``pi``, ``exp``,
            ``log``, ``sqrt``, ``expit``, ``maximum``, ``where`` and the like. A condition such as
            ``(state == "treated")`` counts as 0 or 1. The derivatives are exact, unless a
            coefficient enters a function of your own.
        start : dict or Series
            The name of each coefficient, and the value at which the search begins.
        bounds : dict, optional
            Pairs by name, as in ``{"half": (0, None)}``.
        data, subset, q, weights, freq_weights, sampling_weights, missing, eval_env
            As in `ALDQuantReg.from_formula`.

        Returns
        -------
        NonlinearQuantReg
        """
        options = PerCase.of(weights, freq_weights, sampling_weights, None)
        call = FormulaCall.of(formula, data, subset, missing, eval_env, None)
        cases, curve, parsed = read_curve(call, start, bounds, options)
        return revive(cls, (NonlinearEstimator.with_curve(cases, curve, parsed), q))
