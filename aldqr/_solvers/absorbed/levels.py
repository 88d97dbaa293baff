"""Sums and quantiles within the levels of one factor."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array

from aldqr._base.linalg import Array


@dataclass(frozen=True)
class Levels:
    codes: Array  # each row's level, from zero and with none unused

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.codes)

    @property
    def count(self) -> int:
        return len(self.sizes)

    @cached_property
    def members(self) -> csr_array:
        """A row for each level, with ones at its rows."""
        n = len(self.codes)
        return csc_array((np.ones(n), self.codes, np.arange(n + 1)), (self.count, n)).tocsr()

    @property
    def first_rows(self) -> Array:
        return self.members.indices[self.members.indptr[:-1]]

    def sum(self, values: Array) -> Array:
        return np.bincount(self.codes, values) if values.ndim == 1 else self.members @ values

    def rows_of(self, levels: Array) -> Array:
        sizes = self.sizes[levels]
        starts = np.repeat(self.members.indptr[levels] - (sizes.cumsum() - sizes), sizes)
        return self.members.indices[starts + np.arange(len(starts))].astype(np.intp)

    @cached_property
    def _blocks(self) -> list[tuple[Array, Array]]:
        """For each size: the levels that have it, and their rows as a matrix."""
        order = self.sizes.argsort(kind="stable")
        parts = np.split(order, np.flatnonzero(np.diff(self.sizes[order])) + 1)
        return [(levels, self.rows_of(levels).reshape(len(levels), -1)) for levels in parts]

    def keys(self, values: Array, weights: Array, q: float) -> Array:
        """Return the row at each level's lower `q`-th quantile.

        `values` and `weights` have the same shape, with the rows along the last axis.
        """
        keys = np.empty((*values.shape[:-1], self.count), np.intp)
        for levels, rows, ranked in self._sorted(values, weights):
            reached = ranked.cumsum(axis=-1)
            place = (reached < q * reached[..., -1:] * (1 - 1e-12)).sum(axis=-1, keepdims=True)
            keys[..., levels] = np.take_along_axis(rows, place, -1)[..., 0]
        return keys

    def duals(self, values: Array, weights: Array, q: float) -> Array:
        """Return the part of each row's weight that lies below its level's `q`-th quantile."""
        dual = np.empty(values.shape)
        for _, rows, ranked in self._sorted(values, weights):
            reached = ranked.cumsum(axis=-1)
            below = np.clip(q * reached[..., -1:] - reached + ranked, 0, ranked)
            np.put_along_axis(dual[..., None, :], rows, below, -1)
        return dual

    def _sorted(self, values: Array, weights: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the levels of each size, their rows in the order of `values`, and those weights."""
        even = weights.min() == weights.max()
        for levels, block in self._blocks:
            starts = np.arange(0, block.size, block.shape[1])[:, None]
            rows = block.take(values.take(block, axis=-1).argsort(axis=-1) + starts)
            if even:  # one level's weights stand for all
                ranked = np.full((1,) * values.ndim + block.shape[1:], weights.flat[0])
            else:
                ranked = np.take_along_axis(weights[..., None, :], rows, -1)
            yield levels, rows, ranked
