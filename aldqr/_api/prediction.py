"""Predicted quantiles with their standard errors, and the check of ``predict``'s options."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array, squared_row_norms
from aldqr._base.options import check_choice, check_fraction, listing
from aldqr._base.progress import progress
from aldqr._base.warnings import DataWarning, warn
from aldqr._core.capabilities import Feature
from aldqr._core.estimator import Estimator, NewCases
from aldqr._core.fitted import Fitted, FittedProcess
from aldqr._inference.fit import Fit
from aldqr._inference.hypotheses import Reference, critical_value, involves
from aldqr._input.labels import Table, Vector, label
from aldqr._input.numbers import is_dask


def check_options(
    estimator: Estimator,
    exog: Any,
    which: str,
    absorb: Any,
    groups: Any,
    exog_re: Any,
    **extras: Any,
) -> None:
    """Refuse the options of ``predict`` that have no part in this model, or for these cases."""
    if is_dask(exog):
        estimator.require(Feature.DASK_PREDICTION)
    given = [name for name, values in extras.items() if values is not None]
    unknown = [name for name in given if name not in estimator.schema.extras]
    random = estimator.capabilities.random_effects
    grouped = [name for name, it in (("groups", groups), ("exog_re", exog_re)) if it is not None]
    unknown += [] if random else grouped
    if estimator.capabilities.latent:
        check_choice(which, "which", ("observed", "latent"))
    elif which != "observed":
        unknown.append("which")
    if unknown:
        raise ValueError(f"{unknown[0]} does not apply to {estimator.name}. Leave it out.")
    if grouped == ["exog_re"]:
        raise ValueError("exog_re multiplies the effects of known groups. Pass groups too.")
    if grouped and is_dask(exog):
        raise ValueError("groups is not for Dask data. Call compute() on exog first.")
    if absorb is None:
        return
    if random:
        raise ValueError(f"absorb does not apply to {estimator.name}. Pass the levels as groups.")
    if not estimator.schema.groupings:
        raise ValueError(
            "absorb gives the levels of new cases, for a model that has them. Leave it out."
        )
    if exog is None:
        raise ValueError("absorb gives the levels of new cases. Pass exog too, or leave it out.")
    if is_dask(exog):
        names = listing(repr(levels.name) for levels in estimator.schema.groupings)
        raise ValueError(f"absorb is not for Dask data. Give exog the columns {names} instead.")


def interval(estimate: Array, se: Array, alpha: float, df: Array | float | None) -> Array:
    """Return the lower and upper confidence limits as two columns."""
    return estimate[:, None] + np.outer(critical_value(alpha, df) * se, [-1, 1])


def warn_of_gaps(
    estimator: Estimator, fits: Sequence[Fit], new: NewCases, predicted: Array
) -> Array:
    """Return `predicted`, a column for each fit, after one warning of any that are no numbers."""
    why = estimator.why_unpredicted(fits, new, predicted)
    if why is not None:
        warn(why, DataWarning)
    return predicted


def cases_to_predict(estimator: Estimator, exog: Any, transform: bool) -> NewCases:
    estimator.require(Feature.PREDICTION_ERRORS)
    return estimator.new_cases(exog, transform, latent=True)


def predictions(
    each: Sequence[Fitted], references: Sequence[Reference], new: NewCases, index: pd.Index | None
) -> PredictionResults:
    """Predict with errors; the fits in `each` take turns within each case."""
    found = _with_errors(each, references, new, index)
    predicted = np.reshape(np.asarray(found.predicted), (-1, len(each)))
    warn_of_gaps(each[0].estimator, [fitted.fit for fitted in each], new, predicted)
    return found


def _with_errors(
    each: Sequence[Fitted], references: Sequence[Reference], new: NewCases, index: pd.Index | None
) -> PredictionResults:
    predicted, errors = np.empty((2, len(new.X), len(each)))
    uneven = each[0].use_t and not all(reference.is_even for reference in references)
    gradients: list[Array] = []
    with progress(len(each), "Predictions") as report:
        for place, fitted in enumerate(each):
            gradient = fitted.estimator.gradient(fitted.fit.params, new)
            errors[:, place] = np.sqrt(squared_row_norms(gradient, fitted.estimated.root))
            errors[involves(gradient, fitted.of_predictions.null), place] = np.nan
            predicted[:, place] = fitted.predict(new)
            if uneven:
                gradients.append(gradient)
            report(1)
    df: Callable[[], Array] | float | None = None
    if uneven:
        # A gradient may be the user's own array, and change before an interval is asked for.
        copies = {key: one.copy() for key, one in {id(one): one for one in gradients}.items()}
        df = partial(_df_by_case, references, [copies[id(one)] for one in gradients])
    elif each[0].use_t:
        df = float(references[0].each(np.zeros((1, gradient.shape[1])))[0])
    return PredictionResults(predicted.ravel(), errors.ravel(), index, df)


def band_of(process: FittedProcess, alpha: float) -> tuple[str, Callable[[NewCases], Array]]:
    """Name the band for a plot, and return what gives its limits by case, quantile and end."""
    each, alpha = process.each, check_fraction(alpha, "alpha")
    process.estimator.require(Feature.PLOT_FIT)
    if process.estimator.capabilities.latent:
        raise ValueError(
            "plot_fit draws the observed quantiles, and only the latent ones have intervals. Leave "
            "alpha out, or draw those of get_prediction()."
        )

    def limits(new: NewCases) -> Array:
        found = _with_errors(each, [fitted.reference for fitted in each], new, None)
        return np.reshape(found.conf_int(alpha), (-1, len(each), 2))

    return f"{100 * (1 - alpha):g}% band", limits


def _df_by_case(references: Sequence[Reference], gradients: Sequence[Array]) -> Array:
    found: dict[tuple[int, int], Array] = {}  # quantiles mostly share both
    columns = []
    with progress(len(references), "Degrees of freedom") as report:
        for reference, gradient in zip(references, gradients, strict=True):
            key = id(reference.freedom), id(gradient)
            if key not in found:
                found[key] = reference.each(gradient)
            columns.append(found[key])
            report(1)
    return np.ravel(columns, "F")


class PredictionResults:
    """Predicted quantiles, from `ALDQuantRegResults.get_prediction`.

    The intervals are for the quantile, not for a new observation. Under Student's t with
    clusters, each prediction has its own degrees of freedom.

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
        self,
        predicted: Array,
        se: Array,
        index: pd.Index | None,
        df: Callable[[], Array] | float | None,
    ) -> None:
        self.predicted = self.predicted_mean = label(predicted, index)
        self.se = self.se_mean = label(se, index)
        self._index = index
        self._df: Callable[[], Array] | Array | float | None = df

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
        if callable(self._df):
            self._df = self._df()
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
