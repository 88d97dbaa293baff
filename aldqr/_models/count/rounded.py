"""The check loss of the predicted counts, which are whole, after each deletion."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.loss import check_loss
from aldqr._base.progress import progress

_CELLS = 200_000  # steps times rows, at a time


@dataclass(frozen=True)
class RoundedLoss:
    counts: Array
    index: Array  # the logarithm of each case's quantile less q
    X: Array  # a step adds ``X @ step`` to it
    weights: Array
    q: float

    def _of(self, rows: Array | slice, index: Array) -> Array:
        with np.errstate(over="ignore"):
            return check_loss(self.counts[rows] - (np.ceil(np.exp(index) + self.q) - 1), self.q)

    def _reach(self) -> Array:
        """Return the length of the shortest step that changes each case's prediction."""
        q, index = self.q, self.index
        above = np.ceil(np.exp(index) + q)
        with np.errstate(divide="ignore"):
            gaps = np.log(above - q) - index, index - np.log(np.maximum(above - 1 - q, 0))
        return np.asarray(np.minimum(*gaps) / (np.linalg.norm(self.X, axis=1) + 1e-150))

    def without(self, unit_of: Array, removed: Array, steps: Array) -> Array:
        """Return the loss after each unit's step, once its rows have lost the weight `removed`.

        A short step takes few predictions past a whole number, and only those are looked at.
        """
        before, reach = self._of(slice(None), self.index), self._reach()
        order, losses = (
            reach.argsort(),
            self.weights @ before - np.bincount(unit_of, removed * before),
        )
        reached = reach[order].searchsorted(np.linalg.norm(steps, axis=1), "right")
        pending = np.argsort(-reached)
        with progress(len(steps), "Losses of the deletions") as report:
            while len(pending):
                rows = order[: reached[pending[0]]]
                batch, pending = np.split(pending, [_CELLS // (len(rows) + 1) + 1])
                left = self.weights[rows] - removed[rows] * (unit_of[rows] == batch[:, None])
                after = self._of(rows, self.index[rows] + steps[batch] @ self.X[rows].T)
                # A far case's own prediction may be infinite once it is gone.
                losses[batch] += (np.where(left > 0, after - before[rows], 0.0) * left).sum(axis=1)
                report(len(batch))
        return np.asarray(np.maximum(losses, 0.0))
