"""What levels with few rows cannot tell."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from aldqr._base.linalg import Array

# With fewer rows of a level beyond the quantile, slopes are biased if the spread varies with x.
_ROWS_BEYOND, _ROWS_BEYOND_MEDIAN = 5, 4
# A share of the rows. With more in levels too short to tell quantiles apart, their test misleads.
_MOSTLY = 0.75


def least_beyond(q: float) -> int:
    return _ROWS_BEYOND_MEDIAN if q == 0.5 else _ROWS_BEYOND


def may_bias(rows: float, q: float) -> bool:
    """Tell whether levels of so many `rows` leave too few beyond the quantile."""
    return rows * min(q, 1 - q) < least_beyond(q) - 1e-9


def too_short(qs: Sequence[float], codes: Array, weights: Array | None) -> Array:
    """Mark the neighbouring quantiles that most levels of a factor are too short to tell apart.

    A level's effect follows its lowest row for every q up to that row's share, and likewise at
    the top. Its loss is then the same up to a factor, as that of two rows is at any q.
    """
    weights = np.ones(len(codes)) if weights is None else weights
    sizes, totals = np.bincount(codes), np.bincount(codes, weights)
    least = np.ones(len(sizes))
    np.minimum.at(least, codes, weights / totals[codes])
    reach = np.minimum(qs[1:], 1 - np.asarray(qs[:-1]))[:, None]
    short = (sizes == 2) | (reach <= least + 1e-12)
    totals[sizes == 1] = 0.0  # these say nothing about slopes
    return short @ totals > _MOSTLY * totals.sum()
