"""Passes over tall matrices, in blocks that stay in the processor's cache."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

EPS = float(np.finfo(float).eps)
_BLOCK_CELLS = 40_000


def row_blocks(X: Array) -> Iterator[slice]:
    """Yield slices that cut the rows of `X` into cache-sized blocks."""
    n, k = X.shape
    size = max(_BLOCK_CELLS // k, 8 * k)
    for start in range(0, n, size):
        yield slice(start, start + size)


def take_rows(X: Array, rows: Array) -> Array:
    """Gather rows; ``take`` is fastest along the axis that is contiguous in memory."""
    if X.flags.c_contiguous:
        return X.take(rows, axis=0)
    if X.flags.f_contiguous:
        return X.T.take(rows, axis=1).T
    return X[rows]


def gram(X: Array) -> Array:
    """Return ``X'X``."""
    n, k = X.shape
    if n < 2_000 or not 1 < k <= 16:
        return X.T @ X
    # NumPy sends X'X to SYRK, which for few columns takes twice the time of GEMM.
    # Leaving one column out of the left factor selects GEMM; symmetry restores it.
    product = np.zeros((k, k))
    for block in row_blocks(X):
        part = X[block]
        product[1:] += part[:, 1:].T @ part
        product[0, 0] += part[:, 0] @ part[:, 0]
    product[0, 1:] = product[1:, 0]
    return product


def triangular_factor(X: Array) -> Array:
    """Return the R of X = QR."""
    return np.asarray(np.linalg.qr(X, mode="r"))


def squared_row_norms(X: Array, transform: Array) -> Array:
    """Return the squared length of each row of ``X @ transform``."""
    norms = np.empty(len(X))
    ones = np.ones(transform.shape[1])
    for block in row_blocks(X):
        rows = X[block] @ transform
        rows *= rows
        norms[block] = rows @ ones
    return norms


def order_statistic(values: Array, fraction: float) -> float:
    """Return the value with about `fraction` of the others below it."""
    rank = min(int(fraction * len(values)), len(values) - 1)
    return float(np.partition(values, rank)[rank])


def union(first: Array, second: Array) -> Array:
    """Merge two sets of row numbers; ``np.union1d`` hashes, which is far slower."""
    rows = np.sort(np.concatenate([first, second]), kind="stable")
    return rows[np.diff(rows, prepend=-1) > 0]


def null_space(matrix: Array, tolerance: float = 1e-10) -> tuple[Array, Array]:
    """Split a positive semidefinite matrix into its pseudo-inverse and null space."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > tolerance * max(values[-1], 0.0)
    inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T
    return inverse, vectors[:, ~kept]
