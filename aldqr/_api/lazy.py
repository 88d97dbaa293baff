"""Predictions that stay in Dask's partitions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd

from aldqr._core.capabilities import Feature
from aldqr._core.estimator import Estimator
from aldqr._inference.fit import Fit
from aldqr._input.labels import label


class _Task:
    """A function that Dask knows by a name of its own, as it cannot hash a formula's state."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function, self._token = function, uuid4().hex

    def __call__(self, partition: Any) -> Any:
        return self._function(partition)

    def __dask_tokenize__(self) -> str:
        return self._token


def predict_lazily(
    estimator: Estimator, fits: list[Fit], exog: Any, transform: bool, columns: pd.Index | None
) -> Any:
    """Predict for each partition of `exog` when it is computed; `columns` names a process's."""
    estimator.require(Feature.DASK_PREDICTION)
    formula = estimator.schema.formula
    if formula is not None and transform and formula.reads_other_rows:
        raise ValueError(
            "The formula may read other rows, which cannot be done by partition. Predict for a "
            "pandas frame."
        )
    slim = [replace(fit, vertex=None, scratch=None) for fit in fits]
    predict = _Task(partial(_predict, estimator.without_data(), slim, transform, columns))
    if hasattr(exog, "map_partitions"):
        shape = (0,) if columns is None else (0, len(columns))
        return exog.map_partitions(predict, meta=label(np.empty(shape), exog.index._meta, columns))  # noqa: SLF001
    exog = exog.rechunk({1: -1})
    if columns is None:
        return exog.map_blocks(predict, drop_axis=1, dtype=float, meta=np.empty(0))
    return exog.map_blocks(predict, chunks=(exog.chunks[0], len(columns)), meta=np.empty((0, 0)))


def _predict(
    estimator: Estimator, fits: list[Fit], transform: bool, columns: pd.Index | None, exog: Any
) -> Any:
    new = estimator.new_cases(exog, transform)
    predicted = estimator.predict(fits, new)
    return label(predicted[:, 0] if columns is None else predicted, new.index, columns)
