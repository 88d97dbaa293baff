"""A model's data: what its fits share, and what `remove_data` takes away."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from statsmodels.tools.sm_exceptions import CollinearityWarning

from aldqr._base.linalg import Array
from aldqr._base.options import counted, listing
from aldqr._base.warnings import warn
from aldqr._base.weights import Weights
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
        return default_names(self.cases.X.shape[1], self.constant)

    @cached_property
    def case_names(self) -> pd.Index:
        return self.cases.rows.names

    @property
    def index(self) -> pd.Index | None:
        """The index of per-case outputs; None if they stay arrays."""
        return None if self.cases.rows.labels is None else self.case_names

    @cached_property
    def weights(self) -> Weights:
        return self.cases.weights.normalised()

    def response_quantile(self, q: float) -> float:
        """Return the constant with the least check loss."""
        y, weights = self.cases.y, self.weights.values
        if weights is None:
            return float(np.quantile(y, q, method="inverted_cdf"))
        order = y.argsort()
        mass = weights[order].cumsum()
        return float(y[order[mass.searchsorted(q * mass[-1])]])

    def coef_of(self, params: Array) -> Array:
        """Return the working coefficients that have the fit of `params`, or nearly."""
        design = self.design
        fitted = self.cases.X @ (params - design.offset)
        return design.coef(design.weights.scale(fitted))

    @cached_property
    def nobs(self) -> float:
        return float(
            len(self.cases.y)
            if self.weights.frequencies is None
            else self.weights.frequencies.sum()
        )

    def without(self, positions: Array, names: list[Any]) -> tuple[Sample, Array]:
        """Delete a case, or one copy, for each of `positions`; also return the rows left."""
        cases, n = replace(self.cases, columns=names), len(self.cases.y)
        left = (1 if self.weights.frequencies is None else self.weights.frequencies) - np.bincount(
            positions, minlength=n
        )
        if self.weights.frequencies is not None:
            cases = replace(cases, weights=Weights(case=left))
        kept, count = np.flatnonzero(left > 0), int(np.maximum(left, 0).sum())
        if count <= len(names):
            raise ValueError(
                f"Deleting these cases leaves {count} rows for {len(names)} columns. Delete fewer."
            )
        return type(self)(cases.keep(kept)), kept

    @cached_property
    def design(self) -> Design:
        cases = self.cases
        n, k = int(self.nobs), cases.X.shape[1]
        if n <= k:
            raise ValueError(
                f"exog has {counted(n, 'row')} and {counted(k, 'column')}; a fit needs more rows "
                "than columns. Drop predictors (an identifier used as a factor?) or use "
                "fit_regularized."
            )
        if self.constant is None and self._blank:
            raise ValueError("exog is zero everywhere. Add a constant or another predictor.")
        return prepare(cases.X, cases.y, self.weights, self.constant, cases.cross)

    @cached_property
    def level(self) -> Array | None:
        """Working coefficients that raise every fitted value by one, if any do."""
        design = self.design
        if design.weights.precision is None:
            total, square = design.total, design.n
        else:
            total, square = (
                design.weights.precision @ design.X,
                float(design.weights.precision @ design.weights.precision),
            )
        projection = total @ design.whiten  # of the weighted column of ones
        return design.whiten @ projection if projection @ projection > (1 - 2e-9) * square else None

    def slopes(self) -> Array:
        """Return contrasts that span all but the intercept, and stay well conditioned."""
        design = self.design
        slopes = design.whiten.T @ (design.X.T @ design.weights.apply(self.weighted_X()))
        size = np.linalg.norm(slopes, axis=0)
        if self.level is not None:
            slopes = null_space(np.linalg.solve(design.whiten, self.level)[None]).T @ slopes
        slopes[np.abs(slopes) < 1e-13 * size] = 0.0
        return slopes

    @property
    def _blank(self) -> bool:
        return not (self.cases.X if self.cases.cross is None else self.cases.cross).any()

    @property
    def parameters(self) -> int:
        return self.design.rank

    def weighted_X(self) -> Array:
        return self.weights.scale(self.cases.X)

    def spans_constant(self) -> bool:
        """Tell whether a constant is among the columns, or a combination of them."""
        if self.constant is not None:
            return True
        n, k = self.cases.X.shape
        return n > k and not self._blank and self.level is not None

    def warn_of_redundancy(self) -> None:
        warn_of_redundancy(self.design, self.names)


def default_names(k: int, constant: int | None) -> list[Any]:
    names = [f"x{j + 1}" for j in range(k - (constant is not None))]
    if constant is not None:
        names.insert(constant, "const")
    return names


def warn_of_redundancy(design: Design, names: list[Any]) -> None:
    """Name the columns that others determine, if there are any."""
    redundant = design.redundant
    if redundant.size:
        involved = [repr(names[j]) for j in np.flatnonzero(redundant.any(axis=1))]
        warn(
            f"exog has rank {design.rank} with {len(names)} columns; these are "
            f"collinear or empty: {listing(involved, 12)}. Their coefficients are not "
            "identified, and are reported as the minimum-norm solution. Drop the redundant "
            "columns or unused categories.",
            CollinearityWarning,
        )
