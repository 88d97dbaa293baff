"""Prediction intervals from the exact deletions at two quantiles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.progress import progress
from aldqr._inference.conformal import Tail
from aldqr._solvers.resolving.deletion import delete_each
from aldqr._solvers.solve import solve

from .estimator import Estimator


@dataclass(frozen=True)
class FittedInterval:
    estimator: Estimator
    coverage: float
    lower: Tail  # of the negated response
    upper: Tail

    def bounds(self, X: Array) -> Array:
        with progress(2 * len(X), "Bounds") as report:
            low, high = (tail.bound(X, self.coverage, report) for tail in (self.lower, self.upper))
        # Far from the data the two may cross; swapping them loses no coverage.
        return np.column_stack([np.minimum(-low, high), np.maximum(-low, high)])


def fit_interval(estimator: Estimator, coverage: float) -> FittedInterval:
    design, sides = estimator.sample.design, []
    scores = np.full(len(design.y), -np.inf)
    with progress(2 * len(scores), "Deleting cases") as report:
        for sign in (-1, 1):
            solution = solve(design, (1 + sign * coverage) / 2).solution
            deleted = delete_each(design, solution, report)
            np.maximum(scores, sign * deleted.resid, out=scores)
            scores[list(deleted.lost)] = np.inf  # the other cases cannot predict these
            sides.append((sign * design.params(solution.coef), sign * deleted.step))
    tails = (Tail(params, steps, design.whitened_to_params, scores) for params, steps in sides)
    return FittedInterval(estimator, coverage, *tails)
