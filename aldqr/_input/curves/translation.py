"""Split a curve's right side into columns of data, and arithmetic for the compiler.

Numeric columns stay bare, as ``log(dose)`` may be infinite where the curve is not. Any other
part that reads data but no coefficient becomes a column of its own.
"""

from __future__ import annotations

import ast
from copy import deepcopy
from dataclasses import dataclass, field
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np

from ..formulas.columns import kind_of
from ..formulas.terms import BASES, LEARNERS, as_number, variable
from ..numbers import not_numeric
from .compiler import SYMBOLS
from .functions import RULES, known_as
from .names import Names
from .syntax import Side, quoted

_NUMBERS = ("integer", "floating", "empty")
_SUMMARIES = {"mean", "median", "min", "max", "std", "var", "sum", "quantile", "percentile", "len"}
_NEEDS_FUNCTION = ast.Lambda, ast.comprehension, ast.NamedExpr, ast.JoinedStr


@dataclass
class Translation:
    """Call `number` on the side's tree. It fills in `terms` and `own` as it goes."""

    side: Side
    names: Names
    count: int  # of the data's rows
    chosen: Any  # those of the subset
    terms: dict[str, int] = field(default_factory=dict)  # of an ordinary formula, by position
    own: dict[str, Any] = field(default_factory=dict)  # the caller's objects, by their code
    plain: bool = True  # whether every step has a rule

    def number(self, node: ast.expr) -> str:
        """Return arithmetic whose values are floats."""
        name = variable(node)
        if name in self.names.coefficients:
            return f"b{self.names.coefficients[name]}"
        if name in self.names.columns:
            return self._column(node, name)
        if self._is_fixed(node) and not self._reads(node):
            return self._constant(node)
        self._check_habits(node)
        match node:
            case ast.BinOp(left, op, right) if type(op) in SYMBOLS and not self._has_times(node):
                return f"({self.number(left)} {SYMBOLS[type(op)]} {self.number(right)})"
            case ast.UnaryOp(ast.USub(), operand):
                return f"(-{self.number(operand)})"
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.number(operand)
            case ast.Call(ast.Name("I"), [operand], []) if "I" not in self.names.outside:
                return self.number(operand)
            case ast.IfExp(test, body, other):
                return f"where({self._truth(test)}, {self.number(body)}, {self.number(other)})"
            case ast.Call(function, arguments, []) if rule := self._rule(function, arguments):
                first = (self._truth if rule == "where" else self.number)(arguments[0])
                call = f"{rule}({', '.join([first, *map(self.number, arguments[1:])])})"
                return f"(1.0 * {call})" if rule.startswith("logical") else call
        if (truth := self._logic(node)) is not None:
            return f"(1.0 * {truth})"
        return self._data(node) if self._is_fixed(node) else self._foreign(node)

    def _is_fixed(self, node: ast.AST) -> bool:
        return self.side.reads[node].isdisjoint(self.names.coefficients)

    def _reads(self, node: ast.AST) -> list[Any]:
        """Return the kinds of the columns that `node` reads."""
        columns = self.names.columns
        return [kind_of(columns[name]) for name in self.side.reads[node] if name in columns]

    def _has_times(self, node: ast.expr) -> bool:
        return self._is_fixed(node) and any(map(_is_time, self._reads(node)))

    def _term(self, code: str) -> str:
        return f"_x{self.terms.setdefault(code, len(self.terms))}"

    def _column(self, node: ast.expr, name: str) -> str:
        column = self.names.columns[name]
        kind = kind_of(column)
        if isinstance(kind, str) and kind in (*_NUMBERS, "boolean"):
            return self._term(as_number(quoted(name)) if kind == "boolean" else quoted(name))
        if column.dtype.kind in "mM":
            raise not_numeric(column, f"The column {name!r}")
        raise ValueError(
            f"The column {name!r} holds {'text' if kind == 'string' else f'{column.dtype} values'}"
            f", which cannot enter arithmetic. {self._by_level('b', node)} If it holds numbers, "
            "convert it with pandas.to_numeric."
        )

    def _by_level(self, coefficient: str, node: ast.expr) -> str:
        column = self.names.columns.get(variable(node) or "")
        levels = [] if column is None else column.dropna().iloc[-1:].tolist()
        test = f"{ast.unparse(node)} == {levels[0] if levels else 'level'!r}"
        return f"To let a coefficient differ by level, write ({coefficient} + shift * ({test}))."

    def _constant(self, node: ast.expr) -> str:
        value: Any = node.value if isinstance(node, ast.Constant) else self.names.evaluate(node)
        if getattr(value, "shape", None) == (self.count,):
            return self._term(as_number(ast.unparse(node)))
        if not _is_number(value):
            raise ValueError(
                f"{ast.unparse(node)} in the formula is of type {type(value).__name__}, not a "
                "number. If it is a coefficient, add it to start; if it has a value for each case, "
                "make it a column of the data."
            )
        return f"({float(value)!r})"

    def _data(self, node: ast.expr) -> str:
        """Hand code to the ordinary formula. One number, as x.max() is, stays the fit's."""
        called = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
        if called.rpartition(".")[2].removeprefix("nan") in _SUMMARIES:
            value = self.names.evaluate(node, self.chosen)
            if _is_number(value):
                return f"({float(value)!r})"
        return self._term(as_number(ast.unparse(node)))

    def _rule(self, function: ast.expr, arguments: list[ast.expr]) -> str | None:
        rule = known_as(self.names.function(function))
        if rule is None or any(getattr(each, "value", 0) is None for each in arguments):
            return None
        if len(arguments) != len(RULES[rule]):
            base = " For another base, divide by its log." if rule == "log" else ""
            raise ValueError(
                f"{ast.unparse(function)}() in the formula has {len(arguments)} arguments, but "
                f"takes {len(RULES[rule])}.{base}"
            )
        return rule

    def _truth(self, node: ast.expr) -> str:
        return self._logic(node) or self.number(node)

    def _logic(self, node: ast.expr) -> str | None:
        """Return arithmetic whose values are booleans, if `node` is a condition."""
        match node:
            case ast.Compare(left, ops, others) if all(type(op) in SYMBOLS for op in ops):
                sides = [left, *others]
                if self._is_fixed(node) and any(map(self._is_label, sides)):
                    return None
                codes = [self.number(each) for each in sides]
                pairs = zip(codes, ops, codes[1:], strict=False)
                return _joined("and", [f"({u} {SYMBOLS[type(op)]} {v})" for u, op, v in pairs])
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as op, right):
                if not any(map(self._is_condition, (left, right))):
                    raise ValueError(
                        f"In {ast.unparse(node)}, & and | must join conditions, each in "
                        "parentheses, as in (x > 0) & (z > 0). A curve has no random effects; for "
                        'groups, let a coefficient differ by level: (b + shift * (g == "level")).'
                    )
                word = "and" if isinstance(op, ast.BitAnd) else "or"
                return _joined(word, [self._truth(left), self._truth(right)])
            case ast.BoolOp(op, values):
                return _joined(type(op).__name__.lower(), [*map(self._truth, values)])
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return f"logical_not({self._truth(operand)})"
        return None

    def _is_label(self, node: ast.expr) -> bool:
        """Tell whether one side of a comparison may be other than numbers."""
        if kinds := self._reads(node):
            return not all(isinstance(kind, str) and kind in _NUMBERS for kind in kinds)
        return isinstance(getattr(node, "value", None), str)

    def _is_condition(self, node: ast.expr) -> bool:
        if isinstance(node, ast.BinOp):
            return isinstance(node.op, ast.BitAnd | ast.BitOr)
        if isinstance(node, ast.UnaryOp):
            return isinstance(node.op, ast.Not | ast.Invert)
        if variable(node) in self.names.columns:
            return bool(self.names.columns[variable(node) or ""].dropna().isin([0, 1]).all())
        if isinstance(node, ast.Call):
            return self._is_fixed(node) and variable(node) is None
        return isinstance(node, ast.Compare | ast.BoolOp)

    def _check_habits(self, node: ast.expr) -> None:
        """Refuse what means something in a linear formula, in R or in code for one number."""
        match node:
            case ast.Call(ast.Name("C"), [factor, *_]) if "C" not in self.names.outside:
                advice = f"A curve has no dummies. {self._by_level('b', factor)}"
            case ast.Subscript(ast.Name(name), factor) if name in self.names.coefficients:
                advice = f"A coefficient is one number. {self._by_level(name, factor)}"
            case ast.Call(ast.Name(name)) if name in LEARNERS - set(self.names.outside):
                if name not in BASES and self._is_fixed(node):
                    return
                advice = (
                    "It makes several columns, and a curve names each coefficient. For splines and "
                    "polynomials, use ALDQuantReg."
                    if name in BASES
                    else f"Apply {name}() to columns alone, with no coefficient."
                )
            case ast.Call(function, [_, _, *_]) if any(
                self.names.function(function) is each for each in (min, max, np.min, np.max)
            ):
                advice = f"To compare case by case, write {ast.unparse(function)[-3:]}imum()."
            case ast.Compare(left, [ast.In() | ast.NotIn() as op], [right]):
                sign = "~" if isinstance(op, ast.NotIn) else ""
                advice = f"Write {sign}{ast.unparse(left)}.isin({ast.unparse(right)})."
            case ast.Tuple() | ast.List():
                advice = "A curve is one expression, and decimals take a point."
            case _:
                return
        raise ValueError(f"The formula cannot use {ast.unparse(node)}. {advice}")

    def _foreign(self, node: ast.expr) -> str:
        """Keep code that has no rule, such as a call of the user's function, as it is."""
        self.plain = False
        if any(isinstance(each, _NEEDS_FUNCTION) for each in ast.walk(node)):
            raise ValueError(f"Move {ast.unparse(node)} to a function, and call it in the formula.")
        twin = deepcopy(node)
        for name, part in ast.iter_fields(node):
            parts = part if isinstance(part, list) else [part]
            new = [self._argument(each, name == "func") for each in parts]
            setattr(twin, name, new if isinstance(part, list) else new[0])
        code = ast.unparse(twin)
        return code if isinstance(node, ast.Starred | ast.Slice) else f"({code})"

    def _argument(self, node: Any, called: bool) -> Any:
        if isinstance(node, ast.keyword):
            return ast.keyword(node.arg, self._argument(node.value, False))
        if not isinstance(node, ast.expr) or isinstance(node, ast.Constant):
            return node
        code = ast.unparse(node)
        if called and isinstance(node, ast.Name):
            value = self.names.function(node)
        elif self._is_fixed(node) and not self._reads(node):
            value = self.names.evaluate(node)
        else:
            whole = called or isinstance(node, ast.List | ast.Tuple | ast.Starred | ast.Dict)
            return ast.Name((self._foreign if whole else self.number)(node))
        if getattr(value, "shape", None) == (self.count,):
            return ast.Name(self._term(as_number(code)))
        self.own[code] = value.copy() if isinstance(value, list | np.ndarray) else value
        return ast.Name(f"own[{code!r}]")


def _is_number(value: Any) -> bool:
    value = value[()] if isinstance(value, np.ndarray) else value
    return isinstance(value, Real | np.bool_)


def _is_time(kind: Any) -> bool:
    return kind in ("date", "datetime") if isinstance(kind, str) else kind.kind in "mM"


def _joined(word: str, conditions: list[str]) -> str:
    return reduce(lambda u, v: f"logical_{word}({u}, {v})", conditions)
