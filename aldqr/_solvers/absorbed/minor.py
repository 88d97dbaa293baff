"""The dummies of all factors but the largest, without the redundant ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import splu

from aldqr._base.linalg import Array

from .levels import Levels
from .network import Network, connect

MOST_FURTHER_LEVELS = 2_000  # they make a dense block, whose cost grows with their cube
_NETWORK_LEVELS = 60  # a second factor with more is pivoted as a network, and not as columns


@dataclass(frozen=True)
class Minor:
    """The columns have unit length. Those of the `network`, if there is one, come first."""

    levels: Levels  # of the largest factor
    dummies: csr_array
    network: Network | None = None

    @property
    def width(self) -> int:
        return self.dummies.shape[1]

    @cached_property
    def transposed(self) -> csc_array:
        return self.dummies.T

    @cached_property
    def _row_of_entry(self) -> Array:
        return np.repeat(np.arange(self.dummies.shape[0]), np.diff(self.dummies.indptr))

    @cached_property
    def _cells(self) -> tuple[csr_array, Array]:
        """The pattern of `sums`, and where each entry of the dummies falls in it."""
        level = self.levels.codes[self._row_of_entry]
        cells, of_entry = np.unique(level * self.width + self.dummies.indices, return_inverse=True)
        shape = self.levels.count, self.width
        return csr_array((np.ones(len(cells)), np.divmod(cells, self.width)), shape), of_entry

    def sums(self, weights: Array) -> csr_array:
        """Return the weighted sum of each column in each level of the largest factor."""
        pattern, of_entry = self._cells
        sums = np.bincount(of_entry, self.dummies.data * weights[self._row_of_entry])
        return csr_array((sums, pattern.indices, pattern.indptr), pattern.shape)

    @cached_property
    def _pairs(self) -> tuple[csr_array, csc_array]:
        """The pattern of `gram`, and the matrix that turns weights into its entries."""
        dummies, row = self.dummies, self._row_of_entry
        partners = np.diff(dummies.indptr)[row]
        one = np.repeat(np.arange(len(row)), partners)
        other = np.arange(len(one)) + (dummies.indptr[row] - partners.cumsum() + partners)[one]
        places = dummies.indices[one].astype(np.int64) * self.width + dummies.indices[other]
        pairs, of_product = np.unique(places, return_inverse=True)
        products = dummies.data[one] * dummies.data[other]
        return (
            csr_array((np.ones(len(pairs)), np.divmod(pairs, self.width)), (self.width,) * 2),
            csc_array((products, (of_product, row[one])), (len(pairs), dummies.shape[0])),
        )

    def gram(self, weights: Array) -> csr_array:
        """Return the weighted cross-products of the columns."""
        pattern, products = self._pairs
        return csr_array((products @ weights, pattern.indices, pattern.indptr), pattern.shape)


def minor_factors(levels: Levels, factors: Sequence[Array]) -> tuple[Minor, csr_array]:
    """Also return the matrix that turns the coefficients into each factor's effects in turn."""
    counts, n = [int(codes.max()) + 1 for codes in factors], len(levels.codes)
    further = sum(counts) - max(counts, default=0)
    if further > MOST_FURTHER_LEVELS:
        raise ValueError(
            f"absorb takes two factors of any size, and others with {MOST_FURTHER_LEVELS:,} levels "
            f"in all; these have {further:,}. Leave out a factor that is nested in another, or "
            "merge levels."
        )
    starts = np.cumsum([0, *counts])
    columns = (np.reshape(factors, (-1, n)).astype(int) + starts[:-1, None]).T.ravel()
    rows = np.arange(n + 1) * len(factors)
    unit = np.bincount(columns, minlength=starts[-1]) ** -0.5
    dummies = csr_array((unit[columns], columns, rows), (n, starts[-1]))
    network, kept = None, np.empty(0, int)
    if max(counts, default=0) > _NETWORK_LEVELS:
        second = int(np.argmax(counts))
        network, kept = connect(levels, factors[second])
        kept += starts[second]
        rest = np.r_[: starts[second], starts[second + 1] : starts[-1]]
        if further:
            ones = csr_array((np.ones(len(columns)), columns, rows), dummies.shape)
            gram = _beyond_network(network, ones[:, kept], ones[:, rest])
            kept = np.append(kept, rest[_independent(gram * unit[rest] * unit[rest, None])])
    elif factors:
        sums = levels.members @ dummies
        between = sums.T @ csr_array(sums * (1 / levels.sizes)[:, None])
        kept = _independent((dummies.T @ dummies - between).toarray())
    spread = csr_array((unit[kept], (kept, np.arange(len(kept)))), (starts[-1], len(kept)))
    if network is not None and not network.count:  # the second factor is nested in the first
        network = None
    # SciPy sorts entries in place when it likes, and the patterns rely on their order.
    return Minor(levels, csr_array(dummies[:, kept]).sorted_indices(), network), spread


def _independent(gram: Array) -> Array:
    """Choose columns that span all; nested and disconnected factors leave some redundant."""
    if gram.diagonal().max() <= 1e-10:
        return np.empty(0, int)
    _, order, rank, _ = lapack.dpstrf(gram, tol=1e-10)
    return np.sort(order[:rank] - 1)


def _beyond_network(network: Network, second: csr_array, further: csr_array) -> Array:
    """Return the cross-products of further dummies, less their fit through a spanning tree.

    The terms are whole numbers, so a dummy that the two factors determine leaves exactly zero.
    """
    levels, step = network.levels, np.ones(len(network.nodes))
    keys = levels.first_rows
    second, further = (part - part[keys[levels.codes]] for part in (second, further))
    gram = (further.T @ further).toarray()
    if not network.count:
        return gram
    tree = network.shortest_paths(keys, step, step)
    fit = splu(csc_array(second[tree])).solve(further[tree].toarray())
    cross = (further.T @ second) @ fit
    return gram - cross - cross.T + fit.T @ ((second.T @ second) @ fit)
