"""What a model knows of its variables, which outlasts the data."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import listing, suggestion
from aldqr._base.weights import Weighting
from aldqr._input.arrays import read_new_design
from aldqr._input.extras import Origin
from aldqr._input.formulas.formula import Formula
from aldqr._input.numbers import as_floats


@dataclass(frozen=True)
class Schema:
    """Names, and the way from new cases to rows of the design."""

    response: Hashable
    names: list[Any]
    named: bool  # whether the user gave the names, so that new columns are matched by them
    pandas: bool  # whether outputs carry labels
    hasconst: bool | None
    formula: Formula | None
    weighting: Weighting | None = None
    absorbed: tuple[pd.Index, ...] = ()  # each factor's levels, under its name
    extras: Mapping[str, Origin] = field(default_factory=dict)  # where new cases get theirs

    def design(self, exog: Any, transform: bool) -> tuple[Array, pd.Index | None]:
        """Return the design matrix of new cases, and their labels if they have any."""
        if transform and self.formula is not None:
            return self.formula.design(exog)
        return read_new_design(exog, self.names, self.named)

    def columns(self, terms: Any, argument: str) -> Array:
        """Return the positions of some coefficients, given by name or by formula term."""
        known: dict[Any, list[int]] = {}
        for name, columns in ({} if self.formula is None else self.formula.term_columns()).items():
            # The variable alone will do for C(g), Q("g") and the like.
            inner = re.fullmatch(r"""[CQ]\((?:Q\()?['"]?([^'",()]+)['"]?\)?(,.*)?\)""", name)
            known |= {inner[1]: columns} if inner and inner[1] not in known else {}
            known |= {name: columns, name.replace(" ", ""): columns}
        known |= {name: [j] for j, name in enumerate(self.names)}
        found = []
        for term in terms if pd.api.types.is_list_like(terms) else [terms]:
            term = term.replace(" ", "") if isinstance(term, str) and term not in known else term
            if term not in known:
                raise ValueError(
                    f"{argument} names {term!r}, which is neither a term nor one of the "
                    f"coefficients {listing(self.names)}." + suggestion(term, known)
                )
            found += known[term]
        if not found:
            raise ValueError(f"{argument} must name at least one coefficient.")
        return np.unique(found)

    def per_column(self, values: Any, name: str) -> Array:
        """Read one finite number per column, matching a Series or dict by name."""
        names = self.names
        if isinstance(values, Mapping):
            values = pd.Series(values)
        if isinstance(values, pd.Series) and self.named and list(values.index) != names:
            if set(values.index) != set(names):
                raise ValueError(f"{name} must be labelled with the model's columns, {names}.")
            values = values.loc[names]
        numbers = as_floats(values, name).copy()
        if numbers.shape != (len(names),) or not np.isfinite(numbers).all():
            raise ValueError(
                f"{name} must hold one finite number for each of {len(names)} columns."
            )
        return numbers


@dataclass(frozen=True)
class Counts:
    """The sizes that statsmodels' models report."""

    nobs: float
    df_model: float
    df_resid: float
    k_constant: int
