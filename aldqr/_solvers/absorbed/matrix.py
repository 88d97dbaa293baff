"""The design of slopes and absorbed factors, as products and weighted solves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack
from scipy.sparse import csr_array

from aldqr._base.linalg import Array, gram

from .levels import Levels

MOST_MINOR_LEVELS = 2_000  # they make a dense block, whose cost grows with their cube
_DENSE_SHARE = 0.05  # of its cells filled, from which a sparse product is slower than a dense one
_DENSE_CELLS = 200_000  # so few are also held dense, as picking sparse rows has much overhead


@dataclass(frozen=True)
class Absorbing:
    """The coefficients are the largest factor's effects, the slopes, and the minor effects.

    `others` in the methods' names means all columns but the largest factor's.
    """

    levels: Levels
    slopes: Array  # n by k, near orthonormal
    minor: csr_array  # independent dummies of the other factors, of unit length
    multipliers: Array | None = None  # of the rows, for the interior point method

    @property
    def k(self) -> int:
        return self.slopes.shape[1]

    @property
    def width(self) -> int:
        return self.k + self.minor.shape[1]

    @cached_property
    def lengths(self) -> Array:
        """Of each row of the other columns."""
        squares = np.einsum("ij,ij->i", self.slopes, self.slopes)
        return np.sqrt(squares + self.minor.power(2).sum(axis=1)) + 1e-150

    def others_times(self, coef: Array) -> Array:
        product = self.slopes @ coef[: self.k]
        return product + self.minor @ coef[self.k :] if self.width > self.k else product

    def others_transposed(self, values: Array) -> Array:
        product = values @ self.slopes
        return np.append(product, values @ self.minor) if self.width > self.k else product

    def other_rows(self, rows: Array) -> Array:
        if self.width == self.k:
            return self.slopes[rows]
        small = self._small_minor
        return np.hstack(
            [self.slopes[rows], self.minor[rows].toarray() if small is None else small[rows]]
        )

    @cached_property
    def _small_minor(self) -> Array | None:
        return self.minor.toarray() if len(self.slopes) * self.width <= _DENSE_CELLS else None

    def times(self, coef: Array) -> Array:
        product = coef.take(self.levels.codes) + self.others_times(coef[self.levels.count :])
        return product if self.multipliers is None else product * self.multipliers

    def transposed_times(self, values: Array) -> Array:
        values = values if self.multipliers is None else values * self.multipliers
        return np.append(self.levels.sum(values), self.others_transposed(values))

    def weighted_solver(self, weights: Array) -> Callable[[Array], Array]:
        """Eliminate the largest factor, whose block is diagonal."""
        weights = weights if self.multipliers is None else weights * self.multipliers**2
        normal, totals, means, minor_means = self.eliminated(weights)
        size = np.sqrt(np.maximum(normal.diagonal(), 1e-300))
        normal = normal / size / size[:, None] + 1e-13 * np.eye(len(size))
        factor = cho_factor(normal, check_finite=False) if len(size) else None

        def solver(side: Array) -> Array:
            own, rest = np.split(side, [len(totals)])
            rest = rest - np.append(own @ means, [] if minor_means is None else own @ minor_means)
            others = (
                rest
                if factor is None
                else cho_solve(factor, rest / size, check_finite=False) / size
            )
            effects = own / totals - means @ others[: self.k]
            if minor_means is not None:
                effects -= minor_means @ others[self.k :]
            return np.append(effects, others)

        return solver

    def eliminated(self, weights: Array) -> tuple[Array, Array, Array, Array | csr_array | None]:
        """Return the others' cross-products within levels, and each level's weight and means."""
        levels, k = self.levels, self.k
        totals, root = levels.sum(weights), np.sqrt(weights)
        means, centred = np.empty((levels.count, k)), np.empty(self.slopes.shape, order="F")
        for j, column in enumerate(self.slopes.T):
            means[:, j] = mean = levels.sum(weights * column) / totals
            np.multiply(column - mean.take(levels.codes), root, out=centred[:, j])
        if self.width == k:
            return gram(centred), totals, means, None
        rooted = csr_array(self.minor * root[:, None])
        sums = levels.members @ csr_array(rooted * root[:, None])
        if sums.nnz > _DENSE_SHARE * sums.shape[0] * sums.shape[1]:
            sums = sums.toarray()
            minor_means = sums / totals[:, None]
            between = sums.T @ minor_means
        else:
            minor_means = csr_array(sums * (1 / totals)[:, None])
            between = (sums.T @ minor_means).toarray()
        mixed, own = rooted.T @ centred, (rooted.T @ rooted).toarray()
        own += 1e-15 * np.diag(own.diagonal())  # what the subtraction may lose
        return (
            np.block([[gram(centred), mixed.T], [mixed, own - between]]),
            totals,
            means,
            minor_means,
        )

    def without_slopes(self) -> Absorbing:
        return replace(self, slopes=self.slopes[:, :0])

    def project(self, columns: Array, weights: Array) -> tuple[Array, Array]:
        """Return the residuals and coefficients of weighted least squares on each column."""
        solver, resid = self.weighted_solver(weights), np.array(columns, order="F")
        coefs = np.zeros((self.levels.count + self.width, resid.shape[1]))
        for column, coef in zip(resid.T, coefs.T, strict=True):
            for _ in range(3 if self.width else 2):  # later rounds take out the rounding error
                step = solver(self.transposed_times(weights * column))
                column -= self.times(step)
                coef += step
        return resid, coefs


def absorb(factors: Sequence[Array]) -> tuple[Absorbing, int, csr_array]:
    """Set up the factors alone, given each row's level in each.

    Also returns which factor is the largest, and the matrix that turns the minor
    coefficients into effects for all levels of the other factors, one after another.
    """
    counts = [int(codes.max()) + 1 for codes in factors]
    main, n = int(np.argmax(counts)), len(factors[0])
    starts = np.cumsum([0, *np.delete(counts, main)])
    if starts[-1] > MOST_MINOR_LEVELS:
        raise ValueError(
            f"absorb takes one factor of any size, and others with {MOST_MINOR_LEVELS:,} levels in "
            f"all; these have {starts[-1]:,}. Leave out a factor that is nested in another, or "
            "merge levels."
        )
    rest = [codes for i, codes in enumerate(factors) if i != main]
    columns = np.array(
        [codes + start for codes, start in zip(rest, starts, strict=False)], int
    ).T.ravel()
    unit = np.bincount(columns, minlength=starts[-1]) ** -0.5
    dummies = csr_array((unit[columns], columns, np.arange(n + 1) * len(rest)), (n, starts[-1]))
    matrix, kept = Absorbing(Levels(factors[main]), np.empty((n, 0)), dummies), np.empty(0, int)
    if rest:  # nested and disconnected factors leave some dummies redundant
        normal = matrix.eliminated(np.ones(n))[0]
        if normal.diagonal().max() > 1e-10:
            _, order, rank, _ = lapack.dpstrf(normal, tol=1e-10)
            kept = np.sort(order[:rank] - 1)
    spread = csr_array((unit[kept], (kept, np.arange(len(kept)))), (starts[-1], len(kept)))
    return replace(matrix, minor=csr_array(dummies[:, kept])), main, spread
