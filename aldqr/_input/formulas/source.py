"""The columns that a formula reads, as arrays: a frame's indexing outlasts a small fit."""

from __future__ import annotations

from collections.abc import Container, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array

from .columns import array_of, frame_of, is_absent
from .terms import Factor


@dataclass(frozen=True)
class Columns:
    """Named arrays, as `array_of` gives them, and the labels of their rows."""

    arrays: dict[str, Any]
    index: pd.Index

    @classmethod
    def of(cls, frame: pd.DataFrame, names: Container[Any] | None = None) -> Columns:
        """Read those columns that are among `names`; by default all."""
        wanted = (name for name in frame.columns if names is None or name in names)
        return cls({name: array_of(frame[name]) for name in wanted}, frame.index)

    def __len__(self) -> int:
        return len(self.index)

    def only(self, names: Iterable[str]) -> Columns:
        return Columns({name: self.arrays[name] for name in names}, self.index)

    def take(self, rows: Array) -> Columns:
        return Columns(
            {n: each.take(rows) for n, each in self.arrays.items()}, self.index.take(rows)
        )

    def to_frame(self) -> pd.DataFrame:
        return frame_of(self.arrays, self.index)


class Source:
    """The columns that a formula reads, with the rows that `subset` chose."""

    def __init__(self, data: Columns | pd.DataFrame, chosen: Array | None = None) -> None:
        self.columns = data if isinstance(data, Columns) else Columns.of(data)
        self.chosen = chosen

    @property
    def count(self) -> int:
        return len(self.columns if self.chosen is None else self.chosen)

    def supplied(self, rows: Array) -> Array:
        """Turn positions among the chosen rows into positions in the columns."""
        return rows if self.chosen is None else self.chosen[rows]

    def gaps(self, factors: list[Factor]) -> dict[str, Array]:
        """Mark missing values, in the columns where a gap must make the row incomplete."""
        needed = {name for factor in factors if not factor.opaque for name in factor.names}
        rows = np.s_[:] if self.chosen is None else self.chosen
        arrays = self.columns.arrays.items()
        return {str(name): is_absent(each)[rows] for name, each in arrays if name in needed}
