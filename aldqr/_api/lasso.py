"""The results of the lasso, at one penalty or along a range of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from aldqr._core.lasso import FittedLasso, LassoPath
from aldqr._input.labels import Table, Vector, label
from aldqr._reports.plots.lasso import plot_lasso_path
from aldqr._reports.tables.fit import lasso_summary
from aldqr._reports.tables.layout import Summary

from .saving import Loadable, Saveable, remade

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STATISTICS = ("bse", "tvalues", "pvalues", "conf_int", "cov_params")
_TESTS = ("t_test", "f_test", "wald_test")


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

    def __init__(self, model: LikelihoodModel, lasso: FittedLasso) -> None:
        self.model, self._lasso, self.q, self.nobs = model, lasso, lasso.q, model.nobs
        self.params: Vector = lasso.estimator.labels.per_coefficient(lasso.params)
        self.alpha: Vector = lasso.estimator.labels.per_coefficient(lasso.alpha)
        self.scale, self.converged = lasso.scale, lasso.converged
        self.objective = lasso.objective

    def __getstate__(self) -> FittedLasso:
        return self._lasso

    def __repr__(self) -> str:
        return f"<RegularizedResults: {_describe(self._lasso)}>"

    @property
    def fittedvalues(self) -> Vector:
        """The fitted quantile of each case."""
        return None if self.model.endog is None else self.predict()

    @property
    def resid(self) -> Vector:
        """The response less the fit, unweighted."""
        return None if self.model.endog is None else self.model.endog - self.predict()

    def predict(self, exog: Any = None, transform: bool = True) -> Vector:
        """Predict the quantile.

        Parameters
        ----------
        exog, transform
            As in `ALDQuantRegResults.predict`.

        Returns
        -------
        Series or ndarray
        """
        new = self._lasso.estimator.new_cases(exog, transform)
        return label(new.X @ np.asarray(self.params), new.index)

    def summary(self) -> Summary:
        """Summarise the fit and list its non-zero coefficients.

        Returns
        -------
        Summary
        """
        return lasso_summary(self._lasso)

    def remove_data(self) -> None:
        """Drop everything held per case. The summary and new predictions keep working."""
        self._lasso = replace(self._lasso, estimator=self._lasso.estimator.without_data())
        self.model = remade(self.model, (self._lasso.estimator, self.q))

    def __getattr__(self, name: str) -> Any:
        if name in _STATISTICS + _TESTS:
            raise AttributeError(
                f"A lasso fit has no {name}: standard errors are not valid after selection. "
                "Refit the selected columns with fit() on fresh data."
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")


class RegularizedPath(Loadable):
    """The results of `ALDQuantReg.fit_regularized_path`.

    Attributes
    ----------
    q : float
    alphas : ndarray
        The penalties, in decreasing order.
    params : DataFrame or ndarray
        The coefficients on all cases, with a row for each penalty.
    cv_loss : Series or ndarray
        The mean check loss of held-out cases at each penalty.
    alpha : float
        The largest penalty with the lowest `cv_loss`.
    best : RegularizedResults
        The fit at that penalty.
    """

    def __init__(self, model: LikelihoodModel, path: LassoPath) -> None:
        self._path, self.q, self.alphas = path, model.q, path.alphas.copy()
        labels, index = path.fits[0].estimator.labels, pd.Index(path.alphas, name="alpha")
        self.params: Table = labels.attach(
            np.array([fit.params for fit in path.fits]), index, labels.names
        )
        self.cv_loss: Vector = labels.attach(path.cv_loss.copy(), index, labels.names)
        self.alpha = float(path.alphas[path.chosen])
        self.best = RegularizedResults(model, path.fits[path.chosen])

    def __getstate__(self) -> LassoPath:
        return self._path

    def __repr__(self) -> str:
        best = _describe(self._path.fits[self._path.chosen])
        return (
            f"<RegularizedPath: {best} at alpha={self.alpha:.3g}, the best of {len(self.alphas)}>"
        )

    def plot(self, ax: Sequence[Axes] | None = None) -> Figure:
        """Plot the penalised coefficients and the held-out loss against the penalty.

        The key names the eight coefficients that are largest along the path, those of `best`
        first. The others are grey, and those that never leave zero are not drawn.

        Parameters
        ----------
        ax : list of two Axes, optional

        Returns
        -------
        Figure
        """
        return plot_lasso_path(self._path, ax)


def _describe(lasso: FittedLasso) -> str:
    return (
        f"{lasso.estimator.schema.response} at q={lasso.q:g}, "
        f"{np.count_nonzero(lasso.params)} of {len(lasso.params)} coefficients non-zero"
    )
