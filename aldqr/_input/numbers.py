"""Columns of any type to floats."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from aldqr._base.linalg import Array

NUMBER_KINDS = {"floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"}


def is_dask(data: Any) -> bool:
    return not isinstance(data, pd.DataFrame) and hasattr(data, "__dask_graph__")


def computed(values: Any) -> Any:
    """Bring Dask data into memory with their labels, which ``np.asarray`` would drop."""
    return values.compute() if is_dask(values) else values


def as_floats(values: Any, name: str) -> Array:
    """Convert numbers of any type to float64, with NaN for missing values."""
    if isinstance(values, pd.DataFrame):
        if all(isinstance(kind, np.dtype) and kind.kind in "fiub" for kind in values.dtypes):
            return values.to_numpy(dtype=float)
        converted = np.empty(values.shape, order="F")
        for j, (label, column) in enumerate(values.items()):
            converted[:, j] = as_floats(column, f"{name} column {label!r}")
        return converted
    if np.ma.isMaskedArray(values):
        values = np.where(np.ma.getmaskarray(values), np.nan, as_floats(values.data, name))
    if not isinstance(values, pd.Series | pd.api.extensions.ExtensionArray):
        if hasattr(values, "toarray"):
            raise ValueError(f"{name} is a sparse matrix. Pass {name}.toarray().")
        values = np.asarray(values)
        if values.dtype.kind in "fiub":
            return values.astype(float, copy=False)
        if values.ndim != 1:
            return as_floats(values.ravel(), name).reshape(values.shape)
    column = values if isinstance(values, pd.Series) else pd.Series(values)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return np.asarray(column.values, dtype=float)
    if column.dtype.kind in "fiub" or types.infer_dtype(column, skipna=True) in NUMBER_KINDS:
        if column.dtype == object:
            return column.where(column.notna(), np.nan).to_numpy(dtype=float)
        return column.to_numpy(dtype=float, na_value=np.nan)
    raise not_numeric(column, name)


def not_numeric(column: pd.Series, name: str) -> ValueError:
    """Explain what a column holds instead of numbers, and how to convert it."""
    present = column.dropna()
    example = f" such as {str(present.iloc[0])!r}" if len(present) else ""
    if column.dtype.kind in "mM":
        return ValueError(
            f"{name} holds dates or durations{example}. Convert it to a number, "
            "for example days since the first date."
        )
    return ValueError(
        f"{name} must be numeric, but holds {column.dtype} values{example}. Convert numbers "
        "with pandas.to_numeric (after replacing decimal commas); a category can only be a "
        "predictor in a formula."
    )
