"""All products of many quantiles' scores, from the few places where each case changes sides.

Along the quantiles, a case lies above the fit and then below it, unless the fits cross. Its
scores are therefore sums of one step or a few, whose products are sparse.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array

from aldqr._base.linalg import Array
from aldqr._base.progress import Report

from .scores import PackedScores, Units

_QUANTILES_PER_ROW = 16  # of the largest unit; with fewer, dense products are faster
_ROWS = 8_000  # in a batch


def products_by_steps(scores: PackedScores, units: Units, report: Report) -> Array | None:
    """Add up the outer products of the units' summed scores; None if this way is not open."""
    above, below = scores.values.max(axis=1), scores.values.min(axis=1)
    count, rank, largest = len(above), scores.design.rank, int(np.diff(units.starts).max())
    if len(scores.planes) > 1 or largest * _QUANTILES_PER_ROW > count:
        return None
    total, size = np.zeros(((count + 1) * rank,) * 2), max(_ROWS // largest, 1)
    for first in range(0, len(units), size):
        batch = units.between(first, first + size)
        sums = _summed_steps(scores, batch, above).tocsr()
        found = (sums.T @ sums).tocoo()
        total[found.row, found.col] += found.data
        report(len(batch.rows))
    # A case's steps add up to one, and those so far to whether it lies below the fit.
    to_psi = np.where(np.tri(count, count + 1, dtype=bool), below[:, None], above[:, None])
    for _ in range(2):  # the rows, then the columns
        total = (to_psi @ total.reshape(count + 1, -1)).reshape(count * rank, -1).T
    return total


def _summed_steps(scores: PackedScores, units: Units, above: Array) -> coo_array:
    """Return a row for each unit, with a block of columns for each gap between the quantiles."""
    sides = np.zeros((len(above) + 2, len(units.rows)), np.int8)
    sides[1:-1], sides[-1] = scores.psi(units.rows) < above[:, None], 1
    steps, rank = np.diff(sides, axis=0), scores.design.rank
    gaps, places = steps.nonzero()
    rows = scores.design.whitened_rows(units.rows[places])
    rows *= (steps[gaps, places] * units.weights[places])[:, None]
    owners = units.starts.searchsorted(places, "right") - 1
    cells = owners.repeat(rank), (rank * gaps[:, None] + np.arange(rank)).ravel()
    return coo_array((rows.ravel(), cells), (len(units), len(steps) * rank))
