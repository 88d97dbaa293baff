"""What a formula asks of the data, found before any matrix is built."""

from __future__ import annotations

import ast
import math
import re
import warnings
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from pandas.api import types

from .._warnings import DataWarning, warn
from .arrays import NUMBER_KINDS, not_numeric

BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_BASES = {"bs", "cr", "cc", "te", "poly"}
_STATEFUL = {"center", "standardize", "scale", *_BASES}
_NUMBER = re.compile(r"\s*[-+]?[$€£]?\s*[-+]?(\d[\d\s'.,]*|[.,]\d+)([eE][-+]?\d+)?\s*[%€]?\s*")


@dataclass(frozen=True)
class Factor:
    """One Python expression in a formula."""

    code: str
    names: frozenset[str]  # of the columns and other variables it reads
    bare: str | None  # the variable, if the expression is nothing else
    categorised: str | None  # the first argument, if the expression is C(...)
    # Opaque code, such as x.shift() or x.fillna(0), may read other rows or expect NaN.
    opaque: bool
    stateful: bool  # it learns from all rows, so one NaN would spoil them all
    basis: bool  # it expands a variable into several columns
    multiplies: bool


@dataclass(frozen=True)
class Terms:
    """A parsed formula."""

    response: tuple[Factor, ...]
    predictors: tuple[tuple[Factor, ...], ...]

    def factors(self, response: bool = True) -> list[Factor]:
        found = [factor for term in self.predictors for factor in term]
        return list(dict.fromkeys([*self.response, *found] if response else found))

    def names(self, response: bool = True) -> list[str]:
        return sorted({name for factor in self.factors(response) for name in factor.names})


def check_quoting(formula: str, data: pd.DataFrame) -> None:
    """Catch column names with dots or spaces, which R accepts as they are and Python does not."""
    unquoted = re.sub(r"""'[^']*'|"[^"]*"|`[^`]*`""", "", formula)
    for name in data.columns:
        if not (isinstance(name, str) and re.fullmatch(r"[^\W\d]\w*([. ]\w+)+", name)):
            continue
        if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", unquoted):
            raise ValueError(f"The column name {name!r} needs quoting in a formula: Q({name!r}).")


def parse(formula: str, engine: str) -> Terms:
    """Split `formula` into terms and factors with the engine's own parser."""
    if engine == "patsy":
        parsed = patsy.ModelDesc.from_formula(formula)
        sides = [
            [[factor.code for factor in term.factors] for term in side]
            for side in (parsed.lhs_termlist, parsed.rhs_termlist)
        ]
    else:
        import formulaic

        parsed = formulaic.Formula(formula)
        sides = [
            [[_formulaic_code(f) for f in term.factors if f.expr != "1"] for term in side]
            for side in (getattr(parsed, "lhs", []), getattr(parsed, "rhs", parsed))
        ]
    response, predictors = ([tuple(map(_inspect, term)) for term in side] for side in sides)
    if len(response) != 1:
        raise ValueError(f'formula needs one response, as in "y ~ x", but is {formula!r}.')
    return Terms(response[0], tuple(predictors))


def _formulaic_code(factor: Any) -> str:
    if factor.eval_method.value == "lookup" and not factor.expr.isidentifier():
        return f"Q({factor.expr!r})"
    return re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", factor.expr)


def _inspect(code: str) -> Factor:
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except SyntaxError as error:
        raise ValueError(
            f"{code!r} in the formula is not valid Python. Quote an odd column name as Q('name')."
        ) from error
    nodes = list(ast.walk(tree))
    calls = {ast.unparse(node.func) for node in nodes if isinstance(node, ast.Call)}
    categorised = None
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C" and tree.args:
        categorised = ast.unparse(tree.args[0])
    return Factor(
        code,
        frozenset(name for name in map(_variable, nodes) if name is not None),
        _variable(tree),
        categorised,
        opaque=not all(map(_keeps_to_its_row, calls)),
        stateful=bool(calls & _STATEFUL),
        basis=bool(calls & _BASES),
        multiplies=any(isinstance(node, ast.Pow | ast.Mult) for node in nodes),
    )


def _variable(node: ast.AST) -> str | None:
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and node.args:
        return str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else None
    return None


def _keeps_to_its_row(call: str) -> bool:
    name = call.removeprefix("np.").removeprefix("numpy.")
    if name in BUILTINS or name in _STATEFUL:
        return True
    return isinstance(getattr(np, name, None), np.ufunc) and name not in ("isnan", "isfinite")


