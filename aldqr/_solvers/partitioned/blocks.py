"""One partition's rows, and their working coordinates."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from aldqr._base.linalg import EPS, Array, squared_row_norms, take_rows
from aldqr._base.weights import Weights

_T = TypeVar("_T")

# Workers of a cluster get each array over 128 KiB fresh from the system, which costs more than the
# arithmetic on it. So a chunk's vectors stay below that size, and its matrices are reused.
_CHUNK_ROWS = 8_000
OF_RESPONSE = 1e-14  # a residual that is so small a part of its response is rounding error
_LEAST_LEVERAGE = 1e-300  # that of a row of zeros, so that one may divide by it


@dataclass(frozen=True)
class Chunk:
    """Some rows of a block, few enough for the cache. The next chunk overwrites its matrices."""

    X: Array
    y: Array
    weights: Weights
    spare: Array  # shaped like X

    def weighted_gram(self, factors: Array) -> Array:
        """Return ``X' diag(factors) X``, with the case weights."""
        return np.multiply(self.X.T, self.weights.apply(factors), out=self.spare.T) @ self.X

    def leverage(self, whiten: Array) -> Array:
        rows = np.matmul(self.X, whiten, out=self.spare)
        return np.einsum("ij,ij->i", rows, rows) + _LEAST_LEVERAGE

    def take(self, rows: Array) -> Block:
        return Block(take_rows(self.X, rows), self.y[rows], self.weights.take(rows))


@dataclass(frozen=True)
class Block:
    """The complete rows of one partition, multiplied by their precision weights."""

    stored: Array | tuple[Array, ...]  # the design; or its columns, left where the data have them
    y: Array
    weights: Weights
    part: int = 0
    positions: Array | None = None  # among the partition's rows; None if these are all
    supplied: int = 0  # the number of those
    labels: Any = None
    groups: Any = None
    sampled_groups: Any = None  # the distinct groups of a survey, dropped rows' too
    undefined: Counter[str] = field(default_factory=Counter)  # rows dropped, by the term to blame

    @classmethod
    def join(cls, blocks: Sequence[Block]) -> Block:
        """Stack the rows and their weights. After a deletion, only some have case weights."""
        weights = blocks[0].weights
        if weights.precision is not None:
            precision = [np.asarray(each.weights.precision) for each in blocks]
            weights = replace(weights, precision=np.concatenate(precision))
        if any(each.weights.case is not None for each in blocks):
            case = [each.weights.apply(np.ones(len(each.y))) for each in blocks]
            weights = replace(weights, case=np.concatenate(case))
        y = np.concatenate([each.y for each in blocks])
        return cls(np.concatenate([each.X for each in blocks]), y, weights)

    @property
    def X(self) -> Array:
        """The design as one matrix, which may be a new one at each use."""
        stored = self.stored
        return np.array(stored, dtype=float).T if isinstance(stored, tuple) else stored

    def places(self, rows: Array) -> Array:
        """Return where some rows stand in the partition."""
        return rows if self.positions is None else self.positions[rows]

    def design_of(self, rows: Array) -> Array:
        if isinstance(self.stored, tuple):
            return np.array([column[rows] for column in self.stored], dtype=float).T
        return take_rows(self.stored, rows)

    def take(self, rows: Array) -> Block:
        per_row = ("labels", "groups")
        taken = {name: each[rows] for name in per_row if (each := getattr(self, name)) is not None}
        return replace(
            self,
            stored=self.design_of(rows),
            y=self.y[rows],
            weights=self.weights.take(rows),
            positions=self.places(rows),
            **taken,
        )

    def chunks(self) -> Iterator[Chunk]:
        """Yield all rows in turn; an empty block has one empty chunk."""
        stored = self.stored
        if isinstance(stored, tuple):
            room = np.empty((min(len(self.y), _CHUNK_ROWS), len(stored)), order="F")
        else:
            room = stored[:_CHUNK_ROWS]
        spare = np.empty_like(room)
        for start in range(0, max(len(self.y), 1), _CHUNK_ROWS):
            rows = slice(start, start + _CHUNK_ROWS)
            y = self.y[rows]
            if isinstance(stored, tuple):
                X = room[: len(y)]
                for j, column in enumerate(stored):
                    X[:, j] = column[rows]
            else:
                X = stored[rows]
            yield Chunk(X, y, self.weights.take(rows), spare[: len(y)])


