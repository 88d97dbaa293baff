"""Evaluate a formula's factors, by one procedure for the fit and for new cases.

A factor that keeps to its row sees only the complete rows, so it learns levels, centres
and knots from those. Any other sees every row in its place, so that a lag is a lag. Rows
are dropped from the values, never from what such a factor reads.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import listing, suggestion

from .columns import as_seen_by, kind_of
from .formulaic_engine import FormulaicEngine
from .patsy_engine import PatsyEngine
from .terms import FIXED_EFFECTS, Factor, Terms
from .values import Value


class Engine(Protocol):
    """What patsy and formulaic each supply."""

    namespace: Mapping[str, Any]
    spec: Any

    def parse(self) -> Terms: ...
    def evaluate(self, factor: Factor, columns: Mapping[str, Any]) -> tuple[Value, Any]: ...
    def levels(self, factor: Factor) -> tuple[Any, ...] | None: ...
    def term_columns(self) -> dict[str, list[int]]: ...
    def drop_intercept(self) -> None: ...
    def encode(self, values: Mapping[Factor, Value], count: int) -> Array: ...


def open_engine(name: str, text: str, namespace: Mapping[str, Any], spec: Any = None) -> Engine:
    return (PatsyEngine if name == "patsy" else FormulaicEngine)(text, namespace, spec)


@dataclass(frozen=True)
class Source:
    """The columns that a formula reads, with the rows that `subset` chose."""

    frame: pd.DataFrame
    chosen: Array | None = None

    @property
    def count(self) -> int:
        return len(self.frame if self.chosen is None else self.chosen)

    def supplied(self, rows: Array) -> Array:
        """Turn positions among the chosen rows into positions in the frame."""
        return rows if self.chosen is None else self.chosen[rows]

    def gaps(self, factors: list[Factor]) -> dict[str, Array]:
        """Mark missing values, in the columns where a gap must make the row incomplete."""
        needed = {name for factor in factors if not factor.opaque for name in factor.names}
        rows = slice(None) if self.chosen is None else self.chosen
        columns = ((str(name), column) for name, column in self.frame.items() if name in needed)
        return {name: column.isna().to_numpy()[rows] for name, column in columns}


def evaluate(engine: Engine, factor: Factor, source: Source, rows: Array) -> Value:
    """Return the value of `factor` in `rows`, which are positions among the chosen rows."""
    supplied = source.supplied(rows)
    outside = {name: each for name, each in engine.namespace.items() if name not in source.frame}
    sizes = outside_sizes(factor, outside)
    if len(source.frame) in sizes:
        seen, wanted = None, supplied
    elif factor.opaque or source.count in sizes:
        seen, wanted = source.chosen, rows
    else:
        whole = source.chosen is None and len(rows) == source.count
        seen, wanted = None if whole else supplied, None
    frame, names = source.frame, [name for name in source.frame.columns if name in factor.names]
    if factor.calls or factor.opaque or seen is not None:  # a function may write to its argument
        frame = frame[names]
    frame = frame if seen is None else frame.iloc[seen]
    columns = {name: as_seen_by(factor, str(name), frame[name]) for name in names}
    if factor.calls & set(columns):  # a column named C or Q must not hide the function
        quoted = columns.copy()
        columns = {name: each for name, each in columns.items() if name not in factor.calls}
        columns |= {"Q": quoted.__getitem__} if "Q" in factor.calls and "Q" in quoted else {}
    try:
        with np.errstate(all="ignore"):
            value, index = engine.evaluate(factor, columns)
    except Exception as error:  # the user's code may raise anything
        raise ValueError(_explain(factor, source.frame, error)) from error
    if len(value.data) != len(frame):
        raise ValueError(
            f"{factor.code} has {len(value.data):,} values for {len(frame):,} rows. Make each "
            "variable that it reads a column of the data."
        )
    if isinstance(index, pd.Index) and not index.equals(frame.index):
        value = _reorder(factor, value, index, frame.index, bool(sizes))
    return value if wanted is None else value.take(wanted)


def complete_values(
    values: Mapping[Factor, Value], rows: Array
) -> tuple[dict[Factor, Value], Array]:
    """Drop the rows in which some value is missing; also return those that are left."""
    absent = np.zeros(len(rows), bool)
    for value in values.values():
        absent |= value.missing
    if not absent.any():
        return dict(values), rows
    left = np.flatnonzero(~absent)
    return {factor: value.take(left) for factor, value in values.items()}, rows[left]


def outside_sizes(factor: Factor, namespace: Mapping[str, Any]) -> set[int]:
    """Return the lengths of the caller's lists, arrays and frames that `factor` reads."""
    sizes = set()
    for root, path in factor.paths:
        if root not in namespace:
            continue
        try:
            found = namespace[root] if path == root else eval(path, {}, dict(namespace))
        except Exception:  # evaluating the whole factor will report it
            continue
        shape = getattr(found, "shape", None)
        if isinstance(found, list | tuple) or (isinstance(shape, tuple) and shape):
            sizes.add(len(found))
    return sizes


def _reorder(factor: Factor, value: Value, has: pd.Index, wants: pd.Index, outside: bool) -> Value:
    """Match a value to the rows by label, unless its index is one that pandas made up."""
    places = has.get_indexer(wants) if has.is_unique and wants.is_unique else np.array([-1])
    matched = bool((places >= 0).all())
    if has.equals(pd.RangeIndex(len(has))) and not (outside and matched):
        return value
    if not matched:
        raise ValueError(
            f"{factor.code} has another index than the data. Make it a column of the data."
        )
    return value.take(places)


def _explain(factor: Factor, frame: pd.DataFrame, error: Exception) -> str:
    """Say why code failed, in terms of the columns that it reads where that is known."""
    names = sorted(factor.names & set(frame.columns))
    text = f"{factor.code} cannot be evaluated: {str(error).rstrip('.')}."
    if isinstance(error, NameError):
        return text + suggestion(getattr(error, "name", ""), frame.columns)
    if factor.has(ast.BitXor):
        return f"{text} In Python ^ is not a power; write ** instead."
    if factor.has(ast.BitOr) and not factor.has(ast.Compare):
        return f"{text} {FIXED_EFFECTS}"
    for name in names:
        kind = kind_of(frame[name])
        if kind == "string" and factor.accesses(name, "dt"):
            return f"{text} {name!r} holds text; convert it with pandas.to_datetime."
    kinds = listing(f"{name!r} ({kind_of(frame[name])} values)" for name in names)
    return f"{text} It reads {kinds}." if names else text
