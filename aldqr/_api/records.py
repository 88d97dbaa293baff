"""Gather what reports need into their plain records."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.options import listing, suggestion
from aldqr._core.capabilities import Feature
from aldqr._core.estimator import NewCases
from aldqr._core.fitted import FittedProcess
from aldqr._reports.records import Curves

_GRID = 200
_FEW_VALUES = 12  # a number with no more is treated as a level


def curves_record(process: FittedProcess, name: Any, at: Mapping[Any, Any]) -> Curves:
    """Follow the fits along the variable `name`, with the others at typical values or `at`."""
    estimator = process.estimator
    estimator.require(Feature.PLOT_FIT)
    if not all(isinstance(each, float) for each in estimator.schema.extras.values()):
        raise ValueError("plot_fit needs the same limits or exposure for all cases. Use plot().")
    data = estimator.schema.variables(estimator.sample.cases)
    for key in (name, *at):
        if key not in data.columns:
            raise ValueError(
                f"{key!r} is not among the predictors {listing(data.columns)}."
                + suggestion(key, data.columns)
            )
    if not _is_numeric(data[name]):
        raise ValueError(f"name must be a numeric predictor; choose a level of {name!r} with at=.")
    x = data[name].to_numpy(dtype=float, na_value=np.nan)
    held = {key: at[key] if key in at else _typical(data[key]) for key in data if key != name}
    alike = np.isfinite(x)
    for key, value in held.items():
        if not _is_numeric(data[key]) or data[key].nunique() <= _FEW_VALUES:
            alike &= data[key].isin([value]).to_numpy()
    if len(np.unique(x[alike])) < 2:
        alike = np.isfinite(x)
    values = np.unique(x[alike])
    grid = values if len(values) <= _FEW_VALUES else np.linspace(values[0], values[-1], _GRID)
    X = estimator.schema.design_along(estimator.sample.cases, {name: grid} | held)
    extras = {key: np.full(len(X), value) for key, value in estimator.schema.extras.items()}
    return Curves(
        name=name,
        response=estimator.schema.response,
        x=x,
        y=estimator.sample.cases.y,
        alike=alike,
        held={key: value for key, value in held.items() if data[key].nunique() > 1},
        grid=grid,
        qs=np.array(process.qs),
        quantiles=list(process.predict(NewCases(X, extras=extras)).T),
        least_squares=None if process.least_squares is None else X @ process.least_squares,
        weighting=estimator.schema.weighting,
    )


def _is_numeric(column: pd.Series) -> bool:
    return column.infer_objects().dtype.kind in "fiu"


def _typical(column: pd.Series) -> Any:
    """Return a value that occurs, since a formula may treat even numbers as levels."""
    if _is_numeric(column):
        return column.dropna().sort_values().iloc[(column.count() - 1) // 2]
    return column.mode().iloc[0]
