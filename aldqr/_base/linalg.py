"""Passes over tall matrices, in blocks that stay in the processor's cache."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.sparse import csr_array

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]

EPS = float(np.finfo(float).eps)
_BLOCK_CELLS = 80_000
_ROUNDING = 1e-13  # of a matrix's largest eigenvalue
_FEW_VALUES = 50_000  # sorting them all costs little
_BRACKET_SAMPLE, _BRACKET = 10_000, 0.025  # five standard errors of its median, on each side


def row_blocks(X: Array) -> Iterator[slice]:
    """Yield slices that cut the rows of a matrix or vector into cache-sized blocks."""
    k = X.shape[1] if X.ndim == 2 else 3  # a vector leaves room for temporaries
    size = max(_BLOCK_CELLS // k, 8 * k)
    for start in range(0, len(X), size):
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


def weighted_gram(X: Array, weights: Array) -> Array:
    """Return ``X' diag(weights) X``."""
    product = np.zeros((X.shape[1],) * 2)
    for block in row_blocks(X):
        product += (X[block].T * weights[block]) @ X[block]
    return product


# NumPy's wrappers cost several times what LAPACK does on a few columns. Large matrices
# stay with NumPy, as SciPy's own BLAS threads would compete with NumPy's.
_FEW_COLUMNS = 24


def inverse(matrix: Array) -> Array:
    """Invert a square matrix."""
    if len(matrix) > _FEW_COLUMNS:
        return np.linalg.inv(matrix)
    factors, swaps, failed = lapack.dgetrf(matrix)
    if failed:
        raise np.linalg.LinAlgError("Singular matrix")
    return lapack.dgetri(factors, swaps)[0]


def inverse_root(matrix: Array) -> Array:
    """Return the upper triangular T for which ``T' matrix T`` is the identity."""
    if len(matrix) > _FEW_COLUMNS:
        return np.linalg.inv(np.linalg.cholesky(matrix).T)
    factor, failed = lapack.dpotrf(matrix)
    if failed:
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    return lapack.dtrtri(factor)[0]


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


def order_statistic(values: Array, fraction: float, copies: Array | None = None) -> float:
    """Return the value with about `fraction` of the others, or of their `copies`, below it."""
    if copies is not None:
        order = values.argsort()
        ends = copies[order].cumsum()
        return float(values[order[ends[:-1].searchsorted(int(fraction * ends[-1]), "right")]])
    rank = min(int(fraction * len(values)), len(values) - 1)
    ranked = values.copy()
    ranked.partition(rank)
    return float(ranked[rank])


def union(first: Array, second: Array) -> Array:
    """Merge two sets of row numbers; ``np.union1d`` hashes, which is far slower."""
    rows = np.sort(np.concatenate([first, second]), kind="stable")
    return rows[np.diff(rows, prepend=-1) > 0]


@dataclass(frozen=True)
class Spectrum:
    """A positive semidefinite matrix with its eigenpairs, from which all its roots follow."""

    matrix: Array
    values: Array
    vectors: Array
    kept: Array  # marks its range; the root of a rounding error would pass for variance

    @classmethod
    def of(cls, matrix: Array, tolerance: float = _ROUNDING) -> Spectrum:
        values, vectors = np.linalg.eigh(matrix)
        return cls(matrix, values, vectors, values > tolerance * max(values[-1], 0.0))

    def columns(self, exponent: float) -> Array:
        """Return the vectors of the range, times a power of their values."""
        return np.asarray(self.vectors[:, self.kept] * self.values[self.kept] ** exponent)

    def power(self, exponent: float) -> Array:
        """Raise the matrix to a power, on its range."""
        return self.columns(exponent) @ self.vectors[:, self.kept].T

    @property
    def root(self) -> Array:
        """A square R for which ``R R'`` is the matrix."""
        return np.asarray(self.vectors * np.sqrt(np.where(self.kept, self.values, 0.0)))


