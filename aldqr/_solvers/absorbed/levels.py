"""Sums and quantiles within the levels of one factor."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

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
        ends = np.append(0, self.sizes.cumsum())
        return csr_array((np.ones(len(self.codes)), self.codes.argsort(kind="stable"), ends))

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

    def quantiles(self, values: Array, weights: Array, q: float) -> tuple[Array, Array]:
        """Return the row at each level's lower `q`-th quantile, and every row's dual value.

        `values` and `weights` have the same shape, with the rows along the last axis.
        """
        lanes = values.shape[:-1]
        keys, dual = np.empty((*lanes, self.count), np.intp), np.empty(values.shape)
        for levels, rows in self._blocks:
            order = values[..., rows].argsort(axis=-1)
            ranked = np.take_along_axis(weights[..., rows], order, -1)
            reached = ranked.cumsum(axis=-1)
            wanted = q * reached[..., -1:]
            place = (reached < wanted * (1 - 1e-12)).sum(axis=-1, keepdims=True)
            keys[..., levels] = rows[
                np.arange(len(levels)), np.take_along_axis(order, place, -1)[..., 0]
            ]
            found = np.empty(order.shape)
            np.put_along_axis(found, order, np.clip(wanted - reached + ranked, 0, ranked), -1)
            dual[..., rows] = found
        return keys, dual
