"""Where counts lie beside a fit, averaged over all noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aldqr._base.linalg import Array
from aldqr._core.estimator import NewCases
from aldqr._inference.check.sides import Sides
from aldqr._inference.fit import Fit

from .equations import excess_at


@dataclass(frozen=True, kw_only=True)
class CountSides(Sides):
    """Noise spreads a count over a unit interval. `resid` is that of its middle, over `unit`."""

    by_coin = False

    excess: Array  # the fitted quantile of the jittered count, less q
    gap: Array  # from the count up to that quantile
    unit: Array  # about the spread of such a count

    @classmethod
    def of(cls, fit: Fit, new: NewCases, y: Array) -> Sides:
        if ((y < 0) | (y % 1 != 0)).any():
            raise ValueError("The response in data must be a count, not a rate or a logarithm.")
        excess = excess_at(new.X, new.extras["exposure"], fit.params)
        gap, unit = fit.q + excess - y, np.sqrt(excess + 0.1)
        return cls(q=fit.q, resid=(0.5 - gap) / unit, excess=excess, gap=gap, unit=unit)

    @cached_property
    def below(self) -> Array:
        return np.clip(self.gap, 0, 1)

    @property
    def tied(self) -> Array:
        return np.zeros(len(self.gap), bool)

    @property
    def rate(self) -> Array:
        return self.excess

    def notes(self, case_weights: Array) -> list[str]:
        return ["The shares are those of the jittered counts, so a count can lie below in part."]

    def kernel(self, width: Array) -> Array:
        """Its window stops at zero."""
        up = width * self.unit
        down = np.minimum(up, self.excess + self.q)
        overlap = np.clip(self.gap + up, 0, 1) - np.clip(self.gap - down, 0, 1)
        return np.asarray(self.unit * overlap / (up + down))

    def density(self, coefficients: int, scores: Sequence[Array]) -> Array:
        return np.asarray(super().density(coefficients, scores) / self.unit)
