"""Rows laid out by group, so that NumPy can treat many groups of about one size at once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aldqr._base.linalg import Array, weighted_gram

_CELLS = {1: 12_000, 2: 1_500}  # in a block, by the number of effects; a second has many nodes
_DIRECTIONS = 61
_PADDING = 0.25  # of a block's rows; a small block may have more, as calls cost more than rows


@dataclass(frozen=True)
class Block:
    """Groups in columns. Shorter ones repeat their last row, with no copies."""

    groups: Array
    rows: Array
    copies: Array
    columns: Array  # for each cell its features, and then its z


@dataclass(frozen=True)
class Grouped:
    """The data of the likelihood. Precision weights are in the rows already."""

    columns: Array  # the features, and then z
    effects: int  # the number of columns of z
    codes: Array
    copies: Array  # of each row within its group
    weights: Array  # of each group

    @property
    def features(self) -> Array:
        return self.columns[:, : -self.effects]

    @property
    def z(self) -> Array:
        return self.columns[:, -self.effects :]

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.codes, self.copies)

    @cached_property
    def case(self) -> Array:
        """How many cases each row stands for."""
        return self.copies * self.weights[self.codes]

    @cached_property
    def n(self) -> float:
        return float(self.weights @ self.sizes)

    @cached_property
    def cross(self) -> Array:
        """The features' cross-products."""
        return weighted_gram(self.features, self.case)

    @cached_property
    def by_group(self) -> Array:
        """Each group's products of z with all columns."""
        found = np.empty((len(self.weights), self.effects, self.columns.shape[1]))
        for block in self.blocks:
            z = block.columns[..., -self.effects :] * block.copies[..., None]
            found[block.groups] = z.transpose(1, 2, 0) @ block.columns.swapaxes(0, 1)
        return found

    @cached_property
    def typical_z(self) -> Array:
        """A few rows that stand for the two columns of z: one for all those of a direction."""
        a, b = self.case @ self.z
        level, angles = np.arctan2(b, a), np.arctan2(self.z[:, 1], self.z[:, 0])
        angles = (angles - level + np.pi / 2) % np.pi
        bins, squares = (angles * _DIRECTIONS / np.pi).astype(int), self.z**2 @ [1, 1] * self.case
        mass = np.bincount(bins, squares)
        means = np.bincount(bins, squares * angles)[mass > 0] / mass[mass > 0] + level - np.pi / 2
        return (np.array([np.cos(means), np.sin(means)]) * np.sqrt(mass[mass > 0] / self.n)).T

    def along(self, direction: Array) -> Grouped:
        """Return the data of the model whose one effect multiplies ``z @ direction``."""
        columns = np.column_stack([self.features, self.z @ direction])
        return replace(self, columns=columns, effects=1)

    @cached_property
    def blocks(self) -> list[Block]:
        lengths = np.bincount(self.codes)
        order, starts = self.codes.argsort(kind="stable"), lengths.cumsum() - lengths
        groups, most = lengths.argsort(kind="stable"), _CELLS[self.effects]
        found, first = [], 0
        while first < len(groups):
            widths = lengths[groups[first : first + most // lengths[groups[first]] + 1]]
            cells, used = widths * np.arange(1, len(widths) + 1), widths.cumsum()
            fits = (cells <= 1.5 * most) & (cells - used <= np.maximum(_PADDING * used, most / 10))
            count = len(fits) if fits.all() else max(int(fits.argmin()), 1)
            chosen, places = groups[first : first + count], np.arange(widths[count - 1])[:, None]
            rows = order[starts[chosen] + np.minimum(places, lengths[chosen] - 1)]
            copies = self.copies[rows] * (places < lengths[chosen])
            found.append(Block(chosen, rows, copies, self.columns.take(rows, axis=0)))
            first += count
        return found
