"""The scores of fits at many quantiles, summed within units, for a few units at a time.

A unit is a cluster, a stratum or a single row. All scores at once would take a design for each
quantile.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from aldqr._base.linalg import Array
from aldqr._base.progress import Report, progress
from aldqr._solvers.design import Design

_CELLS = 250_000  # in a temporary array
_FEWEST_UNITS = 128  # in a batch; the products of fewer are slow
_MOST_VALUES = 1_024  # of one quantile's psi, for which a table is smaller than the values
# Scores that cannot be packed are computed anew for each batch, which trades time for memory.
_DESIGNS, _LEAST_ROOM, _MOST_BATCHES = 2, 1_000_000, 32


class Scored(Protocol):
    """The part of `Equations` that is needed here."""

    @property
    def design(self) -> Design: ...
    @property
    def psi(self) -> Array: ...
    @property
    def has_plain_scores(self) -> bool: ...
    def scores(self, rows: slice = ...) -> Array: ...
    def anew(self) -> Scored: ...


@dataclass(frozen=True)
class Units:
    """Rows in the order of their units."""

    rows: Array
    weights: Array  # of those rows' scores
    starts: Array  # of each unit among them, and the end of the last

    @classmethod
    def of(cls, codes: Array | None, weights: Array) -> Units:
        """Without `codes`, each row is a unit."""
        if codes is None:
            starts = np.arange(len(weights) + 1)
            return cls(starts[:-1], weights, starts)
        rows = codes.astype(np.min_scalar_type(codes.max())).argsort(kind="stable")
        return cls(rows, weights[rows], np.append(0, np.bincount(codes).cumsum()))

    def __len__(self) -> int:
        return len(self.starts) - 1

    def between(self, first: int, end: int) -> Units:
        starts = self.starts[first : end + 1]
        part = slice(starts[0], starts[-1])
        return Units(self.rows[part], self.weights[part], starts - starts[0])

    def pieces(self, size: int) -> Iterator[tuple[slice, Units]]:
        """Yield so many rows at a time, and the places of their units, which may be cut."""
        for start in range(0, len(self.rows), size):
            end = min(start + size, len(self.rows))
            first, last = self.starts.searchsorted([start, end - 1], "right") - 1
            starts = self.starts[first : last + 2].clip(start, end) - start
            piece = Units(self.rows[start:end], self.weights[start:end], starts)
            yield slice(first, last + 1), piece


class Scores(Protocol):
    def batch_size(self, units: int) -> int:
        """Return how many of so many units to ask for at once."""

    def sums(self, units: Units, maps: Array, report: Report) -> Array:
        """Return the summed scores times each quantile's map: by quantile, coordinate and unit.

        `report` is told of the rows that are done.
        """


def scores_of(each: Sequence[Scored]) -> Scores:
    return PackedScores.of(each) or RecomputedScores(each)


@dataclass(frozen=True)
class PackedScores:
    """Scores that are one design's rows times a psi of few values, which takes a bit or a few."""

    design: Design
    values: Array  # a row of them for each quantile
    planes: Sequence[Array]  # each bit of the places in `values`: eight quantiles a byte, by row

    @classmethod
    def of(cls, each: Sequence[Scored]) -> PackedScores | None:
        design, tables = each[0].design, []
        planes: list[Array] = []
        with progress(len(each), "Scores") as report:
            for place, equations in enumerate(one.anew() for one in each):
                if not equations.has_plain_scores or equations.design is not design:
                    return None
                codes, table = pd.factorize(equations.psi, use_na_sentinel=False)
                if len(table) > _MOST_VALUES:
                    return None
                for bit in range(max(len(table) - 1, 1).bit_length()):
                    if bit == len(planes):
                        planes.append(np.zeros((-(-len(each) // 8), len(codes)), np.uint8))
                    planes[bit][place // 8] |= (codes >> bit & 1).astype(np.uint8) << place % 8
                tables.append(table)
                report(1)
        width = max(map(len, tables))
        return cls(design, np.array([np.resize(table, width) for table in tables]), planes)

    def batch_size(self, units: int) -> int:
        return max(_CELLS // (len(self.values) * self.design.rank), _FEWEST_UNITS)

    def psi(self, rows: Array) -> Array:
        """Return a row for each quantile."""
        count, width = self.values.shape
        places = width * np.arange(count)[:, None]
        for bit, plane in enumerate(self.planes):
            found = np.unpackbits(plane.take(rows, axis=1), axis=0, count=count, bitorder="little")
            places = places + (found.astype(np.intp) << bit if bit else found)
        return self.values.take(places)

    def sums(self, units: Units, maps: Array, report: Report) -> Array:
        count, width, rank = maps.shape
        if len(units) == len(units.rows):  # one product then serves all quantiles
            rows = self.design.whitened_rows(units.rows) * units.weights[:, None]
            mapped = (maps.reshape(-1, rank) @ rows.T).reshape(count, width, -1)
            mapped *= self.psi(units.rows)[:, None]
            report(len(rows))
            return mapped
        sums = np.zeros((count, len(units), rank))
        for places, piece in units.pieces(max(_CELLS // count // 2, 1)):
            size, psi = len(piece.rows), self.psi(piece.rows) * piece.weights
            starts = np.append(piece.starts[:-1] + size * np.arange(count)[:, None], psi.size)
            columns = np.tile(np.arange(size), count)
            adder = csr_array((psi.ravel(), columns, starts), (len(starts) - 1, size))
            found = adder @ self.design.whitened_rows(piece.rows)
            sums[:, places] += found.reshape(count, -1, rank)
            report(size)
        return np.asarray(maps @ sums.transpose(0, 2, 1))


@dataclass(frozen=True)
class RecomputedScores:
    """Any scores, as where each quantile has rows of its own."""

    each: Sequence[Scored]

    def batch_size(self, units: int) -> int:
        X = self.each[0].design.X
        room = max(_DESIGNS * X.size, _LEAST_ROOM) // (len(self.each) * X.shape[1])
        batches = min(-(-units // max(room, 1)), _MOST_BATCHES)
        return -(-units // batches)

    def sums(self, units: Units, maps: Array, report: Report) -> Array:
        shape = len(units), len(self.each[0].design.X)
        adder = csr_array((units.weights, units.rows, units.starts), shape)
        sums = np.empty((*maps.shape[:2], len(units)))
        shares = np.diff(len(units.rows) * np.arange(len(maps) + 1) // len(maps))
        for place, equations in enumerate(self.each):
            sums[place] = maps[place] @ (adder @ equations.anew().scores()).T
            report(int(shares[place]))
        return sums
