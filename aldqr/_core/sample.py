"""A model's data: what its fits share, and what `remove_data` takes away."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import counted
from aldqr._base.weights import Weights
from aldqr._inference.equations import TooLittleLeftError
from aldqr._input.arrays import Cases
from aldqr._solvers.design import Design, constant_column, prepare

from .distinct import equal_rows, merge_rows


@dataclass(frozen=True)
class Distinct:
    """A sample's distinct rows, in an order of their own; see `distinct.py`."""

    sample: Sample
    first: Array  # for each distinct row, one of the given rows that equal it
    of_row: Array  # for each given row, its distinct row
    copies: Array  # how many observed cases each distinct row holds


@dataclass(frozen=True)
class Sample:
    """Cases, and what is computed from them once for all quantiles."""

    cases: Cases
    merged_from: int | None = None  # the number of rows, if equal ones were merged

    @cached_property
    def constant(self) -> int | None:
        """The position of the intercept's column, if there is one."""
        return constant_column(self.cases.X)

    @cached_property
    def columns(self) -> list[Any]:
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
        return self.cases.weights.normalised(self.merged_from)

    @cached_property
    def distinct(self) -> Distinct:
        return self.merged(*equal_rows(self.cases))

    def merged(self, first: Array, of_row: Array) -> Distinct:
        """Merge some equal rows; the arguments are the fields of `Distinct`."""
        sample = Sample(merge_rows(self.cases, first, of_row), len(of_row))
        return Distinct(sample, first, of_row, np.bincount(of_row, self.weights.frequencies))

    def coef_of(self, params: Array) -> Array:
        """Return the working coefficients that have the fit of `params`, or nearly."""
        design = self.design
        fitted = self.cases.X @ (params - design.offset)
        return design.coef(design.weights.scale(fitted))

    @cached_property
    def nobs(self) -> float:
        return float(
            self.merged_from or len(self.cases.y)
            if self.weights.frequencies is None
            else self.weights.frequencies.sum()
        )

    def without(self, positions: Array, coefficients: int) -> Array:
        """Return the case weights that are left once a case, or one copy, of each row goes."""
        weights = self.cases.weights
        left = weights.without(positions, len(self.cases.y))
        count = np.count_nonzero(left) if weights.frequencies is None else int(left.sum())
        if count <= coefficients:
            raise TooLittleLeftError(
                f"Deleting these cases leaves {count} rows for {coefficients} columns. Delete "
                "fewer."
            )
        return left

    def reweighted(self, case_weights: Array) -> Sample:
        """Return the rows of positive weight, under these case weights."""
        kept = np.flatnonzero(case_weights)
        cases, case = self.cases.keep(kept), case_weights[kept]
        if cases.weights.case is None and (case == 1).all():
            return Sample(cases)
        return Sample(replace(cases, weights=replace(cases.weights, case=case)))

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
        design, precision = self.design, self.weights.precision
        if precision is None:
            return design.level(design.total, design.n)
        return design.level(precision @ design.X, float(precision @ precision))

    @property
    def _blank(self) -> bool:
        return not (self.cases.X if self.cases.cross is None else self.cases.cross).any()

    def spans_constant(self) -> bool:
        """Tell whether a constant is among the columns, or a combination of them."""
        if self.constant is not None:
            return True
        n, k = self.cases.X.shape
        return n > k and not self._blank and self.level is not None


def default_names(k: int, constant: int | None) -> list[Any]:
    names = [f"x{j + 1}" for j in range(k - (constant is not None))]
    if constant is not None:
        names.insert(constant, "const")
    return names
