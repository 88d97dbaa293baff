"""Evaluate a formula's factors, by one procedure for the fit and for new cases.

A factor that keeps to its row sees only the complete rows, so it learns levels, centres
and knots from those. Any other sees every row in its place, so that a lag is a lag. Rows
are dropped from the values, never from what such a factor reads.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import listing, suggestion

from .columns import as_seen_by, kind_of, series_of
from .formulaic_engine import FormulaicEngine
from .patsy_engine import PatsyEngine
from .source import Columns, Source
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


def evaluate(engine: Engine, factor: Factor, source: Source, rows: Array) -> Value:
    """Return the value of `factor` in `rows`, which are positions among the chosen rows."""
    supplied, given = source.supplied(rows), source.columns
    outside = {name: each for name, each in engine.namespace.items() if name not in given.arrays}
    sizes = outside_sizes(factor, outside)
    if len(given) in sizes:
        seen, wanted = None, supplied
    elif factor.opaque or source.count in sizes:
        seen, wanted = source.chosen, rows
    else:
        whole = source.chosen is None and len(rows) == source.count
        seen, wanted = None if whole else supplied, None
    arrays = {
        name: as_seen_by(factor, name, each if seen is None else each.take(seen))
        for name, each in given.arrays.items()
        if name in factor.names
    }
    if _is_column_of_numbers(engine, factor, arrays):  # there is no code to run
        return Value(arrays[factor.code].astype(float, copy=False))
    if factor.calls and seen is None:  # a function may write to its argument
        arrays = {name: each.copy() for name, each in arrays.items()}
    labels = given.index.view() if seen is None else given.index.take(seen)
    columns: dict[str, Any] = {name: series_of(each, labels, name) for name, each in arrays.items()}
    if factor.calls & set(columns):  # a column named C or Q must not hide the function
        quoted = columns.copy()
        columns = {name: each for name, each in columns.items() if name not in factor.calls}
        columns |= {"Q": quoted.__getitem__} if "Q" in factor.calls and "Q" in quoted else {}
    try:
        with np.errstate(all="ignore"):
            value, index = engine.evaluate(factor, columns)
    except Exception as error:  # the user's code may raise anything
        raise ValueError(_explain(factor, given, error)) from error
    if len(value.data) != len(labels):
        raise ValueError(
            f"{factor.shown} has {len(value.data):,} values for {len(labels):,} rows. Make each "
            "variable that it reads a column of the data."
        )
    if isinstance(index, pd.Index) and not index.equals(labels):
        value = _reorder(factor, value, index, labels, bool(sizes))
    return value if wanted is None else value.take(wanted)


def _is_column_of_numbers(engine: Engine, factor: Factor, arrays: Mapping[str, Any]) -> bool:
    values = arrays.get(factor.code) if factor.code == factor.bare else None
    if not (isinstance(values, np.ndarray) and values.dtype.kind in "fi"):
        return False
    return engine.spec is None or engine.levels(factor) is None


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
            f"{factor.shown} has another index than the data. Make it a column of the data."
        )
    return value.take(places)


def _explain(factor: Factor, given: Columns, error: Exception) -> str:
    """Say why code failed, in terms of the columns that it reads where that is known."""
    arrays = given.arrays
    names = sorted(factor.names & set(arrays))
    text = f"{factor.shown} cannot be evaluated: {str(error).rstrip('.')}."
    if isinstance(error, NameError):
        return text + suggestion(getattr(error, "name", ""), arrays)
    if factor.has(ast.BitXor):
        return f"{text} In Python ^ is not a power; write ** instead."
    if factor.has(ast.BitOr) and not factor.has(ast.Compare):
        return f"{text} {FIXED_EFFECTS}"
    for name in names:
        kind = kind_of(arrays[name])
        if kind == "string" and factor.accesses(name, "dt"):
            return f"{text} {name!r} holds text; convert it with pandas.to_datetime."
    kinds = listing(f"{name!r} ({kind_of(arrays[name])} values)" for name in names)
    return f"{text} It reads {kinds}." if names else text
