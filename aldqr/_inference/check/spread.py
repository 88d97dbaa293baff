"""A rough estimate of each case's spread, which sets the width of its density's window."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from aldqr._base.linalg import Array, order_statistic

_MOST_ROWS = 20_000  # more add nothing to so rough a figure
_FLOOR = 1e-3  # of the median residual: a smaller one would dominate the logarithms


def relative_spread(resid: Array, usable: Array, scores: Sequence[Array]) -> Array:
    """Regress the log size of the `usable` residuals on variables' normal `scores`, and squares.

    The fit is shrunk as James and Stein do, so that equal spread stays equal.
    """
    rows = np.flatnonzero(usable)
    rows, spread = rows[:: len(rows) // _MOST_ROWS + 1], np.zeros(len(resid))
    if not scores or len(rows) < 8 * len(scores):
        return spread + 1
    sizes = np.abs(resid[rows])
    logs = np.log(sizes + _FLOOR * order_statistic(sizes, 0.5))
    columns = np.array([each[rows] ** power for each in scores for power in (1, 2)], float).T
    columns, logs = columns - columns.mean(axis=0), logs - logs.mean()
    coef, _, rank, _ = np.linalg.lstsq(columns, logs, rcond=1e-4)
    explained = float(np.square(columns @ coef).sum())
    noise = rank * (logs @ logs - explained) / (len(rows) - rank - 1)
    if explained <= noise:
        return spread + 1
    coef *= 1 - noise / explained
    for each, (slope, bend) in zip(scores, coef.reshape(-1, 2), strict=True):
        spread += (slope + bend * each) * each
    return np.asarray(np.exp(spread - spread.mean()))
