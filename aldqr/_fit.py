"""The record of one fit, from which its results are derived."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._distribution import check_loss, log_likelihood
from ._inference.covariance import Covariance, CovOptions, Doubt, moved
from ._inference.estimate import estimate
from ._inference.misfit import Misfit
from ._linalg import Array
from ._solvers.design import Design
from ._solvers.solution import Solution, Solved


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
        return replace(self.covariance, null=null, doubts=(doubt, *self.covariance.doubts))

    def without_data(self, statistics: Statistics) -> Fit:
        """Return the record without anything that grows with the number of cases."""
        nothing = np.empty(0, int)
        solution = replace(self.solution, interpolated=nothing, share=nothing)
        options = replace(self.options, groups=None)
        return replace(self, solution=solution, options=options, statistics=statistics)


def record(design: Design, solved: Solved, options: CovOptions, use_t: bool) -> Fit:
    """Add the likelihood and the covariance to a solution."""
    solution, n = solved.solution, len(design.y)
    params, scale = design.params(solution.coef), solution.loss / n
    jacobian = 0.0 if design.weights is None else float(np.log(design.weights).sum())
    llf = log_likelihood(solution.loss, n, solution.q, scale) + jacobian
    # An EM step that matches the maximum to rounding is the last entry, not one before it.
    path = [step for step in solved.path if step.llf + jacobian < llf]
    history = {
        "llf": [*(step.llf + jacobian for step in path), llf],
        "params": [*(design.params(step.coef) for step in path), params.copy()],
        "scale": [*(step.scale for step in path), scale],
        "pivots": solution.pivots,
    }
    covariance = estimate(design, solved, options)
    return Fit(solution, params, llf, covariance, options, bool(use_t), history)


def doubt(covariance: Covariance, names: Sequence[Any]) -> str | None:
    """Return the covariance's doubts as one warning."""
    return " ".join(each.worded(names) for each in covariance.doubts) or None


def null_loss(y: Array, weights: Array | None, q: float) -> float:
    """Return the check loss of the best constant."""
    if weights is None:
        return float(check_loss(y - np.quantile(y, q, method="inverted_cdf"), q).sum())
    order = y.argsort()
    mass = weights[order].cumsum()
    return float(check_loss(y - y[order[np.searchsorted(mass, q * mass[-1])]], q) @ weights)
