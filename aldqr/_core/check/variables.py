"""The variables to check a model along."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._input.formulas.columns import series_of
from aldqr._input.formulas.response import response_variables
from aldqr._input.formulas.variables import predictors
from aldqr._input.per_case import are_names, several
from aldqr._input.rows import Rows

from ..estimator import Estimator, NewCases
from ..fitted import Fitted
from .record import Role

_DIGITS = 11  # of a fitted value: equal rows may differ in the later ones


@dataclass(frozen=True)
class Variable:
    name: Hashable
    role: Role
    values: pd.Series


def read_variables(fitted: Fitted, given: Any, new: NewCases, rows: Rows) -> list[Variable]:
    """Return all cases as one, their fitted value, and the `given` variables or the model's."""
    own = _of_model(fitted.estimator, new, rows)
    chosen = (
        [Variable(name, "inside", values) for name, values in own.items()]
        if given is None
        else [_read(fitted.estimator, name, values, own, rows) for name, values in _named(given)]
    )
    names = [each.name for each in chosen]
    if len(set(names)) < len(names):
        raise ValueError("variables repeats a name. Give each variable once, under its own name.")
    return [
        Variable("all cases", "all", pd.Series(dtype=float)),
        Variable("fitted value", "fitted", _rounded(fitted.predict(replace(new, latent=True)))),
        *chosen,
    ]


def _rounded(values: Array) -> pd.Series:
    unit = 10.0 ** (np.floor(np.log10(np.abs(values).max() or 1.0)) - _DIGITS)
    return pd.Series(np.round(values / unit) * unit)


def _named(given: Any) -> list[tuple[Hashable, Any]]:
    parts = [(name, name) for name in given] if are_names(given) else several(given)
    return [
        (f"variable {i}" if name is None else name, values)
        for i, (name, values) in enumerate(parts, 1)
    ]


def _read(
    estimator: Estimator, name: Hashable, given: Any, own: dict[Any, pd.Series], rows: Rows
) -> Variable:
    schema = estimator.schema
    if isinstance(given, str) and given in own:
        return Variable(name, "inside", own[given])
    responses = [] if schema.formula is None else response_variables(schema.formula)
    if name not in own and name in (schema.response, *responses):
        raise ValueError(
            f"variables has {name!r}, which is in the response. Cases with a low response lie "
            "below any fit, so leave it out; the fitted value is checked in its place."
        )
    values = series_of(rows.align(given, "variables"))
    if values.isna().all():
        raise ValueError(f"variables has {name!r}, which is missing in every case. Leave it out.")
    return Variable(name, "inside" if name in own else "outside", values)


def _of_model(estimator: Estimator, new: NewCases, rows: Rows) -> dict[Any, pd.Series]:
    """Return its predictors, and any exposure, if they vary."""
    schema = estimator.schema
    if schema.formula is None:
        found = {name: pd.Series(x) for name, x in zip(schema.columns, new.X.T, strict=True)}
    else:
        found = predictors(schema.formula, rows, new.X)
    for extra in (each for each in estimator.extras if each.in_latent):
        origin = schema.extras[extra.name]
        found.setdefault(
            origin if isinstance(origin, str) else extra.name, pd.Series(new.extras[extra.name])
        )
    return {name: values for name, values in found.items() if values.nunique() > 1}
