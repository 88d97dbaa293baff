"""The record of one fit, from which its results are derived."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypedDict

import numpy as np

from aldqr._base.linalg import Array
from aldqr._inference.covariance import Covariance, CovOptions, Doubt, moved
from aldqr._inference.misfit import Misfit
from aldqr._solvers.solution import Solution


class Effects(TypedDict):
    """What predictions need of absorbed factors."""

    values: list[Array]  # each factor's effect at each level
    # For each pair of factors: their places, and the connected part that each level is in.
    parts: list[tuple[int, int, Array, Array]]


@dataclass(frozen=True)
class Statistics:
    """What summaries need of the data, kept when those are removed."""

    prsquared: float
    information: Array
    misfit: Misfit | None


@dataclass(frozen=True)
class Fit:
    """An optimum with its covariance."""

    solution: Solution
    params: Array
    llf: float
    covariance: Covariance
    options: CovOptions
    use_t: bool
    history: dict[str, Any]
    lost: Array | None = None  # its columns span what a deletion left undetermined
    statistics: Statistics | None = None  # once the data are gone
    effects: Effects | None = None

    @property
    def q(self) -> float:
        return self.solution.q

    @property
    def shown(self) -> Array:
        """The coefficients, with NaN for those that were lost."""
        if self.lost is None:
            return self.params.copy()
        return np.where(moved(self.lost), np.nan, self.params)

    @property
    def reported(self) -> Covariance:
        """The covariance, without errors for coefficients that were lost."""
        if self.lost is None:
            return self.covariance
        doubt = Doubt(
            "Without the deleted cases nothing determines {columns} (a factor level has no "
            "case left), so these coefficients are NaN.",
            moved(self.lost),
        )
        null = np.hstack([self.covariance.null, self.lost])
        return replace(
            self.covariance,
            null=null,
            doubts=(*[doubt] * (self.effects is None), *self.covariance.doubts),
        )

    def without_data(self, statistics: Statistics) -> Fit:
        """Return the record without anything that grows with the number of cases."""
        nothing = np.empty(0, int)
        solution = replace(self.solution, interpolated=nothing, dual=nothing)
        options = self.options.without_data()
        return replace(self, solution=solution, options=options, statistics=statistics)
