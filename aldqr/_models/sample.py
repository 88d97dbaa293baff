"""A model's data: what its fits share, and what `remove_data` takes away."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import CollinearityWarning

from aldqr._base.linalg import Array
from aldqr._base.options import counted, listing
from aldqr._base.warnings import warn
from aldqr._input.arrays import Cases
from aldqr._solvers.design import Design, constant_column, prepare


@dataclass(frozen=True)
class Sample:
    """Cases, and what is computed from them once for all quantiles."""

    cases: Cases

    @cached_property
    def constant(self) -> int | None:
        """The position of the intercept's column, if there is one."""
        return constant_column(self.cases.X)

    @cached_property
    def names(self) -> list[Any]:
        """The columns' names; statsmodels' own where the user gave none."""
        if self.cases.columns is not None:
            return self.cases.columns
        names = [f"x{j + 1}" for j in range(self.cases.X.shape[1] - (self.constant is not None))]
        if self.constant is not None:
            names.insert(self.constant, "const")
        return names

    @cached_property
    def case_names(self) -> pd.Index:
        return self.cases.rows.names

    @property
    def index(self) -> pd.Index | None:
        """The index of per-case outputs; None if they stay arrays."""
        return None if self.cases.rows.labels is None else self.case_names

    @cached_property
    def design(self) -> Design:
        cases = self.cases
        n, k = cases.X.shape
        if n <= k:
            raise ValueError(
                f"exog has {counted(n, 'row')} and {counted(k, 'column')}; a fit needs more rows "
                "than columns. Drop predictors (an identifier used as a factor?) or use "
                "fit_regularized."
            )
        if self.constant is None and self._blank:
            raise ValueError("exog is zero everywhere. Add a constant or another predictor.")
        return prepare(cases.X, cases.y, cases.weights, self.constant, cases.cross)

    @cached_property
    def level(self) -> Array | None:
        """Working coefficients that raise every fitted value by one, if any do."""
        design = self.design
        if design.weights is None:
            total, square = design.total, float(len(design.y))
        else:
            total, square = design.weights @ design.X, float(design.weights @ design.weights)
        projection = total @ design.whiten  # of the weighted column of ones
        return design.whiten @ projection if projection @ projection > (1 - 2e-9) * square else None

    @property
    def _blank(self) -> bool:
        return not (self.cases.X if self.cases.cross is None else self.cases.cross).any()

    def weighted_X(self) -> Array:
        cases = self.cases
        return cases.X if cases.weights is None else cases.X * cases.weights[:, None]

    def spans_constant(self) -> bool:
        """Tell whether a constant is among the columns, or a combination of them."""
        if self.constant is not None:
            return True
        n, k = self.cases.X.shape
        return n > k and not self._blank and self.level is not None

    def warn_of_redundancy(self) -> None:
        """Name the columns that others determine, if there are any."""
        redundant = self.design.redundant
        if redundant.size:
            involved = [repr(self.names[j]) for j in np.flatnonzero(redundant.any(axis=1))]
            warn(
                f"exog has rank {self.design.rank} with {len(self.names)} columns; these are "
                f"collinear or empty: {listing(involved, 12)}. Their coefficients are not "
                "identified, and are reported as the minimum-norm solution. Drop the redundant "
                "columns or unused categories.",
                CollinearityWarning,
            )
