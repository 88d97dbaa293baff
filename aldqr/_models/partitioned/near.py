"""The rows near each fit, against which its sandwich is checked.

How many are needed is known only with the sandwich, so the pass that checks signs gathers plenty.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from aldqr._base.linalg import Array, take_rows, weighted_quantile
from aldqr._solvers.partitioned.blocks import Block, Chunk, Parts, Working
from aldqr._solvers.partitioned.scanning import Scan
from aldqr._solvers.partitioned.search import Optimum

_PER_ERROR = 56  # independent cases of one spread need 14; the rest is for a design effect
_SPARE_ROWS = 5_000
_CELLS = 30_000_000  # in the rows of all quantiles; those that find no room share a later pass
_AHEAD = 2.0  # times what proved to be needed, so that a further pass is likely to be the last


@dataclass
class Near:
    """The rows whose residual, over the root of their leverage, is below `limit`."""

    optimum: Optimum
    limit: float = 0.0
    pieces: Sequence[Array] = ()  # by partition: that distance, residual, weight and whitened row

    def covers(self, reach: float) -> bool:
        return reach < self.limit or self.limit == np.inf

    def within(self, reach: float) -> tuple[Array, Array, Array]:
        """Return whitened rows, their residuals and their weights."""
        found = np.vstack([piece[piece[:, 0] <= reach] for piece in self.pieces])
        return found[:, 3:].copy(), found[:, 1].copy(), found[:, 2].copy()

    def extend(self, parts: Parts, scan: Scan, reach: float, later: Iterable[Near]) -> None:
        """Make a pass, which also serves those `later` quantiles that there is room for."""
        sample, others, distance = scan.sample, list(later), scan.reach(self.optimum.coef)
        share = float(np.average(distance < _AHEAD * reach, weights=sample.weights.case))
        times = max(share / _usual_share(scan, self.optimum.q), 1.0)
        for each in (self, *others):
            each.pieces = ()
        wanted = [(self.optimum.coef, _AHEAD * reach)]
        wanted += limits(scan, [each.optimum for each in others], times, share)
        found = parts.map(partial(_in_block, scan.working, wanted), "Checking errors")
        fill([self, *others], found)


def limits(
    scan: Scan, optima: Sequence[Optimum], times: float = 1.0, taken: float = 0.0
) -> list[tuple[Array, float]]:
    """Return the coefficients and a limit for as many of the first `optima` as there is room for.

    Each gets so many `times` its usual share of the rows, of which a share is `taken` already.
    """
    room, found = _CELLS / (scan.design.rank + 3) / scan.counts.sum(), []
    case = np.asarray(scan.sample.weights.case)
    for optimum in optima:
        share = min(times * _usual_share(scan, optimum.q), 1.0)
        if not taken:
            share = min(share, room)
        taken += share
        if taken > room:
            break
        distance = scan.reach(optimum.coef)
        limit = np.inf if share == 1 else weighted_quantile(distance, share, case / case.mean())
        found.append((optimum.coef, float(limit)))
    return found


def gather(working: Working, wanted: Sequence[tuple[Array, float]], chunk: Chunk) -> list[Array]:
    """Return a chunk's piece for each of the coefficients and limits that are `wanted`."""
    if not wanted:
        return []
    root, found = np.sqrt(chunk.leverage(working.whiten)), []
    for coef, limit in wanted:
        resid = working.resid(chunk, coef)
        distance = np.abs(resid) / root
        rows = np.flatnonzero(distance < limit) if limit < np.inf else np.arange(len(resid))
        weights = chunk.weights.apply(np.ones(len(rows)), rows)
        whitened = take_rows(chunk.X, rows) @ working.whiten
        found.append(np.column_stack([distance[rows], resid[rows], weights, whitened]))
    return found


def join(
    wanted: Sequence[tuple[Array, float]], by_chunk: Sequence[Sequence[Array]]
) -> list[tuple[float, Array]]:
    """Return each limit with its piece of a whole partition."""
    return [(limit, np.vstack([c[i] for c in by_chunk])) for i, (_, limit) in enumerate(wanted)]


def fill(each: Sequence[Near], found: Sequence[Sequence[tuple[float, Array]]]) -> None:
    """Hand out what all partitions gathered, which may be for the first few only."""
    for i, near in enumerate(each):
        own = [partition[i] for partition in found if i < len(partition)]
        near.limit, near.pieces = own[0][0] if own else 0.0, [piece for _, piece in own]


def _usual_share(scan: Scan, q: float) -> float:
    error = (q * (1 - q) * scan.design.rank / scan.effective_n) ** 0.5
    return float(_PER_ERROR * error + _SPARE_ROWS / scan.counts.sum())


def _in_block(
    working: Working, wanted: Sequence[tuple[Array, float]], block: Block
) -> list[tuple[float, Array]]:
    return join(wanted, [gather(working, wanted, chunk) for chunk in working.chunks(block)])
