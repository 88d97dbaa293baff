"""Which cases are far out in the predictors, allowing for skew and long tails.

Each continuous column is first made symmetric in its centre (after Raymaekers and
Rousseeuw, *Transforming variables to central normality*). Distances then come from the
three quarters of the cases with the smallest covariance determinant. statsmodels'
``CovDetMCD`` would outlast exact deletion many times over, and fails on rounded data.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, ndtri

from aldqr._base.linalg import Array, gram, inverse_root, row_blocks

from .leverage import continuous_columns, normal_cutoff, subsample

# The middle verdict counts, so a far group cannot sway it.
_SKEW_LEVELS = np.array([0.25, 0.2, 0.1])
_SKEW_CASES = 50, 150  # skew counts more and more; fewer cases cannot tell it from outliers
_CONCENTRATIONS = 12  # steps from each start; later ones hardly move a distance
_RIDGE = 0.01  # in standard units: nearly collinear columns would magnify harmless deviations
_TAIL = 2.0  # times the 90th percentile; within that, a case is part of a long tail
_GAP = 1.5  # a ratio of successive distances that sets the cases beyond it apart
_ISOLATION, _ISOLATED = 3.0, 5  # so few values lie so many ranges of the others beyond them
_CROWD, _CROWD_SHARE = 20, 0.15  # more cases than both are a part of the data, not outliers


@dataclass(frozen=True)
class Outlyingness:
    score: Array  # a case is far out past one
    apart: int = 0  # cases in a group that lies apart, but is too large to flag


def outlyingness(X: Array, frequencies: Array | None) -> Outlyingness:
    """Score each row by its robust distance, or by the isolation of one of its values."""
    score, rows = _isolation(X), subsample(len(X), frequencies)
    if frequencies is not None:
        score *= frequencies <= _ISOLATED
    columns = continuous_columns(X[rows])
    if not columns:
        return Outlyingness(score)
    shape = _Shape.of(X[rows][:, columns])
    centre, whiten = _concentrate(shape.normalise(X[rows][:, columns]))
    distance = np.empty(len(X))
    for block in row_blocks(X):
        whitened = (shape.normalise(X[block, columns]) - centre) @ whiten
        distance[block] = np.sqrt(np.einsum("ij,ij->i", whitened, whitened))
    n = len(X) if frequencies is None else int(frequencies.sum())
    cases = distance if frequencies is None else distance[rows]
    cutoff, apart = _cutoff(cases, normal_cutoff(n, len(columns)))
    apart = round(apart * n / len(cases))
    return Outlyingness(np.maximum(score, distance / cutoff), apart)


def _cutoff(distance: Array, normal: float) -> tuple[float, int]:
    """Raise the cut-off for `normal` predictors past a long tail, but not past a gap."""
    n = len(distance)
    ranked = np.sort(distance)[n // 2 :]
    tail = max(normal, _TAIL * float(np.quantile(distance, 0.9)))
    gaps = np.flatnonzero((ranked[1:] > _GAP * ranked[:-1]) & (ranked[1:] > normal))
    beyond = len(ranked) - 1 - gaps
    small = beyond <= max(_CROWD, _CROWD_SHARE * n)
    apart = int(beyond[~small].max(initial=0))
    if not small.any():
        return tail, apart
    gap = gaps[small][0]
    return min(tail, max(normal, float(np.sqrt(ranked[gap] * ranked[gap + 1])))), apart


def _isolation(X: Array) -> Array:
    """Score the few values of any column that lie many ranges beyond all others."""
    n = len(X)
    score, most = np.zeros(n), min(_ISOLATED, n // 10)
    for column in X.T if most else ():
        for x in (np.array(column), -column):
            top = np.argpartition(x, n - most - 1)[-most - 1 :]
            top = top[x[top].argsort()]
            spans = x[top[:-1]] - x.min()
            ratio = np.divide(np.diff(x[top]), spans, out=np.zeros(most), where=spans > 0)
            if ratio.max() > _ISOLATION:
                first = int((ratio > _ISOLATION).argmax())
                far = top[first + 1 :]
                reach = (x[far] - x[top[first]]) / (_ISOLATION * spans[first])
                score[far] = np.maximum(score[far], reach)
    return score


@dataclass(frozen=True)
class _Shape:
    """A shifted lognormal for each column, through three central quantiles."""

    median: Array
    scale: Array
    skew: Array  # the lognormal's sigma; negative if the long tail is on the left

    @classmethod
    def of(cls, sample: Array) -> _Shape:
        median, z = np.median(sample, axis=0), -ndtri(_SKEW_LEVELS)[:, None]
        below = median - np.quantile(sample, _SKEW_LEVELS, axis=0)
        above = np.quantile(sample, 1 - _SKEW_LEVELS, axis=0) - median
        least = 1e-2 * (below + above)[-1]  # rounded values can coincide with the median
        below, above = np.maximum(below, least), np.maximum(above, least)
        skew = np.clip(np.median(np.log(above / below) / z, axis=0), -4, 4)
        skew *= np.interp(len(sample), _SKEW_CASES, [0, 1])
        skew[np.abs(skew) < 1e-3] = 1e-3
        return cls(median, (below + above)[1] / (2 * np.sinh(skew * z[1]) / skew), skew)

    def normalise(self, X: Array) -> Array:
        """Take logs, but straighten them beyond the short side's quartile, where they diverge."""
        u = (X - self.median) / self.scale * self.skew
        bend = np.expm1(-0.67 * np.abs(self.skew))
        inner = np.maximum(u, bend)
        return (np.log1p(inner) + (u - inner) / (1 + bend)) / self.skew


def _concentrate(Z: Array) -> tuple[Array, Array]:
    """Return the centre of the bulk of standardised rows, and a matrix that whitens it."""
    n, p = Z.shape
    h, ridge = 3 * n // 4, max(_RIDGE, (p / n) ** 2) * np.eye(p)

    def fit(rows: Array) -> tuple[Array, Array, Array]:
        centre = Z[rows].mean(axis=0)
        whiten = inverse_root(gram(Z[rows] - centre) / max(len(rows) - 1, 1) + ridge)
        whitened = (Z - centre) @ whiten
        return centre, whiten, np.einsum("ij,ij->i", whitened, whitened)

    clipped = np.tanh(Z)  # a second start, for groups that only the correlations reveal
    starts = (Z, Z @ inverse_root(gram(clipped) / n + ridge))
    ends = []
    for start in starts:
        rows = np.sort(np.argpartition((start * start).sum(axis=1), h - 1)[:h])
        for _ in range(_CONCENTRATIONS):
            _, whiten, squares = fit(rows)
            last, rows = rows, np.sort(np.argpartition(squares, h - 1)[:h])
            if np.count_nonzero(rows != last) == 0:
                break
        ends.append((-np.log(whiten.diagonal()).sum(), squares))
    squares = min(ends, key=lambda end: end[0])[1]
    middle = chdtri(p, 0.5)
    bulk = squares * middle <= chdtri(p, 0.001) * np.median(squares)
    centre, whiten, squares = fit(np.flatnonzero(bulk))
    return centre, whiten * min(np.sqrt(middle / np.median(squares)), 1.0)
