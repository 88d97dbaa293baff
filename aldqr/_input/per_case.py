"""Read the options that have a value for each case: weights, groups and absorbed factors."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.weights import UNWEIGHTED, Weighting, Weights

from .numbers import as_floats
from .rows import Rows

_MOST_NAMES = 4  # a longer list of strings holds values, not the names of columns


@dataclass(frozen=True)
class Grouping:
    """Each case's level of a factor."""

    name: Hashable
    codes: Array  # from zero; -1 where the level is missing
    levels: pd.Index

    def keep(self, positions: Array) -> Grouping:
        """Return the grouping of some cases, with the levels that occur in them."""
        codes = self.codes[positions]
        present = np.bincount(codes + 1, minlength=len(self.levels) + 1)[1:] > 0
        renumbered = np.append(present.cumsum() - 1, -1)
        return replace(self, codes=renumbered[codes], levels=self.levels[present])


@dataclass(frozen=True)
class PerCase:
    """A model's options as the user gave them."""

    weights: Any = None
    weighting: Weighting = "weights"
    factors: Any = None  # those whose levels have effects
    argument: str = "absorb"  # the option that gave them
    replaces_intercept: bool = True  # whether their effects do

    @classmethod
    def of(cls, weights: Any, freq_weights: Any, sampling_weights: Any, absorb: Any) -> PerCase:
        kinds: dict[Weighting, Any] = {
            "weights": weights,
            "freq_weights": freq_weights,
            "sampling_weights": sampling_weights,
        }
        given = [kind for kind, values in kinds.items() if values is not None] or ["weights"]
        if len(given) > 1:
            raise ValueError(
                f"{given[0]} and {given[1]} cannot be combined. For a survey, pass their product "
                "as sampling_weights; otherwise choose one."
            )
        return cls(kinds[given[0]], given[0], absorb)

    def read_weights(self, rows: Rows) -> Weights:
        """Return non-negative weights for the kept rows; NaN stays for the caller to judge."""
        if self.weights is None:
            return UNWEIGHTED
        name = self.weighting
        values = as_floats(rows.align(self.weights, name), name).copy()
        wrong = (values < 0) | (values == np.inf)
        if wrong.any():
            raise ValueError(
                f"{name} must be finite and not negative; see {rows.describe(wrong)}. "
                "A weight of zero drops a row."
            )
        if name == "freq_weights" and (values % 1 > 0).any():
            raise ValueError(
                f"freq_weights must be whole numbers; see {rows.describe(values % 1 > 0)}. "
                "For inverse probabilities, use sampling_weights."
            )
        return Weights.of(name, values)

    def read_factors(self, rows: Rows) -> tuple[Grouping, ...]:
        return () if self.factors is None else read_groupings(self.factors, rows, self.argument)


def are_names(value: Any) -> bool:
    return isinstance(value, list | tuple | pd.Index) and all(isinstance(v, str) for v in value)


def several(given: Any) -> list[tuple[Hashable, Any]]:
    """Split one factor, or a list or table of them, into their names and values."""
    if hasattr(given, "to_pandas") and getattr(given, "columns", None) is not None:
        return [(name, column.array) for name, column in given.to_pandas().items()]
    if isinstance(given, pd.DataFrame | Mapping):
        return list(given.items())
    if isinstance(given, pd.Index | np.ndarray) and given.ndim == 1 and len(given) <= _MOST_NAMES:
        given = given.tolist() if all(isinstance(each, str) for each in given) else given
    if isinstance(given, np.ndarray) and given.ndim == 2:
        given = list(given.T)
    # A list of values is long, and one of column names or of columns is short.
    listed = isinstance(given, list | tuple) and all(
        np.ndim(each) == 1 or (isinstance(each, str) and len(given) <= _MOST_NAMES)
        for each in given
    )
    parts = given if listed else [given]
    return [
        (each if isinstance(each, str) else getattr(each, "name", None), each) for each in parts
    ]


def read_groupings(
    given: Any, rows: Rows, argument: str, sort: bool = True
) -> tuple[Grouping, ...]:
    """Read one factor or several, each a column name, a Series or an array."""
    found = []
    for i, (name, values) in enumerate(several(given), 1):
        codes, levels = pd.factorize(pd.Series(rows.align(values, argument)), sort=sort)
        name = f"{argument}{i}" if name is None or name == "" else name
        plain = levels.astype(levels.categories.dtype) if hasattr(levels, "categories") else levels
        found.append(Grouping(name, codes, plain.rename(name)))
    names = [each.name for each in found]
    if not found or len(set(names)) < len(names):
        raise ValueError(f"{argument} must list at least one factor, and each factor once.")
    return tuple(found)


def read_groups(given: Any, rows: Rows, argument: str, sort: bool = False) -> tuple[Grouping, ...]:
    """Read factors that every kept row must have."""
    found = read_groupings(given, rows, argument, sort)
    for each in found:
        require_levels(each.codes < 0, rows, argument)
        if len(each.levels) < 2:
            raise ValueError("groups must have at least two clusters.")
    return found


def require_levels(missing: Array, rows: Rows, argument: str) -> None:
    if missing.any():
        raise ValueError(
            f"{argument} is missing in {rows.describe(missing)}. "
            "Drop these rows or give them a group."
        )
