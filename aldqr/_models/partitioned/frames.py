"""A formula on a Dask frame. What it learns, it learns from all partitions."""

from __future__ import annotations

import ast
import importlib
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.errors import PerformanceWarning

from aldqr._api.lazy import map_columns
from aldqr._base.compat import formula_engine
from aldqr._base.linalg import Array
from aldqr._base.options import suggestion
from aldqr._base.weights import Weighting, Weights
from aldqr._input.arrays import Cases
from aldqr._input.formulas.factors import complete_values, evaluate, open_engine
from aldqr._input.formulas.faults import formula_faults
from aldqr._input.formulas.formula import Formula
from aldqr._input.formulas.locality import differs_when_split, read_whole
from aldqr._input.formulas.pitfalls import check_size
from aldqr._input.formulas.reader import (
    FormulaCall,
    complete_rows,
    find_gaps,
    read_formula,
    response_of,
    undefined_rows,
)
from aldqr._input.formulas.seen import Seen
from aldqr._input.formulas.source import Source
from aldqr._input.formulas.terms import LEARNERS, Factor, Terms, check_quoting
from aldqr._input.formulas.values import Value
from aldqr._input.numbers import is_dask
from aldqr._input.per_case import PerCase
from aldqr._input.rows import Rows
from aldqr._solvers.partitioned.blocks import Block

from .partitions import Partitions, Reader, Reading, beside_rows, is_complete
from .plain import PlainColumns
from .scheduling import compute


@dataclass(frozen=True)
class _Evaluated:
    """A formula's values in the complete rows of a frame."""

    terms: Terms
    values: dict[Factor, Value]
    rows: Rows
    weights: Weights
    undefined: Counter[str]  # see `Block`


@dataclass(frozen=True)
class _Specimen:
    """Some complete rows of a partition, among them one of each level of each factor."""

    frame: pd.DataFrame
    has_levels: bool
    count: int  # of all the partition's complete rows


