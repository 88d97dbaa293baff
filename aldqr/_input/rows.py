"""Which of the user's rows a model kept, so that per-case options can follow them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import listing, suggestion

from .numbers import computed


@dataclass(frozen=True)
class Rows:
    """The rows that are left after `subset`, missing values and zero weights."""

    count: int
    labels: pd.Index | None = None  # of all rows supplied
    frame: pd.DataFrame | None = None  # all rows supplied to a formula
    # For each selection so far: how many rows it started from, and where the kept ones stood.
    stages: tuple[tuple[int, Array], ...] = ()
    chosen: Array | None = None  # the rows that `subset` chose, which is the first selection

    @property
    def positions(self) -> Array | slice:
        """Where the kept rows stood among those supplied."""
        return self.stages[0][1] if self.stages else slice(None)

    @property
    def supplied(self) -> int:
        """The number of rows before any were dropped."""
        return self.stages[0][0] if self.stages else self.count

    @property
    def among_chosen(self) -> Array:
        """Where the kept rows stand among those that `subset` chose."""
        later = self.stages[self.chosen is not None :]
        return later[0][1] if later else np.arange(self.count)

    @property
    def names(self) -> pd.Index:
        """The labels of the kept rows or, without any, their numbers among those supplied."""
        if self.labels is not None:
            return self.labels[self.positions]
        return pd.Index(self.stages[0][1]) if self.stages else pd.RangeIndex(self.count)

    def columns(self, names: Sequence[str], purpose: str) -> pd.DataFrame:
        """Return some columns of the kept rows."""
        absent = [name for name in names if self.frame is None or name not in self.frame]
        if absent or self.frame is None:
            raise ValueError(f"{purpose} needs {listing(absent)} as columns of the model's data.")
        return self.frame[list(names)].iloc[self.positions]

    def keep(self, positions: Array) -> Rows:
        stages = [(size, earlier[positions]) for size, earlier in self.stages]
        return replace(self, count=len(positions), stages=(*stages, (self.count, positions)))

    def describe(self, mask: Array) -> str:
        """Name the first few kept rows that `mask` marks."""
        marked = self.names[mask]
        more = f" and {len(marked) - 5:,} more" if len(marked) > 5 else ""
        return f"{'rows' if len(marked) > 1 else 'row'} {listing(marked[:5])}{more}"

    def align(self, values: Any, name: str) -> Any:
        """Return one value per kept row from a column name, a Series or an array."""
        values = computed(values)
        if isinstance(values, str):
            values = self._named(values, name)
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        if isinstance(values, pd.Series) and self.labels is not None:
            return self._by_label(values, self.labels, name)
        values = values.array if isinstance(values, pd.Series) else np.asarray(values)
        if values.ndim != 1:
            raise ValueError(f"{name} must have one value per row, not shape {values.shape}.")
        for size, positions in self.stages:
            if len(values) == size:
                return values[positions]
        if len(values) != self.count:
            raise ValueError(f"{name} has {len(values):,} values for {self.supplied:,} rows.")
        return values

    def _named(self, column: str, name: str) -> Any:
        """Return a column of all rows supplied, or else a level of their index."""
        if self.frame is not None and column in self.frame.columns:
            return self.frame[column]
        if self.labels is not None and column in self.labels.names:
            return self.labels.get_level_values(column).to_series(index=self.labels)
        if self.frame is None:
            raise ValueError(
                f"{name}={column!r} is a column name, which needs a model built from a "
                "formula. Pass the values themselves."
            )
        known = [*self.frame.columns, *filter(None, self.frame.index.names)]
        raise ValueError(
            f"{name}={column!r} is not a column of the data."
            + (_spelled_out(column, name, known) or suggestion(column, known))
        )

    def spread(self, values: Any, name: str) -> pd.Series:
        """Like `align`, but for all rows supplied; those that `values` do not reach are missing."""
        with suppress(ValueError):
            return pd.Series(Rows(self.supplied, self.labels, self.frame).align(values, name))
        kept = pd.Series(self.align(values, name), np.arange(self.supplied)[self.positions])
        labelled = isinstance(values, pd.Series) and self.labels is not None
        if labelled and values.index.is_unique and pd.Index(self.labels).is_unique:
            return pd.Series(values.reindex(self.labels).array)
        return kept[~kept.index.duplicated()].reindex(range(self.supplied))

    def _by_label(self, values: pd.Series, labels: pd.Index, name: str) -> Any:
        if values.index.equals(labels):
            return values.array[self.positions]
        index = labels[self.positions]
        if values.index.equals(index):
            return values.array
        advice = f"Give it the data's index, or pass {name}.to_numpy() to match by position."
        if not (values.index.is_unique and labels.is_unique):
            raise ValueError(f"{name} cannot be matched by its index: labels repeat. {advice}")
        found = values.index.get_indexer(index)
        if (found < 0).any():
            raise ValueError(f"{name} has no value for {self.describe(found < 0)}. {advice}")
        return values.array[found]


def _spelled_out(text: str, name: str, known: list[Any]) -> str:
    """Say how to write the factors that other packages take as ``a^b`` or ``a + b``."""
    parts = re.split(r"\s*[\^:#*+, ]+\s*", text.strip())
    if len(parts) < 2 or not all(part in known for part in parts):
        return ""
    cells = f"for one level to each combination, {name}=data.groupby({parts}).ngroup()"
    return f" For separate factors write {name}={parts}; {cells}."
