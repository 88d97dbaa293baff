"""`variance_of_sums` for the scores of many quantiles, without holding those."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.progress import progress

from .covariance import CovOptions
from .freedom import score_rows
from .scores import PackedScores, Scored, Scores, Units, scores_of
from .steps import products_by_steps
from .survey import Survey
from .two_way import crossed_variance, overlap_of

_LABEL = "Covariance across quantiles"
_KEPT = 1e-6  # of a sum of squares; if centring by subtraction leaves less, digits were lost


def stacked_variance(each: Sequence[Scored], options: CovOptions) -> Array | None:
    """Return the variance of all summed scores, or None if it would be inaccurate."""
    maps = np.tile(np.eye(each[0].design.rank), (len(each), 1, 1))
    products = _AllProducts(scores_of(each), maps)
    if options.groups is None or options.second is None:
        return _variance(products, each[0], options)
    weights = each[0].design.weights.apply(np.ones(len(options.groups)))
    factors = options.groups, options.second, overlap_of(options.groups, options.second)
    one, other, overlap = (products.of(Units.of(codes, weights)) for codes in factors)
    return crossed_variance(one, other, overlap, len(each))


def variance_by_coefficient(
    each: Sequence[Scored], options: CovOptions, breads: Array
) -> Array | None:
    """Return each coefficient's covariance across the quantiles, if that needs no others'."""
    if options.second is not None:  # its repair acts on the whole matrix
        return None
    return _variance(_Products(scores_of(each), breads), each[0], options)


@dataclass(frozen=True)
class _Products:
    """Adds up the products of the units' summed scores across quantiles, by coordinate."""

    scores: Scores
    maps: Array  # for each quantile, from a score to the coordinates that are wanted

    def multiply(self, sums: Array) -> Array:
        return sums.transpose(1, 0, 2) @ sums.transpose(1, 2, 0)

    def of(self, units: Units, lags: int = 0) -> Array:
        """With `lags`, neighbouring units covary under Bartlett's kernel."""
        count = len(units)
        size = max(self.scores.batch_size(count), lags)
        total = self.multiply(np.empty((*self.maps.shape[:2], 0)))
        with progress(len(units.rows), _LABEL) as report:
            before = np.zeros((*self.maps.shape[:2], lags))
            for first in range(0, count, size):
                sums = self.scores.sums(units.between(first, first + size), self.maps, report)
                if lags:
                    sums, before = _moving_sums(before, sums)
                total += self.multiply(sums)
                del sums
        if lags:
            total += self.multiply(_moving_sums(before, np.zeros(before.shape))[0])
        return total


class _AllProducts(_Products):
    """Those across coordinates too. Its maps are identities."""

    def multiply(self, sums: Array) -> Array:
        rows = sums.reshape(sums.shape[0] * sums.shape[1], -1)
        return rows @ rows.T

    def of(self, units: Units, lags: int = 0) -> Array:
        found = None
        if isinstance(self.scores, PackedScores) and not lags:
            with progress(len(units.rows), _LABEL) as report:
                found = products_by_steps(self.scores, units, report)
        return super().of(units, lags) if found is None else found


def _moving_sums(before: Array, sums: Array) -> tuple[Array, Array]:
    """Sum each unit and as many as are `before` the first; also return so many of the last.

    Two units share a number of these windows that falls linearly with their distance.
    """
    lags, joined = before.shape[2], np.concatenate([before, sums], axis=2)
    last = joined[..., -lags:].copy()
    running = np.cumsum(joined, axis=2, out=joined)
    windows = running[..., lags:].copy()
    windows[..., 1:] -= running[..., : -lags - 1]
    windows /= np.sqrt(lags + 1)
    return windows, last


def _variance(products: _Products, first: Scored, options: CovOptions) -> Array | None:
    weights, ones = first.design.weights, np.ones((len(first.design.X), 1))
    factors = score_rows(ones, weights) if options.groups is None else weights.apply(ones)
    if options.survey is None or options.maxlags is not None:
        return products.of(Units.of(options.groups, factors[:, 0]), options.maxlags or 0)
    return _within_strata(products, factors[:, 0], options, options.survey)


def _within_strata(
    products: _Products, weights: Array, options: CovOptions, survey: Survey
) -> Array | None:
    strata = np.zeros(len(weights), int) if options.strata is None else options.strata
    weights = weights * np.sqrt(survey.factors)[strata]
    centring = np.sqrt((survey.sizes > 1) / survey.sizes)[strata]
    squares = products.of(Units.of(options.groups, weights))
    variance = squares - products.of(Units.of(strata, weights * centring))
    left, whole = (each.diagonal(axis1=-2, axis2=-1) for each in (variance, squares))
    return None if (left < _KEPT * whole).any() else variance
