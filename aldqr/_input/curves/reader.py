"""Read the cases and the curve of a nonlinear model, from a function or a formula."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from aldqr._base.compat import formula_engine
from aldqr._base.options import listing

from ..arrays import Cases, as_frame, read_arrays, require_memory
from ..formulas.faults import formula_faults
from ..formulas.formula import Formula
from ..formulas.reader import FormulaCall, read_formula, subset_positions
from ..formulas.terms import as_number, as_written
from ..per_case import PerCase
from ..rows import Rows
from .coefficients import matched_start, named_start, read_coefficients
from .compiler import COLUMN
from .curve import Curve
from .layouts import Layout, as_rows
from .levels import check_levels, levels_of
from .names import Names
from .syntax import Side, read_sides
from .translation import Translation
from .trial import tried


def read_function(
    endog: Any,
    exog: Any,
    func: Any,
    jac: Any,
    start: Any,
    bounds: Any,
    options: PerCase,
    missing: str,
) -> tuple[Cases, Curve]:
    """Read the arguments of ``curve_fit``."""
    require_memory(endog, exog, *(exog if isinstance(exog, tuple) else ()))
    if not callable(func):
        order = " The order is endog, exog, func." if callable(endog) else ""
        order = " For a formula, use from_formula." if isinstance(func, str) else order
        raise ValueError(f"func must be a function such as f(x, a, b), not {func!r:.40}.{order}")
    if not (jac is None or callable(jac)):
        raise ValueError(f"jac must be a function, or None for numerical derivatives, not {jac!r}.")
    label = getattr(getattr(func, "func", func), "__name__", "")  # a partial has its function's
    label = label if label.isidentifier() else "func"
    first, keywords = matched_start(func, label, start)
    objects = {"func": func} | ({} if jac is None else {"jac": jac})
    curve = Curve(**read_coefficients(first, bounds), label=label, objects=objects)

    rows, kinds = as_rows(exog, len(endog) if np.ndim(endog) else 0)
    cases = read_arrays(endog, rows, options, missing)
    if kinds == ("columns",):
        cases = replace(cases, columns=None)
    columns = tuple(cases.columns or ())
    return cases, tried(curve, cases, [Layout(kind, columns, keywords) for kind in kinds])


def read_curve(
    call: FormulaCall, start: Any, bounds: Any, options: PerCase
) -> tuple[Cases, Curve, Formula]:
    """Read a curve's formula. The `Formula` is an ordinary one, of the data that it needs."""
    require_memory(call.data)
    first = named_start(start)
    if first is None:
        raise ValueError(
            'With a formula, start must name the coefficients, as in {"a": 1.0, "b": 0.1}.'
        )
    coefficients, data = read_coefficients(first, bounds), as_frame(call.data, ())
    rows = Rows(len(data), data.index, data)
    chosen = slice(None) if call.subset is None else subset_positions(call.subset, rows)
    with formula_faults(formula_engine(), parsing=True):
        left, right = read_sides(call.text, first, data.columns)
    with formula_faults(formula_engine()):
        names = Names.of(left, right, list(first), data, call.reach)
        parts = Translation(right, names, len(data), chosen)
        arithmetic = parts.number(right.tree)

    response = ast.unparse(left.tree)
    if not isinstance(left.tree, ast.Name | ast.Call):  # the engines would read 1 / y as terms
        response = as_number(response)
    text = f"{response} ~ {' + '.join(['0', *parts.terms]) if parts.terms else '1'}"
    inner = replace(call, text=text, data=data, reach=names.outside, max_design_gb=np.inf)
    cases, formula = read_formula(inner, options)
    places = _places(parts.terms, cases.columns or [])
    curve = Curve(
        **coefficients,
        label=_label(right, names),
        text=call.text,
        arithmetic=COLUMN.sub(lambda x: f"_x{places[int(x[1])]}", arithmetic),
        plain=parts.plain,
        objects=parts.own,
        levels=levels_of(right, names),
    )
    check_levels(right, names)
    return cases, tried(curve, cases, [Layout()]), formula


def _label(side: Side, names: Names) -> str:
    """Show the caller's constants, as one of them may stand in for a forgotten coefficient."""
    used = {name: names.outside.get(name) for name in sorted(side.names - {"pi"})}
    constants = [f"{name} = {it:g}" for name, it in used.items() if isinstance(it, int | float)]
    return f"{side.text} (with {listing(constants)})" if constants else side.text


def _places(terms: Mapping[str, int], columns: list[str]) -> list[int]:
    """Return each term's column: the engines have their own orders and spacing."""
    tight = {name.replace(" ", ""): j for j, name in enumerate(columns)}
    places = []
    for code in map(as_written, terms):
        if code.replace(" ", "") not in tight:
            raise ValueError(f"{code} in the formula must give one number for each case.")
        places.append(columns.index(code) if code in columns else tight[code.replace(" ", "")])
    return places
