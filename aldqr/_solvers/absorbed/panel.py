"""The problem with absorbed factors, and its vertices."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aldqr._base.linalg import Array, order_statistic
from aldqr._base.progress import Report

from ..kernel.problem import dual_tolerance
from .matrix import Absorbing

_LEAST_UNIT = 1e-2  # of a typical response, as the residuals of an exact relation are only rounding
_LEAST_WEIGHT = 1e-7  # of a deleted row: it settles what nothing else does, and no more


@dataclass(frozen=True)
class Panel:
    """Minimise ``weights @ check_loss(y - effects - slopes @ coef)``."""

    matrix: Absorbing
    y: Array
    weights: Array  # near one on average
    q: float
    carried: Array | float = 0.0  # the size of what was taken from y, whose rounding is in it
    report: Report | None = None  # is told of each step and round

    @cached_property
    def positive_weights(self) -> Array:
        return np.maximum(self.weights, _LEAST_WEIGHT)

    @property
    def tolerance(self) -> float:
        return dual_tolerance(len(self.y))

    @cached_property
    def _least_unit(self) -> float:
        return _LEAST_UNIT * _typical_size(self.y)

    def unit(self, resid: Array) -> float:
        """Return the size of a typical residual, which dithers and tolerances are relative to."""
        return max(_typical_size(resid), self._least_unit) or 1.0

    def tick(self, done: int = 1) -> None:
        if self.report is not None:
            self.report(done)

    def resid(self, y: Array, coef: Array, keys: Array) -> Array:
        rest = y - self.matrix.others_times(coef)
        return rest - rest.take(keys).take(self.matrix.levels.codes)

    def best_keys(self, y: Array, coef: Array) -> Array:
        rest = y - self.matrix.others_times(coef)
        return self.matrix.levels.keys(rest, self.positive_weights, self.q)

    def less_keys(self, rows: Array, keys: Array) -> Array:
        matrix = self.matrix
        return matrix.other_rows(rows) - matrix.other_rows(keys[matrix.levels.codes[rows]])

    def gradient(self, psi: Array, keys: Array) -> Array:
        """Return minus the gradient in the other columns, setting the keys' `psi` to balance."""
        psi[keys] -= self.matrix.levels.sum(psi)
        return self.matrix.others_transposed(psi)


@dataclass(frozen=True)
class KeyedVertex:
    coef: Array  # of the other columns
    keys: Array
    basis: Array  # the other basic rows
    resid: Array
    dual: Array
    optimal: bool
    pivots: int = 0
    steps: int = 0
    unique: bool = True  # in the slopes


def _typical_size(resid: Array) -> float:
    size = np.abs(resid[:: len(resid) // 5_000 + 1])
    size = size[size > 1e-7 * order_statistic(size, 0.98)]
    return order_statistic(size, 0.5) if len(size) else float(np.abs(resid).max())
