"""Whether a factor's value in a row depends on that row alone.

No specimen can prove it: ``id.isin(boss)`` is false throughout most of them. So `read_whole`
follows each variable through the code, and trusts only steps that are known to go by row.
`differs_when_split` then runs the code, which exposes a known step that was told to do more.
"""

from __future__ import annotations

import ast
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .factors import Engine, evaluate
from .source import Source
from .terms import BUILTINS, LEARNERS, Factor, variable
from .values import Value

# Methods, or functions of NumPy and pandas, that go by row in all arguments or in the first.
_IN_ALL = {"abs", "between", "clip", "fillna", "mask", "where", "isna", "isnull", "notna"}
_IN_ALL |= {"notnull", "eq", "ne", "lt", "le", "gt", "ge", "add", "sub", "mul", "div", "pow"}
_IN_FIRST = {"astype", "isin", "map", "round", "to_numpy"}
_OF_ALL_ROWS = {"cat", "get_dummies", "extractall", "codes", "categories", "freq"}
_LOOKS_AROUND = {"method", "limit", "axis"}


def read_whole(factor: Factor, columns: Collection[Any], namespace: Mapping[str, Any]) -> str:
    """Return the first piece of code that may read a column beyond the row; empty if none."""
    found = _Walk(columns, namespace).culprit(factor.tree)
    return "" if found is None else ast.unparse(found)


@dataclass(frozen=True)
class _Walk:
    columns: Collection[Any]
    namespace: Mapping[str, Any]

    def reads(self, node: ast.AST) -> bool:
        """Tell whether `node` reads a column. One named like a function does not hide it."""
        if variable(node) is not None:
            return variable(node) in self.columns
        named = node.func if isinstance(node, ast.Call) and variable(node.func) else None
        return any(self.reads(part) for part in ast.iter_child_nodes(node) if part is not named)

    def culprit(self, node: ast.AST) -> ast.AST | None:
        if variable(node) is not None or not self.reads(node):
            return None
        operands = self._operands(node)
        if any(not self.reads(o) and isinstance(self._resolved(o), pd.Series) for o in operands):
            return node  # it would be matched by labels, which partitions may repeat
        inner = (self.culprit(each) for each in operands)
        found = next((each for each in inner if each is not None), None)
        return node if found is None and self._reads_beside(node, operands) else found

    def _reads_beside(self, node: ast.AST, operands: list[ast.expr]) -> bool:
        if node in operands or not self.reads(node):
            return False
        named = node.func if isinstance(node, ast.Call) and variable(node.func) else None
        parts = (part for part in ast.iter_child_nodes(node) if part is not named)
        return variable(node) is not None or any(self._reads_beside(p, operands) for p in parts)

    def _operands(self, node: ast.AST) -> list[ast.expr]:
        """Return those parts of `node` that it takes row by row."""
        match node:
            case ast.BinOp(left, op, right) if not isinstance(op, ast.MatMult):
                return [left, right]
            case ast.UnaryOp(op, operand) if not isinstance(op, ast.Not):
                return [operand]
            case ast.Compare(left, [op], [right]) if not isinstance(op, ast.In | ast.NotIn):
                return [left, right]
            case ast.Attribute(value, "values" | "array" | "real" | "imag"):
                return [value]
            case ast.Attribute(ast.Attribute(value, "cat"), "codes") if variable(value):
                return [value]
            case ast.Attribute(ast.Attribute(value, "dt"), name) if name not in _OF_ALL_ROWS:
                return [value]
            case ast.Attribute(ast.Call(ast.Attribute(_, "isocalendar")) as value):
                return [value]
            case ast.Subscript(ast.Attribute(value, "str")):
                return [value]
            case ast.Subscript(value, ast.Tuple([ast.Slice(None, None, None), _])):
                return [value]
            case ast.Subscript(value, index) if not self.reads(value):  # a table to look up in
                return [index]
            case ast.ListComp(_, [ast.comprehension(_, rows, [])]):
                return [rows]
            case ast.Call():
                return self._arguments(node)
        return []

    def _arguments(self, call: ast.Call) -> list[ast.expr]:
        function, name = call.func, ast.unparse(call.func).rpartition(".")[2]
        if any(keyword.arg in _LOOKS_AROUND for keyword in call.keywords):
            return []
        every = [*call.args, *(keyword.value for keyword in call.keywords)]
        if isinstance(function, ast.Attribute) and self.reads(function):
            owner = function.value
            if isinstance(owner, ast.Attribute) and owner.attr in ("str", "dt"):
                return [] if name in _OF_ALL_ROWS else [owner.value]
            return [owner, *every] if name in _IN_ALL else [owner] if name in _IN_FIRST else []
        found = self._resolved(function)
        if isinstance(found, np.ufunc):
            return [] if found.signature else call.args
        if variable(function) and (found is None or found is BUILTINS.get(name)):  # the engine's
            if name == "te" or isinstance(getattr(np, name, None), np.ufunc):
                return call.args
            return call.args[:1] if name in BUILTINS or name in LEARNERS else []
        if found is None:
            return []
        if found is getattr(np, name, None) or found is getattr(pd, name, None):
            return every if name in _IN_ALL else call.args[:1] if name in _IN_FIRST else []
        return []

    def _resolved(self, path: ast.expr) -> Any:
        """Return the caller's object that `path` names, if any."""
        if isinstance(path, ast.Attribute):
            return getattr(self._resolved(path.value), path.attr, None)
        name = variable(path) or ""
        return self.namespace.get(name, np if name == "np" else None)


def differs_when_split(
    open_engine: Callable[[], Engine], factor: Factor, frame: pd.DataFrame
) -> bool:
    """Tell whether some rows of `frame` get other values alone than among the rest."""

    def value(rows: Any) -> Value:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return evaluate(open_engine(), factor, Source(frame.iloc[rows]), np.arange(len(rows)))

    every = np.arange(len(frame))
    whole = value(every)
    for rows in (every[:1], every[::-2]):
        try:
            alone = value(rows)
        except ValueError:
            return True
        among = whole.take(rows)
        if alone.categorical or among.categorical:
            if alone.data.tolist() != among.data.tolist():
                return True
        elif alone.data.size != among.data.size or not np.allclose(
            alone.data.ravel(), among.data.ravel(), 1e-9, 1e-12, equal_nan=True
        ):
            return True
    return False
