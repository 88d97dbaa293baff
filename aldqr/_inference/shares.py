"""Clusters' shares in the cross-products, and the moments of the jackknife that they give."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from aldqr._base.linalg import Array, summing, take_rows

_CELLS = 500_000  # in a temporary array
_DEAR = 1_000_000  # multiplications for one contrast; beyond, only its main clusters covary
_MAIN_CLUSTERS = 50
_FEW_COLUMNS = 30  # the variance as a polynomial has their number to the fourth in terms


@dataclass(frozen=True)
class Shares:
    """Eigenpairs of some clusters' whitened cross-products, and so a part of the jackknife.

    Methods take whitened contrasts as columns. The jackknife is ``t' C t``, where the clusters'
    deviations t have the covariance ``diag(D) - P P'``, and C centres and scales within strata.
    """

    values: Array
    vectors: Array  # a row for each value
    codes: Array  # its cluster, numbered from zero among those here
    strata: Array  # each cluster's, likewise
    factors: Array  # each stratum's factor on its sum of squares
    centring: Array  # and one over its size, or zero if it is not centred

    def keep(self, rows: Array) -> Shares:
        clusters, codes = np.unique(self.codes[rows], return_inverse=True)
        present, strata = np.unique(self.strata[clusters], return_inverse=True)
        return Shares(
            self.values[rows],
            self.vectors[rows],
            codes,
            strata,
            self.factors[present],
            self.centring[present],
        )

    @property
    def cost(self) -> int:
        """The multiplications that `variance` takes for one contrast, roughly."""
        count, k = len(self.strata), self.vectors.shape[1]
        return 10 * self.vectors.size + count * k * min(count, k)

    def blocks(self, count: int) -> Iterator[slice]:
        return in_blocks(count, len(self.values) + len(self.strata) * self.vectors.shape[1])

    @cached_property
    def diagonal(self) -> Array:
        """That of C."""
        return (self.factors * (1 - self.centring))[self.strata]

    @cached_property
    def _to_d(self) -> csr_array:
        return summing(self.codes, self.values / (1 - self.values) ** 2)

    @cached_property
    def _to_p(self) -> csr_array:
        count, k = self.vectors.shape
        entries = self.vectors * (self.values / (1 - self.values))[:, None]
        places = self.codes[:, None] * k + np.arange(k)
        starts = k * np.arange(count + 1)
        return csr_array((entries.ravel(), places.ravel(), starts), (count, k * len(self.strata))).T

    @cached_property
    def _to_strata(self) -> csr_array:
        return summing(self.strata, np.ones(len(self.strata)))

    def _p(self, along: Array) -> tuple[Array, Array]:
        """Return P and C P, by cluster, coordinate and contrast, from the vectors' products."""
        p = (self._to_p @ along).reshape(len(self.strata), -1)
        centred = p
        if self.centring.any() or (self.factors != 1).any():
            means = self._to_strata @ p * self.centring[:, None]
            centred = (p - means[self.strata]) * self.factors[self.strata, None]
        shape = (len(p), -1, along.shape[1])
        return p.reshape(shape), centred.reshape(shape)

    def _squared(self, d: Array) -> Array:
        """Multiply by the matrix of the squares of C's entries."""
        own = (self.factors**2 * (1 - 2 * self.centring))[self.strata, None]
        shared = self._to_strata @ d * (self.factors * self.centring)[:, None] ** 2
        return own * d + shared[self.strata]

    def expected(self, contrasts: Array) -> Array:
        """Return the jackknife's mean, as a bilinear form, times `contrasts`."""
        found = np.empty(contrasts.shape)
        weights = self.diagonal[self.codes] * self.values / (1 - self.values) ** 2
        for block in self.blocks(contrasts.shape[1]):
            along = self.vectors @ contrasts[:, block]
            back = self._to_p.T @ self._p(along)[1].reshape(-1, along.shape[1])
            found[:, block] = self.vectors.T @ (weights[:, None] * along - back)
        return found

    def variance(self, left: Array, right: Array, alike: float = 1.0) -> Array:
        """Return that of the jackknife's covariance of each pair of contrasts.

        `alike` is the chance that the two have the same errors, and not independent ones.
        """
        found = np.empty(left.shape[1])
        for block in self.blocks(len(found)):
            one, other = self.vectors @ left[:, block], self.vectors @ right[:, block]
            d11, d22, d12 = (self._to_d @ each for each in (one**2, other**2, one * other))
            (p1, c1), (p2, c2) = self._p(one), self._p(other)
            by_cluster = d11 * (self._squared(d22) - _dot(c2, c2)) - d22 * _dot(c1, c1)
            by_cluster += alike * d12 * (self._squared(d12) - 2 * _dot(c1, c2))
            p1, c1, p2, c2 = (each.transpose(2, 0, 1).copy() for each in (p1, c1, p2, c2))
            if p1.shape[2] <= p1.shape[1]:
                cross = _transposed(p1) @ c2
                across = cross * (cross + alike * _transposed(cross))
            else:
                mixed = c1 @ _transposed(p2)
                across = c1 @ _transposed(p1) * (p2 @ _transposed(c2))
                across += alike * mixed * _transposed(mixed)
            found[block] = by_cluster.sum(axis=0) + across.sum(axis=(1, 2))
        return found

    def moments(self, contrasts: Array) -> tuple[Array, Array]:
        """Return the mean and variance of the jackknife for each contrast, the cheapest way."""
        k, count = contrasts.shape
        if k <= _FEW_COLUMNS and count > 2 * k * k:
            return self._by_polynomial(contrasts)
        return self._by_main_clusters(contrasts) if self.cost > _DEAR else self.exactly(contrasts)

    def exactly(self, contrasts: Array) -> tuple[Array, Array]:
        mean = (contrasts * self.expected(contrasts)).sum(axis=0)
        return mean, self.variance(contrasts, contrasts)

    @cached_property
    def _polynomial(self) -> tuple[Array, Array]:
        """The mean and the variance, as forms in the products of a contrast's coordinates."""
        count, k = len(self.strata), self.vectors.shape[1]
        p, centred = self._p(self.vectors)
        d = np.hstack([self._to_d @ (self.vectors * column[:, None]) for column in self.vectors.T])
        lengths = (_transposed(centred) @ centred).reshape(count, -1)
        products = p.reshape(count, -1).T @ centred.reshape(count, -1)
        cross = products.reshape(k, k, k, k).transpose(0, 2, 1, 3).reshape(k * k, -1)
        quartic = d.T @ (self._squared(d) - 2 * lengths) + cross.T @ cross
        return self.expected(np.eye(k)).ravel(), 2 * quartic

    def _by_polynomial(self, contrasts: Array) -> tuple[Array, Array]:
        (linear, quadratic), found = self._polynomial, np.empty((2, contrasts.shape[1]))
        for block in in_blocks(contrasts.shape[1], len(linear)):
            products = (contrasts[:, None, block] * contrasts[:, block]).reshape(len(linear), -1)
            found[:, block] = linear @ products, (quadratic @ products * products).sum(axis=0)
        return found[0], found[1]

    def if_independent(self, contrasts: Array) -> tuple[Array, Array, Array]:
        """Return the moments if the clusters' deviations did not covary, and their variances."""
        to_variances = summing(self.codes, self.values / (1 - self.values))
        each = to_variances @ (self.vectors @ contrasts) ** 2
        return self.diagonal @ each, 2 * (each * self._squared(each)).sum(axis=0), each

    def _by_main_clusters(self, contrasts: Array) -> tuple[Array, Array]:
        """Their covariances cost a contrast about one degree, which matters if it has few."""
        found = np.empty((2, contrasts.shape[1]))
        for block in in_blocks(contrasts.shape[1], len(self.values)):
            mean, variance, each = self.if_independent(contrasts[:, block])
            for j in np.flatnonzero(2 * mean**2 < _MAIN_CLUSTERS * variance):
                main = np.argsort(-each[:, j] * self.diagonal)[:_MAIN_CLUSTERS]
                part, one = self.keep(np.isin(self.codes, main)), contrasts[:, block][:, [j]]
                change = np.subtract(part.exactly(one), part.if_independent(one)[:2])
                mean[j] += change[0, 0]
                variance[j] += change[1, 0]
            found[:, block] = mean, variance
        return found[0], found[1]


