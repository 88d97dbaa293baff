"""Split a curve's formula and parse its sides, before any name is looked up."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable
from dataclasses import dataclass
from keyword import iskeyword
from typing import Any

from ..formulas.terms import PARSING, by_text, check_quoting, variable

EXAMPLE = '"y ~ a * exp(-b * x)"'
_QUOTED = r"""'[^']*'|"[^"]*"|`[^`]*`"""


@dataclass(frozen=True)
class Side:
    """One side of a formula. It is kept by text, so nothing may edit it."""

    text: str
    tree: ast.expr
    reads: dict[ast.AST, frozenset[str]]  # the variables under each node, but no called name
    calls: frozenset[str]  # the bare names that it calls

    @property
    def names(self) -> frozenset[str]:
        return self.reads[self.tree]


def is_name(name: str) -> bool:
    return name.isidentifier() and not iskeyword(name)


def quoted(name: str) -> str:
    return name if is_name(name) else f"Q({name!r})"


def read_sides(text: str, coefficients: Iterable[str], columns: Iterable[Any]) -> tuple[Side, Side]:
    """Return the response and the curve."""
    bare = re.sub(_QUOTED, "", text)
    for name in coefficients:
        if not is_name(name) and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
            better = f"{name}_" if iskeyword(name) else re.sub(r"\W+|^(?=\d)", "_", name)
            raise ValueError(
                f"Python cannot read {name!r} as the name of a coefficient. Call it {better!r}, in "
                "the formula and in start."
            )
    check_quoting(text, columns)
    try:
        return _sides(text)
    except SyntaxError as error:
        odd = [name for name in columns if isinstance(name, str) and not is_name(name)]
        odd = [n for n in odd if re.search(rf"(?<!\w){re.escape(n)}(?!\w)", bare) and n.strip()]
        if odd:
            advice = f"The column name {odd[0]!r} needs quoting: Q({odd[0]!r})."
        elif ":" in bare:
            advice = "It is arithmetic, not a list of terms: for x:z write b * x * z."
        else:
            advice = f"Write Python's arithmetic, with a * in each product, as in {EXAMPLE}."
        raise ValueError(f"The formula {text!r} cannot be read ({error.msg}). {advice}") from None


@by_text
def _sides(text: str) -> tuple[Side, Side]:
    marks = [found.start() for found in re.finditer(f"{_QUOTED}|~", text) if found[0] == "~"]
    sides = (text[: marks[0]], text[marks[0] + 1 :]) if marks else ("", "")
    if not all(side.strip() for side in sides):
        raise ValueError(f"formula needs a response and a curve, as in {EXAMPLE}, but is {text!r}.")
    powers = re.sub(rf"{_QUOTED}|\^", lambda found: "**" if found[0] == "^" else found[0], text)
    if powers != text:
        raise ValueError(f"In Python ^ is not a power. Write ** instead: {powers!r}.")
    return _side(sides[0]), _side(sides[1])


def _side(text: str) -> Side:
    text = " ".join(line.strip() for line in text.strip().splitlines())
    code = re.sub(_QUOTED, lambda m: f"Q({m[0][1:-1]!r})" if m[0][0] == "`" else m[0], text)
    with PARSING:
        tree = ast.parse(code, mode="eval").body
    reads: dict[ast.AST, frozenset[str]] = {}
    _collect(tree, reads)
    called = (node.func for node in ast.walk(tree) if isinstance(node, ast.Call))
    return Side(text, tree, reads, frozenset(f.id for f in called if isinstance(f, ast.Name)))


def _collect(node: ast.AST, reads: dict[ast.AST, frozenset[str]]) -> frozenset[str]:
    name = variable(node)
    names = set() if name is None else {name}
    for part in ast.iter_child_nodes(node) if name is None else ():
        if not (isinstance(node, ast.Call) and part is node.func and isinstance(part, ast.Name)):
            names |= _collect(part, reads)
    if isinstance(node, ast.Lambda):  # its own variables are none of the formula's
        names -= {each.arg for each in node.args.args}
    for loop in getattr(node, "generators", ()):
        names -= reads[loop.target]
    reads[node] = frozenset(names)
    return reads[node]
