"""The lasso along a range of penalties."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from aldqr._core.lasso import LassoPath
from aldqr._input.labels import Table, Vector
from aldqr._reports.plots.lasso import plot_lasso_path

from .regularized import RegularizedResults
from .saving import Loadable

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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

    def plot(self, ax: Sequence[Axes] | None = None) -> Figure:
        """Plot the penalised coefficients and the held-out loss against the penalty.

        Parameters
        ----------
        ax : list of two Axes, optional

        Returns
        -------
        Figure
        """
        return plot_lasso_path(self._path, ax)