def eigenpairs(
    rows: Array, codes: Array, chosen: Array, whiten: Array, least: float
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the values over `least`, vectors and codes of the clusters of the `chosen` rows.

    Clusters of about one size are padded with zeros and decomposed together.
    """
    if not len(chosen):
        return
    own = codes[chosen]
    order = chosen[own.astype(np.min_scalar_type(own.max())).argsort(kind="stable")]
    sizes = np.bincount(own)
    starts, present, k = sizes.cumsum() - sizes, np.flatnonzero(sizes), whiten.shape[1]
    classes = np.ceil(3 * np.log2(sizes[present]))
    for alike in (present[classes == each] for each in np.unique(classes)):
        places = np.arange(sizes[alike].max())
        for batch in (alike[block] for block in in_blocks(len(alike), len(places) * k)):
            members = order.take(starts[batch, None] + places, mode="clip")
            stack = (take_rows(rows, members.ravel()) @ whiten).reshape(len(batch), -1, k)
            stack[places >= sizes[batch, None]] = 0.0
            short = len(places) < k
            cross = stack @ _transposed(stack) if short else _transposed(stack) @ stack
            large = np.linalg.norm(cross, axis=(1, 2)) > least  # no eigenvalue exceeds this norm
            values, vectors = np.linalg.eigh(cross[large])
            kept = values > least
            vectors = (_transposed(vectors) @ stack[large] if short else _transposed(vectors))[kept]
            vectors /= np.linalg.norm(vectors, axis=1)[:, None]
            yield values[kept], vectors, batch[large].repeat(kept.sum(axis=1))


def in_blocks(count: int, cells_each: int) -> Iterator[slice]:
    size = max(_CELLS // max(cells_each, 1), 1)
    return (slice(start, start + size) for start in range(0, count, size))


def _dot(one: Array, other: Array) -> Array:
    return np.asarray(np.einsum("gkb,gkb->gb", one, other))


def _transposed(stack: Array) -> Array:
    return stack.transpose(0, 2, 1)
