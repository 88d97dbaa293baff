"""A response, a design and weights given apart, and what makes their rows pair up.

After a shuffle, the rows of a partition come in another order at each evaluation. So inputs are
paired only if one run of each shuffle serves them all.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from aldqr._api.lazy import map_together
from aldqr._base.linalg import Array
from aldqr._base.options import check_choice
from aldqr._base.weights import Weighting
from aldqr._input.arrays import MISSING_CHOICES, Cases, column_names
from aldqr._input.numbers import as_floats, is_dask
from aldqr._input.per_case import PerCase
from aldqr._input.rows import Rows
from aldqr._solvers.partitioned.blocks import Block

from .partitions import Partitions, Reader, Reading, beside_rows

_SHUFFLE_TASK = re.compile(r"(shuffle-)?barrier-|(group|split|inter)-\w*(shuffle|join)")
_SHUFFLE_STEP = re.compile(r"Shuffle|P2P")
_ONE_FRAME = "Make them columns of one Dask frame, and pass those or use a formula."


@dataclass(frozen=True)
class _ArrayReader(Reader):
    weighting: Weighting
    missing: str
    columns: list[Any] | None
    names: tuple[str, ...] = ()  # of the pieces: endog, exog, and any weights and groups
    labelled: bool = False  # whether the pieces are matched by their index
    unique: bool = False  # whether only that index shows that they match

    def read(self, *pieces: Any) -> Reading:
        given = dict(zip(self.names, pieces, strict=True))
        exog = given["exog"]
        for name, piece in given.items():
            if len(piece) != len(exog):
                raise ValueError(f"{name} and exog are partitioned differently. {_ONE_FRAME}")
            if self.labelled and not piece.index.equals(exog.index):
                raise ValueError(f"{name} and exog have different indexes. {_ONE_FRAME}")
        if self.unique and not exog.index.is_unique:
            raise ValueError(
                f"The inputs are shuffled apart, and their labels repeat. {_ONE_FRAME}"
            )
        y, X = as_floats(given["endog"], "endog").reshape(-1), as_floats(exog, "exog")
        rows = Rows(len(y), exog.index if self.labelled else None)
        weights = PerCase(given.get(self.weighting), self.weighting).read_weights(rows)
        X = X[:, None] if X.ndim == 1 else X
        return Reading(Cases(y, X, weights, rows, None, self.columns), given.get("groups"))


@dataclass(frozen=True)
class _Paired(Partitions):
    reader: _ArrayReader
    given: Mapping[str, Any]

    def with_groups(self, groups: Any) -> Partitions:
        if isinstance(groups, str):
            raise ValueError(
                f"groups={groups!r} is a column name, which needs a formula. Pass the column."
            )
        return replace(_pair(self.reader, {**self.given, "groups": groups}), totals=self.totals)


@dataclass(frozen=True)
class _SeriesPartitions(_Paired):
    """All inputs are Dask frames or Series, and one task takes a partition of each."""

    @cached_property
    def pieces(self) -> Sequence[Sequence[Any]]:
        joined = map_together(_as_tuple, list(self.given.values()), None)
        return [[each[i] for i in range(len(self.given))] for each in joined.to_delayed()]

    def lazy(self, function: Callable[[Block], Array], name: Any, counts: Array) -> Any:
        task = partial(beside_rows, self.reader, function, name)
        return map_together(task, list(self.given.values()), name)


def _as_tuple(*partitions: Any) -> tuple[Any, ...]:
    return partitions


@dataclass(frozen=True)
class _ArrayPartitions(_Paired):
    """The inputs are paired by position."""

    arrays: Sequence[Any]
    shuffled: bool

    @property
    def pieces(self) -> Sequence[Sequence[Any]]:
        # Optimised one by one, the arrays would each fetch the shuffle's output for themselves.
        chunks = (each.to_delayed(optimize_graph=not self.shuffled) for each in self.arrays)
        return list(zip(*(each.ravel() for each in chunks), strict=True))

    def lazy(self, function: Callable[[Block], Array], name: Any, counts: Array) -> Any:
        import dask.array as da

        width = (len(name),) if isinstance(name, list) else ()
        chunks = zip(self.delayed(function), counts.tolist(), strict=True)
        return da.concatenate(
            [da.from_delayed(each, (count, *width), float) for each, count in chunks]
        )


def read_dask_arrays(
    endog: Any, exog: Any, options: PerCase, missing: str
) -> tuple[Partitions, list[Any] | None, Hashable]:
    """Return the partitions, the columns' names if they have any, and the response's name."""
    check_choice(missing, "missing", MISSING_CHOICES)
    if exog is None:
        raise ValueError("exog is required. For an intercept alone, pass a column of ones.")
    shape = np.shape(exog)
    if len(shape) not in (1, 2) or shape[1:] == (0,):
        raise ValueError("exog must be a matrix with at least one column.")
    if isinstance(options.weights, str):
        raise ValueError(
            f"{options.weighting}={options.weights!r} is a column name, which needs a formula. "
            "Pass the column."
        )
    columns = column_names(exog) if hasattr(exog, "columns") else None
    given = {"endog": endog, "exog": exog}
    if options.weights is not None:
        given[options.weighting] = options.weights
    return _pair(_ArrayReader(options.weighting, missing, columns), given), columns, _name_of(endog)


def _name_of(endog: Any) -> Hashable:
    if not (_is_frame(endog) or isinstance(endog, pd.Series | pd.DataFrame)):
        return "y"  # the name of a Dask array is that of its tasks
    name = endog.name if endog.ndim == 1 else endog.columns[0]
    return "y" if name is None else name


def _is_frame(values: Any) -> bool:
    return hasattr(values, "map_partitions")


def _as_column(values: Any) -> Any:
    """Turn the index of a Dask frame into a Series, and leave all else as it is."""
    return values.to_series() if _is_frame(values) and hasattr(values, "to_series") else values


def _pair(reader: _ArrayReader, given: Mapping[str, Any]) -> _Paired:
    given = {name: _as_column(values) for name, values in given.items()}
    reader = replace(reader, names=tuple(given), labelled=False, unique=False)
    return (_by_partition if all(map(_is_frame, given.values())) else _by_position)(reader, given)


def _by_partition(reader: _ArrayReader, given: Mapping[str, Any]) -> _SeriesPartitions:
    given, exog = dict(given), given["exog"]
    for name, values in given.items():
        if name != "exog" and values.ndim == 2:
            if len(values.columns) != 1:
                raise ValueError(f"{name} must be one column, but has {len(values.columns)}.")
            given[name] = values[values.columns[0]]
        if values.npartitions != exog.npartitions:
            raise ValueError(f"{name} and exog are partitioned differently. {_ONE_FRAME}")
    plan = map_together(_as_tuple, list(given.values()), None).optimize(fuse=False).expr
    apart = len({_last_shuffles(step) for step in plan.dependencies()}) > 1
    if apart and not all(each.known_divisions for each in given.values()):
        raise ValueError(
            "Dask would shuffle the inputs apart (for a merge, sort_values, set_index or "
            f"shuffle), so that their rows do not pair up. {_ONE_FRAME}"
        )
    return _SeriesPartitions(replace(reader, labelled=True, unique=apart), given)


def _last_shuffles(last: Any) -> frozenset[str]:
    """Name the shuffles that decide the order of the rows of a step in a frame's plan."""
    found, seen, pending = set(), set(), [last]
    while pending:
        step = pending.pop()
        name = step._name  # noqa: SLF001
        if _SHUFFLE_STEP.search(type(step).__name__):
            found.add(name)
        elif name not in seen:
            seen.add(name)
            # What all partitions share, such as a mean, does not order their rows.
            inputs = step.dependencies()
            pending += [each for each in inputs if each.npartitions > 1] or inputs
    return frozenset(found)


