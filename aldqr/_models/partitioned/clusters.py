"""A few rows that stand for the clusters of much leverage, for doubts and degrees of freedom."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array, gram, triangular_factor
from aldqr._inference.freedom import HEAVY, Freedom, least_share, score_rows, whitener
from aldqr._inference.shares import eigenpairs
from aldqr._inference.survey import Survey
from aldqr._solvers.design import Design
from aldqr._solvers.partitioned.blocks import Block, Parts, Working
from aldqr._solvers.partitioned.scanning import Scan

_HEAVY_CLUSTER = 0.05  # its leverage, which bounds its share of any coefficient's variance
_HEAVY_CASE = 0.5
_ROOM = 10_000_000  # numbers that all partitions together may return for clusters of little weight
_MOST_UNASKED = 5_000  # clusters in a partition; among more, it is likely that none is heavy


@dataclass(frozen=True)
class Products:
    """The cross-products of one partition's whitened `score_rows`."""

    total: Array
    rows: Array | None  # with those of some clusters; None if there was no room for all
    groups: Array | None  # the cluster of each

    @classmethod
    def if_few(cls, rows: Array, groups: Array, count: int, parts: int) -> Products:
        """Keep those of all `count` clusters if they take little room, as that may save a pass."""
        k = rows.shape[1]
        if count > _MOST_UNASKED or min(count * k, len(rows)) * k * parts > _ROOM:
            return cls(gram(rows), None, None)
        return cls.of(rows, *pd.factorize(groups))

    @classmethod
    def of(cls, rows: Array, codes: Array, labels: Array) -> Products:
        """`codes` are places among the `labels`, or -1 for the clusters that are not wanted."""
        chosen, k = np.flatnonzero(codes >= 0), rows.shape[1]
        found = list(eigenpairs(rows, codes, chosen, np.eye(k), 1e-18))
        roots = [vectors * np.sqrt(values)[:, None] for values, vectors, _ in found]
        places = np.concatenate([codes[:0], *(each[2] for each in found)])
        return cls(gram(rows), np.vstack([rows[:0], *roots]), labels[places])


def weigh_clusters(
    parts: Parts,
    scan: Scan,
    sums: pd.DataFrame,
    products: Sequence[Products],
    survey: Survey | None,
) -> tuple[tuple[Design, Array], Freedom]:
    """Return `_heavy_clusters` and their degrees of freedom. It may take one pass for both.

    `sums` has each cluster's leverage, and the squared length of its `score_rows`.
    """
    leverage, lengths = (column for _, column in sums.items())
    total = np.sum([each.total for each in products], axis=0)
    heavy, wanted = sums.index[leverage > _HEAVY_CLUSTER].to_numpy(), sums.index[:0].to_numpy()
    if any(each.rows is None for each in products):
        bounds = (lengths / np.linalg.eigvalsh(total)[0]).sort_values(ascending=False)  # of shares
        room = max(_ROOM // (total.size * parts.count), np.count_nonzero(bounds > HEAVY))
        wanted = bounds.index[bounds > least_share(len(sums))][:room].to_numpy()
    factors: Sequence[dict[int, tuple[Array, Array]]] = []
    if len(heavy) or len(wanted):
        found = parts.map(partial(_weigh, scan.working, heavy, wanted), "Weighing clusters")
        factors = [each[0] for each in found]
        products = [each[1] for each in found] if len(wanted) else products
    freedom = _freedom(scan.design, sums.index, total, products, survey)
    return _heavy_clusters(scan, len(heavy), len(sums), factors), freedom


def _freedom(
    design: Design, labels: pd.Index, total: Array, found: Sequence[Products], survey: Survey | None
) -> Freedom:
    known = [each for each in found if each.rows is not None and len(each.rows)]
    rows = np.vstack([total[:0], *(np.asarray(each.rows) for each in known)])
    light = whitener(total - gram(rows))[1].T
    codes = [*(labels.get_indexer(each.groups) for each in known), np.full(len(light), -1)]
    rows, to_rows = np.vstack([rows, light]), design.whitened_to_params
    return Freedom.of(rows, np.concatenate(codes), to_rows, survey, count=len(labels))


def _heavy_clusters(
    scan: Scan, heavy: int, count: int, found: Sequence[dict[int, tuple[Array, Array]]]
) -> tuple[Design, Array]:
    """Return rows and their clusters, numbered up to the `count` of all.

    Each heavy cluster keeps its cross-products and its heavy cases. The others have no rows.
    """
    rows, codes = [np.zeros((1, scan.design.rank))], [count - 1]
    for code in range(heavy):
        cases, factors = zip(*(each[code] for each in found if code in each), strict=True)
        half = triangular_factor(np.vstack(factors)) / 2**0.5  # too light to pass for a case
        rows.append(np.vstack([*cases, half, half]))
        codes += [code] * len(rows[-1])
    X = np.vstack(rows)
    return replace(scan.design, X=X, y=X[:, 0]), np.array(codes)


def _weigh(
    working: Working, heavy: Array, wanted: Array, block: Block
) -> tuple[dict[int, tuple[Array, Array]], Products]:
    block = working(block)
    rows = score_rows(block.X @ working.whiten, block.weights)
    products = Products.of(rows, pd.Index(wanted).get_indexer(block.groups), wanted)
    return _factors(working, heavy, block), products


def _factors(working: Working, heavy: Array, block: Block) -> dict[int, tuple[Array, Array]]:
    """Return each heavy cluster's heavy cases, and the triangular factor of its other rows."""
    found = {}
    # An Index builds its table on first use, so threads must not share one.
    codes, weights = pd.Index(heavy).get_indexer(block.groups), block.weights
    for code, members in pd.Series(codes).groupby(codes).indices.items():
        if code >= 0:
            X = block.X[members] * np.sqrt(weights.apply(np.ones(len(members)), members))[:, None]
            alone = working.leverage(X) > _HEAVY_CASE
            if weights.frequencies is not None:
                alone &= weights.frequencies[members] == 1
            found[int(code)] = X[alone], triangular_factor(X * ~alone[:, None])
    return found
