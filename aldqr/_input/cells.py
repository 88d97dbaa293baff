"""Cut the cases into the ranges, or the levels, of a variable."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from aldqr._base.linalg import Array

from .formulas.columns import kind_of, plain, series_of

_MOST_LEVELS = 100
_SLIVER = 0.25  # of the usual weight of a range: the share in a lighter one is mostly noise
_OTHER_LEVELS, _MISSING = "(other levels)", "(missing)"


@dataclass(frozen=True)
class Cells:
    codes: Array  # each case's cell; -1 if it is in none
    ordered: bool
    # For each cell: its least, middle and greatest value, or three times its level.
    spans: list[tuple[Any, Any, Any]]
    scores: Array | None = (
        None  # the normal score of each case's rank, or which of two levels it has
    )

    @classmethod
    def of_all(cls, n: int) -> Cells:
        return cls(np.zeros(n, np.int16), False, [(None, None, None)])


@dataclass(frozen=True)
class Cutting:
    """How to cut: into ranges of about equal weight if the values have an order, else by level."""

    weights: Array
    ranges: int
    least_weight: float  # of a level, and ...
    least_clusters: int  # ... in how many `clusters` it must occur, or it is pooled with others
    clusters: Array | None


def cut(column: pd.Series, cutting: Cutting) -> Cells:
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
        return _ranges(codes, values, cutting)
    return _levels(codes, list(values), cutting)


def _ranges(codes: Array, values: pd.Index, cutting: Cutting) -> Cells:
    each, most = np.bincount(codes + 1, cutting.weights)[1:], cutting.ranges
    middle = (each.cumsum() - each / 2) / each.sum()
    cells = np.arange(len(each))
    if len(each) > most:
        # A value that holds a cell's worth of cases, such as zero, gets a cell to itself.
        heavy = each >= each.sum() / most
        new = (np.diff((middle * most).astype(int)) > 0) | heavy[1:] | heavy[:-1]
        cells = np.append(0, new.cumsum())
    cells = _without_slivers(np.bincount(cells, each), _SLIVER * each.sum() / most)[cells]
    first = np.flatnonzero(np.diff(cells, prepend=-1))
    last = np.append(first[1:], len(cells)) - 1
    centres = np.bincount(cells, each * middle) / np.bincount(cells, each)
    central = np.clip(np.searchsorted(middle, centres - 1e-12), first, last)
    spans = zip(*(values[places].tolist() for places in (first, central, last)), strict=True)
    cells, scores = np.append(cells, -1).astype(np.int16), np.append(ndtri(middle), 0)
    return Cells(cells[codes], True, list(spans), scores.astype(np.float32)[codes])


def _without_slivers(weights: Array, least: float) -> Array:
    """Number the cells anew, with each light one joined to its lighter neighbour."""
    numbers = np.arange(len(weights))
    while len(sums := np.bincount(numbers, weights)) > 2 and sums.min() < least:
        j, padded = int(sums.argmin()), np.pad(sums, 1, constant_values=np.inf)
        numbers -= numbers >= (j if padded[j] <= padded[j + 2] else j + 1)
    return numbers


def _levels(codes: Array, levels: list[Any], cutting: Cutting) -> Cells:
    if codes.min() < 0:
        codes, levels = np.where(codes < 0, len(levels), codes), [*levels, _MISSING]
    sizes = np.bincount(codes, cutting.weights)
    sizes[sizes < cutting.least_weight] = 0.0
    if cutting.clusters is not None:
        present = np.unique(cutting.clusters * len(levels) + codes) % len(levels)
        sizes[np.bincount(present) < cutting.least_clusters] = 0.0
    kept = np.sort((-sizes).argsort(kind="stable")[: min(_MOST_LEVELS, np.count_nonzero(sizes))])
    cells = np.full(len(levels), len(kept), np.int16)
    cells[kept] = np.arange(len(kept))
    names = [levels[j] for j in kept] + [_OTHER_LEVELS] * (len(kept) < len(levels))
    scores = cells[codes].astype(np.float32) if len(names) == 2 else None
    return Cells(cells[codes], False, [(name, name, name) for name in names], scores)
