"""Cut the cases into the ranges, or the levels, of a variable."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array

from .formulas.columns import kind_of, plain, series_of

_MOST_LEVELS = 100
OTHER_LEVELS, MISSING = "(other levels)", "(missing)"


@dataclass(frozen=True)
class Cells:
    codes: Array  # each case's cell; -1 if it is in none
    ordered: bool
    # For each cell: its least, middle and greatest value, or three times its level.
    spans: list[tuple[Any, Any, Any]]

    @classmethod
    def of_all(cls, n: int) -> Cells:
        return cls(np.zeros(n, np.int16), False, [(None, None, None)])


def cut(column: pd.Series, weights: Array, ranges: int, units: Array | None, least: int) -> Cells:
    """Make at most so many `ranges` of about equal weight, if the values have an order.

    Levels that occur in fewer than `least` of the `units` (by default, rows) share a cell.
    """
    kind = kind_of(column)
    if isinstance(kind, str) and kind in ("integer", "floating"):
        column = series_of(plain(column.array if column.dtype.kind != "O" else column.values, kind))
    elif isinstance(kind, str) and kind in ("date", "datetime"):
        column = pd.to_datetime(column)
    elif isinstance(kind, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    try:
        codes, values = pd.factorize(column, sort=True)
    except TypeError:  # labels of mixed types
        codes, values = pd.factorize(column)
    if column.dtype.kind in "fimM" and len(values) > 2:
        return _ranges(codes, values, weights, ranges)
    return _levels(codes, list(values), weights, units, least)


def _ranges(codes: Array, values: pd.Index, weights: Array, most: int) -> Cells:
    each = np.bincount(codes + 1, weights)[1:]
    middle = (each.cumsum() - each / 2) / each.sum()
    cells = np.arange(len(each))
    if len(each) > most:
        # A value that holds a cell's worth of cases, such as zero, gets a cell to itself.
        heavy = each >= each.sum() / most
        new = (np.diff((middle * most).astype(int)) > 0) | heavy[1:] | heavy[:-1]
        cells = np.append(0, new.cumsum())
    first = np.flatnonzero(np.diff(cells, prepend=-1))
    last = np.append(first[1:], len(cells)) - 1
    centres = np.bincount(cells, each * middle) / np.bincount(cells, each)
    central = np.clip(np.searchsorted(middle, centres - 1e-12), first, last)
    spans = zip(*(values[places].tolist() for places in (first, central, last)), strict=True)
    return Cells(np.append(cells, -1).astype(np.int16)[codes], True, list(spans))


def _levels(
    codes: Array, levels: list[Any], weights: Array, units: Array | None, least: int
) -> Cells:
    if codes.min() < 0:
        codes, levels = np.where(codes < 0, len(levels), codes), [*levels, MISSING]
    present = codes if units is None else np.unique(units * len(levels) + codes) % len(levels)
    sizes = np.bincount(codes, weights) * (np.bincount(present) >= least)
    kept = np.sort((-sizes).argsort(kind="stable")[: min(_MOST_LEVELS, np.count_nonzero(sizes))])
    cells = np.full(len(levels), len(kept), np.int16)
    cells[kept] = np.arange(len(kept))
    names = [levels[j] for j in kept] + [OTHER_LEVELS] * (len(kept) < len(levels))
    return Cells(cells[codes], False, [(name, name, name) for name in names])
