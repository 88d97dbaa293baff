"""Degrees of freedom for each contrast, from how few clusters carry it.

They are Satterthwaite's for the least squares jackknife (Bell and McCaffrey, 2002; Hansen, 2024),
and Pustejovsky and Tipton's (2018) for several contrasts at once. ``docs/mathematics.rst`` has the
formulas. They depend on the rows alone, and not on the response.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from aldqr._base.linalg import Array, Spectrum, gram, squared_row_norms, take_rows, weighted_gram
from aldqr._base.weights import Weights
from aldqr._solvers.design import Design

from .shares import Shares, eigenpairs, in_blocks
from .survey import Survey

# Shares are those of one cluster in the cross-products along a direction. Leaving one out can
# hide no fewer degrees of freedom than its inverse, and saves time and room.
LIGHT = 0.005
HEAVY = 0.04  # kept, however many columns there are
FEW_CLUSTERS = 200  # all their shares are kept, if there is room
_ROOM = 200_000  # numbers in a record, beyond its heavy directions
_LARGE_CLUSTER = 1_000  # rows on average, from which it pays to take clusters one by one
_WHOLE = 1 - 1e-8
_NEGLIGIBLE = 1e-12
_JOINT_WORK, _FEWEST_PAIRS, _MOST_PAIRS = 2e9, 32, 2_000


@dataclass(frozen=True)
class Freedom:
    """What one factor of clusters leaves of each contrast's degrees of freedom. It has no data."""

    df: float  # of a contrast that all clusters carry alike
    to_whitened: Array  # a row of contrasts times this is its direction
    own: Array  # columns: the directions that single clusters determine
    shares: Shares | None  # None if all are light
    rest: Array  # the jackknife's mean from all other shares, taken as spread evenly

    @classmethod
    def even(cls, df: float) -> Freedom:
        nothing = np.empty((0, 0))
        return cls(df, nothing, nothing, None, nothing)

    @classmethod
    def of(
        cls,
        rows: Array,
        codes: Array,
        to_rows: Array,
        survey: Survey | None = None,
        strata: Array | None = None,
        count: int | None = None,
    ) -> Freedom:
        """Make the record for ``contrast @ to_rows @ rows.T @ errors``, with independent errors.

        `codes` number the rows' clusters, and `strata` are those clusters' in the `survey`. Rows
        may stand for many light clusters under the code -1, if `count` says how many there are
        in all.
        """
        count = int(codes.max()) + 1 if count is None else count
        strata = np.zeros(count, int) if strata is None else strata
        df = _design_df(strata)
        whiten, back = whitener(gram(rows))
        k, least = whiten.shape[1], least_share(count)
        if not k:
            return cls.even(df)
        traces = np.bincount(codes + 1, squared_row_norms(rows, whiten))
        traces[0] = 0.0
        chosen = np.flatnonzero(traces[codes + 1] > least)
        values, vectors, clusters = _largest(rows, codes, chosen, whiten, least)
        if not len(values):
            return cls.even(df)
        factors, centring, rest = np.ones(1), np.zeros(1), np.eye(k)
        if survey is not None:
            factors, centring = survey.factors, (survey.sizes > 1) / survey.sizes
            weights = (factors * (1 - centring))[strata[codes]]
            rest = whiten.T @ weighted_gram(rows, weights) @ whiten
        shares = Shares(values, vectors, clusters, strata, factors, centring)
        rest -= weighted_gram(vectors, values * shares.diagonal[clusters])
        whole = values > _WHOLE
        kept = None if whole.all() else shares.keep(~whole)
        return cls(df, to_rows @ back, vectors[whole].T, kept, rest)

    @property
    def is_even(self) -> bool:
        return not self.rest.size

    @property
    def nested(self) -> Array | bool:
        """Marks the coefficients that single clusters determine."""
        return not self.is_even and self._determined(
            self._directions(np.eye(len(self.to_whitened)))
        )

    def each(self, contrasts: Array) -> Array:
        """Return the degrees of freedom of each row of `contrasts`."""
        found = np.full(len(contrasts), self.df)
        if self.is_even:
            return found
        for block in in_blocks(len(contrasts), len(self.rest) // 4):
            directions = self._directions(contrasts[block])
            if self.shares is not None:
                mean, variance = self.shares.moments(directions)
                total = mean + np.maximum((self.rest @ directions * directions).sum(axis=0), 0)
                spread = variance / 2 + (total**2 - mean**2) / self.df
                np.divide(total**2, spread, out=found[block], where=spread > _NEGLIGIBLE**2)
            found[block][self._determined(directions)] = 1.0
        return found

    def joint(self, contrasts: Array, copies: int = 1) -> tuple[float, int]:
        """Return the degrees of freedom of a Wishart like their covariance, and their rank.

        The hypothesis has `copies` of them, each with errors of its own. The rank is zero if it
        was not needed.
        """
        if self.is_even:
            return self.df, 0
        directions = self._directions(contrasts)
        basis, sizes, _ = np.linalg.svd(directions, full_matrices=False)
        basis = basis[:, sizes > 1e-11]
        if self._determined(directions).any():
            return 1.0, basis.shape[1]
        if self.shares is None or not basis.size:
            return self.df, basis.shape[1]
        mean = basis.T @ self.shares.expected(basis)
        standard = whitener(mean + basis.T @ self.rest @ basis)[0]
        mean, m = standard.T @ mean @ standard, standard.shape[1]
        if not m:
            return self.df, 0
        affordable = int(np.clip(_JOINT_WORK / self.shares.cost, _FEWEST_PAIRS, _MOST_PAIRS))
        left, right, weights = _pairs(m, affordable)
        basis, alike = basis @ standard, 1 / copies
        variance = weights @ self.shares.variance(basis @ left, basis @ right, alike)
        wishart = m * (m + alike)  # that variance for one degree of freedom
        variance += max(wishart - np.trace(mean) ** 2 - alike * np.vdot(mean, mean), 0) / self.df
        return float(wishart / variance), m

    def _directions(self, contrasts: Array) -> Array:
        """Return them as columns of length one, or zero for a row that is empty or missing."""
        directions = np.nan_to_num(contrasts @ self.to_whitened).T
        lengths = np.linalg.norm(directions, axis=0)
        return directions / np.where(lengths > 0, lengths, 1.0)

    def _determined(self, directions: Array) -> Array:
        return np.linalg.norm(self.own.T @ directions, axis=0) > 1e-6


def of_clusters(design: Design, codes: Array, survey: Survey | None, strata: Array) -> Freedom:
    """Return the record for a design's clusters; `strata` has a value for each."""
    count, weights = len(strata), design.weights
    if count > FEW_CLUSTERS and _all_light(design, codes):
        return Freedom.even(_design_df(strata))
    if len(codes) > count * max(_LARGE_CLUSTER, 10 * design.rank):
        rows, codes = _roots(design, codes)
    else:
        rows = score_rows(design.X @ design.whiten, weights)
    return Freedom.of(rows, codes, design.whitened_to_params, survey, strata, count)


def _all_light(design: Design, codes: Array) -> bool:
    """Bound each cluster's shares by its leverage."""
    weights, least = design.weights, 1.0
    leverage = weights.apply(design.leverage)
    if weights.sampling is not None:
        leverage = leverage * weights.sampling
        least = np.linalg.eigvalsh(design.whitened_gram(weights.sampling**2))[0]
    return bool(np.bincount(codes, leverage).max() <= LIGHT * least)


def _roots(design: Design, codes: Array) -> tuple[Array, Array]:
    """Replace each cluster's `score_rows` by a few with the same cross-products; also code them."""
    ends, order = np.bincount(codes).cumsum(), None
    if (codes[1:] < codes[:-1]).any():
        order = codes.astype(np.min_scalar_type(len(ends))).argsort(kind="stable")
    roots, k = [], design.rank
    for start, end in pairwise([0, *ends]):
        cross = np.zeros((k, k))
        for block in in_blocks(end - start, 8 * k):
            run = slice(start + block.start, min(start + block.stop, end))
            part = run if order is None else order[run]
            rows = design.X[run] if order is None else take_rows(design.X, order[run])
            cross += gram(score_rows(rows @ design.whiten, design.weights.take(part)))
        roots.append(whitener(cross)[1].T)
    return np.vstack(roots), np.repeat(np.arange(len(roots)), [len(root) for root in roots])


def of_replicates(design: Design, replicates: Array, scale: Array | float) -> Freedom:
    """Take each replicate for a cluster, of the rows times the change in their weights."""
    rows, usual = score_rows(design.X @ design.whiten, design.weights), replicates.mean(axis=0)
    usual = np.where(usual > 0, usual, np.inf)
    roots = [
        whitener(weighted_gram(rows, factor * (weights / usual - 1) ** 2))[1].T
        for weights, factor in zip(replicates, np.broadcast_to(scale, len(replicates)), strict=True)
    ]
    codes = np.repeat(np.arange(len(roots)), [len(root) for root in roots])
    if not len(codes):
        return Freedom.even(len(roots))
    found = Freedom.of(np.vstack(roots), codes, design.whitened_to_params, count=len(roots))
    return replace(found, df=float(len(roots)))


def score_rows(rows: Array, weights: Weights) -> Array:
    """Weight rows as their scores vary: copies are independent, and a sampled case is one."""
    if weights.frequencies is None:
        return weights.apply(rows)
    return rows * np.sqrt(weights.frequencies)[:, None]


def least_share(clusters: int) -> float:
    """Return the share above which a direction is worth keeping."""
    return _NEGLIGIBLE if clusters <= FEW_CLUSTERS else LIGHT


def whitener(cross: Array) -> tuple[Array, Array]:
    """Return T for which ``T' cross T`` is an identity, and R for which ``R R' = cross``."""
    spectrum = Spectrum.of(cross)
    return spectrum.columns(-0.5), spectrum.columns(0.5)


def _design_df(strata: Array) -> float:
    return max(len(strata) - 1.0 - int(strata.max()), 1.0)


def _largest(
    rows: Array, codes: Array, chosen: Array, whiten: Array, least: float
) -> tuple[Array, Array, Array]:
    """Return the heavy `eigenpairs`, and the largest others that there is room for."""
    k = whiten.shape[1]
    values, vectors, clusters = np.empty(0), np.empty((0, k)), np.empty(0, int)
    room = _ROOM // k
    for more in eigenpairs(rows, codes, chosen, whiten, least):
        new = more[0] > least
        if new.any():
            values, vectors, clusters = (
                np.concatenate([old, added[new]])
                for old, added in zip((values, vectors, clusters), more, strict=True)
            )
        if len(values) > room and least < HEAVY:
            # Equal shares go together, so that the order of the clusters does not matter.
            least = min(np.sort(values)[-room - 1] * (1 + 1e-9), HEAVY)
            values, vectors, clusters = (
                each[values > least] for each in (values, vectors, clusters)
            )
    return values, vectors, clusters


def _pairs(m: int, most: int) -> tuple[Array, Array, Array]:
    """Return pairs of vectors and weights that sum a matrix's squared entries by their products.

    If there are too many entries, random signs with a fixed seed estimate that sum.
    """
    if m * (m + 1) // 2 > most:
        left, right = np.random.default_rng(0).choice([-1.0, 1.0], (2, m, most))
        return left, right, np.full(most, 1 / most)
    first, second = np.triu_indices(m)
    return np.eye(m)[:, first], np.eye(m)[:, second], np.where(first == second, 1.0, 2.0)
