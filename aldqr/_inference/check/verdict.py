"""Compare the cells' excesses along each variable with those of true models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import lsq_linear

from aldqr._base.linalg import Array, gram

LEVEL = 0.05  # of the band, and of a summary's verdict
_WIDEST = 0.6  # of the cases: a wider range only mirrors a miss in the rest
_SATURATED = 1e-9  # of a statistic's size before fitting: what the fit leaves is rounding error


@dataclass(frozen=True)
class Excesses:
    """Those of one variable's cells, all of which have some weight."""

    overall: bool  # whether to test the share in its one cell, which holds all cases
    ordered: bool
    are_new: bool  # whether the fit never saw the cases
    weights: Array
    squares: Array  # the variance of each cell's excess if nothing were fitted
    counted: Array  # as a reader would count them
    observed: Array  # after the same allowance for the fit as `drawn`
    drawn: Array  # a column for each true model
    twice: Array | None = None  # likewise, for the part of their variance that `drawn` has twice

    @cached_property
    def contrasts(self) -> Array:
        """The statistic is the sum of their squares. They ignore an excess that all cells share."""
        shares = self.weights / self.weights.sum()
        if self.overall:
            return np.ones((1, 1))
        centring = np.eye(len(shares)) - shares[:, None]
        if not self.ordered:
            return np.asarray(centring / np.sqrt(shares)[:, None])
        reached, between = shares.cumsum()[:-1], (shares[:-1] + shares[1:]) / 2
        # Towards the ends the running sums have less variance, and would otherwise have no say.
        emphasis = np.sqrt(between / (reached * (1 - reached)))
        running = centring.cumsum(axis=0)[:-1] * emphasis[:, None]
        return _levelled(running, self.drawn) if self.are_new else np.asarray(running)

    def statistic(self, excesses: Array) -> Array:
        return np.asarray(((self.contrasts @ excesses) ** 2).sum(axis=0))

    def with_ties(self, least: Array, most: Array) -> Excesses:
        """Let cases on the fit change each excess within these bounds, as suits the model best."""
        free = np.flatnonzero(most > least)
        if not len(free):
            return self
        # The contrasts alone would let all cells drift together.
        rows = np.vstack([self.contrasts, np.ones(len(least))])
        unit = np.sqrt(self.squares.sum())
        bounds = least[free] / unit, most[free] / unit
        change = np.zeros(len(least))
        found = lsq_linear(rows[:, free], -rows @ self.observed / unit, bounds, "bvls")
        change[free] = found.x * unit
        return replace(self, counted=self.counted + change, observed=self.observed + change)

    def in_heights(self, slopes: Array) -> Excesses:
        """Put the heights of the fit that would cause them, by these `slopes`, in shares' place."""
        turn = self.weights[:, None] * np.linalg.pinv(slopes)
        drawn, twice = turn @ self.drawn, None if self.twice is None else turn @ self.twice
        squares = self.squares * (drawn**2).mean(axis=1).sum() / self.squares.sum()
        return replace(self, squares=squares, counted=turn @ self.counted, drawn=drawn, twice=twice)

    @cached_property
    def _deflation(self) -> float:
        if self.twice is None:
            return 1.0
        total, twice = self.statistic(self.drawn).mean(), self.statistic(self.twice).mean()
        return float(max(1 - twice / total, 0.5))

    @cached_property
    def by_chance(self) -> Array:
        return self.statistic(self.drawn) * self._deflation

    @property
    def is_testable(self) -> bool:
        """A model may have a coefficient for every cell."""
        if not len(self.weights):
            return False
        unfitted = (self.contrasts**2).sum(axis=0) @ self.squares
        return bool(self.statistic(self.drawn).std() > _SATURATED * unfitted)

    def scores(self) -> tuple[float, Array]:
        """Return the statistic and its draws on a scale that all variables share.

        The cube root of a sum of squares is nearly normal (Wilson and Hilferty).
        """
        roots = np.cbrt(self.by_chance)
        own = np.cbrt(self.statistic(self.observed))
        return float((own - roots.mean()) / roots.std()), (roots - roots.mean()) / roots.std()

    def reach(self) -> Array:
        """Return how far chance takes each cell's share, in a band that holds for all at once."""
        variance = (self.drawn**2).mean(axis=1)
        # A cell whose cases all lie on one side shows too little variance in its draws.
        deviation = np.sqrt(
            np.maximum(variance, self.squares * variance.sum() / self.squares.sum())
        )
        largest = np.abs(self.drawn / deviation[:, None]).max(axis=0)
        return np.quantile(largest, 1 - LEVEL) * self._deflation**0.5 * deviation / self.weights

    def worst(self) -> tuple[int, int]:
        """Return the start and stop of the level, or run of cells, with the clearest excess."""
        count = len(self.weights)
        starts, stops = np.triu_indices(count) if self.ordered else np.diag_indices(count)
        running = np.pad(np.cumsum([self.counted, self.weights, self.squares], 1), [(0, 0), (1, 0)])
        excess, weights, variances = running[:, stops + 1] - running[:, starts]
        total, weight, variance = running[:, -1]
        # Where all cases miss, a range counts only as far as it is off both their share and q.
        own = np.clip(
            excess - weights * total / weight, np.minimum(excess, 0), np.maximum(excess, 0)
        )
        # Narrow ranges are many, so chance favours one of them (Dümbgen and Spokoiny, 2001).
        sizes = np.abs(own) / np.sqrt(variances) - np.sqrt(2 * np.log(np.e * variance / variances))
        is_narrow = (starts == stops) | (weights <= _WIDEST * weight)
        best = int(np.where(is_narrow, sizes, -np.inf).argmax())
        return int(starts[best]), int(stops[best]) + 1


@dataclass(frozen=True)
class Verdict:
    """For each variable; NaN where it cannot be tested."""

    scores: Array
    alone: Array  # the p-value
    among_all: Array  # the p-value that allows for having looked at every variable

    @classmethod
    def of(cls, each: Sequence[Excesses]) -> Verdict:
        scores, alone, among_all = np.full((3, len(each)), np.nan)
        tested = {j: one.scores() for j, one in enumerate(each) if one.is_testable}
        largest = np.max([drawn for _, drawn in tested.values()], axis=0, initial=-np.inf)
        for j, (own, drawn) in tested.items():
            scores[j], alone[j], among_all[j] = own, _p_value(own, drawn), _p_value(own, largest)
        return cls(scores, alone, among_all)


def _levelled(contrasts: Array, drawn: Array) -> Array:
    """Shrink the direction in which chance is largest to the size of the next.

    Among new cases it is the error in a slope, which would drown any bend.
    """
    variances, directions = np.linalg.eigh(gram((contrasts @ drawn).T))
    if len(variances) < 2 or variances[-2] <= _SATURATED * variances[-1]:
        return contrasts
    cut, first = 1 - np.sqrt(variances[-2] / variances[-1]), directions[:, -1]
    return np.asarray(contrasts - cut * np.outer(first, first @ contrasts))


def _p_value(own: float, drawn: Array) -> float:
    """The data count as one more draw. With few clusters some draws equal them, up to rounding."""
    return float((1 + np.count_nonzero(drawn >= own - 1e-9)) / (1 + len(drawn)))
