"""The terms of a formula, and what their code says before any of it runs."""

from __future__ import annotations

import ast
import re
import threading
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import patsy.builtins

BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
BASES = {"bs", "cr", "cs", "cc", "te", "poly"}
LEARNERS = {"center", "standardize", "scale", *BASES}
# Dask's threads evaluate formulas, and `ast.parse` is not thread-safe in CPython 3.11.
PARSING = threading.RLock()
FIXED_EFFECTS = (
    'A formula has no random effects; write C(g) for fixed ones or pass absorb="g", or use '
    'MixedQuantReg with groups="g".'
)
# Loops repeat a formula, so what follows from its text is kept. Nothing that is kept may hold
# the caller's variables or anything learned from data, and nothing may edit it.
by_text = lru_cache(maxsize=256)

_AS_NUMBER = "numpy.multiply(+1.0, "  # which no user would write
_QUOTED = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`""")
_ODD_NAME = r"[^\W\d]\w*([. ]\w+)+"


@dataclass(frozen=True, eq=False)
class Factor:
    """One Python expression in a formula."""

    code: str
    expr: str  # the engine's own spelling of `code`
    tree: ast.expr
    nodes: tuple[ast.AST, ...]  # all of the tree's
    paths: tuple[tuple[str, str], ...]  # see `_paths`
    names: frozenset[str]  # of the columns and other variables it reads
    calls: frozenset[str]  # of the functions that it calls
    bare: str | None  # the variable, if the expression is nothing else
    categorised: bool  # whether the expression is C(...)
    # Opaque code, such as x.shift() or x.fillna(0), may read other rows or expect NaN.
    opaque: bool
    basis: bool  # it expands a variable into several columns

    @property
    def shown(self) -> str:
        """The code for a message."""
        return as_written(self.code)

    def has(self, *kinds: type[ast.AST]) -> bool:
        """Tell whether the code uses one of these operators or constructs."""
        return any(isinstance(node, kinds) for node in self.nodes)

    def accesses(self, name: str, attribute: str) -> bool:
        """Tell whether the code has ``name.attribute``."""
        return any(
            isinstance(node, ast.Attribute)
            and node.attr == attribute
            and variable(node.value) == name
            for node in self.nodes
        )


@dataclass(frozen=True)
class Terms:
    """A parsed formula."""

    response: tuple[Factor, ...]
    predictors: tuple[tuple[Factor, ...], ...]

    def factors(self, response: bool = True) -> list[Factor]:
        return list(dict.fromkeys(self.response + self._right) if response else self._right)

    def names(self, response: bool = True) -> list[str]:
        return sorted({name for factor in self.factors(response) for name in factor.names})

    @cached_property
    def _right(self) -> tuple[Factor, ...]:
        return tuple(dict.fromkeys(factor for term in self.predictors for factor in term))


def as_number(code: str) -> str:
    """Return a term for a part of a curve's formula, in which booleans are no categories."""
    return f"{_AS_NUMBER}{code})"


def as_written(term: str) -> str:
    """Undo `as_number`."""
    return term[len(_AS_NUMBER) : -1] if term.startswith(_AS_NUMBER) and term[-1] == ")" else term


def read_terms(
    text: str, left: Sequence[Sequence[tuple[str, str]]], right: Sequence[Sequence[tuple[str, str]]]
) -> Terms:
    """Inspect the terms on each side of `text`, whose factors are (code, expr) pairs."""
    if len(left) != 1:
        raise ValueError(f'formula needs one response, as in "y ~ x", but is {text!r}.')
    found = {pair: _inspect(*pair) for term in (*left, *right) for pair in term}
    response, *predictors = (tuple(found[pair] for pair in term) for term in (*left, *right))
    return Terms(response, tuple(predictors))


def check_quoting(formula: str, columns: Iterable[object]) -> None:
    """Catch column names with dots or spaces, which R accepts as they are and Python does not."""
    unquoted = _QUOTED.sub("", formula)
    if not _stands_in(unquoted, _ODD_NAME):  # spares a look at each name of a wide frame
        return
    for name in columns:
        odd = isinstance(name, str) and re.fullmatch(_ODD_NAME, name)
        if odd and _stands_in(unquoted, re.escape(str(name))):
            raise ValueError(f"The column name {name!r} needs quoting in a formula: Q({name!r}).")


def _stands_in(formula: str, pattern: str) -> bool:
    return re.search(rf"(?<![\w.]){pattern}(?![\w.(])", formula) is not None


def check_dot(formula: str) -> None:
    """Catch R's dot, which stands for all other columns."""
    unquoted = _QUOTED.sub("_", formula)
    if re.search(r"[~+\-*/:(]\s*\.\s*($|[+\-*/:)^])", unquoted):
        response = formula.partition("~")[0].strip() or "y"
        others = f"data.columns.difference({_names_in(response)}, sort=False)"
        raise ValueError(
            "A formula has no dot for all other columns, and names with dots or spaces need "
            f"Q('name'). Name them, as in {response + ' ~ '!r} + ' + '.join({others})."
        )


def _names_in(code: str) -> list[str]:
    """Return the columns that an expression seems to read."""
    try:
        factor = _inspect(code, code)
    except ValueError:  # formulaic's quotes
        return re.findall("`([^`]*)`", code)
    return sorted(factor.names - factor.calls - {"np", "numpy"})


def variable(node: ast.AST) -> str | None:
    """Return the name that `node` stands for, if it is a name or Q('name')."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and node.args:
        return str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else None
    return None


def _inspect(code: str, expr: str) -> Factor:
    try:
        with PARSING:
            tree = ast.parse(code.strip(), mode="eval").body
    except SyntaxError as error:
        raise ValueError(
            f"{code!r} in the formula is not valid Python. Quote an odd column name as Q('name')."
        ) from error
    nodes = tuple(ast.walk(tree))
    calls = {ast.unparse(node.func) for node in nodes if isinstance(node, ast.Call)}
    return Factor(
        code,
        expr,
        tree,
        nodes=nodes,
        paths=tuple(_paths(tree)),
        names=frozenset(name for name in map(variable, nodes) if name is not None),
        calls=frozenset(calls),
        bare=variable(tree),
        categorised=isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C",
        opaque=not all(map(keeps_to_its_row, calls)),
        basis=bool(calls & BASES),
    )


def _paths(node: ast.AST) -> Iterator[tuple[str, str]]:
    """Yield code like ``a``, ``a.b`` and ``a["b"]`` after its ``a``, but no keyword argument."""
    root = node
    while isinstance(root, ast.Attribute | ast.Subscript):
        root = root.value
    if isinstance(root, ast.Name):
        yield root.id, ast.unparse(node)
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.keyword):
            yield from _paths(child)


def keeps_to_its_row(call: str) -> bool:
    name = call.removeprefix("np.").removeprefix("numpy.")
    if name in BUILTINS or name in LEARNERS or name.startswith("contr."):
        return True
    return isinstance(getattr(np, name, None), np.ufunc) and name not in ("isnan", "isfinite")
