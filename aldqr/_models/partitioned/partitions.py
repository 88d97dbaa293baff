"""Dask data as partitions of rows, and the passes over them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.weights import Weighting, Weights
from aldqr._input.arrays import Cases, complete_cases
from aldqr._input.labels import label
from aldqr._solvers.partitioned.blocks import Block, Totals

from .scheduling import compute

_T = TypeVar("_T")


@dataclass(frozen=True)
class Reading:
    """What one partition holds."""

    cases: Cases  # not yet checked
    groups: Any = None  # of all its rows, if any are wanted
    undefined: Counter[str] = field(default_factory=Counter)  # see `Block`


class Reader(ABC):
    """Turns what one partition holds into cases. It travels with every task."""

    weighting: Weighting
    missing: str

    @abstractmethod
    def read(self, *pieces: Any) -> Reading: ...

    def block(self, part: int, *pieces: Any) -> Block:
        reading = self.read(*pieces)
        cases, groups = reading.cases, reading.groups
        if not is_complete([cases.X, cases.y], cases.weights):
            cases = self._completed(cases)
        rows, supplied = cases.rows, cases.rows.supplied
        positions = None if isinstance(rows.positions, slice) else rows.positions
        labels = None if rows.labels is None else rows.names
        X, y = cases.weights.scale(cases.X), cases.weights.scale(cases.y)
        block = Block(
            X, y, cases.weights, part, positions, supplied, labels, undefined=reading.undefined
        )
        if groups is not None:
            # With a gap among them, NumPy would round long whole numbers to floats.
            groups = groups.array if isinstance(groups, pd.Series) else groups
            block = replace(block, groups=np.asarray(groups[rows.positions]))
            if cases.weights.sampled:
                block = replace(block, sampled_groups=pd.Series(groups).dropna().unique())
            if pd.isna(block.groups).any():
                raise ValueError(
                    f"groups is missing in {rows.describe(pd.isna(block.groups))}. Drop these rows "
                    "or give them a group."
                )
        return block

    def _completed(self, cases: Cases) -> Cases:
        """Let the usual checks judge the unusual rows, beside one that passes, and drop them."""
        usual, weights = (
            np.isfinite(cases.X).all(axis=1) & np.isfinite(cases.y),
            cases.weights.values,
        )
        if weights is not None:
            usual &= weights > 0
        if usual.all():
            return cases
        filler = replace(cases.keep(np.append(np.flatnonzero(~usual), 0)), cross=None)
        filler.X[-1] = filler.y[-1] = 1.0
        if filler.weights.values is not None:
            filler.weights.values[-1] = 1.0
        complete_cases(filler, self.missing)
        return cases.keep(np.flatnonzero(usual))


def is_complete(arrays: Sequence[Array], weights: Weights) -> bool:
    """Tell from sums, which any NaN or inf reaches, that no row is to be dropped or refused."""
    with np.errstate(all="ignore"):
        finite = all(np.isfinite(each.sum()) for each in arrays if each.dtype.kind == "f")
    return finite and (weights.values is None or weights.values.min(initial=1) > 0)


def _apply(function: Callable[[Block], _T], reader: Reader, part: int, *pieces: Any) -> _T:
    return function(reader.block(part, *pieces))


def _with_totals(function: Callable[[Block], _T], block: Block) -> tuple[_T, Array]:
    return function(block), Totals.of(block)


def beside_rows(reader: Reader, function: Callable[[Block], Array], name: Any, *pieces: Any) -> Any:
    """Label each case's value like the partition's rows, with NaN in those that the fit drops."""
    block = reader.block(0, *pieces)
    values = function(block)
    full = np.full((block.supplied, *values.shape[1:]), np.nan)
    full[slice(None) if block.positions is None else block.positions] = values
    return label(full, pieces[0].index, name, name)


@dataclass(frozen=True)
class Partitions(ABC):
    reader: Reader
    totals: Totals | None = field(default=None, kw_only=True)  # of the first pass, once made

    @property
    @abstractmethod
    def pieces(self) -> Sequence[Sequence[Any]]:
        """For each partition, the delayed objects that the reader takes."""

    @abstractmethod
    def with_groups(self, groups: Any) -> Partitions: ...

    @abstractmethod
    def lazy(self, function: Callable[[Block], Array], name: Any, counts: Array) -> Any:
        """Return a Dask collection of each case's value; a list as `name` means columns."""

    @property
    def count(self) -> int:
        return len(self.pieces)

    def delayed(self, function: Callable[[Block], Any]) -> list[Any]:
        import dask

        task, shared = (
            dask.delayed(_apply),
            [dask.delayed(_Opaque(each), traverse=False).value for each in (function, self.reader)],
        )
        return [task(*shared, part, *pieces) for part, pieces in enumerate(self.pieces)]

    def map(self, function: Callable[[Block], _T], label: str) -> list[_T]:
        if self.totals is None:
            return compute(self.delayed(function), label)
        found = compute(self.delayed(partial(_with_totals, function)), label)
        if not self.totals.match(np.sum([totals for _, totals in found], axis=0)):
            raise ValueError(
                "The Dask data changed between two passes: a step is random, the files were "
                "rewritten, or separate inputs came in different row orders. Put all columns in "
                "one frame, call persist() on it or write it to Parquet, and build the model again."
            )
        return [result for result, _ in found]


class _Opaque:
    """Keeps Dask from looking inside a value, or calling it."""

    def __init__(self, value: Any) -> None:
        self.value = value
