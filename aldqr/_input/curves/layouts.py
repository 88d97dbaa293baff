"""Hand rows to a user's function in the form in which the user gave them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from aldqr._base.linalg import Array


@dataclass(frozen=True)
class Layout:
    """The form of a function's `x`. The model itself always has a row for each case."""

    kind: str = "rows"  # or "vector", "columns" (curve_fit's m by n), "series", "frame"
    columns: tuple[Any, ...] = ()  # of a series or a frame
    copied: bool = False  # whether the function writes to its argument

    def arranged(self, X: Array) -> Any:
        if self.copied:
            x = X.copy(order="K")
        else:
            x = X.view()
            x.setflags(write=False)
        match self.kind:
            case "vector":
                return x[:, 0]
            case "columns":
                return x.T
            case "series":
                return pd.Series(x[:, 0], name=self.columns[0], copy=False)
            case "frame":
                return pd.DataFrame(x, columns=list(self.columns), copy=False)
        return x

    def feeding(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return `function` as one that takes the model's rows."""
        return lambda X, *params: function(self.arranged(X), *params)
