"""Predictions that stay in Dask's partitions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd

from aldqr._base.options import listing
from aldqr._core.capabilities import Feature
from aldqr._core.estimator import Estimator
from aldqr._core.schema import Schema
from aldqr._inference.fit import Fit
from aldqr._input.formulas.columns import frame_of
from aldqr._input.formulas.factors import open_engine
from aldqr._input.formulas.formula import Formula
from aldqr._input.formulas.locality import read_whole
from aldqr._input.labels import label


class _Task:
    """A function that Dask knows by a name of its own, as it cannot hash a formula's state."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._token = function, uuid4().hex

    def __call__(self, *partitions: Any) -> Any:
        return self._function(*partitions)

    def __dask_tokenize__(self) -> str:
        return self._token


def map_together(function: Callable[..., Any], collections: Sequence[Any], name: Any) -> Any:
    """Return a Series, or a frame if `name` lists columns, that Dask aligns with `collections`."""
    first, listed = collections[0], isinstance(name, list | pd.Index)
    # It has no index, as the optimiser may move a filter on the result before a set_index.
    meta = dict.fromkeys(name, float) if listed else (name, float)
    return first.map_partitions(
        _Task(function), *collections[1:], meta=meta, enforce_metadata=False
    )


def map_columns(
    function: Callable[[pd.DataFrame], Any], frame: Any, columns: Sequence[Any], name: Any
) -> Any:
    """Do the same with some columns of one frame.

    Given a whole frame, Dask's optimiser runs any shuffle behind it twice: for `function`, and
    for the columns that the result is set beside. Their rows then come in different orders.
    Selections of columns share one run, so even all columns are passed as two selections.
    """
    first, *rest = columns
    selections = [frame[first], frame[rest]] if rest else [frame[first]]
    return map_together(partial(_rejoined, function), selections, name)


def _rejoined(
    function: Callable[[pd.DataFrame], Any], first: pd.Series, rest: pd.DataFrame | None = None
) -> Any:
    others = {} if rest is None else {name: column.array for name, column in rest.items()}
    return function(frame_of({first.name: first.array} | others, first.index))


def predict_lazily(
    estimator: Estimator, fits: list[Fit], exog: Any, transform: bool, columns: pd.Index | None
) -> Any:
    """Predict for each partition of `exog` when it is computed; `columns` names a process's."""
    estimator.require(Feature.DASK_PREDICTION)
    schema = estimator.schema
    formula = schema.formula if transform else None
    if formula is not None:
        _check_by_row(formula)
    slim = [replace(fit, vertex=None, scratch=None) for fit in fits]
    predict = partial(_predict, estimator.without_data(), slim, transform, columns)
    if hasattr(exog, "map_partitions"):
        frame = exog if exog.ndim == 2 else _as_column(exog, schema, formula)
        return map_columns(predict, frame, _needed(frame, estimator, formula), columns)
    if exog.ndim == 1 and len(schema.columns) == 1:
        exog = exog[:, None]
    elif exog.shape == (len(schema.columns),):  # one case, as in memory
        exog = exog[None, :]
    if formula is not None or exog.ndim != 2 or exog.shape[1] != len(schema.columns):
        raise ValueError(
            f"exog is a Dask array of shape {exog.shape}. Give it a row for each case and the "
            f"columns {listing(schema.columns)}"
            + (", and pass transform=False; or pass a Dask frame." if formula else ".")
        )
    exog, task = exog.rechunk({1: -1}), _Task(predict)
    if columns is None:
        return exog.map_blocks(task, drop_axis=1, dtype=float, meta=np.empty(0))
    return exog.map_blocks(task, chunks=(exog.chunks[0], len(columns)), meta=np.empty((0, 0)))


def _check_by_row(formula: Formula) -> None:
    for factor in open_engine(formula.engine, formula.text, {}).parse().factors(response=False):
        code = read_whole(factor, formula.variables, formula.namespace)
        if code or factor.code in formula.seen.pooled:
            raise ValueError(
                f"{code or factor.code} in the formula may read other rows, which cannot be done "
                "by partition. Predict for a pandas frame, or make it a column and fit again."
            )


def _as_column(series: Any, schema: Schema, formula: Formula | None) -> Any:
    names = schema.columns if formula is None else formula.variables
    if len(names) != 1:
        raise ValueError(
            f"exog is one Dask Series. Pass a frame with the columns {listing(names)}."
        )
    return series.to_frame(names[0])


def _needed(frame: Any, estimator: Estimator, formula: Formula | None) -> list[Any]:
    """Return the columns to read; all of them if they are not matched by name."""
    schema = estimator.schema
    wanted = schema.columns if formula is None else formula.variables
    if not set(wanted) <= set(frame.columns):
        return list(frame.columns)
    absorbed = () if estimator.capabilities.random_effects else schema.groupings
    wanted = [*wanted, *(levels.name for levels in absorbed)]
    wanted += [] if formula is None else list(formula.namespace)
    return [name for name in frame.columns if name in wanted] or [frame.columns[0]]


def _predict(
    estimator: Estimator, fits: list[Fit], transform: bool, columns: pd.Index | None, exog: Any
) -> Any:
    new = estimator.new_cases(exog, transform)
    predicted = estimator.predict(fits, new)
    return label(predicted[:, 0] if columns is None else predicted, new.index, columns)
