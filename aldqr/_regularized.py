"""The results of a lasso fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ._distribution import check_loss
from ._labels import label
from ._linalg import Array
from ._saving import Saveable
from ._solvers.design import far_centre
from ._solvers.lasso import lasso
from ._summaries.fit import lasso_summary
from ._summaries.tables import Summary
from ._warnings import warn

if TYPE_CHECKING:
    from ._model import ALDQuantReg

_INFERENCE = {
    "bse",
    "tvalues",
    "pvalues",
    "conf_int",
    "cov_params",
    "t_test",
    "f_test",
    "wald_test",
}


class RegularizedResults(Saveable):
    """The results of `ALDQuantReg.fit_regularized`.

    They have no standard errors: the usual ones are not valid after selection.

    Attributes
    ----------
    q : float
    params : Series or ndarray
        The coefficients; those that the penalty removed are exactly zero.
    alpha : Series or ndarray
        The penalty on each coefficient.
    scale : float
        The mean check loss.
    objective : float
        The mean check loss plus the penalty.
    nobs : float
    converged : bool
        Whether the optimality condition was verified.
    model : ALDQuantReg
    """

    def __init__(
        self, model: ALDQuantReg, params: Array, alpha: Array, scale: float, converged: bool
    ) -> None:
        self.model, self.q, self.nobs = model, model.q, model.nobs
        self.params = model._labels.per_coefficient(params)
        self.alpha = model._labels.per_coefficient(alpha)
        self.scale, self.converged = scale, converged
        self.objective = scale + float(alpha @ np.abs(params))

    @property
    def fittedvalues(self) -> Any:
        """The fitted quantile of each case."""
        return None if self.model.endog is None else self.predict()

    @property
    def resid(self) -> Any:
        """The response less the fit, unweighted."""
        return None if self.model.endog is None else self.model.endog - self.predict()

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Predict the quantile.

        Parameters
        ----------
        exog, transform
            As in `ALDQuantRegResults.predict`.

        Returns
        -------
        Series or ndarray
        """
        X, index = self.model._new_design(exog, transform)
        return label(X @ np.asarray(self.params), index)

    def summary(self) -> Summary:
        """Summarise the fit and list its non-zero coefficients.

        Returns
        -------
        Summary
        """
        return lasso_summary(self)

    def remove_data(self) -> None:
        """Drop everything held per case. The summary and new predictions keep working."""
        self.model = self.model._without_data()

    def __getattr__(self, name: str) -> Any:
        if name in _INFERENCE:
            raise AttributeError(
                f"A lasso fit has no {name}: standard errors are not valid after selection. "
                "Refit the selected columns with fit() on fresh data."
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        from ._storage import reduce_regularized

        return reduce_regularized(self)


def fit_lasso(model: ALDQuantReg, alpha: Array) -> RegularizedResults:
    y = model._sample.cases.y
    if not alpha.any():
        model._sample.warn_of_redundancy()
    if np.count_nonzero(alpha == 0) >= len(y):
        raise ValueError("alpha must be positive on all but fewer columns than there are rows.")
    constant, centre = model._sample.constant, 0.0
    if constant is not None and alpha[constant] == 0:
        centre = far_centre(y)
        y = y - centre
    weighted = y if model.weights is None else y * model.weights
    fit = lasso(model._weighted_exog(), weighted, model.q, len(y) * alpha)
    if centre:
        fit.params[constant] += centre / model.exog[0, constant]
    if not fit.converged:
        warn("Rounding error kept the lasso from a verified optimum.", ConvergenceWarning)
    scale = float(check_loss(fit.resid, model.q).mean())
    return RegularizedResults(model, fit.params, alpha, scale, fit.converged)
