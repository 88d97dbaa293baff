"""Which residuals are large, where no likelihood says what to expect of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from aldqr._base.linalg import Array

from .units import Units

LEVELS = [0.1, 0.25, 0.5, 0.75, 0.9]
# The share of cases in an exponential tail that are called large. Thinner tails have fewer.
CHANCE = 0.005
_GROUP_EXCESS = 2  # times the mean score; in a large group even a slightly larger spread would pass


@dataclass(frozen=True)
class Tails:
    """The residuals' quantiles at `LEVELS`, which a few gross ones hardly move."""

    quantiles: Array

    @property
    def sd(self) -> float:
        """That of a normal law with the same outer quantiles."""
        return float((self.quantiles[-1] - self.quantiles[0]) / (2 * ndtri(LEVELS[-1])))

    @property
    def reach(self) -> Array:
        """How far below and above the median an exponential tail falls to `CHANCE`.

        Each tail passes through the two quantiles on its side, so a skewed law has a long one.
        """
        outer, inner = self.quantiles[[0, -1]], self.quantiles[[1, -2]]
        steps = np.log(LEVELS[0] / CHANCE) / np.log(LEVELS[1] / LEVELS[0])
        return np.asarray(np.abs(outer + steps * (outer - inner) - self.quantiles[2]))

    def score(self, resid: Array, units: Units) -> Array:
        """Return each unit's mean distance from the median, over its cut-off."""
        gap = resid - self.quantiles[2]
        # Ties can leave a side without any spread.
        reach = np.maximum(self.reach, self.sd or np.abs(gap).max() or 1.0)
        score = np.abs(gap) / reach[(gap > 0).astype(int)]
        if units.codes is None:
            return np.asarray(score)
        usual = np.average(score, weights=units.frequencies)
        cutoff = np.maximum(usual + (1 - usual) / np.sqrt(units.sizes), _GROUP_EXCESS * usual)
        return np.asarray(units.mean(score) / cutoff)
