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
from aldqr._input.arrays import Cases, read_new_design
from aldqr._input.curves.curve import Curve
from aldqr._input.curves.levels import check_new_levels
from aldqr._input.extras import Origin
from aldqr._input.formulas.formula import Formula
from aldqr._input.numbers import as_floats


@dataclass(frozen=True, kw_only=True)
class Schema:
    """Names, and the way from new cases to rows of the design."""

    response: Hashable
    names: list[Any]  # of the coefficients
    columns: list[Any]  # of the design; the same, unless the quantile is not linear in them
    named: bool  # whether the user named the columns, so that new ones are matched by name
    pandas: bool  # whether outputs carry labels
    hasconst: bool | None
    formula: Formula | None
    weighting: Weighting | None = None
    groupings: tuple[pd.Index, ...] = ()  # each factor's levels, under its name
    re_formula: Formula | None = None  # of the columns that random effects multiply
    extras: Mapping[str, Origin] = field(default_factory=dict)  # where new cases get theirs
    curve: Curve | None = None  # if the quantile is not linear in the coefficients

    def design(self, exog: Any, transform: bool) -> tuple[Array, pd.Index | None]:
        """Return the design matrix of new cases, and their labels if they have any."""
        if transform and self.formula is not None:
            found = self.formula.design(exog)
            if self.curve is not None:
                check_new_levels(self.curve.levels, exog)
            return found
        if transform and self.curve is not None:
            exog = self.curve.layout.new_rows(exog, len(self.columns))
        return read_new_design(exog, self.columns, self.named)

    @property
    def by_column(self) -> bool:
        """Whether each coefficient belongs to a column, and so to a term of the formula."""
        return self.curve is None and self.names == self.columns

    @property
    def text(self) -> str | None:
        """The formula as the user wrote it. A curve's `formula` only lists what it reads."""
        source = self.curve or self.formula
        return None if source is None else source.text

    def variables(self, cases: Cases) -> pd.DataFrame:
        """Return the fitted cases as the user would give them to predict from."""
        if self.formula is None:
            return pd.DataFrame(cases.X, columns=self.columns)
        return cases.rows.columns(self.formula.variables, "plot_fit")

    def design_along(self, cases: Cases, grid: Mapping[Any, Any]) -> Array:
        """Return the design of made-up cases, for drawing the fit along one variable."""
        if self.formula is None:
            return self.design(pd.DataFrame(grid)[self.columns], False)[0]
        return self.formula.along(cases.rows, grid)

    def predictors(self, cases: Cases, focus: Array | None) -> Array:
        """Return the columns in which a case can be far out: a spline's x, not its basis."""
        focus = focus if self.by_column else None
        if self.formula is not None:
            return self.formula.unexpanded(cases.X, cases.rows, focus)
        return cases.X if focus is None else cases.X[:, focus]

    def factors(self, cases: Cases) -> dict[str, Array]:
        """Return each case's level of each factor, and of each column of zeros and ones."""
        found = {} if self.formula is None else self.formula.factor_levels(cases.rows)
        for name, x in zip(self.columns, cases.X.T, strict=True):
            if not any(code in str(name) for code in found) and np.isin(x, (0, 1)).all():
                found[str(name)] = x.astype(int)
        return found

    def positions(self, terms: Any, argument: str) -> Array:
        """Return the sorted positions of some coefficients, given by name or by formula term."""
        return np.sort(self.positions_in_order(terms, argument))

    def positions_in_order(self, terms: Any, argument: str) -> list[int]:
        """Return them in the order of `terms`, each once."""
        known: dict[Any, list[int]] = {}
        by_term = self.formula.term_columns() if self.formula and self.by_column else {}
        for name, columns in by_term.items():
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
                    f"{argument} has {term!r}, which is neither a term nor one of the "
                    f"coefficients {listing(self.names)}." + suggestion(term, known)
                )
            found += known[term]
        if not found:
            raise ValueError(f"{argument} must name at least one coefficient.")
        return list(dict.fromkeys(map(int, found)))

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
class Sizes:
    """The sizes that statsmodels' models report."""

    nobs: float
    df_model: float
    df_resid: float
    k_constant: int

    @classmethod
    def of(cls, nobs: float, rank: float, k_constant: int) -> Sizes:
        return cls(nobs, float(rank - k_constant), nobs - rank, k_constant)