@dataclass(frozen=True)
class Totals:
    """Sums that ignore the order of rows, and change if rows come, go or are paired anew."""

    values: Array
    tolerance: Array

    @staticmethod
    def of(block: Block) -> Array:
        y, stored = block.weights.apply(block.y), block.stored
        # Unlike @, einsum makes no copy of a column of whole numbers.
        cross = (
            [np.einsum("i,i", y, x) for x in stored] if isinstance(stored, tuple) else y @ stored
        )
        return np.append(cross, [y @ block.y, len(y)])

    @classmethod
    def from_factor(cls, factor: Array, count: float) -> Totals:
        """`factor` has the cross-products of the design and, last, the response."""
        lengths = np.linalg.norm(factor, axis=0)
        values = np.append(factor[:, -1] @ factor, count)
        return cls(values, np.append(1e-9 * lengths * lengths[-1], 0))

    def match(self, values: Array) -> bool:
        return not (np.abs(values - self.values) > self.tolerance).any()


def contents(block: Block, rows: Array) -> Array:
    """Return all that tells some rows from others: the response, case weight and design."""
    mass = block.weights.apply(np.ones(len(rows)), rows)
    return np.column_stack([block.y[rows], mass, block.design_of(rows)])


def copies_of(content: Array, block: Block) -> Array:
    """Find the rows with this `content`, but for the rounding of sums taken in another order."""
    rows = np.flatnonzero(np.isclose(block.y, content[0], 1e-13, 0))
    return rows[np.isclose(contents(block, rows), content, 1e-13, 0).all(axis=1)]


def added(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    """Add two chunks' sums, member by member."""
    return tuple(a + b for a, b in zip(first, second, strict=True))


class Parts(Protocol):
    @property
    def count(self) -> int: ...

    def map(self, function: Callable[[Block], _T], label: str) -> list[_T]:
        """Make one pass: call `function` on every partition, wherever it is."""


@dataclass(frozen=True)
class Working:
    """Puts blocks in working coordinates. It is small, as it travels with every task."""

    to_params: Array | None
    whiten: Array
    size: Array  # the root mean square of each working column
    unit: float  # makes sampling weights average one
    # The size of the user's terms behind each working column, which `to_params` may hide.
    removed: Array | float = 0.0
    # The contents of a row to leave out, and the share of its weight that each such row loses.
    deleted: tuple[Array, float] | None = None

    def __call__(self, block: Block) -> Block:
        block = self._reweighted(block)
        return replace(
            block, stored=block.X if self.to_params is None else block.X @ self.to_params
        )

    def chunks(self, block: Block) -> Iterator[Chunk]:
        """Yield the same rows without making their matrix."""
        chunks = self._reweighted(block).chunks()
        if self.to_params is None:
            yield from chunks
            return
        shape = min(len(block.y), _CHUNK_ROWS), len(self.whiten)
        room, spare = np.empty(shape, order="F"), np.empty(shape, order="F")
        for chunk in chunks:
            X = np.matmul(chunk.X, self.to_params, out=room[: len(chunk.y)])
            yield Chunk(X, chunk.y, chunk.weights, spare[: len(X)])

    def _reweighted(self, block: Block) -> Block:
        if self.deleted is not None and len(rows := copies_of(self.deleted[0], block)):
            left = np.ones(len(block.y))
            left[rows] -= self.deleted[1]
            block = replace(block, weights=block.weights.times(left)).take(np.flatnonzero(left))
        if block.weights.case is None or self.unit == 1:
            return block
        return replace(block, weights=block.weights.times(self.unit))

    def length(self, step: Array) -> float:
        """Return a step's whitened length, which times its root leverage bounds any row's move."""
        return float(np.linalg.norm(np.linalg.solve(self.whiten, step)))

    def rounding(self, coef: Array) -> float:
        """Return the size up to which a residual is rounding error, whatever its response."""
        return float((3e-13 * self.size + 4 * EPS * self.removed) @ np.abs(coef))

    def resid(self, rows: Block | Chunk, coef: Array) -> Array:
        """Return the residuals, with those that are rounding error at zero."""
        y, resid, floor = rows.y, rows.X @ coef, self.rounding(coef)
        np.subtract(y, resid, out=resid)
        size, largest = np.abs(resid), max(y.max(initial=0), -y.min(initial=0))
        if size.min(initial=np.inf) <= floor + OF_RESPONSE * largest:
            resid[size <= floor + OF_RESPONSE * np.abs(y)] = 0.0
        return resid

    def leverage(self, X: Array) -> Array:
        return squared_row_norms(X, self.whiten) + _LEAST_LEVERAGE
