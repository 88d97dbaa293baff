"""The excesses that chance gives the cells of a true model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csc_array, issparse

from aldqr._base.linalg import Array, null_space, row_blocks
from aldqr._base.progress import progress
from aldqr._base.weights import Weights
from aldqr._solvers.design import Design

from ..covariance import CovOptions

# Returns so many columns, each with every row's excess in one draw, times its case weight.
Draw: TypeAlias = "Callable[[int], Array | csc_array]"
# From such columns to the cells' excesses, once the coefficients have had their say.
Tally: TypeAlias = "Callable[[Array | csc_array], Array]"

_LABEL = "Simulating true models"
_BATCH_VALUES, _LEAST_BATCH = 500_000, 8
# From so many independent units, sums are normal. The units are then dealt into pools, whose
# number leaves an error in a p-value about like that of 1,000 draws.
MANY_UNITS, _POOLS = 20_000, 1_000


@dataclass(frozen=True)
class Dependence:
    """What the fit's covariance allows for, less strata and fpc, which would only narrow it."""

    weights: Weights
    clusters: tuple[Array, ...] = ()  # each row's, in one or two factors
    deviations: Array | None = None  # of each replicate's weights, times the root of its scale
    noun: str = "cluster"

    @classmethod
    def of(cls, options: CovOptions, weights: Weights, n: int) -> Dependence:
        if options.groups is not None:
            factors = (options.groups, options.second)
            return cls(weights, tuple(codes for codes in factors if codes is not None))
        if options.maxlags is not None:
            return cls.in_time(weights, n, options.maxlags)
        if options.replicates is None:
            return cls(weights)
        case, replicates = weights.apply(np.ones(n)), options.replicates
        totals = replicates.sum(axis=1, keepdims=True)
        rescaled = replicates * (case.sum() / np.where(totals > 0, totals, np.inf))
        root = np.sqrt(np.reshape(options.settings["scale"], (-1, 1))) * (totals > 0)
        return cls(weights, deviations=(rescaled - case) * root, noun="replicate")

    @classmethod
    def in_time(cls, weights: Weights, n: int, lags: int) -> Dependence:
        """Blocks of consecutive rows stand in for clusters."""
        return cls(weights, (np.arange(n) // max(lags + 1, round(n**0.5)),), noun="block")

    @property
    def is_absent(self) -> bool:
        """Sampling weights count, since they may depend on the response."""
        return not (self.clusters or self.weights.sampled or self.deviations is not None)

    @property
    def units(self) -> int | None:
        """The number of clusters or replicates."""
        if self.deviations is not None:
            return len(self.deviations)
        return min((int(codes.max()) + 1 for codes in self.clusters), default=None)

    def coins(self, q: float, seen: Array, rng: np.random.Generator) -> Draw:
        """Put each of the `seen` cases below the fit with chance q."""
        copies, n = self.weights.frequencies, len(seen)
        if copies is None:
            return lambda count: ((rng.random((n, count), np.float32) < q) - q) * seen[:, None]
        trials = (copies * seen).astype(np.int64)[:, None]
        return lambda count: rng.binomial(trials, q, (n, count)) - q * trials

    def multiples(self, excess: Array, q: float, rng: np.random.Generator) -> Draw:
        """Multiply each case's own excess by a random factor, which a cluster's cases share."""
        deviations = self.deviations
        if deviations is not None:
            shifts = deviations.T * excess[:, None]
            return lambda count: shifts @ rng.standard_normal((len(deviations), count))
        size = self._of_rows(excess)[:, None]
        if not self.clusters:
            return lambda count: _factors(len(size), count, q, rng) * size
        return lambda count: (
            size * sum(_factors(codes.max() + 1, count, q, rng)[codes] for codes in self.clusters)
        )

    def _of_rows(self, excess: Array) -> Array:
        """A row's copies are independent, unless they lie in a cluster."""
        copies = self.weights.frequencies
        if copies is None or self.clusters:
            return self.weights.apply(excess)
        return np.asarray(excess * np.sqrt(copies))

    def pools(self, excess: Array, rng: np.random.Generator) -> csc_array | None:
        """Deal many units into columns, with random signs. Return None if there are not many."""
        n = len(excess)
        codes = self.clusters[0] if self.clusters else np.arange(n)
        units = codes.max() + 1
        if units < MANY_UNITS or len(self.clusters) > 1 or self.deviations is not None:
            return None
        values = self._of_rows(excess) * rng.choice([-1, 1], units)[codes]
        columns = (rng.permutation(units) % _POOLS).astype(np.int32)[codes]
        return csc_array((values, (np.arange(n, dtype=np.int32), columns)), (n, _POOLS))

    @property
    def overlap(self) -> Dependence | None:
        """What two factors of clusters share, and `multiples` therefore counts twice."""
        if len(self.clusters) < 2:
            return None
        first, second = self.clusters
        pairs = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
        return Dependence(self.weights, (pairs,))


def some_coins(q: float, sizes: Array, rng: np.random.Generator) -> Draw:
    """Draw like `Dependence.coins` in the few rows that have `sizes`, as standard deviations."""
    rows = np.flatnonzero(sizes)

    def draw(count: int) -> csc_array:
        values = ((rng.random((count, len(rows))) < q) - q) * sizes[rows] / np.sqrt(q * (1 - q))
        starts = np.arange(count + 1) * len(rows)
        return csc_array((values.ravel(), np.tile(rows, count), starts), (len(sizes), count))

    return draw


def _factors(units: int, count: int, q: float, rng: np.random.Generator) -> Array:
    """Random signs suit the median, where excesses are symmetric.

    In a tail a few units hold most of the variance and its estimate is poor. Normal factors
    allow for that, and would be too lenient at the median.
    """
    normal = abs(2 * q - 1) ** 0.5  # their part of the variance
    signs = 2 * rng.integers(2, size=(units, count), dtype=np.int8) - 1
    factors = signs * np.float32((1 - normal) ** 0.5)
    if normal:
        factors += rng.standard_normal((units, count), np.float32) * np.float32(normal**0.5)
    return np.asarray(factors)


def pull_on(cells: csc_array, mass: Array, rows: Array) -> Array:
    """Return how fast each cell's excess grows with the coefficient of each column of `rows`."""
    return np.asarray(sum(cells[:, b] @ (rows[b] * mass[b, None]) for b in row_blocks(rows)))


def tally_after_fitting(design: Design, cells: csc_array, density: Array) -> Tally:
    """A fit moves until the excesses sum to zero along each column, so the cells keep the rest."""
    mass = design.weights.apply(density)
    inverse = null_space(design.whitened_gram(mass))[0]
    taken = pull_on(cells, mass, design.X) @ design.whiten @ inverse @ design.whiten.T
    return lambda excess: dense(cells @ excess) - taken @ (excess.T @ design.X).T


def dense(product: Any) -> Array:
    return np.asarray(product.toarray() if issparse(product) else product)


def simulate_pools(pools: csc_array, tally: Tally, reps: int, rng: np.random.Generator) -> Array:
    """Return the cells' excesses, with a column for each of `reps` draws."""
    found = []
    with progress(_POOLS, _LABEL) as report:
        for start in range(0, _POOLS, _LEAST_BATCH):
            found.append(tally(pools[:, start : start + _LEAST_BATCH]))
            report(found[-1].shape[1])
    return np.asarray(np.hstack(found) @ rng.standard_normal((_POOLS, reps)))


def simulate(draw: Draw, tally: Tally, n: int, reps: int) -> Array:
    """Do the same from draws of all `n` rows."""
    size, found = max(_BATCH_VALUES // n, _LEAST_BATCH), []
    with progress(reps, _LABEL) as report:
        for start in range(0, reps, size):
            found.append(tally(draw(min(size, reps - start))))
            report(found[-1].shape[1])
    return np.hstack(found)
