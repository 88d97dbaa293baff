"""The check loss of the predicted counts, which are whole, at many nearby coefficients."""

from __future__ import annotations

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.loss import check_loss
from aldqr._base.progress import progress

_CELLS = 200_000  # steps times rows, at a time


def rounded_loss(counts: Array, index: Array, q: float) -> Array:
    """Return each case's loss, where `index` is the logarithm of its quantile less q."""
    with np.errstate(over="ignore"):
        return check_loss(counts - (np.ceil(np.exp(index) + q) - 1), q)


def losses_after(
    counts: Array, index: Array, X: Array, weights: Array, q: float, steps: Array
) -> Array:
    """Return the weighted loss of all cases once ``X @ step`` is added to `index`, for each step.

    A short step takes few predictions past a whole number, and only those are looked at.
    """
    above = np.ceil(np.exp(index) + q)
    with np.errstate(divide="ignore"):
        gaps = np.log(above - q) - index, index - np.log(np.maximum(above - 1 - q, 0))
    reach = np.minimum(*gaps) / (np.linalg.norm(X, axis=1) + 1e-150)
    order, before = reach.argsort(), rounded_loss(counts, index, q)
    reached = reach[order].searchsorted(np.linalg.norm(steps, axis=1), "right")
    losses, pending = np.full(len(steps), weights @ before), np.argsort(-reached)
    with progress(len(steps), "Losses without each") as report:
        while len(pending):
            rows = order[: reached[pending[0]]]
            batch, pending = np.split(pending, [_CELLS // (len(rows) + 1) + 1])
            after = rounded_loss(counts[rows], index[rows] + steps[batch] @ X[rows].T, q)
            losses[batch] += (after - before[rows]) @ weights[rows]
            report(len(batch))
    return losses