def null_space(matrix: Array, tolerance: float = 1e-10) -> tuple[Array, Array]:
    """Split a positive semidefinite matrix into its pseudo-inverse and null space."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > tolerance * max(values[-1], 0.0)
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T, vectors[:, ~kept]


def matrix_power(matrix: Array, exponent: float, tolerance: float = _ROUNDING) -> Array:
    """Raise a positive semidefinite matrix to a power, on its range."""
    return Spectrum.of(matrix, tolerance).power(exponent)


def pivoted_root(matrix: Array) -> Array:
    """Return R with ``R R' = matrix``, and as many columns as its rank, or one of zeros.

    On thousands of rows, Cholesky's method takes a small part of the time of a `Spectrum`.
    """
    least = _ROUNDING * np.linalg.norm(matrix)
    upper, order, rank, _ = lapack.dpstrf(matrix.T, tol=least)
    root = np.zeros((len(matrix), max(rank, 1)))
    for row, place in enumerate(order - 1):
        end = min(row + 1, rank)
        root[place, :end] = upper[:end, row]
    return root


def weighted_quantile(values: Array, levels: Any, case_weights: Array | None) -> Array:
    """Return ``np.quantile`` of the values, each repeated `case_weights` times."""
    if case_weights is None:
        if len(values) > _FEW_VALUES and np.shape(levels) == (2,):
            return np.array([_quantile_in_bracket(values, level) for level in levels])
        return np.quantile(values, levels)
    place, part = np.divmod(np.asarray(levels) * (case_weights.sum() - 1), 1)
    # Sums of equal sampling weights meet whole numbers, but for rounding.
    pairs = np.add.outer(place + 1e-7, [0, 1])
    if len(values) > _FEW_VALUES and place.size <= 2:
        found = [_in_bracket(values, case_weights, pair) for pair in pairs.reshape(-1, 2)]
    else:
        found = [_at_places(values, case_weights, pairs)]
    low, high = np.reshape(found, pairs.shape).T
    return low + part * (high - low)


def _quantile_in_bracket(values: Array, level: float) -> float:
    """Return ``np.quantile``, ranking only the values that a sample puts near."""
    sample = values[:: len(values) // _BRACKET_SAMPLE]
    low, high = np.quantile(sample, np.clip([level - _BRACKET, level + _BRACKET], 0, 1))
    below = values < low
    near = values[np.flatnonzero(~below & (values <= high))]
    place, part = divmod(level * (len(values) - 1), 1)
    first = int(place) - np.count_nonzero(below)
    if not 0 <= first < len(near) - 1:
        return float(np.quantile(values, level))
    near.partition([first, first + 1])
    return float(np.quantile(near[first : first + 2], part))


def _at_places(values: Array, weights: Array, places: Array) -> Array:
    """Return the values at which the weights, summed in their order, pass the `places`."""
    order = values.argsort()
    ends = weights[order].cumsum()
    return values[order[np.minimum(ends.searchsorted(places, "right"), len(ends) - 1)]]


def _in_bracket(values: Array, weights: Array, places: Array) -> Array:
    """Do the same for places side by side, sorting only the values that a sample puts near."""
    sample = slice(None, None, len(values) // _BRACKET_SAMPLE)
    shares = places[0] / weights.sum() + np.array([-_BRACKET, _BRACKET])
    low, high = _at_places(values[sample], weights[sample], shares * weights[sample].sum())
    below = values < low
    rows, before = np.flatnonzero(~below & (values <= high)), weights @ below
    if before <= places[0] and places[-1] < before + weights[rows].sum():
        return _at_places(values[rows], weights[rows], places - before)
    return _at_places(values, weights, places)


def weighted_std(values: Array, case_weights: Array | None) -> float:
    if case_weights is None:
        return float(np.std(values))
    return float(
        np.sqrt(
            np.average(
                (values - np.average(values, weights=case_weights)) ** 2, weights=case_weights
            )
        )
    )


def summing(groups: Array, weights: Array) -> csr_array:
    """Return the matrix that adds up the weighted rows of each group, numbered from zero."""
    starts = np.arange(len(groups) + 1)
    return csr_array((weights, groups, starts), (len(groups), int(groups.max()) + 1)).T


def group_sums(values: Array, groups: Array) -> Array:
    """Add up the rows of each group, numbered from zero."""
    if values.shape[1:] == (1,):  # building the matrix would cost more than using it
        return np.bincount(groups, values[:, 0])[:, None]
    return summing(groups, np.ones(len(groups))) @ values
