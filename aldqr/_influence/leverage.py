"""Distances in the predictors that a group of far cases cannot mask."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from .._linalg import Array, inverse_root, row_blocks

_SUBSAMPLE = 3_000
_FALSE_ALARM = 0.01  # the chance that normal predictors have any case past the cut-off


@dataclass(frozen=True)
class RobustDistance:
    distance: Array
    cutoff: float


def robust_distance(X: Array, mcd: Any) -> RobustDistance | None:
    """Measure each row's distance from the bulk of the continuous columns.

    `mcd` is statsmodels' ``CovDetMCD``. Returns None if no column is continuous, or
    if the bulk of the cases lies in a plane.
    """
    n = len(X)
    rows = np.arange(n)
    if n > _SUBSAMPLE:
        rows = np.random.default_rng(0).choice(n, _SUBSAMPLE, replace=False)
    columns = _continuous(X[rows])
    p = len(columns)
    if not p or len(rows) < 5 * p:
        return None
    sample = X[rows][:, columns]
    middle = np.median(sample, axis=0)
    unit = stats.median_abs_deviation(sample, scale="normal")
    # CovDetMCD fails if rounding puts many rows exactly at the median, so break the ties.
    standard = (sample - middle) / unit + np.random.default_rng(0).normal(0, 1e-9, sample.shape)
    h = 3 * len(rows) // 4  # fewer false alarms in small samples than a half gives
    try:
        if p == 1:
            mean, cov = _univariate_mcd(standard[:, 0], h)
        else:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                fit = mcd(standard).fit(h=h)
            mean, cov = fit.mean, fit.cov
        if not np.linalg.cond(cov) < 1e13:
            return None
        whiten = inverse_root(cov) / unit[:, None]
    except np.linalg.LinAlgError:
        return None
    centre = middle + mean * unit
    distance = np.empty(n)
    for block in row_blocks(X):
        distance[block] = np.linalg.norm((X[block, columns] - centre) @ whiten, axis=1)
    # F rather than chi-squared allows for the estimate's own error in small samples.
    cutoff = np.sqrt(p * stats.f.isf(_FALSE_ALARM / n, p, len(rows) / 2))
    return RobustDistance(distance, float(cutoff))


def _univariate_mcd(x: Array, h: int) -> tuple[Array, Array]:
    """Return the reweighted estimates for one column, on which ``CovDetMCD`` fails."""

    def consistent(values: Array, coverage: float) -> float:
        return values.var(ddof=1) * coverage / stats.chi2.cdf(stats.chi2.ppf(coverage, 1), 3)

    runs = np.lib.stride_tricks.sliding_window_view(np.sort(x), h)
    tightest = runs[runs.var(axis=1).argmin()]
    limit = stats.chi2.ppf(0.975, 1) * consistent(tightest, h / len(x))
    bulk = x[(x - tightest.mean()) ** 2 <= limit]
    return np.array([bulk.mean()]), np.array([[consistent(bulk, 0.975)]])


def _continuous(X: Array) -> list[int]:
    """Return the independent columns that have many values and no dominant one."""
    chosen: list[int] = []
    standard = np.empty((len(X), 0))
    for j, column in enumerate(X.T):
        counts = np.unique(column, return_counts=True)[1]
        if len(counts) < min(10, len(X) / 2) or counts.max() > 0.4 * len(X):
            continue
        centred = column - column.mean()
        rest = centred - standard @ (centred @ standard)
        if np.linalg.norm(rest) > 1e-6 * np.linalg.norm(centred):
            chosen.append(j)
            standard = np.column_stack([standard, rest / np.linalg.norm(rest)])
    return chosen
