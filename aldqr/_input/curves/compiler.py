"""Turn a formula's arithmetic into functions for its values and its derivatives.

The arithmetic is a Python expression in the columns ``_x0, _x1, ...``, the coefficients
``b0, b1, ...``, the functions of `SCOPE`, and the caller's own as ``own["name"]``.
"""

from __future__ import annotations

import ast
import re
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from aldqr._base.linalg import Array

from ..formulas.terms import PARSING, by_text
from .functions import OPERATORS, RULES, SCOPE

SYMBOLS = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.Mod: "%",
    ast.FloorDiv: "//", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==",
    ast.NotEq: "!=",
}  # fmt: skip
COLUMN = re.compile(r"\b_x(\d+)\b")


@by_text
def _parsed(code: str) -> ast.expr:
    with PARSING:
        return ast.parse(code, mode="eval").body


class _Steps:
    """Expressions as a list of operations on earlier ones, each of them listed once."""

    def __init__(self) -> None:
        self.steps: list[tuple[str, tuple[int, ...]]] = []
        self._places: dict[tuple[str, tuple[int, ...]], int] = {}
        self.one = self.step("1.0")

    def step(self, name: str, *arguments: int) -> int:
        if (name, arguments) not in self._places:
            self._places[name, arguments] = len(self.steps)
            self.steps.append((name, arguments))
        return self._places[name, arguments]

    def add(self, node: ast.expr, given: Mapping[str, int]) -> int:
        """List an expression in which the `given` names stand for earlier steps."""
        match node:
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                u, v = self.add(left, given), self.add(right, given)
                if isinstance(op, ast.Mult) and given and self.one in (u, v):
                    other = v if u == self.one else u
                    if self.steps[other][0] not in ("<", "<=", ">", ">=", "==", "!="):
                        return other  # a comparison needs the product, to become a number
                return self.step(SYMBOLS[type(op)], u, v)
            case ast.UnaryOp(ast.USub(), operand):
                return self.step("negative", self.add(operand, given))
            case ast.Call(ast.Name(name), arguments):
                return self.step(name, *(self.add(each, given) for each in arguments))
            case ast.Name(name) if name in given:
                return given[name]
        return self.step(ast.unparse(node))

    def derivatives(self, result: int, count: int) -> list[int]:
        """List the derivatives of a step in each coefficient, by the chain rule from the top."""
        coefficients = [self.step(f"b{j}") for j in range(count)]
        varying = set(coefficients)
        for place, (_, arguments) in enumerate(self.steps):
            if not varying.isdisjoint(arguments):
                varying.add(place)
        found = {result: self.one}
        for place in range(result, -1, -1):
            name, arguments = self.steps[place]
            if place not in found or not arguments:
                continue
            given = {"g": found[place], "r": place, **dict(zip("uvw", arguments, strict=False))}
            for argument, rule in zip(arguments, OPERATORS.get(name) or RULES[name], strict=True):
                if rule is not None and argument in varying:
                    share = self.add(_parsed(rule), given)
                    earlier = found.get(argument)
                    found[argument] = share if earlier is None else self.step("+", earlier, share)
        return [found.get(each, self.step("0.0")) for each in coefficients]

    def written(self, results: list[int]) -> tuple[list[str], list[str]]:
        """Return statements for the steps that are used twice, and the code of the `results`."""
        uses = Counter(results)
        for place in range(max(results), -1, -1):
            uses.update(self.steps[place][1] if place in uses else ())
        lines, codes = [], dict[int, str]()
        for place in sorted(uses):
            name, arguments = self.steps[place]
            parts = [codes[each] for each in arguments]
            if name in OPERATORS:
                code = f"({parts[0]} {name} {parts[1]})"
            elif name == "negative":
                code = f"(-{parts[0]})"
            else:
                code = f"{name}({', '.join(parts)})" if parts else name
            if parts and uses[place] > 1:
                lines.append(f"t{place} = {code}")
                code = f"t{place}"
            codes[place] = code
        return lines, [codes[each] for each in results]


def _definition(name: str, count: int, lines: list[str]) -> str:
    columns = sorted(set(COLUMN.findall(" ".join(lines))))
    body = [f"_x{j} = X[:, {j}]" for j in columns] + lines
    return "\n    ".join([f"def {name}(X, {', '.join(f'b{j}' for j in range(count))}):", *body])


@by_text
def compiled(arithmetic: str, count: int) -> tuple[Callable[..., Any], Callable[..., Array]]:
    """Return the values and the Jacobian of arithmetic that has only known functions."""
    steps = _Steps()
    result = steps.add(_parsed(arithmetic), {})
    lines, (code,) = steps.written([result])
    source = _definition("values", count, [*lines, f"return {code}"])
    lines, codes = steps.written(steps.derivatives(result, count))
    lines += [f"J = empty((len(X), {count}), order='F')"]
    lines += [f"J[:, {j}] = {code}" for j, code in enumerate(codes)]
    source += "\n" + _definition("jacobian", count, [*lines, "return J"])
    scope = _run(source, {"empty": np.empty})
    return scope["values"], scope["jacobian"]


def with_own(arithmetic: str, count: int, own: Mapping[str, Any]) -> Callable[..., Any]:
    """Return the values of any arithmetic."""
    return _run(_definition("values", count, [f"return {arithmetic}"]), {"own": own})["values"]


def _run(source: str, names: dict[str, Any]) -> dict[str, Any]:
    scope = SCOPE | names
    exec(compile(source, "<formula>", "exec"), scope)
    return scope
