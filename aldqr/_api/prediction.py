"""Predicted quantiles with their standard errors, and the check of ``predict``'s options."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import check_choice, listing
from aldqr._core.capabilities import Feature
from aldqr._core.estimator import Estimator
from aldqr._inference.hypotheses import critical_value
from aldqr._input.labels import Table, Vector, label
from aldqr._input.numbers import is_dask


def check_options(estimator: Estimator, exog: Any, which: str, absorb: Any, **extras: Any) -> None:
    """Refuse the options of ``predict`` that have no part in this model, or for these cases."""
    if is_dask(exog):
        estimator.require(Feature.DASK_PREDICTION)
    given = [name for name, values in extras.items() if values is not None]
    unknown = [name for name in given if name not in estimator.schema.extras]
    if estimator.capabilities.latent:
        check_choice(which, "which", ("observed", "latent"))
    elif which != "observed":
        unknown.append("which")
    if unknown:
        raise ValueError(f"{unknown[0]} does not apply to {estimator.name}. Leave it out.")
    if absorb is None:
        return
    if not estimator.schema.absorbed:
        raise ValueError(
            "absorb gives the levels of new cases, for a model that has them. Leave it out."
        )
    if exog is None:
        raise ValueError("absorb gives the levels of new cases. Pass exog too, or leave it out.")
    if is_dask(exog):
        names = listing(repr(levels.name) for levels in estimator.schema.absorbed)
        raise ValueError(f"absorb is not for Dask data. Give exog the columns {names} instead.")


def interval(estimate: Array, se: Array, alpha: float, df: float | None) -> Array:
    """Return the lower and upper confidence limits as two columns."""
    return estimate[:, None] + np.outer(critical_value(alpha, df) * se, [-1, 1])


class PredictionResults:
    """Predicted quantiles, from `ALDQuantRegResults.get_prediction`.

    The intervals are for the quantile, not for a new observation.

    Attributes
    ----------
    predicted, se : Series or ndarray
        The predictions and their standard errors.
    predicted_mean, se_mean : Series or ndarray
        The same, under the names that statsmodels' regressions use.
    """

    predicted: Vector
    predicted_mean: Vector
    se: Vector
    se_mean: Vector

    def __init__(
        self, predicted: Array, se: Array, index: pd.Index | None, df: float | None
    ) -> None:
        self.predicted = self.predicted_mean = label(predicted, index)
        self.se = self.se_mean = label(se, index)
        self._index, self._df = index, df

    def conf_int(self, alpha: float = 0.05) -> Table:
        """Return the lower and upper confidence limits.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame or ndarray of shape (m, 2)
        """
        limits = interval(np.asarray(self.predicted), np.asarray(self.se), alpha, self._df)
        return label(limits, self._index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
        """
        values = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        return pd.DataFrame(values, self._index, ["predicted", "se", "ci_lower", "ci_upper"])
