"""Read censoring limits and exposures, for the fit's cases and for new ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array

from .arrays import Cases
from .numbers import as_floats
from .rows import Rows

NEUTRAL = {"lower": -np.inf, "upper": np.inf, "exposure": 1.0}
# A number, a column's name, or None for values that new cases must bring themselves.
Origin = float | str | None


def origin_of(name: str, given: Any) -> Origin:
    if given is None:
        return NEUTRAL[name]
    if isinstance(given, str):
        return given
    return float(as_floats([given], name)[0]) if np.ndim(given) == 0 else None


def _read(name: str, given: Any, rows: Rows) -> Array:
    source = origin_of(name, given)
    if isinstance(source, float):
        values = np.full(rows.count, source)
    else:
        values = as_floats(rows.align(given, name), name).copy()
    wrong = (values <= 0) | np.isinf(values)
    if name == "exposure" and wrong.any():
        raise ValueError(
            f"exposure must be positive and finite; see {rows.describe(wrong)}. Pass the amounts "
            "rather than their logarithms, and drop rows without exposure."
        )
    return values


def _with_extras(cases: Cases, given: Mapping[str, Any]) -> Cases:
    extras = {name: _read(name, values, cases.rows) for name, values in given.items()}
    for name, values in extras.items():
        if np.isnan(values).any():
            none = "" if name == "exposure" else f", or give {NEUTRAL[name]} for no limit"
            raise ValueError(
                f"{name} is missing in {cases.rows.describe(np.isnan(values))}. Drop these "
                f"rows{none}."
            )
    return replace(cases, extras=extras)


def with_limits(cases: Cases, lower: Any, upper: Any) -> Cases:
    """Attach the limits. One that a response misses by rounding alone is moved to it."""
    cases = _with_extras(cases, {"lower": lower, "upper": upper})
    y, limits, rows = cases.y, cases.extras, cases.rows
    crossed = limits["lower"] >= limits["upper"]
    if crossed.any():
        raise ValueError(f"lower must be below upper; see {rows.describe(crossed)}.")
    for name, sign, side in (("lower", 1, "below"), ("upper", -1, "above")):
        limit = limits[name]
        np.copyto(limit, y, where=np.abs(y - limit) <= 1e-14 * np.abs(y))
        wrong = sign * (y - limit) < 0
        if wrong.any():
            first = wrong.argmax()
            raise ValueError(
                f"The response lies {side} {name} in {rows.describe(wrong)}, as in {y[first]:.10g} "
                f"against {limit[first]:.10g}. Give {name} in the response's units, after any "
                "transformation, and record censored cases at their limit."
            )
    return cases


def with_exposure(cases: Cases, exposure: Any) -> Cases:
    """Attach the exposure, and check that the response counts something."""
    for wrong, fault in ((cases.y < 0, "negative"), (cases.y % 1 != 0, "fractional")):
        if wrong.any():
            raise ValueError(
                f"The response must be a count, but is {fault} in {cases.rows.describe(wrong)}. "
                "For a rate, pass the count and its exposure; otherwise use ALDQuantReg."
            )
    if not cases.y.any():
        raise ValueError("The response is zero in every row, so no quantile can be modelled.")
    return _with_extras(cases, {"exposure": exposure})


def extra_of_new(name: str, given: Any, exog: Any, count: int, index: pd.Index | None) -> Array:
    """Return new cases' values from a number, a column of `exog` or the values themselves."""
    if isinstance(given, str):
        try:
            given = np.atleast_1d(exog[given])
        except (KeyError, IndexError, TypeError, ValueError):
            raise ValueError(
                f"The new cases have no column {given!r}. Add it, or pass {name}= to predict."
            ) from None
    if given is None:
        raise ValueError(f"{name} differs between cases, so pass {name}= to predict for new ones.")
    return _read(name, given, Rows(count, index))
