"""Powell's loss, in whitened coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aldqr._base.linalg import Array, gram, null_space, take_rows

from ..design import Design


@dataclass(frozen=True)
class Powell:
    """The check loss of ``y - clip(X b, lower, upper)``, plus ``tilt'b``.

    As a row's fit rises, its loss has a convex kink at y and a concave one at each limit.
    """

    X: Array
    y: Array
    lower: Array
    upper: Array
    q: float
    tilt: Array

    @classmethod
    def of(cls, design: Design, room: tuple[Array, Array], q: float) -> Powell:
        """Pose one case for each row; `room` is each limit less the response."""
        lower, upper = (design.y + design.weights.scale(each) for each in room)
        return cls(design.X @ design.whiten, design.y, lower, upper, q, np.zeros(design.rank))

    def resid(self, coef: Array) -> Array:
        return self.y - np.minimum(np.maximum(self.X @ coef, self.lower), self.upper)

    def loss(self, coef: Array) -> float:
        resid = self.resid(coef)
        return float(resid @ (self.q - (resid < 0)) + self.tilt @ coef)

    def slopes(self, fitted: Array) -> Array:
        """Return the derivative of each row's loss in its fit."""
        return ((fitted > self.y) - self.q) * ((fitted > self.lower) & (fitted < self.upper))

    def pull(self, fitted: Array) -> Array:
        """Return the slope that each row's concave kinks have taken off, up to its fit."""
        low = (fitted > self.lower) & (self.y > self.lower)
        return self.q * low + (1 - self.q) * ((fitted > self.upper) & (self.y < self.upper))

    def inside(self, coef: Array) -> Array:
        """Mark the rows fitted between their limits by more than rounding error."""
        fitted = self.X @ coef
        noise = 1e-11 * self.lengths * np.abs(coef).max()
        return (fitted > self.lower + noise) & (fitted < self.upper - noise)

    @cached_property
    def lengths(self) -> Array:
        """The most by which a row's fit moves if no coefficient moves by over one."""
        return np.abs(self.X) @ np.ones(self.X.shape[1])

    @cached_property
    def noise(self) -> float:
        """The change in loss that rounding explains, even where the fit is nearly perfect."""
        return 1e-14 * float(np.abs(self.y).sum())

    @cached_property
    def censored(self) -> Array:
        return (self.y == self.lower) | (self.y == self.upper)

    @cached_property
    def sharpness(self) -> Array:
        """The rise in slope at y, which a limit in the same place lessens."""
        return 1 - self.q * (self.y == self.lower) - (1 - self.q) * (self.y == self.upper)

    @cached_property
    def kinks(self) -> tuple[Array, Array, Array]:
        """The row, the place and the rise in slope of every kink."""
        low, high = (
            np.flatnonzero(np.isfinite(limit) & (limit != self.y))
            for limit in (self.lower, self.upper)
        )
        rises = [self.sharpness, np.full(len(low), -self.q), np.full(len(high), self.q - 1)]
        return (
            np.concatenate([np.arange(len(self.y)), low, high]),
            np.concatenate([self.y, self.lower[low], self.upper[high]]),
            np.concatenate(rises),
        )

    def take(self, rows: Array) -> Powell:
        X, y = take_rows(self.X, rows), self.y[rows]
        return replace(self, X=X, y=y, lower=self.lower[rows], upper=self.upper[rows])

    def times(self, factors: Array | None) -> Powell:
        """Count each row `factors` times."""
        if factors is None:
            return self
        rows = np.flatnonzero(factors > 0)
        kept, f = self.take(rows), factors[rows]
        return Powell(
            kept.X * f[:, None], kept.y * f, kept.lower * f, kept.upper * f, self.q, self.tilt
        )

    def joined(self, X: Array, y: Array, lower: Array) -> Powell:
        """Add rows that have no upper limit."""
        return replace(
            self,
            X=np.vstack([self.X, X]),
            y=np.append(self.y, y),
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, np.full(len(y), np.inf)),
        )

    def anchored(self, coef: Array) -> Powell:
        """Hold at `coef` the directions that no row sees."""
        unseen = null_space(gram(self.X))[1].T
        if not len(unseen):
            return self
        return self.joined(unseen, unseen @ coef, np.full(len(unseen), -np.inf))

    def hidden(self, coef: Array) -> Array:
        """Return the directions (columns) that no row fitted inside its limits sees."""
        rows = np.flatnonzero(self.inside(coef))
        return null_space(gram(take_rows(self.X, rows)))[1] if len(rows) else np.eye(len(coef))
