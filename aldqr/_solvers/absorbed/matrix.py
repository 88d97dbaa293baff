"""The design of slopes and absorbed factors, as products and weighted solves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array

from aldqr._base.linalg import Array
from aldqr._base.progress import progress

from .levels import Levels
from .minor import Minor, minor_factors
from .normal import Normal, Solver

_STEP_TOLERANCE, _PROJECTION_TOLERANCE = 1e-3, 1e-6  # of a solve; the next one makes up for it
_SETTLED, _MOST_ROUNDS = 1e-10, 6  # a change of a column, after which far less of its error is left
_WIDE = 150  # nodes, from which a sparse pivot costs less than a dense one
_DENSE_CELLS = 200_000  # so few are also held dense, as picking sparse rows has much overhead


@dataclass(frozen=True)
class Absorbing:
    """The coefficients are the largest factor's effects, the slopes, and the minor effects.

    `others` in the methods' names means all columns but the largest factor's.
    """

    slopes: Array  # n by k, near orthonormal
    minor: Minor
    multipliers: Array | None = None  # of the rows, for the interior point method

    @property
    def levels(self) -> Levels:
        return self.minor.levels

    @property
    def k(self) -> int:
        return self.slopes.shape[1]

    @property
    def width(self) -> int:
        return self.k + self.minor.width

    @property
    def is_wide(self) -> bool:
        """Whether the other columns are too many for rows to be made dense."""
        return self.minor.network is not None and self.minor.network.count > _WIDE

    @cached_property
    def lengths(self) -> Array:
        """Of each row of the other columns."""
        squares = np.einsum("ij,ij->i", self.slopes, self.slopes)
        return np.sqrt(squares + self.minor.dummies.power(2).sum(axis=1)) + 1e-150

    def others_times(self, coef: Array) -> Array:
        product = self.slopes @ coef[: self.k]
        return product + self.minor.dummies @ coef[self.k :] if self.width > self.k else product

    def others_transposed(self, values: Array) -> Array:
        product = values @ self.slopes
        return (
            np.append(product, self.minor.transposed @ values) if self.width > self.k else product
        )

    def other_rows(self, rows: Array) -> Array:
        if self.width == self.k:
            return self.slopes[rows]
        small = self._small_minor
        return np.hstack(
            [
                self.slopes[rows],
                self.minor.dummies[rows].toarray() if small is None else small[rows],
            ]
        )

    def sparse_differences(self, rows: Array, less: Array) -> csc_array:
        """Return the other columns of `rows`, less those of the rows `less`."""
        minor = csc_array(self.minor.dummies[rows] - self.minor.dummies[less])
        slopes, m = (self.slopes[rows] - self.slopes[less]).T.ravel(), len(rows)
        entries = (
            np.append(slopes, minor.data),
            np.append(np.tile(np.arange(m), self.k), minor.indices).astype(np.int32),
            np.append(np.arange(self.k) * m, len(slopes) + minor.indptr).astype(np.int32),
        )
        return csc_array(entries, (m, self.width))

    @cached_property
    def _small_minor(self) -> Array | None:
        return (
            self.minor.dummies.toarray() if len(self.slopes) * self.width <= _DENSE_CELLS else None
        )

    def times(self, coef: Array) -> Array:
        product = coef.take(self.levels.codes) + self.others_times(coef[self.levels.count :])
        return product if self.multipliers is None else product * self.multipliers

    def transposed_times(self, values: Array) -> Array:
        values = values if self.multipliers is None else values * self.multipliers
        return np.append(self.levels.sum(values), self.others_transposed(values))

    def weighted_solver(self, weights: Array, tolerance: float = _STEP_TOLERANCE) -> Solver:
        weights = weights if self.multipliers is None else weights * self.multipliers**2
        return Normal(self.minor, self.slopes, weights).solver(tolerance)

    def without_slopes(self) -> Absorbing:
        return replace(self, slopes=self.slopes[:, :0])

    def project(self, columns: Array, weights: Array) -> tuple[Array, Array]:
        """Return the residuals and coefficients of weighted least squares on each column."""
        solver, resid = (
            self.weighted_solver(weights, _PROJECTION_TOLERANCE),
            np.array(columns, order="F"),
        )
        coefs = np.zeros((self.levels.count + self.width, resid.shape[1]))
        with progress(len(resid.T), "Absorbing the factors") as report:
            for column, coef in zip(resid.T, coefs.T, strict=True):
                settled = _SETTLED * np.linalg.norm(column)
                for _ in range(_MOST_ROUNDS):  # later rounds take out the error
                    step = solver(self.transposed_times(weights * column))
                    column -= (change := self.times(step))
                    coef += step
                    if np.linalg.norm(change) <= settled:
                        break
                report(1)
        return resid, coefs


def absorb(factors: Sequence[Array]) -> tuple[Absorbing, int, csr_array]:
    """Set up the factors alone, given each row's level in each.

    Also returns which factor is the largest, and the matrix that turns the minor
    coefficients into effects for all levels of the other factors, one after another.
    """
    main = int(np.argmax([codes.max() for codes in factors]))
    rest = [codes for i, codes in enumerate(factors) if i != main]
    minor, spread = minor_factors(Levels(factors[main]), rest)
    return Absorbing(np.empty((len(factors[0]), 0)), minor), main, spread
