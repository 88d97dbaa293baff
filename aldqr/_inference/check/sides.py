"""On which side of a fitted quantile each case lies, and how readily it would change sides."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.sparse import csc_array

from aldqr._base.linalg import Array, order_statistic
from aldqr._base.weights import Weights
from aldqr._solvers.solution import Solution

from ..density import bell
from .chance import Dependence
from .spread import relative_spread

# Times n ** (-1/5), the share of the cases in the density's window. A narrow one is noisy, which
# makes the check lenient; a wide one hides unequal spread, which makes it strict.
_WINDOW = 0.8
_CASES_PER_COEFFICIENT = 2  # in the window: with so few, densities are halfway to their mean


@dataclass(frozen=True, kw_only=True)
class Sides:
    """The defaults suit a continuous response."""

    # Whether a true model puts each case wholly below, with chance q, whatever the others do.
    by_coin: ClassVar[bool] = True
    can_starve: ClassVar[bool] = True  # whether a cell may by chance have no case beyond the fit

    q: float
    resid: Array  # times the precision weights, and exactly zero on the fit
    vertex: Solution | None = None  # of the fit, if these are its own cases

    @cached_property
    def below(self) -> Array:
        """The part of each case that lies below the fit.

        For one on the fit it is the part that balances the fit, if that is known, and else q.
        """
        below = np.where(self.resid == 0, self.q, self.resid < 0)
        if self.vertex is not None and len(self.vertex.dual):
            below[self.vertex.interpolated] = self.vertex.dual
        return below

    @property
    def tied(self) -> Array:
        """Marks the cases on the fit, apart from those that it needs. Any part may be below."""
        tied = self.resid == 0
        if self.vertex is not None:
            tied[self.vertex.basis] = False
        return np.asarray(tied)

    @property
    def rate(self) -> Array | float:
        """How fast the fit grows with a row of the design times its coefficients."""
        return 1.0

    @cached_property
    def at_limit(self) -> Array:
        """Is -1 or 1 where a lower or an upper limit hides the quantile, and otherwise 0."""
        return np.zeros(len(self.resid), np.int8)

    def counting(self, weights: Weights) -> Weights:
        """Return the weights, of which the case weights say how much each row counts."""
        return weights

    def for_drawing(self, dependence: Dependence) -> tuple[Dependence, Array]:
        """Return it with any that fitting made, and each excess as large as before fitting."""
        excess = (self.below - self.q) * (self.at_limit == 0)
        forced = (self.resid == 0) & (self.at_limit == 0)
        if self.by_coin and not dependence.clusters:  # those on the fit get the usual size
            case = dependence.weights.apply(1.0 * ~forced * (self.at_limit == 0))
            excess[forced] = np.linalg.norm(case * excess) / (np.linalg.norm(case) or 1.0)
        return dependence, excess

    def after_effects(self, changes: Array) -> Array:
        """Return what remains of each column of `changes` to the fit, if effects follow it."""
        return changes

    def hidden_slopes(self, cells: csc_array) -> Array | None:
        """Return how fast each of a variable's `cells` gains excess as the fit rises in each.

        This is only for a variable along which effects take up most of a miss.
        """
        return None

    def notes(self, case_weights: Array) -> list[str]:
        """Say how the shares differ from a plain count of the responses under their fit."""
        return []

    def doubt_of_a_miss(self) -> str | None:
        """Say why a true model might be rejected."""
        return None

    @property
    def most_bias(self) -> float:
        """How far that may put the fit off, in the units of the response."""
        return np.inf

    def kernel(self, width: Array) -> Array:
        """Return a rough estimate of how fast each part below grows with the fit."""
        return bell(self.resid / width) / (2 * width)

    def density(self, coefficients: int, scores: Sequence[Array]) -> Array:
        """Return kernels of a suitable width, drawn towards their mean if they are few.

        `scores` are those of variables that the spread may follow.
        """
        seen = self.at_limit == 0
        free = seen & (self.resid != 0)
        if not free.any():
            return 1.0 * seen
        spread, count = relative_spread(self.resid, free, scores), free.sum()
        share = _WINDOW * count**-0.2 * (4 * self.q * (1 - self.q)) ** 0.5
        width = order_statistic(np.abs(self.resid[free]) / spread[free], share)
        kernel = self.kernel(width * spread) * spread
        # The fit's own cases on it are there by force, and say nothing of their density.
        trust = free * share * count / (share * count + _CASES_PER_COEFFICIENT * coefficients)
        return np.asarray((trust * kernel + (1 - trust) * kernel[free].mean()) * seen / spread)
