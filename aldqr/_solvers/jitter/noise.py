"""The noise that is added to counts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aldqr._base.linalg import Array

_PARTS, _SPLIT_ROWS = 200, 20_000  # a row has at most so many parts, unless all have few together


@dataclass(frozen=True)
class Jitters:
    """Uniform noise, independent between distinct rows.

    A row's copies are spread evenly over (0, 1). So are the `reps` draws of each, in an order
    of the row's own, and their average has far less noise than that of independent draws.
    """

    reps: int
    seed: int
    copies: Array  # of each row, when the noise was first drawn
    kept: Array | None = None  # the rows that deletions have left, in order; by default all

    @cached_property
    def parts(self) -> Array:
        """Into how many rows, each with its own noise, a row is split."""
        return np.minimum(self.copies, max(_PARTS, _SPLIT_ROWS // len(self.copies))).astype(int)

    @property
    def _rows(self) -> Array | slice:
        return slice(None) if self.kept is None else self.kept

    @cached_property
    def owners(self) -> Array:
        """For each part of the kept rows, the place of its row among those."""
        parts = self.parts[self._rows]
        return np.arange(len(parts)).repeat(parts)

    def draws(self, every: int = 1) -> Iterator[tuple[Array, Array]]:
        """Yield the noise of the kept rows' parts, and their shares of their row's weight.

        If `every` divides `reps`, every so many draws are evenly spread too.

        Where a part stands for many copies, its error would outlast the average and exceed the
        sample's. So those parts are the middles of cells whose edges move.
        """
        rng, reps, parts = np.random.default_rng(self.seed), self.reps, self.parts
        offset, start = rng.random(len(parts)), rng.integers(reps, size=len(parts))
        stride = rng.choice(np.flatnonzero(np.gcd(np.arange(reps), reps) == 1), len(parts))
        rows = self._rows
        offset, start, stride, parts = offset[rows], start[rows], stride[rows], parts[rows]
        place = np.arange(parts.sum()) - (parts.cumsum() - parts).repeat(parts)
        count = parts.repeat(parts)
        cells = np.flatnonzero((parts < self.copies[rows]).repeat(parts))
        for j in range(0, reps, every):
            ends = place + (((start + j * stride) % reps + offset) / reps).repeat(parts)
            noise, shares = ends / count, 1 / count
            low, high = np.clip((ends[cells] - [[1], [0]]) / (count[cells] - 1), 0, 1)
            noise[cells], shares[cells] = (low + high) / 2, high - low
            yield noise, shares

    def share_below(self, limits: Array) -> Array:
        """Return the share of each kept row's draws that lie below its limit."""
        offset = np.random.default_rng(self.seed).random(len(self.copies))[self._rows]
        count = self.reps * self.parts[self._rows]
        return np.clip(np.ceil(count * limits - offset) / count, 0, 1)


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
