"""Match the levels of new cases with those that a fit has effects for."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import listing

from .arrays import as_frame
from .per_case import several
from .rows import Rows


def named_columns(exog: Any) -> dict[Hashable, Any]:
    """Return the columns of new cases, and the named levels of their index."""
    unnamed = isinstance(exog, np.ndarray) and exog.dtype.names is None
    frame = pd.DataFrame() if unnamed else as_frame(exog, ())
    named = [name for name in frame.index.names if name is not None]
    return {name: frame.index.get_level_values(name) for name in named} | dict(frame.items())


def matched(given: Any, names: list[Hashable], exog: Any) -> list[Any]:
    """Return each factor's new levels, matched by name and by index where those agree."""
    parts = several(given)
    if len(names) == 1 and all(isinstance(values, str) for _, values in parts):
        return [[values for _, values in parts]]  # a few levels, which look like column names
    if len(parts) == len(names) and set(dict(parts)) == set(names):
        parts.sort(key=lambda part: names.index(part[0]))
    return [by_index(values, exog) for _, values in parts]


def by_index(values: Any, exog: Any) -> Any:
    """Match a Series with the rows of a frame. Under other labels, the order counts."""
    if isinstance(exog, pd.DataFrame) and isinstance(values, pd.Series):
        with suppress(ValueError):
            return Rows(len(exog), exog.index).align(values, "values")
    return values


def level_codes(levels: pd.Index, values: pd.Series) -> tuple[Array, str | None]:
    """Return each value's place among `levels` or -1, and a list of the unseen ones, if any."""
    codes = levels.astype(object).get_indexer(values)
    unseen = values[(codes < 0) & values.notna()].unique()
    return codes, f"{levels.name} = {listing(map(repr, unseen), 4)}" if len(unseen) else None
