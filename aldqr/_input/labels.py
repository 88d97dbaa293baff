"""The one place where arrays get the user's labels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import listing, suggestion

# Outputs carry labels if the input was pandas, and are arrays or Dask collections otherwise. A
# type checker cannot know which, and would reject every use of a label on the full union.
Vector: TypeAlias = "pd.Series | Any"
Table: TypeAlias = "pd.DataFrame | Any"


@dataclass(frozen=True)
class Labels:
    """Names of cases and coefficients. Outputs stay arrays unless `pandas` is set."""

    index: pd.Index  # row numbers in the input, if that had no labels
    names: list[Any]
    pandas: bool

    def per_case(self, values: Array, name: str | None = None) -> Any:
        """Label a vector by case, or a matrix by case and coefficient."""
        return self.attach(values, self.index, self.names, name)

    def per_coefficient(self, values: Array, columns: Any = None) -> Any:
        return self.attach(values, self.names, columns)

    def attach(
        self, values: Array, index: Any, columns: Any = None, name: str | None = None
    ) -> Any:
        """Return a copy of `values`, so that editing it alters nothing that is cached."""
        return label(values.copy(), index if self.pandas else None, columns, name)

    def locate(self, cases: Any, argument: str) -> Array:
        """Return the positions of one label, several labels or a boolean mask."""
        if isinstance(cases, pd.DataFrame):
            cases = cases.index
        one_label = isinstance(cases, tuple) and isinstance(self.index, pd.MultiIndex)
        if one_label or not pd.api.types.is_list_like(cases):
            cases = [cases]
        if isinstance(cases, pd.Series) and cases.dtype == bool and self.pandas:
            cases = cases if cases.index.equals(self.index) else cases.index[cases]
        wanted = list(cases)
        if wanted and all(isinstance(case, bool | np.bool_) for case in wanted):
            if len(wanted) != len(self.index):
                raise ValueError(
                    f"{argument} is a mask of {len(wanted):,} values for {len(self.index):,} cases."
                )
            return np.flatnonzero(wanted)
        marked, unknown = np.zeros(len(self.index), bool), []
        for case in wanted:
            try:
                marked[self.index.get_loc(case)] = True
            except (KeyError, TypeError):
                unknown.append(case)
        if unknown:
            raise ValueError(
                f"{argument} has labels that are not among the fit's cases: {listing(unknown)}."
            )
        return np.flatnonzero(marked)

    def column(self, name: Any, argument: str) -> int:
        """Return the position of the coefficient called `name`."""
        if name not in self.names:
            raise ValueError(
                f"{argument}={name!r} is not among the columns {listing(self.names)}."
                + suggestion(name, self.names)
            )
        return self.names.index(name)


def label(values: Array, index: Any, columns: Any = None, name: Any = None) -> Any:
    """Return `values` as a Series or DataFrame, or unchanged if there is no `index`."""
    if index is None:
        return values
    if values.ndim == 1:
        return pd.Series(values, index=index, name=name, copy=False)
    return pd.DataFrame(values, index=index, columns=columns, copy=False)


def case_text(case: Any) -> str:
    """Return a case's label as a reader would write it."""
    return ", ".join(map(_text, case if isinstance(case, tuple) else (case,)))


def _text(value: Any) -> str:
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return value.date().isoformat()
    return str(value)