def _by_position(reader: _ArrayReader, given: Mapping[str, Any]) -> _ArrayPartitions:
    for name, values in given.items():
        _check_index(name, values, any(map(_is_frame, given.values())))
    arrays = {name: _as_array(values, name) for name, values in given.items()}
    shuffles = {name: _shuffles(array) for name, array in arrays.items()}
    for name in (name for name in given if shuffles[name] != shuffles["exog"]):
        raise ValueError(
            f"{name} and exog cannot be paired by position: after a merge, sort_values, set_index "
            f"or shuffle, Dask's rows come in another order each time. {_ONE_FRAME}"
        )
    if not all(np.isnan(each.shape[0]) for each in arrays.values()):
        for name in (name for name, each in given.items() if _is_frame(each)):
            arrays[name].compute_chunk_sizes()
    X = arrays["exog"]
    X = (X[:, None] if X.ndim == 1 else X).rechunk({1: -1})
    alike = [X if name == "exog" else _like(each, X, name) for name, each in arrays.items()]
    return _ArrayPartitions(reader, given, alike, bool(shuffles["exog"]))


def _as_array(values: Any, name: str) -> Any:
    import dask.array as da

    if is_dask(values):
        return values.to_dask_array() if _is_frame(values) else da.asarray(values)
    if np.ndim(values) == 0:
        raise ValueError(f"{name} must have one value per row, but is {values!r}.")
    if name == "groups":  # Dask cannot choose chunks for text
        return da.from_array(np.asarray(values), chunks=-1)
    return da.from_array(as_floats(values, name))


def _check_index(name: str, values: Any, beside_frame: bool) -> None:
    """Refuse pandas input whose labels might mean something other than its positions."""
    if is_dask(values) or not isinstance(values, pd.Series | pd.DataFrame):
        return
    if beside_frame or not values.index.equals(pd.RangeIndex(len(values))):
        raise ValueError(
            f"{name} is pandas data, which cannot be matched to Dask data by its index. Make it "
            f"a column of the Dask frame, or put it in the same order and pass {name}.to_numpy()."
        )


def _shuffles(array: Any) -> set[str]:
    names = {key[0] if isinstance(key, tuple) else key for key in array.__dask_graph__()}
    return {name for name in names if isinstance(name, str) and _SHUFFLE_TASK.match(name)}


def _like(values: Any, X: Any, name: str) -> Any:
    """Return a Dask vector with the same rows in each chunk as `X`."""
    values = values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
    if values.ndim != 1:
        raise ValueError(f"{name} must be one column, but has shape {values.shape}.")
    if np.isnan([values.shape[0], X.shape[0]]).any():
        if values.numblocks[0] != X.numblocks[0]:
            raise ValueError(
                f"{name} and exog are partitioned differently. Call compute_chunk_sizes() on "
                "each Dask array, or pass columns of one Dask frame."
            )
        return values
    if values.shape[0] != X.shape[0]:
        raise ValueError(f"{name} has {values.shape[0]:,} rows but exog has {X.shape[0]:,}.")
    return values.rechunk((X.chunks[0],))
