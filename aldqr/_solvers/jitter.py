"""Quantile fits to counts made continuous (Machado and Santos Silva, 2005)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.progress import progress

from .design import Design
from .solve import solve

_FLOOR = 1e-9  # stands for zero under the logarithm; a fit clear of it does not depend on it


@dataclass(frozen=True)
class Jitters:
    """Uniform noise, independent between cases.

    Each case's draws fall once in each of `reps` equal parts of (0, 1), in an order of its
    own, so their average has far less noise than that of independent draws.
    """

    reps: int
    seed: int

    def draws(self, n: int) -> Iterator[Array]:
        rng, reps = np.random.default_rng(self.seed), self.reps
        offset, part = rng.random(n), rng.integers(reps, size=n)
        stride = rng.choice(np.flatnonzero(np.gcd(np.arange(reps), reps) == 1), n)
        for j in range(reps):
            yield ((part + j * stride) % reps + offset) / reps

    def share_below(self, limits: Array) -> Array:
        """Return the share of each case's draws that lie below its limit."""
        offset = np.random.default_rng(self.seed).random(len(limits))
        return np.clip(np.ceil(self.reps * limits - offset) / self.reps, 0, 1)


@dataclass(frozen=True)
class Average:
    coef: Array
    converged: bool
    pivots: int
    floored: int  # how many of the fits rest on the floor


def average_fit(
    design: Design, counts: Array, log_exposure: Array, q: float, jitters: Jitters
) -> Average:
    """Average the fits to log(count + noise - q)."""
    solutions, floored = [], 0
    with progress(jitters.reps, f"Jitters at q={q:g}") as report:
        for noise in jitters.draws(len(counts)):
            excess = np.maximum(counts + noise - q, _FLOOR)
            solution = solve(replace(design, y=np.log(excess) - log_exposure), q).solution
            floored += bool((excess[solution.basis] == _FLOOR).any())
            solutions.append(solution)
            report(1)
    return Average(
        coef=np.mean([each.coef for each in solutions], axis=0),
        converged=all(each.converged for each in solutions),
        pivots=sum(each.pivots for each in solutions),
        floored=floored,
    )
