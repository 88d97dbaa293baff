"""Hand rows to a user's function in the form in which the user gave them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import listing

from ..arrays import as_frame
from ..numbers import as_floats


class _Named:
    """Columns by name, for a function that needs no more of a frame, which is far slower."""

    __slots__ = ("_columns", "_x")

    def __init__(self, x: Array, columns: tuple[Any, ...]) -> None:
        self._x, self._columns = x, columns

    def __getitem__(self, name: Any) -> Array:
        return self._x[:, self._columns.index(name)]

    def __getattr__(self, name: str) -> Array:
        if name not in self._columns or hasattr(pd.DataFrame, name):
            raise AttributeError(name)
        return self[name]


@dataclass(frozen=True)
class Layout:
    """How a function is called. The model itself always has a row for each case."""

    # Or "vector", "columns" (curve_fit's m by n), "named", "series" or "frame".
    kind: str = "rows"
    columns: tuple[Any, ...] = ()  # their names, for the last three
    keywords: tuple[str, ...] = ()  # the coefficients, if it cannot take them by position
    copied: bool = False  # whether it writes to its argument

    def arranged(self, X: Array) -> Any:
        x = X[:, 0] if self.kind in ("vector", "series") else X.view()
        if self.copied:
            x = x.copy(order="K")
        else:
            x.setflags(write=False)
        match self.kind:
            case "vector" | "rows":
                return x
            case "columns":
                return x.T
            case "named":
                return _Named(x, self.columns)
            case "series":
                return pd.Series(x, name=self.columns[0], copy=False)
        return pd.DataFrame(x, columns=list(self.columns), copy=False)

    def feeding(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return `function` as one that takes the model's rows."""
        if self.keywords:
            names = self.keywords
            return lambda X, *b: function(self.arranged(X), **dict(zip(names, b, strict=True)))
        return lambda X, *b: function(self.arranged(X), *b)

    def describe(self, X: Array) -> str:
        if self.kind in ("named", "frame"):
            return f"a table of floats with the columns {listing(map(repr, self.columns))}"
        first = {"rows": ", whose first variable is x[:, 0]", "columns": ", whose first is x[0]"}
        return f"an array of shape {self.arranged(X).shape}{first.get(self.kind, '')}"

    def new_rows(self, exog: Any, width: int) -> Any:
        """Turn new cases that are laid out like the fit's into rows."""
        if self.kind != "columns" or isinstance(exog, pd.DataFrame | pd.Series | Mapping):
            return exog
        if not isinstance(exog, tuple | list):
            exog = np.atleast_1d(as_floats(exog, "exog"))
        if width == 1 and np.ndim(exog) == 1:
            return exog
        if len(exog) != width:
            raise ValueError(
                f"exog must hold {width} vectors, one for each variable as in the fit, but holds "
                f"{len(exog):,}. If it has a row for each case, transpose it."
            )
        return _side_by_side(exog)


def as_rows(exog: Any, count: int) -> tuple[Any, tuple[str, ...]]:
    """Return `count` cases with a row each, and the layouts to try for them, the fastest first."""
    if exog is None:
        raise ValueError("exog is required: it is what func takes as its first argument.")
    if isinstance(exog, pd.Series):
        return exog, ("vector", "series")
    if isinstance(exog, Mapping) or hasattr(exog, "columns"):
        return as_frame(exog, ()), ("rows", "named", "frame")
    listed = isinstance(exog, tuple | list) and len(exog) and np.ndim(exog[0]) == 1
    if listed and (len(exog) != count or isinstance(exog, tuple)) and len(exog[0]) == count:
        return _side_by_side(exog), ("columns",)
    X = as_floats(exog, "exog")
    if X.ndim == 2 and len(X) != count == X.shape[1]:
        return X.T, ("columns",)
    return X, ("vector" if X.ndim == 1 else "rows",)


def _side_by_side(vectors: Any) -> Any:
    """Join vectors, or numbers that hold for all cases, and keep the index of any Series."""
    parts = [np.atleast_1d(as_floats(each, "exog")) for each in vectors]
    if any(part.ndim > 1 for part in parts) or len({len(part) for part in parts} - {1}) > 1:
        shapes = listing(part.shape for part in parts)
        raise ValueError(f"exog must hold vectors of one length, but their shapes are {shapes}.")
    X = np.array(np.broadcast_arrays(*parts)).T
    indexes = [each.index for each in vectors if isinstance(each, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ValueError("The Series in exog have different indexes. Align them.")
    return pd.DataFrame(X, indexes[0]) if indexes else X
