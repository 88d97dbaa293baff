"""A few rows that stand for the clusters of much leverage, so that these can be doubted."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array, triangular_factor
from aldqr._solvers.design import Design
from aldqr._solvers.partitioned import Block, Parts, Scan, Working

_HEAVY_CLUSTER = 0.05  # its leverage, which bounds its share of any coefficient's variance
_HEAVY_CASE = 0.5


def heavy_clusters(parts: Parts, scan: Scan, leverage: pd.Series) -> tuple[Design, Array]:
    """Return rows and their clusters, numbered up to the count of all. It may take a pass.

    Each heavy cluster keeps its cross-products and its heavy cases. The others have no rows.
    """
    heavy, k = leverage.index[leverage > _HEAVY_CLUSTER].to_numpy(), scan.design.rank
    found = (
        parts.map(partial(_factors, scan.working, heavy), "Weighing clusters") if len(heavy) else []
    )
    rows, codes = [np.zeros((1, k))], [len(leverage) - 1]
    for code in range(len(heavy)):
        cases, factors = zip(*(each[code] for each in found if code in each), strict=True)
        half = triangular_factor(np.vstack(factors)) / 2**0.5  # too light to pass for a case
        rows.append(np.vstack([*cases, half, half]))
        codes += [code] * len(rows[-1])
    X = np.vstack(rows)
    return replace(scan.design, X=X, y=X[:, 0]), np.array(codes)


def _factors(working: Working, heavy: Array, block: Block) -> dict[int, tuple[Array, Array]]:
    """Return each heavy cluster's heavy cases, and the triangular factor of its other rows."""
    block, found = working(block), {}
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
