"""What a factor evaluates to, in one form for both formula engines."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array

from ..numbers import as_floats
from .columns import array_of, kind_of, plain, series_of


@dataclass(frozen=True)
class Value:
    """A factor's value in each row: a Series of labels, or a vector or matrix of floats."""

    data: Any
    source: Any = None  # what the engine needs to know again: contrasts, names of columns

    @property
    def categorical(self) -> bool:
        return isinstance(self.data, pd.Series)

    @cached_property
    def coded(self) -> tuple[Array, list[Any]]:
        """Each row's place among the labels that occur, or -1; and those labels."""
        values = array_of(self.data)
        if isinstance(values, pd.Categorical) and values.codes.min(initial=0) >= 0:
            codes, used = pd.factorize(values.codes)
            return codes, values.categories.take(used).tolist()
        codes, labels = pd.factorize(self.data)
        return codes, list(labels)

    @cached_property
    def missing(self) -> Array:
        if self.categorical:
            return self.coded[0] < 0
        absent = np.isnan(self.data)
        return absent if absent.ndim == 1 else absent.any(axis=1)

    @property
    def width(self) -> int:
        """About how many columns it makes."""
        if self.categorical:
            return len(self.coded[1])
        return 1 if self.data.ndim == 1 else self.data.shape[1]

    def take(self, rows: Array) -> Value:
        taken = replace(self, data=self.data.iloc[rows] if self.categorical else self.data[rows])
        if "coded" in self.__dict__:  # recoding numbers is far cheaper than hashing labels again
            codes, used = pd.factorize(self.coded[0][rows])
            if used.min(initial=0) >= 0:
                taken.__dict__["coded"] = codes, [self.coded[1][j] for j in used.tolist()]
        return taken


def as_value(data: Any, source: Any, categorical: bool, booleans_are_levels: bool) -> Value:
    """Read what an expression returned. Anything but numbers counts as labels."""
    if isinstance(data, pd.DataFrame) and data.shape[1] == 1:
        data = data.iloc[:, 0]
    if not isinstance(data, pd.Series | pd.DataFrame | pd.Categorical | pd.Index):
        data = pd.Series(data) if isinstance(data, list) and np.ndim(data) == 1 else np.array(data)
    if data.ndim == 0:
        raise ValueError("It gives one value rather than one for each row")
    if data.ndim > 2:
        raise ValueError(f"It gives {data.ndim} dimensions rather than rows and columns")
    if data.ndim > 1:
        return Value(as_floats(data, "Its value"), source)
    if categorical and isinstance(data, np.ndarray) and data.dtype.kind in "iuf":
        # The engines name levels after the scalars that iterating gives.
        return Value(pd.Series(list(data), dtype=object), source)
    column = data if isinstance(data, pd.Series) else pd.Series(data)
    kind = kind_of(column)
    if kind in ("integer", "floating", "empty") or (kind == "boolean" and not booleans_are_levels):
        if categorical:
            return Value(series_of(plain(array_of(column), kind), column.index), source)
        return Value(as_floats(column, "It"), source)
    return Value(column, source)


def stack(values: Sequence[Value]) -> Value:
    """Join the values of one factor in several sets of rows."""
    parts = [value.data for value in values]
    return replace(values[0], data=(pd.concat if values[0].categorical else np.concatenate)(parts))


def skipping_gaps(learner: Callable[..., Any]) -> Callable[..., Any]:
    """Keep NaN and inf from a transform such as `center`, where one would spoil every row."""

    def guarded(*args: Any, **kwargs: Any) -> Any:
        count = len(args[0]) if args and np.ndim(args[0]) and not isinstance(args[0], dict) else 0
        per_row = [i for i, arg in enumerate(args) if count and np.shape(arg)[:1] == (count,)]
        total = sum(as_floats(args[i], "Its argument").reshape(count, -1).sum(1) for i in per_row)
        finite = np.isfinite(total)
        if finite.all():
            return learner(*args, **kwargs)
        if not finite.any():
            raise ValueError("Its argument is missing or infinite in every row")
        cut = [np.asarray(a, float)[finite] if i in per_row else a for i, a in enumerate(args)]
        return _spread(learner(*cut, **kwargs), finite, total, getattr(args[0], "index", None))

    return guarded


def _spread(result: Any, finite: Array, filler: Any, index: Any) -> Any:
    """Put a result for the `finite` rows back among all rows."""
    if result is None:
        return None
    if hasattr(result, "__formulaic_metadata__"):
        inner = _spread(result.__wrapped__, finite, filler, index)
        return type(result)(inner, metadata=result.__formulaic_metadata__)
    if isinstance(result, dict):
        return {key: _spread(part, finite, filler, index) for key, part in result.items()}
    full = np.empty((len(finite), *np.shape(result)[1:]))
    full.T[...], full[finite] = filler, result
    return pd.Series(full, index) if full.ndim == 1 and isinstance(index, pd.Index) else full
