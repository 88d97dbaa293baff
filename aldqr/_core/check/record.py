"""What the check of a model found. These records are saved, so they hold plain values."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from aldqr._base.linalg import Array
from aldqr._inference.check.verdict import LEVEL

# All cases at once, the fitted value, a predictor, an exposure, or what the model leaves out.
Role = Literal["all", "fitted", "inside", "extra", "outside"]


@dataclass(frozen=True)
class Along:
    """What the check found along one variable. The arrays have a value for each cell."""

    name: Hashable
    role: Role
    ordered: bool
    spans: list[tuple[Any, Any, Any]]  # see `Cells`
    weights: Array  # as parts of all the cases
    shares: Array  # below the fit
    reach: Array  # of chance, to either side of q
    worst: tuple[int, int]  # the start and stop of those cells
    pvalue: float  # NaN if it cannot be tested
    pvalue_adjusted: float
    # Where effects take up most of a miss: by how much the fit is too high. `reach` is then theirs.
    heights: Array | None = None

    @property
    def is_tested(self) -> bool:
        return not np.isnan(self.pvalue)

    @property
    def is_rejected(self) -> bool:
        return self.pvalue_adjusted <= LEVEL

    @property
    def worst_ends(self) -> tuple[Any, Any]:
        return self.spans[self.worst[0]][0], self.spans[self.worst[1] - 1][2]

    @property
    def worst_weight(self) -> float:
        return float(self.weights[slice(*self.worst)].sum()) if self.is_tested else np.nan

    @property
    def worst_share(self) -> float:
        return self._in_worst(self.shares)

    @property
    def worst_height(self) -> float:
        return np.nan if self.heights is None else self._in_worst(self.heights)

    def _in_worst(self, values: Array) -> float:
        cells = slice(*self.worst)
        return float(values[cells] @ self.weights[cells] / self.worst_weight)


@dataclass(frozen=True)
class Checked:
    """It holds nothing for each case."""

    q: float
    response: Hashable
    nobs: int
    is_backtest: bool
    reps: int
    share: float  # below the fit, of all the cases that count
    counts_all: bool  # false if limits hide some cases
    along: list[Along]  # the most to blame first
    advice: str
    notes: list[str]
    doubt: str | None

    @property
    def pvalue(self) -> float:
        return float(np.fmin.reduce([each.pvalue_adjusted for each in self.along]))

    @property
    def is_rejected(self) -> bool:
        return self.pvalue <= LEVEL
