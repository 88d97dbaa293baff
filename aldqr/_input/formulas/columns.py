"""The types in which a formula sees columns: the same for new cases as for the fit."""

from __future__ import annotations

import ast
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from aldqr._base.linalg import Array
from aldqr._base.options import listing

from ..numbers import NUMBER_KINDS, not_numeric
from .terms import Factor

_BY_LETTER = {"f": "floating", "i": "integer", "u": "integer", "b": "boolean"}
_OBJECT = np.dtype(object)


def kind_of(column: Any) -> Any:
    """Return a dtype whose details matter to expressions, or else a word for the values."""
    dtype = column.dtype
    if dtype.kind in _BY_LETTER:
        return _BY_LETTER[dtype.kind]
    if dtype.kind in "mM" or isinstance(
        dtype, pd.CategoricalDtype | pd.PeriodDtype | pd.IntervalDtype
    ):
        return dtype
    if isinstance(dtype, pd.StringDtype):
        return "string"
    column = column.values if isinstance(column, pd.Series | pd.Index) else column
    kind = types.infer_dtype(column, skipna=True)
    if kind.startswith(("mixed", "unknown")):  # a gap of another type, such as NaT in numbers
        kind = types.infer_dtype(column[~is_absent(column)].astype(object))
    return "floating" if kind in NUMBER_KINDS - {"integer", "boolean", "empty"} else kind


def array_of(column: pd.Series) -> Any:
    """Return a column's values without a copy: NumPy's array, or pandas' own for its types."""
    dtype = column.dtype
    return column.values if isinstance(dtype, np.dtype) and dtype.kind not in "mM" else column.array


def series_of(values: Any, index: pd.Index | None = None, name: str | None = None) -> pd.Series:
    """Label an array as it is: pandas 3 would first convert text, which is slow."""
    untyped = values.dtype.type is np.object_
    return pd.Series(values, index, _OBJECT if untyped else None, name, copy=False)


def frame_of(columns: Mapping[str, Any], index: pd.Index) -> pd.DataFrame:
    """Join arrays as they are."""
    series = {name: series_of(values) for name, values in columns.items()}
    return pd.DataFrame(series, pd.RangeIndex(len(index)), copy=False).set_axis(index)


def is_absent(values: Any) -> Array:
    """Mark the missing values of an array."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiub":
        return values != values
    return np.asarray(pd.isna(values))


def as_seen_by(factor: Factor, name: str, values: Any) -> Any:
    """Return a column's `values` in the NumPy types that the code of `factor` can work with."""
    kind = kind_of(values)
    if not isinstance(kind, str):
        return values
    if kind in ("date", "datetime") and factor.accesses(name, "dt"):
        return array_of(pd.to_datetime(series_of(values)))
    if kind == "string" and factor.bare:
        return values
    values = plain(values, kind)
    if values.dtype.kind == "i" and factor.has(ast.Pow, ast.Mult) and not factor.categorised:
        return values.astype(float)  # integer powers overflow without a word
    return values


def plain(values: Any, kind: str) -> Array:
    """Convert an array to int64, bool, float64 or object, with NaN for any missing value."""
    if isinstance(values, np.ndarray) and values.dtype in (np.float64, np.int64, np.bool_):
        return values
    absent = is_absent(values)
    if kind in ("integer", "boolean") and not absent.any():
        return _converted(values, np.int64 if kind == "integer" else bool)
    if kind in ("integer", "floating", "empty"):
        floats = np.full(len(values), np.nan)
        floats[~absent] = _converted(values[~absent], float)
        return floats
    return np.where(absent, np.nan, _converted(values, object))


def _converted(values: Any, dtype: Any) -> Array:
    return np.asarray(values, dtype) if isinstance(values, np.ndarray) else values.to_numpy(dtype)


