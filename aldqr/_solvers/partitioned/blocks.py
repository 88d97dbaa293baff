"""One partition's rows, and their working coordinates."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from aldqr._base.linalg import (
    Array,
    squared_row_norms,
    take_rows,
)
from aldqr._base.weights import Weights

_T = TypeVar("_T")


@dataclass(frozen=True)
class Block:
    """The complete rows of one partition, multiplied by their precision weights."""

    X: Array
    y: Array
    weights: Weights
    part: int = 0
    positions: Array | None = None  # among the partition's rows
    supplied: int = 0  # the number of those
    labels: Any = None
    groups: Any = None
    sampled_groups: Any = None  # the distinct groups of a survey, dropped rows' too
    undefined: Counter[str] = field(default_factory=Counter)  # rows dropped, by the term to blame

    def take(self, rows: Array) -> Block:
        per_row = ("positions", "labels", "groups")
        taken = {name: each[rows] for name in per_row if (each := getattr(self, name)) is not None}
        weights = self.weights.take(rows)
        return replace(self, X=take_rows(self.X, rows), y=self.y[rows], weights=weights, **taken)


@dataclass(frozen=True)
class Totals:
    """Sums that ignore the order of rows, and change if rows come, go or are paired anew."""

    values: Array
    tolerance: Array

    @staticmethod
    def of(block: Block) -> Array:
        y = block.weights.apply(block.y)
        return np.append(y @ block.X, [y @ block.y, len(y)])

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
    return np.column_stack([block.y[rows], mass, take_rows(block.X, rows)])


def copies_of(content: Array, block: Block) -> Array:
    """Find the rows with this `content`, but for the rounding of sums taken in another order."""
    rows = np.flatnonzero(np.isclose(block.y, content[0], 1e-13, 0))
    return rows[np.isclose(contents(block, rows), content, 1e-13, 0).all(axis=1)]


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
    # The contents of a row to leave out, and the share of its weight that each such row loses.
    deleted: tuple[Array, float] | None = None

    def __call__(self, block: Block) -> Block:
        if self.deleted is not None and len(rows := copies_of(self.deleted[0], block)):
            left = np.ones(len(block.y))
            left[rows] -= self.deleted[1]
            block = replace(block, weights=block.weights.times(left)).take(np.flatnonzero(left))
        X = block.X if self.to_params is None else block.X @ self.to_params
        weights = block.weights if block.weights.case is None else block.weights.times(self.unit)
        return replace(block, X=X, weights=weights)

    def resid(self, block: Block, coef: Array) -> Array:
        """Return the residuals, with those that are rounding error at zero."""
        resid, floor = block.y - block.X @ coef, 3e-13 * (self.size @ np.abs(coef))
        if len(resid):
            small = np.flatnonzero(np.abs(resid) <= floor + 1e-14 * np.abs(block.y).max())
            resid[small[np.abs(resid[small]) <= floor + 1e-14 * np.abs(block.y[small])]] = 0.0
        return resid

    def leverage(self, X: Array) -> Array:
        return squared_row_norms(X, self.whiten) + 1e-300