def plain_columns(frame: pd.DataFrame, factors: list[Factor], fitting: bool) -> pd.DataFrame:
    """Return `frame` in the NumPy types that formula engines understand."""
    columns = {}
    for name in frame.columns:
        users = [factor for factor in factors if name in factor.names]
        column = _plain(frame[name], keep_categories=fitting)
        if (
            column.dtype.kind in "iu"
            and any(user.multiplies for user in users)
            and not any(user.categorised for user in users)
        ):
            column = column.astype(float)  # integer powers overflow without a word
        elif fitting and all(user.bare for user in users) and _is_text(column):
            column = column.astype("category")  # patsy reads other text row by row
        columns[name] = column
    return pd.DataFrame(columns, index=frame.index)


def _plain(column: pd.Series, keep_categories: bool) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype) and keep_categories:
        return column
    if column.dtype.kind in "mM":
        return column
    absent = column.isna().to_numpy()
    kind = {"f": "floating", "i": "integer", "u": "integer", "b": "boolean"}.get(column.dtype.kind)
    if kind is None:
        column = column.astype(object)
        kind = types.infer_dtype(column[~absent], skipna=True)
    if kind in ("integer", "boolean") and not absent.any():
        values = column.to_numpy(dtype=np.int64 if kind == "integer" else bool)
    elif kind in NUMBER_KINDS - {"boolean"}:
        values = np.full(len(column), np.nan)
        values[~absent] = column[~absent].to_numpy(dtype=float)
    else:
        values = np.where(absent, np.nan, column.to_numpy(dtype=object))
    return pd.Series(values, index=column.index, dtype=values.dtype)


def _is_text(column: pd.Series) -> bool:
    return column.dtype == object and types.infer_dtype(column, skipna=True) == "string"


def evaluate(code: str, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> pd.DataFrame | None:
    """Evaluate one expression; None if it fails, which the engine then reports."""
    scope: Any = ChainMap(dict(frame.items()), dict(namespace), {"Q": frame.get}, BUILTINS)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            return pd.DataFrame(eval(code, {}, scope))
    except Exception:
        return None


def check_terms(
    terms: Terms, frame: pd.DataFrame, namespace: Mapping[str, Any], max_design_gb: float
) -> None:
    """Catch text that was meant as numbers, and designs too large to build."""
    for factor in terms.response:
        values = evaluate(factor.code, frame, namespace)
        if values is not None and _is_categorical(values.iloc[:, 0]):
            raise not_numeric(values.iloc[:, 0], f"The response {factor.code!r}")

    widths = {factor: _width(factor, frame, namespace) for factor in terms.factors(False)}
    sizes = {term: math.prod(widths[factor] for factor in term) for term in terms.predictors}
    gigabytes = 8e-9 * max(len(frame), *widths.values(), 1) * sum(sizes.values())
    if gigabytes > max_design_gb:
        widest = max(sizes, key=sizes.__getitem__)
        raise ValueError(
            f"The design matrix would take {gigabytes:,.3g} GB, over the limit of "
            f"{max_design_gb:g} GB: the term {':'.join(f.code for f in widest) or 'Intercept'!r} "
            f"makes about {sizes[widest]:,} columns of {len(frame):,} rows. If it is an "
            "identifier or a number held as text, drop or convert it; otherwise raise "
            "max_design_gb."
        )


def _is_categorical(column: pd.Series) -> bool:
    return column.dtype.kind not in "fiub" and types.infer_dtype(column) not in NUMBER_KINDS


def _width(factor: Factor, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> int:
    """Return about how many columns a predictor makes, after checking its type."""
    if not (factor.bare or factor.categorised or factor.opaque):
        return 1
    values = evaluate(factor.categorised or factor.code, frame, namespace)
    if values is None or values.shape[1] != 1:
        return 1 if values is None else values.shape[1]
    column = values.iloc[:, 0]
    if factor.categorised:
        return column.nunique()
    if column.dtype.kind in "mM":
        raise not_numeric(column, f"The predictor {factor.code!r}")
    return column.nunique() if _is_categorical(column) else 1


def warn_of_numbers_as_text(frame: pd.DataFrame, terms: Terms) -> None:
    """Warn of predictors that would become one dummy for each distinct number."""
    for name in (factor.bare for factor in terms.factors(False) if factor.bare in frame):
        column = frame[name]
        if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
            continue
        levels = column.dropna().unique()
        sample = list(levels[:200])
        numbers = [str(level) for level in sample if _NUMBER.fullmatch(str(level))]
        codes = len(levels) <= 12 and all(number.isdigit() for number in numbers)
        if (
            any(isinstance(v, str) for v in sample)
            and len(numbers) > 0.7 * len(sample)
            and not codes
        ):
            warn(
                f"The predictor {name!r} holds numbers as text, such as {numbers[0]!r}, so each "
                f"of its {len(levels):,} values gets its own dummy. Convert it with "
                f"pandas.to_numeric (after replacing decimal commas), or write C({name}) "
                "if the values are categories.",
                DataWarning,
            )
