"""Quantile fits to counts made continuous (Machado and Santos Silva, 2005)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.progress import progress

from .design import Design
from .solve import solve

_FLOOR = 1e-9  # stands for zero under the logarithm; a fit clear of it does not depend on it
_PARTS, _SPLIT_ROWS = 200, 20_000  # a row has at most so many parts, unless all have few together


@dataclass(frozen=True)
class Jitters:
    """Uniform noise, independent between distinct rows.

    A row's copies are spread evenly over (0, 1). So are the `reps` draws of each, in an order
    of the row's own, and their average has far less noise than that of independent draws.
    """

    reps: int
    seed: int
    copies: Array  # of each row

    @cached_property
    def parts(self) -> Array:
        """Into how many rows, each with its own noise, a row is split."""
        return np.minimum(self.copies, max(_PARTS, _SPLIT_ROWS // len(self.copies))).astype(int)

    def draws(self) -> Iterator[tuple[Array, Array]]:
        """Yield the noise of all parts, and their shares of their row's weight.

        Where a part stands for many copies, its error would outlast the average and exceed the
        sample's. So those parts are the middles of cells whose edges move.
        """
        rng, reps, parts = np.random.default_rng(self.seed), self.reps, self.parts
        offset, start = rng.random(len(parts)), rng.integers(reps, size=len(parts))
        stride = rng.choice(np.flatnonzero(np.gcd(np.arange(reps), reps) == 1), len(parts))
        place = np.arange(parts.sum()) - (parts.cumsum() - parts).repeat(parts)
        count, cells = parts.repeat(parts), np.flatnonzero((parts < self.copies).repeat(parts))
        for j in range(reps):
            ends = place + (((start + j * stride) % reps + offset) / reps).repeat(parts)
            noise, shares = ends / count, 1 / count
            low, high = np.clip((ends[cells] - [[1], [0]]) / (count[cells] - 1), 0, 1)
            noise[cells], shares[cells] = (low + high) / 2, high - low
            yield noise, shares

    def share_below(self, limits: Array) -> Array:
        """Return the share of each row's draws that lie below its limit."""
        offset, count = np.random.default_rng(self.seed).random(len(limits)), self.reps * self.parts
        return np.clip(np.ceil(count * limits - offset) / count, 0, 1)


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
    solutions, floored, rows = [], 0, np.arange(len(counts)).repeat(jitters.parts)
    split = len(rows) > len(counts)
    if split:
        design = replace(design, X=design.X[rows], weights=design.weights.take(rows))
        counts, log_exposure = counts[rows], log_exposure[rows]
    with progress(jitters.reps, f"Jitters at q={q:g}") as report:
        for noise, shares in jitters.draws():
            excess = np.maximum(counts + noise - q, _FLOOR)
            weights = design.weights.times(shares) if split else design.weights
            jittered = replace(design, y=np.log(excess) - log_exposure, weights=weights)
            solution = solve(jittered, q).solution
            floored += bool((excess[solution.basis] == _FLOOR).any())
            solutions.append(solution)
            report(1)
    return Average(
        coef=np.mean([each.coef for each in solutions], axis=0),
        converged=all(each.converged for each in solutions),
        pivots=sum(each.pivots for each in solutions),
        floored=floored,
    )


def uniform_quantiles(starts: Array, widths: Array, weights: Array, levels: list[float]) -> Array:
    """Return quantiles of a mixture of uniform laws: of residuals, over all possible noise."""
    knots = np.append(starts, starts + widths)
    order = knots.argsort()
    knots, density = knots[order], weights / widths / weights.sum()
    # Where no interval is open, what the running sum leaves is rounding error.
    inside = np.where(order < len(starts), 1, -1).cumsum() > 0
    slopes = np.maximum(np.append(density, -density)[order].cumsum(), 0) * inside
    below = np.append(0, (slopes[:-1] * np.diff(knots)).cumsum())
    # A level that falls between two intervals gets the middle of the space.
    return np.interp(np.add.outer([-1e-9, 1e-9], levels), below, knots).mean(axis=0)