@dataclass(frozen=True)
class _FormulaReader(Reader):
    weighting: Weighting
    missing: str
    engine: str
    text: str
    namespace: Mapping[str, Any]
    weights: str | None
    formula: Formula | None = None  # once it has learned its levels
    plain: PlainColumns | None = None  # likewise, if it is no more than these
    groups: str | None = None

    def __getstate__(self) -> dict[str, Any]:  # modules do not pickle; their names do
        modules = {
            name: each.__name__
            for name, each in self.namespace.items()
            if isinstance(each, type(np))
        }
        return vars(self) | {
            "namespace": {k: v for k, v in self.namespace.items() if k not in modules},
            "modules": modules,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        modules = {
            name: importlib.import_module(module) for name, module in state.pop("modules").items()
        }
        self.__dict__.update(state, namespace=state["namespace"] | modules)

    def evaluated(self, frame: pd.DataFrame) -> _Evaluated:
        engine = open_engine(self.engine, self.text, self.namespace)
        terms, source, rows = engine.parse(), Source(frame), Rows(len(frame), frame.index, frame)
        weights = PerCase(self.weights, self.weighting).read_weights(rows)
        kept = complete_rows(find_gaps(terms, source, weights), weights, rows, self.missing)
        with formula_faults(self.engine):
            factors = terms.factors() if len(kept) else []
            values = {factor: evaluate(engine, factor, source, kept) for factor in factors}
        undefined: Counter[str] = Counter()
        for factor, value in values.items():
            absent = undefined_rows(factor, value, rows, kept, self.missing)
            if absent.any():
                undefined[factor.code] = int(absent.sum())
        values, kept = complete_values(values, kept)
        if len(kept) < len(frame):
            rows, weights = rows.keep(kept), weights.take(kept)
        return _Evaluated(terms, values, rows, weights, undefined)

    def block(self, part: int, *pieces: Any) -> Block:
        """Leave plain columns where they are, unless a row is to be dropped or refused."""
        (frame,) = pieces
        found = None if self.plain is None or self.groups is not None else self.plain.read(frame)
        if found is not None:
            (y, columns), rows = found, Rows(len(frame), frame.index, frame)
            weights = PerCase(self.weights, self.weighting).read_weights(rows)
            if is_complete([y, *columns], weights):
                stored = columns if weights.precision is None else _scaled(columns, weights)
                return Block(stored, weights.scale(y), weights, part, None, len(y), frame.index)
        return super().block(part, frame)

    def read(self, *pieces: Any) -> Reading:
        assert self.formula is not None
        (frame,), names = pieces, list(self.formula.spec.column_names)
        found = self.evaluated(frame)
        response, values, rows = found.terms.response, found.values, found.rows
        y, X = np.empty(0), np.empty((0, len(names)))
        if rows.count:
            y, X = response_of(response, values), self.formula.encode(values, rows.count)
        cases = Cases(y, X, found.weights, rows, response[0].code, names)
        every = Rows(len(frame), frame.index, frame)
        groups = None if self.groups is None else every.align(self.groups, "groups")
        return Reading(cases, groups, found.undefined)

    def specimen(self, frame: pd.DataFrame) -> _Specimen:
        found = self.evaluated(frame)
        values, rows = found.values, found.rows
        firsts = [
            np.unique(value.coded[0], return_index=True)[1]
            for value in values.values()
            if value.categorical
        ]
        chosen = np.unique(np.concatenate([np.arange(min(rows.count, 50)), *firsts])).astype(
            np.intp
        )
        positions = np.arange(len(frame))[rows.positions][chosen]
        return _Specimen(frame.iloc[positions], bool(firsts), rows.count)


def _scaled(columns: Sequence[Array], weights: Weights) -> Array:
    X = np.array(columns, dtype=float)
    X *= weights.precision
    return X.T


@dataclass(frozen=True)
class FramePartitions(Partitions):
    reader: _FormulaReader
    frame: Any
    columns: tuple[str, ...]

    @cached_property
    def pieces(self) -> Sequence[Sequence[Any]]:
        return [[each] for each in self.frame[list(self.columns)].to_delayed()]

    def with_groups(self, groups: Any) -> Partitions:
        columns = self.columns
        in_index = isinstance(groups, str) and groups == self.frame.index.name
        if not in_index or groups in self.frame.columns:
            columns = tuple(dict.fromkeys([*columns, _column(groups, self.frame, "groups")]))
        return replace(self, reader=replace(self.reader, groups=groups), columns=columns)

    def lazy(self, function: Callable[[Block], Array], name: Any, counts: Array) -> Any:
        task = partial(beside_rows, self.reader, function, name)
        return map_columns(task, self.frame, self.columns, name)


def _column(name: Any, frame: Any, argument: str) -> str:
    if not (isinstance(name, str) and name in frame.columns):
        hint = suggestion(name, frame.columns) if isinstance(name, str) else ""
        raise ValueError(
            f"With a Dask frame, {argument} must be the name of one of its columns.{hint}"
        )
    return name


def read_dask_formula(call: FormulaCall, options: PerCase) -> tuple[FramePartitions, Formula, str]:
    """Return the partitions, the formula with its levels, and the response's name."""
    import dask
    from dask.dataframe.dispatch import concat

    text, frame, missing, reach = call.text, call.data, call.missing, call.reach
    if not hasattr(frame, "map_partitions") or frame.ndim != 2:
        raise ValueError(
            "data must be a Dask frame, with the formula's columns. Call to_frame() on a Series, "
            "or pass arrays to ALDQuantReg."
        )
    with formula_faults(formula_engine()):
        check_quoting(text, frame.columns)
    terms = open_engine(formula_engine(), text, {}).parse()
    namespace = {
        name: reach[name] for name in terms.names() if name in reach and name not in frame.columns
    }
    for name, value in namespace.items():
        if is_dask(value):
            raise ValueError(
                f"The formula reads {name!r}, which is Dask data outside the frame. Make it a "
                "column of the frame, or call compute() on it if it is a constant such as a mean."
            )
    for factor in terms.factors():
        _check_code(factor, frame.columns, namespace)
        if factor.bare is not None:
            _column(factor.bare, frame, f"the formula's {factor.bare!r}")
    weights = (
        None if options.weights is None else _column(options.weights, frame, options.weighting)
    )
    columns = tuple(name for name in frame.columns if name in (*terms.names(), weights))
    reader = _FormulaReader(options.weighting, missing, formula_engine(), text, namespace, weights)
    parts = FramePartitions(reader, frame, columns)

    # Without factors, one partition that has rows shows all that there is to learn.
    tasks = [
        dask.delayed(partial(_FormulaReader.specimen, reader))(*pieces) for pieces in parts.pieces
    ]
    found = compute(tasks[:1], "Reading")
    if found[0].has_levels or not found[0].count:
        found += compute(tasks[1:], "Finding the levels")
    specimens = [each.frame for each in found if each.count]
    if not specimens:
        raise ValueError("data has no rows left after missing values and zero weights.")
    specimen, fresh = concat(specimens), partial(open_engine, reader.engine, text, namespace)
    for factor in terms.factors():
        if factor.bare is None and differs_when_split(fresh, factor, specimen):
            raise _reads_other_rows(factor.code, factor)
    in_memory = FormulaCall(text, specimen, None, "drop", namespace, np.inf)
    if call.max_design_gb is not None:
        seen, largest = reader.evaluated(specimen), max(each.count for each in found)
        advice = "For smaller partitions, repartition the frame"
        check_size(seen.terms, seen.values, largest, call.max_design_gb, advice)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PerformanceWarning)  # it advises absorb=, which is refused
        cases, formula = read_formula(in_memory, PerCase())
    formula = replace(formula, seen=Seen(formula.seen.kinds))
    reader = replace(reader, formula=formula, plain=PlainColumns.of(terms, cases, specimen))
    return replace(parts, reader=reader), formula, str(cases.response)


def _check_code(factor: Factor, columns: pd.Index, namespace: Mapping[str, Any]) -> None:
    """Refuse code that might give another result on a partition than on all rows."""
    if code := read_whole(factor, columns, namespace):
        raise _reads_other_rows(code, factor)
    for node in ast.walk(factor.tree):
        if isinstance(node, ast.Attribute) and node.attr == "codes":
            raise ValueError(
                f"{factor.code} may differ between partitions. Make it a column first."
            )
        if isinstance(node, ast.Call) and ast.unparse(node.func) in LEARNERS:
            given = {each.arg for each in node.keywords if not _is_none(each.value, namespace)}
            if not given >= {"knots", "lower_bound", "upper_bound"} or "constraints" in given:
                raise ValueError(
                    f"{ast.unparse(node.func)}() in {factor.code} learns from the data, which "
                    "cannot be done by partition. Write the centre and scale as numbers, or give "
                    "a spline its knots, lower_bound and upper_bound."
                )


def _is_none(node: ast.expr, namespace: Mapping[str, Any]) -> bool:
    try:
        return eval(ast.unparse(node), dict(namespace)) is None
    except Exception:  # evaluating the whole factor will report it
        return False


def _reads_other_rows(code: str, factor: Factor) -> ValueError:
    where = "" if code == ast.unparse(factor.tree) or code == factor.code else f" in {factor.code}"
    return ValueError(
        f"{code}{where} may read other rows, which cannot be done by partition. Make it a column "
        "of the Dask frame first."
    )
