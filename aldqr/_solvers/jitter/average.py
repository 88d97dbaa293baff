"""The linear problems of jittered counts, and the average of their fits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.progress import progress

from ..design import Design
from ..solve import solve
from .noise import Jitters

FLOOR = 1e-9  # stands for zero under the logarithm; a fit clear of it does not depend on it


@dataclass(frozen=True)
class Jittered:
    """One problem for each jitter, whose response is log(count + noise - q) less the exposure's."""

    design: Design  # of the distinct rows
    counts: Array
    log_exposure: Array
    q: float
    jitters: Jitters

    def each(self, every: int = 1) -> Iterator[tuple[Design, Array]]:
        """Yield designs with a row for each of `Jitters.owners`, and mark those on the floor."""
        design, rows = self.design, self.jitters.owners
        counts, log_exposure = self.counts[rows], self.log_exposure[rows]
        split = len(rows) > len(self.counts)
        if split:
            design = replace(design, X=design.X[rows], weights=design.weights.take(rows))
        for noise, shares in self.jitters.draws(every):
            excess = np.maximum(counts + noise - self.q, FLOOR)
            weights = design.weights.times(shares) if split else design.weights
            yield replace(design, y=np.log(excess) - log_exposure, weights=weights), excess == FLOOR


@dataclass(frozen=True)
class Average:
    coef: Array
    converged: bool
    pivots: int
    floored: int  # how many of the fits rest on the floor


def average_fit(problems: Jittered) -> Average:
    solutions, floored = [], 0
    with progress(problems.jitters.reps, f"Jitters at q={problems.q:g}") as report:
        for design, on_floor in problems.each():
            solution = solve(design, problems.q).solution
            floored += bool(on_floor[solution.basis].any())
            solutions.append(solution)
            report(1)
    return Average(
        coef=np.mean([each.coef for each in solutions], axis=0),
        converged=all(each.converged for each in solutions),
        pivots=sum(each.pivots for each in solutions),
        floored=floored,
    )
