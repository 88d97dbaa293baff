"""The record of one fit, from which its results are derived."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from ._distribution import check_loss, log_likelihood
from ._inference.covariance import Covariance, CovOptions
from ._inference.estimate import estimate
from ._linalg import Array
from ._options import listing
from ._solvers.design import Design
from ._solvers.solution import Solution, Solved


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
    lost: Array | None = None  # marks coefficients that a deletion left undetermined

    def without_data(self) -> Fit:
        """Return the record without anything that grows with the number of cases."""
        nothing = np.empty(0, int)
        solution = replace(self.solution, interpolated=nothing, share=nothing)
        return replace(self, solution=solution, options=replace(self.options, groups=None))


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
    """Return the covariance's warning, with the names of the columns it concerns."""
    if covariance.doubt is None or covariance.suspect is None:
        return covariance.doubt
    columns = listing(map(repr, compress(names, covariance.suspect)))
    return covariance.doubt.replace("{columns}", columns)


def null_loss(y: Array, weights: Array | None, q: float) -> float:
    """Return the check loss of the best constant."""
    if weights is None:
        return float(check_loss(y - np.quantile(y, q, method="inverted_cdf"), q).sum())
    order = y.argsort()
    mass = weights[order].cumsum()
    return float(check_loss(y - y[order[np.searchsorted(mass, q * mass[-1])]], q) @ weights)
