"""A scikit-learn regressor. It needs the extra ``aldqr[sklearn]``."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from statsmodels.tools.sm_exceptions import CollinearityWarning

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'aldqr.sklearn needs scikit-learn 1.6 or later: pip install "scikit-learn>=1.6"'
    ) from error

from ._base.linalg import Floats
from ._base.options import check_quantile
from ._base.warnings import InferenceWarning
from ._models.ald import ALDQuantReg

__all__ = ["ALDQuantileRegressor"]


class ALDQuantileRegressor(RegressorMixin, BaseEstimator):
    """Exact linear quantile regression, with the objective of scikit-learn's own.

    Fits give no warnings of collinearity or about standard errors, which predictions do
    not depend on. The notes of ``results_.summary()`` have both.

    ``score`` is R², as for any regressor, and would tune a quantile towards the mean. Give
    searches and cross-validation the pinball loss instead, as in the example.

    Parameters
    ----------
    quantile : float, default 0.5
    alpha : float, default 0
        The lasso penalty on all coefficients but the intercept.
    fit_intercept : bool, default True

    Attributes
    ----------
    coef_ : ndarray
    intercept_ : float
    results_ : ALDQuantRegResults or RegularizedResults
        The fit, with any intercept as its first column.

    Examples
    --------
    >>> from sklearn.metrics import make_scorer, mean_pinball_loss
    >>> from sklearn.model_selection import GridSearchCV
    >>> from aldqr.datasets import load_ais
    >>> from aldqr.sklearn import ALDQuantileRegressor
    >>> pinball = make_scorer(mean_pinball_loss, alpha=0.9, greater_is_better=False)
    >>> model, ais = ALDQuantileRegressor(quantile=0.9), load_ais()
    >>> search = GridSearchCV(model, {"alpha": [0, 0.1, 10]}, scoring=pinball)
    >>> search.fit(ais[["LBM"]], ais.BMI).best_estimator_.coef_.round(1)
    array([0.2])
    """

    def __init__(
        self, quantile: float = 0.5, alpha: float = 0.0, fit_intercept: bool = True
    ) -> None:
        self.quantile, self.alpha, self.fit_intercept = quantile, alpha, fit_intercept

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> ALDQuantileRegressor:
        """Fit the model.

        Parameters
        ----------
        X : array_like of shape (n, k)
            A sparse matrix is made dense.
        y : array_like of shape (n,)
        sample_weight : array_like of shape (n,), optional
            Matched by position, and used as ``sampling_weights``.

        Returns
        -------
        ALDQuantileRegressor
        """
        q, first = check_quantile(self.quantile, "quantile"), int(bool(self.fit_intercept))
        if np.ndim(self.alpha) > 0:
            raise ValueError(
                "alpha must be one number. To choose among several, use GridSearchCV; for a "
                "penalty on each column, ALDQuantReg.fit_regularized."
            )
        index = X.index if isinstance(X, pd.DataFrame) else None
        rows, response = validate_data(self, X, y, accept_sparse="csr", dtype=float, y_numeric=True)
        rows = np.column_stack([np.ones((len(response), first)), _dense(rows)])
        weights = None if sample_weight is None else _read_weights(sample_weight, len(rows))
        used = len(rows) if weights is None else np.count_nonzero(weights)
        if used <= rows.shape[1] and (not self.alpha or used == 1):
            # Copies leave the optimum where it is, and give the solver more rows than columns.
            again, index = np.tile(np.arange(len(rows)), rows.shape[1] // used + 1), None
            rows, response = rows[again], response[again]
            weights = None if weights is None else weights[again]
        names = list(getattr(self, "feature_names_in_", []))
        if names and "const" not in names:
            rows = pd.DataFrame(rows, index, ["const"] * first + names)
        model = ALDQuantReg(response, rows, q=q, sampling_weights=weights)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CollinearityWarning)
            warnings.simplefilter("ignore", InferenceWarning)
            penalty = [0.0] * first + [self.alpha] * self.n_features_in_
            self.results_ = model.fit_regularized(alpha=penalty) if self.alpha else model.fit()
        params = np.array(self.results_.params)
        self.coef_, self.intercept_ = params[first:], float(params[:first].sum())
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """Predict the quantile.

        Parameters
        ----------
        X : array_like of shape (m, k)

        Returns
        -------
        ndarray of shape (m,)
        """
        check_is_fitted(self)
        rows = validate_data(self, X, accept_sparse="csr", dtype=float, reset=False)
        return rows @ self.coef_ + self.intercept_


def _dense(rows: Any) -> Floats:
    return rows.toarray() if issparse(rows) else rows


def _read_weights(given: ArrayLike, n: int) -> Floats:
    weights = np.asarray(given, dtype=float)
    weights = np.full(n, weights) if weights.ndim == 0 else weights
    if weights.shape != (n,):
        raise ValueError(f"sample_weight must have shape ({n},), not {weights.shape}.")
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise ValueError("sample_weight must be finite, not negative, and not all zero.")
    return weights
