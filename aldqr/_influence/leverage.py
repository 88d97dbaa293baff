"""Distances in the predictors that a group of far cases cannot mask."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import stats

from aldqr._base.compat import covariance_mcd
from aldqr._base.linalg import Array, inverse_root, row_blocks
from aldqr._base.progress import progress

_SUBSAMPLE = 3_000
_MOST_DERIVED = 100
_FALSE_ALARM = 0.01  # the chance that normal predictors have any case past the cut-off


@dataclass(frozen=True)
class RobustDistance:
    distance: Array
    cutoff: float


def robust_distance(X: Array, frequencies: Array | None) -> RobustDistance | None:
    """Measure each row's distance from the bulk of the continuous columns.

    Returns None for the reasons of `why_no_distance`.
    """
    mcd = covariance_mcd()
    if mcd is None:
        return None
    n, rows = len(X), subsample(len(X), frequencies)
    columns = continuous_columns(X[rows])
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
            with (
                progress(1, "Robust covariance") as report,
                warnings.catch_warnings(),
                np.errstate(all="ignore"),
            ):
                warnings.simplefilter("ignore")
                fit = mcd(standard).fit(h=h)
                report(1)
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
    return RobustDistance(
        distance, normal_cutoff(n if frequencies is None else int(frequencies.sum()), p)
    )


def why_no_distance() -> str:
    if covariance_mcd() is None:
        return "it needs CovDetMCD from statsmodels 0.15."
    return "it needs continuous predictors, and five cases for each, not most in one plane."


def subsample(n: int, frequencies: Array | None = None) -> Array:
    """Return the rows from which the bulk is estimated, as often as their `frequencies` ask."""
    if frequencies is not None:
        return frequencies.cumsum().searchsorted(subsample(int(frequencies.sum())), "right")
    if n <= _SUBSAMPLE:
        return np.arange(n)
    return np.random.default_rng(0).choice(n, _SUBSAMPLE, replace=False)


def normal_cutoff(n: int, p: int) -> float:
    """Return the distance that `p` normal predictors seldom reach in `n` cases."""
    # F rather than chi-squared allows for the estimate's own error in small samples.
    return float(np.sqrt(p * stats.f.isf(_FALSE_ALARM / n, p, min(n, _SUBSAMPLE) / 2)))


def _univariate_mcd(x: Array, h: int) -> tuple[Array, Array]:
    """Return the reweighted estimates for one column, on which ``CovDetMCD`` fails."""

    def consistent(values: Array, coverage: float) -> float:
        return values.var(ddof=1) * coverage / stats.chi2.cdf(stats.chi2.ppf(coverage, 1), 3)

    runs = np.lib.stride_tricks.sliding_window_view(np.sort(x), h)
    tightest = runs[runs.var(axis=1).argmin()]
    limit = stats.chi2.ppf(0.975, 1) * consistent(tightest, h / len(x))
    bulk = x[(x - tightest.mean()) ** 2 <= limit]
    return np.array([bulk.mean()]), np.array([[consistent(bulk, 0.975)]])


def continuous_columns(X: Array) -> list[int]:
    """Return the columns that have many values, no dominant one, and something new.

    Powers and products of earlier columns would bend the bulk into a curve, whose
    ends would all look far out.
    """
    chosen: list[int] = []
    standard: list[Array] = []
    known = np.full((len(X), 1), len(X) ** -0.5)  # an orthonormal basis of what is not new
    for j, column in enumerate(X.T):
        counts = np.unique(column, return_counts=True)[1]
        if len(counts) < min(10, len(X) / 2) or counts.max() > 0.4 * len(X):
            continue
        z = (column - column.mean()) / column.std()
        if np.linalg.norm(z - known @ (z @ known)) < 1e-6 * np.linalg.norm(z):
            continue
        derived = [z, z**2, z**3, z**4, *(z * earlier for earlier in standard)]
        if known.shape[1] + len(derived) > min(len(X) / 2, _MOST_DERIVED):
            derived = [z]
        new = np.column_stack(derived)
        for _ in range(2):  # once leaves a part of what is known, where little is new
            new = np.linalg.qr(new - known @ (known.T @ new))[0]
        known = np.hstack([known, new])
        chosen.append(j)
        standard.append(z)
    return chosen
