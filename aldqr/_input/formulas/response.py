"""The left side of a formula, computed for new cases."""

from __future__ import annotations

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import listing

from ..numbers import as_floats
from .factors import evaluate, open_engine
from .formula import Formula
from .reader import response_of
from .source import Source
from .terms import LEARNERS, Factor

_MODULES = {"np": np, "numpy": np}


def _factors(formula: Formula) -> tuple[Factor, ...]:
    return open_engine(formula.engine, formula.text, {}).parse().response


def response_variables(formula: Formula) -> list[str]:
    """Return the names that the response reads, other than functions."""
    names = {name for factor in _factors(formula) for name in factor.names - factor.calls}
    bare = {factor.bare for factor in _factors(formula) if factor.bare}
    return sorted(names - set(_MODULES) | bare)


def new_response(formula: Formula, data: pd.DataFrame, argument: str, instead: str) -> Array:
    """Return the response of each row of `data`, on the formula's scale.

    A formula keeps nothing of its left side but the text. So that may only apply arithmetic and
    NumPy's elementwise functions to columns. Refusals name the user's `argument`, and what to do
    `instead`.
    """
    factors, names = _factors(formula), response_variables(formula)
    if any(factor.opaque or factor.calls & LEARNERS for factor in factors):
        raise ValueError(
            "The response may depend on the fit's other rows or on your own functions, so it "
            f"cannot be computed for new cases. Compute it as the fit did, and {instead}."
        )
    absent = [repr(name) for name in names if name not in data and name not in formula.namespace]
    if absent:
        raise ValueError(
            f"{argument} lacks {listing(absent)} for the response. Add it, or {instead}."
        )
    repeated = [repr(name) for name in names if list(data.columns).count(name) > 1]
    if repeated:
        raise ValueError(
            f"{argument} has several columns named {listing(repeated)}. Rename all but one."
        )
    calls = {call for factor in factors for call in factor.calls}
    functions = {call: getattr(np, call) for call in calls if hasattr(np, call)}
    engine = open_engine(formula.engine, formula.text, _MODULES | functions | formula.namespace)
    columns = {n: as_floats(data[n], f"{argument} column {n!r}") for n in names if n in data}
    source, rows = Source(pd.DataFrame(columns)), np.arange(len(data))
    return response_of(factors, {each: evaluate(engine, each, source, rows) for each in factors})
