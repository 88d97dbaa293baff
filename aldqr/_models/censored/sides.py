"""Where censored cases lie beside a fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import erf

from aldqr._base.linalg import Array
from aldqr._base.weights import Weights
from aldqr._core.estimator import NewCases
from aldqr._inference.check.sides import Sides
from aldqr._inference.fit import Fit


@dataclass(frozen=True, kw_only=True)
class CensoredSides(Sides):
    room: tuple[Array, Array]  # from the latent fit down to the lower limit, and up to the upper
    censored: Array

    @classmethod
    def of(cls, fit: Fit, new: NewCases, y: Array, resid: Array, weights: Weights) -> Sides:
        latent, lower, upper = new.X @ fit.params, new.extras["lower"], new.extras["upper"]
        clipped = np.clip(y, lower, upper) - np.clip(latent, lower, upper)  # new cases may not be
        return cls(
            q=fit.q,
            resid=weights.scale(np.where(resid == 0, 0.0, clipped)),
            room=(weights.scale(latent - lower), weights.scale(upper - latent)),
            censored=(y <= lower) | (y >= upper),
        )

    @cached_property
    def at_limit(self) -> Array:
        on_limit = self.censored & (self.resid == 0)  # a fit through such a case may round inwards
        down, up = self.room
        hidden = (down <= 0) | (up <= 0) | on_limit
        return np.asarray(hidden * np.where(down < up, -1, 1), np.int8)

    @cached_property
    def below(self) -> Array:
        """A case that lies at the limit with its fit counts on the side that suits the model."""
        inside = np.where(self.resid == 0, self.q, self.resid < 0)
        return np.where(self.censored & (self.resid == 0), self.at_limit < 0, inside)

    def notes(self, case_weights: Array) -> list[str]:
        hidden = case_weights @ (self.at_limit != 0)
        text = (
            f"Of {case_weights.sum():,.0f} cases, {hidden:,.0f} are fitted at a limit. They are "
            "counted only in a range where too many of them leave it."
        )
        return [text] if hidden else []

    def kernel(self, width: Array) -> Array:
        """The kernel is cut off at the limits, and made up for that."""
        within = sum(erf(np.pi**0.5 / 2 * np.maximum(room, 0) / width) for room in self.room) / 2
        return np.asarray(super().kernel(width) * ~self.censored / np.maximum(within, 1e-3))
