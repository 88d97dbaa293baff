"""Read a model's own per-case numbers, such as limits, for the fit's cases and for new ones."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array

from .arrays import Cases, as_frame
from .numbers import as_floats
from .rows import Rows

# A number, a column's name, or None for values that new cases must bring themselves.
Origin = float | str | None


@dataclass(frozen=True)
class Extra:
    """A number that a model needs for each case, besides its response and predictors."""

    name: str
    neutral: float  # stands in if the user gives none
    if_missing: str = "Drop these rows."
    check: Callable[[Array, Rows], None] | None = None
    in_latent: bool = True  # whether the latent quantile depends on it too

    def origin(self, given: Any) -> Origin:
        if given is None:
            return self.neutral
        if isinstance(given, str):
            return given
        return float(as_floats([given], self.name)[0]) if np.ndim(given) == 0 else None

    def read(self, given: Any, rows: Rows) -> Array:
        origin = self.origin(given)
        if isinstance(origin, float):
            values = np.full(rows.count, origin)
        else:
            values = as_floats(rows.align(given, self.name), self.name).copy()
        if self.check is not None:
            self.check(values, rows)
        return values


def with_extras(cases: Cases, extras: Sequence[Extra], given: Mapping[str, Any]) -> Cases:
    found = {}
    for extra in extras:
        values = found[extra.name] = extra.read(given.get(extra.name), cases.rows)
        if np.isnan(values).any():
            rows = cases.rows.describe(np.isnan(values))
            raise ValueError(f"{extra.name} is missing in {rows}. {extra.if_missing}")
    return replace(cases, extras=found) if found else cases


def extra_of_new(extra: Extra, given: Any, exog: Any, rows: Rows) -> Array:
    """Return new cases' values from a number, a column of `exog` or the values themselves."""
    name = extra.name
    if isinstance(given, str):
        try:
            frame = as_frame(exog, ())
            given = Rows(len(frame), frame.index, frame).align(given, name)
        except (TypeError, ValueError):
            raise ValueError(
                f"The new cases have no column {given!r}. Add it, or pass {name}= to the results' "
                "predict or centile."
            ) from None
    if given is None:
        raise ValueError(
            f"{name} differs between cases, so for new ones pass {name}= to the results' predict "
            "or centile. Or fit with the name of a column, which new cases can then have."
        )
    if isinstance(exog, dict) and not any(isinstance(each, pd.Series) for each in exog.values()):
        rows = Rows(rows.count)  # plain arrays have no labels for a Series to be matched with
    return extra.read(given, rows)
