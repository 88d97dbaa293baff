"""What is deleted: single cases, or whole groups."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aldqr._base.linalg import Array


@dataclass(frozen=True)
class Units:
    """The cases themselves, or the groups that `codes` numbers from zero."""

    n: int
    codes: Array | None = None
    frequencies: Array | None = None  # of each row: a case is one of them, and a group has all

    @cached_property
    def sizes(self) -> Array:
        return (
            np.ones(self.n, int)
            if self.codes is None
            else np.bincount(self.codes, self.frequencies)
        )

    @property
    def count(self) -> int:
        return self.n if self.codes is None else len(self.sizes)

    def total(self, values: Array) -> Array:
        if self.codes is None:
            return values
        return np.bincount(
            self.codes, values if self.frequencies is None else values * self.frequencies
        )

    def mean(self, values: Array) -> Array:
        return values if self.codes is None else self.total(values) / self.sizes

    def per_row(self, values: Array) -> Array:
        """Give each case its unit's value; the last axis runs over the units."""
        return values if self.codes is None else values[..., self.codes]

    def rows(self, units: Array) -> Array:
        """Return the positions of the cases in some units, once for each copy."""
        if self.codes is None:
            return units
        rows = np.flatnonzero(np.isin(self.codes, units))
        return (
            rows
            if self.frequencies is None
            else np.repeat(rows, self.frequencies[rows].astype(int))
        )

    @property
    def repeats(self) -> Array | None:
        """How many units each entry of a measure stands for, unless it is one."""
        return self.frequencies if self.codes is None else None
