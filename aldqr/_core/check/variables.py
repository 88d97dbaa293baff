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
    chosen = list(own.values())
    if given is not None:
        chosen = [_read(fitted.estimator, *part, own, rows) for part in _named(given, rows)]
    names = [each.name for each in chosen]
    if len(set(names)) < len(names):
        raise ValueError("variables repeats a name. Give each variable once, under its own name.")
    if fitted.estimator.capabilities.random_effects:  # they follow the response
        new = replace(new, codes=())
    return [
        Variable("all cases", "all", pd.Series(dtype=float)),
        Variable("fitted value", "fitted", _rounded(fitted.predict(replace(new, latent=True)))),
        *chosen,
    ]


def _rounded(values: Array) -> pd.Series:
    unit = 10.0 ** (np.floor(np.log10(np.abs(values).max() or 1.0)) - _DIGITS)
    return pd.Series(np.round(values / unit) * unit)


def _named(given: Any, rows: Rows) -> list[tuple[Hashable, Any]]:
    given = sorted(given) if isinstance(given, set) else given
    # As many texts as rows are labels, if they repeat.
    if are_names(given) and (len(set(given)) == len(given) or len(given) < rows.count):
        return [(name, name) for name in given]
    return [
        (f"variable {i}" if name is None else name, values)
        for i, (name, values) in enumerate(several(given), 1)
    ]


def _read(
    estimator: Estimator, name: Hashable, given: Any, own: dict[Any, Variable], rows: Rows
) -> Variable:
    schema = estimator.schema
    if isinstance(given, str) and given in own:
        return own[given]
    responses = [] if schema.formula is None else response_variables(schema.formula)
    if name not in own and name in (schema.response, *responses):
        raise ValueError(
            f"variables has {name!r}, which is in the response. Cases with a low response lie "
            "below any fit, so leave it out; the fitted value is checked in its place."
        )
    values = series_of(rows.align(given, "variables"))
    if values.isna().all():
        raise ValueError(f"variables has {name!r}, which is missing in every case. Leave it out.")
    return Variable(name, own[name].role if name in own else "outside", values)


def _of_model(estimator: Estimator, new: NewCases, rows: Rows) -> dict[Any, Variable]:
    """Return its predictors, and any exposure, if they vary."""
    schema = estimator.schema
    if schema.formula is None:
        found = {name: pd.Series(x) for name, x in zip(schema.columns, new.X.T, strict=True)}
    else:
        found = predictors(schema.formula, rows, new.X)
    own = {name: Variable(name, "inside", values) for name, values in found.items()}
    for extra in (each for each in estimator.extras if each.in_latent):
        origin = schema.extras[extra.name]
        name = origin if isinstance(origin, str) else extra.name
        own.setdefault(name, Variable(name, "extra", pd.Series(new.extras[extra.name])))
    return {name: each for name, each in own.items() if each.values.nunique() > 1}
