"""Many cheap starts at once, each moved most of the way to its optimum."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aldqr._base.linalg import Array

from .loss import Powell

_STEPS, _STRIDE, _COOLING = 12, 1.6, 0.65  # of reweighted least squares, and of its smoothing
_MOST_PRODUCTS = 4_000_000  # numbers held, so that one product gives all lanes' X'WX


@dataclass(frozen=True)
class Starts:
    """Coefficients come in rows, one for each lane."""

    problem: Powell
    rng: np.random.Generator

    def round(self, best: Array, other: Array, count: int) -> Array:
        """Make `count` starts of each kind, and return the most promising of each."""
        kinds = [
            self._at_an_end(best, count),
            self._through_rows(count),
            self._reclaiming(other, count),
        ]
        coefs, losses = self._relaxed(np.vstack(kinds))
        return coefs[losses.reshape(-1, count).argmin(axis=1) + count * np.arange(len(kinds))]

    def _at_an_end(self, centre: Array, count: int) -> Array:
        """Fit the rows at one end of some direction, as a steep fit does that gives up the rest."""
        rng, (n, k) = self.rng, self.problem.X.shape
        directions = rng.normal(size=(count, k)) * (rng.random((count, k)) < rng.random((count, 1)))
        along = centre[1:] / (np.linalg.norm(centre[1:]) or 1.0)
        directions[::2, 1:] += 3 * k**0.5 * rng.normal(size=(len(directions[::2]), 1)) * along
        keys = directions @ self._columns + 1e-6 * rng.random((count, n))
        return self._fit_first(keys, n)

    def _through_rows(self, count: int) -> Array:
        """Fit a few rows, at random."""
        n, k = self.problem.X.shape
        return self._fit_first(self.rng.random((count, n)), 2 * k)

    def _fit_first(self, keys: Array, most: int) -> Array:
        """Fit by least squares the uncensored rows of lowest key, from k to `most` of them."""
        problem, (count, k) = self.problem, (len(keys), self.problem.X.shape[1])
        seen = max(int(np.count_nonzero(~problem.censored)), 1)
        keys[:, problem.censored] = np.inf
        sizes = np.minimum(k * (min(most, seen) / k) ** self.rng.random(count), seen).astype(int)
        last = np.sort(keys, axis=1)[np.arange(count), np.maximum(sizes, 1) - 1]
        weights = (keys <= last[:, None]) + 1e-6
        return self._solve(weights, (weights * problem.y) @ problem.X)

    def _reclaiming(self, centre: Array, count: int) -> Array:
        """Refit with much weight on some uncensored rows that are fitted beyond their limit."""
        rng, (weights, resid) = self.rng, self._random_weights(centre, count)
        given_up = ~self.problem.inside(centre) & ~self.problem.censored
        chance = max(given_up.sum(), 1) ** -rng.random((count, 1))
        heavy = weights.sum(axis=1)[:, None] * 10 ** rng.uniform(-2, 0, (count, 1))
        weights += heavy * (given_up & (rng.random(weights.shape) < chance))
        return centre + self._solve(weights, (weights * resid) @ self.problem.X)

    def jolts(self, centre: Array, count: int) -> Array:
        """Return steps both ways, up to ten times as long as a randomly weighted refit's."""
        weights, resid = self._random_weights(centre, count)
        steps = self._solve(weights, (weights * resid) @ self.problem.X)
        steps *= 10 ** self.rng.random((count, 1))
        return np.vstack([steps, -steps])

    def _random_weights(self, centre: Array, count: int) -> tuple[Array, Array]:
        """Return weights for the rows inside their limits, less for outliers; and residuals."""
        inside, resid = self.problem.inside(centre), self.problem.y - centre @ self._columns
        typical = np.abs(resid) @ inside / max(inside.sum(), 1) + 1e-100
        weights = self.rng.exponential(size=(count, len(resid))) ** self.rng.uniform(
            0, 3, (count, 1)
        )
        return weights * (inside * typical / np.maximum(np.abs(resid), typical) + 1e-9), resid

    def _relaxed(self, coefs: Array) -> tuple[Array, Array]:
        """Return the lowest point that each lane meets on its way down, and its loss."""
        problem, q = self.problem, self.problem.q
        best, lowest = coefs.copy(), np.full(len(coefs), np.inf)
        for step in range(_STEPS + 1):
            fitted = coefs @ self._columns
            clipped = np.minimum(np.maximum(fitted, problem.lower), problem.upper)
            inside, resid = (clipped == fitted).astype(float), problem.y - clipped
            size = np.abs(resid)
            losses = size.sum(axis=1) / 2 + (q - 0.5) * resid.sum(axis=1)
            lower = losses < lowest
            best[lower], lowest[lower] = coefs[lower], losses[lower]
            if step == _STEPS:
                break
            typical = np.einsum("ij,ij->i", size, inside) / np.maximum(inside.sum(axis=1), 1)
            floor = 0.3 * _COOLING**step * typical + 1e-12 * lowest / len(problem.y) + 1e-100
            weights = inside / np.maximum(size, floor[:, None], out=size)
            pull = (weights * resid + (2 * q - 1) * inside) @ problem.X
            coefs = coefs + _STRIDE * self._solve(weights, pull)
        return best, lowest

    @cached_property
    def _columns(self) -> Array:
        return np.ascontiguousarray(self.problem.X.T)

    @cached_property
    def _products(self) -> Array:
        X = self.problem.X
        return (X[:, :, None] * X[:, None, :]).reshape(len(X), -1)

    def _solve(self, weights: Array, pulls: Array) -> Array:
        """Solve each lane's weighted normal equations; what no row sees stays zero."""
        X, k = self.problem.X, self.problem.X.shape[1]
        if X.size * k <= _MOST_PRODUCTS:
            cross = (weights @ self._products).reshape(-1, k, k)
        else:
            cross = np.array([(self._columns * each) @ X for each in weights])
        ridge = 1e-10 * np.einsum("ijj->i", cross) + 1e-200
        return np.linalg.solve(cross + ridge[:, None, None] * np.eye(k), pulls[..., None])[..., 0]
