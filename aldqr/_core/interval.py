"""Prediction intervals from the exact deletions at two quantiles.

It is jackknife+ (Barber and others, 2021) on the scores of conformalised quantile regression.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.progress import Report, progress
from aldqr._solvers.resolving.deletion import delete_each
from aldqr._solvers.solve import solve

from .estimator import Estimator

_CELLS = 4_000_000  # held at once


def rank_of_bound(n: int, coverage: float) -> int:
    """Return which of `n` candidates is the bound, from one; more than `n` means none is."""
    return int(np.ceil(coverage * (n + 1) - 1e-9))


@dataclass(frozen=True)
class Tail:
    """One side's fits without each case, signed so that larger is further out."""

    params: Array
    steps: Array  # whitened, from the full fit
    to_params: Array
    scores: Array  # by how much each case lay outside the two fits without it

    def bound(self, X: Array, coverage: float, report: Report) -> Array:
        """Return, for each row of `X`, an order statistic of deleted fit plus score."""
        place = rank_of_bound(len(self.scores), coverage) - 1
        if place >= len(self.scores) or np.isinf(np.partition(self.scores, place)[place]):
            report(len(X))
            return X @ self.params + np.inf
        whitened = np.nan_to_num(X @ self.to_params)
        reach, lengths = np.linalg.norm(whitened, axis=1), np.linalg.norm(self.steps, axis=1)
        margins, order = np.empty(len(X)), reach.argsort()
        for block in np.array_split(order, len(X) // 2_000 + 1) if len(X) else ():
            # Deletions move the fit little, so most cases are surely on one side of the bound.
            slack = reach[block[-1]] * lengths * (1 + 1e-9)
            low, high = self.scores - slack, self.scores + slack
            below = high < np.partition(low, place)[place]
            near = np.flatnonzero(~below & (low <= np.partition(high, place)[place]))
            steps, rank = self.steps[near].T, place - int(below.sum())
            for rows in np.array_split(block, len(block) * len(near) // _CELLS + 1):
                candidates = whitened[rows] @ steps + self.scores[near]
                margins[rows] = np.partition(candidates, rank, axis=1)[:, rank]
                report(len(rows))
        return X @ self.params + margins


@dataclass(frozen=True)
class FittedInterval:
    estimator: Estimator
    coverage: float
    lower: Tail  # of the negated response
    upper: Tail

    @property
    def nobs(self) -> int:
        return len(self.upper.scores)

    @property
    def margin(self) -> float:
        """How far the bounds would lie outside the two fits if no deletion moved those."""
        place = rank_of_bound(self.nobs, self.coverage) - 1
        return float(np.partition(self.upper.scores, place)[place]) if place < self.nobs else np.inf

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
