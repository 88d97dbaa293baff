"""What solvers and covariances ask of a design matrix, however it is stored."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from aldqr._base.linalg import Array, gram, inverse_root, row_blocks, take_rows, weighted_gram


class Matrix(Protocol):
    """Products, and solutions of weighted normal equations."""

    def times(self, coef: Array) -> Array:
        """Return ``X coef``."""

    def transposed_times(self, values: Array) -> Array:
        """Return ``X'values``."""

    def weighted_solver(self, weights: Array) -> Callable[[Array], Array]:
        """Factorise ``X' diag(weights) X``; raise LinAlgError if it is singular.

        The function returned solves it for a right-hand side.
        """


@dataclass(frozen=True)
class Dense:
    """A matrix held in memory, which can also give some of its rows."""

    X: Array
    whiten: Array  # upper triangular; X @ whiten has orthonormal columns

    def times(self, coef: Array) -> Array:
        return self.X @ coef

    def transposed_times(self, values: Array) -> Array:
        return values @ self.X

    def weighted_solver(self, weights: Array) -> Callable[[Array], Array]:
        X, whiten, root = self.X, self.whiten, np.sqrt(weights)
        normal = sum(gram(X[block] * root[block, None]) for block in row_blocks(X))
        factor = whiten @ inverse_root(whiten.T @ normal @ whiten)
        return lambda side: factor @ (side @ factor)

    def whitened_rows(self, rows: Array) -> Array:
        return take_rows(self.X, rows) @ self.whiten

    def whitened_gram(self, weights: Array) -> Array:
        """Return ``X' diag(weights) X`` in whitened coordinates."""
        return self.whiten.T @ weighted_gram(self.X, weights) @ self.whiten
