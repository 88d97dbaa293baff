"""Dask frames and arrays as partitions of rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import check_choice
from aldqr._base.progress import progress
from aldqr._base.weights import Weighting
from aldqr._input.arrays import MISSING_CHOICES, Cases, complete_cases
from aldqr._input.numbers import as_floats
from aldqr._input.per_case import PerCase
from aldqr._input.rows import Rows
from aldqr._solvers.partitioned import Block

_T = TypeVar("_T")


class Reader(ABC):
    """Turns what one partition holds into cases. It travels with every task."""

    weighting: Weighting
    missing: str

    @abstractmethod
    def cases(self, *pieces: Any) -> tuple[Cases, Any]:
        """Return the partition's cases, not yet checked, and their groups if any are wanted."""

    def block(self, part: int, *pieces: Any) -> Block:
        cases, groups = self.cases(*pieces)
        weights, before = cases.weights.values, cases.rows
        with np.errstate(all="ignore"):
            sums = (
                cases.X @ np.ones(cases.X.shape[1])
                + cases.y
                + (0.0 if weights is None else 1 / weights)
            )
        unusual = ~np.isfinite(sums)
        if unusual.any():  # let the usual checks judge these rows, beside one that passes
            filler = replace(cases.keep(np.append(np.flatnonzero(unusual), 0)), cross=None)
            filler.X[-1] = filler.y[-1] = 1.0
            if filler.weights.values is not None:
                filler.weights.values[-1] = 1.0
            complete_cases(filler, self.missing)
            cases = cases.keep(np.flatnonzero(~unusual))
        rows = cases.rows
        supplied = before.stages[0][0] if before.stages else before.count
        positions = np.arange(supplied)[rows.positions]
        labels = None if rows.labels is None else rows.names
        X, y = cases.weights.scale(cases.X), cases.weights.scale(cases.y)
        block = Block(X, y, cases.weights, part, positions, supplied, labels)
        if groups is not None:
            block = replace(block, groups=np.asarray(groups)[positions])
            if pd.isna(block.groups).any():
                raise ValueError(
                    f"groups is missing in {rows.describe(pd.isna(block.groups))}. Drop these rows "
                    "or give them a group."
                )
        return block


def _apply(function: Callable[[Block], _T], reader: Reader, part: int, *pieces: Any) -> _T:
    return function(reader.block(part, *pieces))


@dataclass(frozen=True)
class Partitions(ABC):
    reader: Reader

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
        return compute(self.delayed(function), label)


class _Opaque:
    """Keeps Dask from looking inside a value, or calling it."""

    def __init__(self, value: Any) -> None:
        self.value = value


def compute(tasks: Sequence[Any], label: str) -> list[Any]:
    """Run one pass on the scheduler in use. A cluster shows its progress on its dashboard."""
    import dask
    from dask.callbacks import Callback

    with progress(len(tasks), label) as report:
        keys = {task.key for task in tasks}
        with Callback(posttask=lambda key, *rest: report(key in keys)):
            return list(dask.compute(*tasks))


@dataclass(frozen=True)
class _ArrayReader(Reader):
    weighting: Weighting
    missing: str
    weighted: bool
    columns: list[Any] | None

    def cases(self, *pieces: Any) -> tuple[Cases, Any]:
        y, X, *rest = pieces
        y, X = as_floats(y, "endog").reshape(-1), as_floats(X, "exog")
        if len(y) != len(X):
            raise ValueError(
                "endog and exog are partitioned differently. Give them the same chunks."
            )
        rows = Rows(len(y))
        weights = PerCase(rest.pop(0) if self.weighted else None, self.weighting).read_weights(rows)
        cases = Cases(y, X, weights, rows, None, self.columns)
        return cases, rest[0] if rest else None


@dataclass(frozen=True)
class ArrayPartitions(Partitions):
    arrays: Sequence[Any]  # the response, the design, and then any weights and groups

    @property
    def pieces(self) -> Sequence[Sequence[Any]]:
        return list(zip(*(array.to_delayed().ravel() for array in self.arrays), strict=True))

    def with_groups(self, groups: Any) -> Partitions:
        if isinstance(groups, str):
            raise ValueError(
                f"groups={groups!r} is a column name, which needs a formula. Pass an array."
            )
        return replace(self, arrays=[*self.arrays, _like(groups, self.arrays[1], "groups")])

    def lazy(self, function: Callable[[Block], Array], name: Any, counts: Array) -> Any:
        import dask.array as da

        width = (len(name),) if isinstance(name, list) else ()
        chunks = zip(self.delayed(function), counts.tolist(), strict=True)
        return da.concatenate(
            [da.from_delayed(each, (count, *width), float) for each, count in chunks]
        )


def _like(values: Any, X: Any, name: str) -> Any:
    """Return a Dask vector with the same rows in each chunk as `X`."""
    import dask.array as da

    values = values.to_dask_array() if hasattr(values, "to_dask_array") else da.asarray(values)
    values = values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
    if values.ndim != 1:
        raise ValueError(f"{name} must be one column, but has shape {values.shape}.")
    if np.isnan([values.shape[0], X.shape[0]]).any():
        if values.numblocks[0] != X.numblocks[0]:
            raise ValueError(
                f"{name} and exog are partitioned differently. Call compute_chunk_sizes() on both."
            )
        return values
    if values.shape[0] != X.shape[0]:
        raise ValueError(f"{name} has {values.shape[0]:,} rows but exog has {X.shape[0]:,}.")
    return values.rechunk((X.chunks[0],))


def read_dask_arrays(
    endog: Any, exog: Any, options: PerCase, missing: str
) -> tuple[ArrayPartitions, list[Any] | None]:
    """Return the partitions, and the columns' names if they have any."""
    import dask.array as da

    check_choice(missing, "missing", MISSING_CHOICES)
    columns = list(exog.columns) if hasattr(exog, "columns") else None
    X = exog.to_dask_array() if hasattr(exog, "to_dask_array") else da.asarray(exog)
    X = (X[:, None] if X.ndim == 1 else X).rechunk({1: -1})
    arrays = [_like(endog, X, "endog"), X]
    if options.weights is not None:
        arrays.append(_like(options.weights, X, options.weighting))
    return ArrayPartitions(
        _ArrayReader(options.weighting, missing, len(arrays) > 2, columns), arrays
    ), columns