def conform(column: pd.Series, kind: Any, name: str, factors: list[Factor]) -> pd.Series:
    """Give a column of new cases the `kind` that the fit saw."""
    if isinstance(kind, pd.CategoricalDtype):
        return _recode(column, kind, name, any(f.accesses(name, "cat") for f in factors))
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if (
        isinstance(kind, str)
        and kind == "string"
        and column.dtype == object
        and all(f.bare for f in factors if name in f.names)
    ):
        with suppress(TypeError):  # one pass finds the gaps and the levels, if all is text
            codes, levels = pd.factorize(column)
            if kind_of(levels) == "string":
                return pd.Series(pd.Categorical.from_codes(codes, levels), column.index)
    given = kind_of(column)
    if given == kind or isinstance(kind, pd.IntervalDtype):
        return column
    if not isinstance(kind, str) or kind in ("date", "datetime"):
        return _as_times(column, kind, name)
    if column.isna().all():
        return column
    numbers = ("integer", "floating", "boolean")
    if kind in numbers and given not in numbers:
        raise not_numeric(column, f"exog column {name!r}")
    if kind == "string" and given in numbers:
        raise ValueError(
            f"exog column {name!r} holds numbers, but the fit saw text. Pass its values as text."
        )
    if kind not in numbers:
        return column
    values = pd.Series(plain(array_of(column), given).astype(float), column.index)
    present = values.dropna()
    if kind == "boolean" and present.isin([0, 1]).all():
        return values.astype("boolean")
    if kind == "integer" and ((present == present.round()) & (present.abs() < 2**53)).all():
        return values.astype("Int64")
    return values


def _recode(column: pd.Series, dtype: pd.CategoricalDtype, name: str, coded: bool) -> pd.Series:
    """Express `column` in the fit's categories. New labels go last, where order is no matter."""
    categories = dtype.categories
    if categories.dtype.kind in "mM" or isinstance(categories.dtype, pd.PeriodDtype):
        column = _as_times(column.astype(object), categories.dtype, name)
    codes, labels = pd.factorize(column)
    place = {label: code for code, label in enumerate(categories)}
    unseen = [label for label in labels if label not in place]
    if unseen and (dtype.ordered or coded):
        raise ValueError(unseen_levels(repr(name), unseen, categories))
    if unseen:
        place |= {label: len(categories) + i for i, label in enumerate(unseen)}
        dtype = pd.CategoricalDtype(pd.Index(list(place), dtype=object, tupleize_cols=False))
    codes = np.array([*(place[label] for label in labels), -1])[codes]
    return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype), column.index)


def unseen_levels(what: str, unseen: Any, known: Any) -> str:
    return (
        f"{what} has the values {listing(map(repr, unseen), 4)}, which are not among its levels "
        f"in the fit: {listing(map(repr, known))}. Correct these values or drop their rows."
    )


def _as_times(column: pd.Series, kind: Any, name: str) -> pd.Series:
    """Read dates, periods or durations, with the fit's time zone and resolution."""
    problem = f"exog column {name!r} must hold {kind} values, as in the fit."
    if kind_of(column) in ("integer", "floating") and column.notna().any():
        if not isinstance(kind, pd.PeriodDtype):
            raise ValueError(f"{problem} It holds numbers; convert them with pandas.to_datetime.")
        column = column.astype("Int64").astype("string")  # years
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)  # pandas would guess at day and month
            if isinstance(kind, pd.PeriodDtype):
                return column.astype(object).where(column.notna(), None).astype(kind)
            if not isinstance(kind, str) and kind.kind == "m":
                return pd.to_timedelta(column).astype(kind)
            text = kind_of(column) == "string"
            times = pd.to_datetime(column, format="ISO8601" if text else None)
            if isinstance(kind, str):
                return times.dt.date if kind == "date" else times
            if getattr(kind, "tz", None) is not None and times.dt.tz is None:
                times = times.dt.tz_localize(kind.tz)
            return times.astype(kind)
    except (ValueError, TypeError, UserWarning) as error:
        raise ValueError(
            f"{problem} Convert it with pandas.to_datetime or astype, or write dates as YYYY-MM-DD."
        ) from error
