"""What a partition does with a band: keep its rows, glob the rest, and check their signs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np

from aldqr._base.linalg import Array, take_rows

from .bands import Band
from .blocks import OF_RESPONSE, Block, Chunk, Working

_T = TypeVar("_T")

_SAFE = 0.999  # of a band's limit, for the rounding in leverages
_MANY_TIES, _TIE_BITS = 5_000, 8  # more in a partition are summed in 2 ** bits cells


class Aside(Protocol[_T]):
    """What else is to be summed while a band is gathered."""

    def of(self, chunk: Chunk, resid: Array, kept: Array) -> _T:
        """`resid` is from the band's own fit, and `kept` lists the rows that are not globbed."""

    def join(self, each: Sequence[_T]) -> _T: ...


@dataclass(frozen=True)
class Kept:
    """What stands for some rows in one band's problem, in working coordinates."""

    rows: Block
    linear: Array  # the linear term of all of them, at the band's own quantile
    ties: Array  # sums of rows on the band's fit, which are not among `rows`
    least_leverage: float  # of all of them

    @classmethod
    def join(cls, pieces: Sequence[Kept]) -> Kept:
        return cls(
            rows=Block.join([each.rows for each in pieces]),
            linear=np.sum([each.linear for each in pieces], axis=0),
            ties=np.concatenate([each.ties for each in pieces]),
            least_leverage=min(each.least_leverage for each in pieces),
        )

    def proves(self, working: Working, band: Band, coef: Array) -> bool:
        """Tell whether `coef` is too near the band's middle for any globbed row to reach the fit.

        Such a row's residual was at least ``limit * sqrt(leverage)``, and by Cauchy and Schwarz
        has moved by at most ``length * sqrt(leverage)``. What is left must exceed rounding error.
        """
        left = _SAFE * band.limit - working.length(coef - band.coef)
        left -= 2 * OF_RESPONSE * working.length(coef)
        return not len(self.ties) and left * self.least_leverage**0.5 > 2 * working.rounding(coef)


def gather(
    working: Working, bands: Sequence[Band], aside: Aside[_T] | None, block: Block
) -> list[tuple[Kept, _T | None]]:
    """Keep the rows of each band, and glob the rest."""
    found: list[tuple[list[Kept], list[_T]]] = [([], []) for _ in bands]
    for chunk in working.chunks(block):
        leverage = chunk.leverage(working.whiten)
        least, no_ties = float(leverage.min(initial=np.inf)), np.empty((0, chunk.X.shape[1]))
        for band, (pieces, sums) in zip(bands, found, strict=True):
            resid = working.resid(chunk, band.coef)
            rows = np.flatnonzero(band.holds(resid, leverage))
            psi = band.q - (resid < 0)
            psi[rows] = band.q
            pieces.append(
                Kept(chunk.take(rows), chunk.weights.apply(psi) @ chunk.X, no_ties, least)
            )
            if aside is not None:
                sums.append(aside.of(chunk, resid, rows))
    return [
        (
            _with_ties_summed(working, band, Kept.join(pieces), block.part),
            None if aside is None else aside.join(sums),
        )
        for band, (pieces, sums) in zip(bands, found, strict=True)
    ]


def _with_ties_summed(working: Working, band: Band, kept: Kept, seed: int) -> Kept:
    """A sum of rows on the fit is a row on the fit, whose dual value they all take."""
    rows = kept.rows
    tied = np.flatnonzero(working.resid(rows, band.coef) == 0)
    tied = tied[working.leverage(rows.design_of(tied)) <= band.rare]
    if not band.sums_ties or len(tied) <= _MANY_TIES:
        return kept
    on_fit, rng = rows.design_of(tied), np.random.default_rng(seed)
    sides = on_fit @ (working.whiten @ rng.normal(size=(len(band.coef), _TIE_BITS)))
    cell = (sides > sides.mean(axis=0)) @ 2 ** np.arange(_TIE_BITS)
    sums = np.transpose([np.bincount(cell, x) for x in rows.weights.apply(on_fit, tied).T])
    others = np.delete(np.arange(len(rows.y)), tied)
    return replace(kept, rows=Block.join([rows.take(others)]), ties=sums[sums.any(axis=1)])


def misplaced(working: Working, band: Band, coef: Array, block: Block) -> bool:
    """Tell whether a row that was globbed or summed is on the wrong side of `coef`."""
    ties, tie_moved = 0, False
    for chunk in working.chunks(block):
        before, after = working.resid(chunk, band.coef), working.resid(chunk, coef)
        rows = np.flatnonzero((before * after <= 0) & (after != 0))
        leverage = working.leverage(take_rows(chunk.X, rows))
        if not band.holds(before[rows], leverage).all():
            return True
        ties += int(np.count_nonzero(before == 0))
        tie_moved |= bool(((before[rows] == 0) & (leverage <= band.rare)).any())
    return band.sums_ties and ties > _MANY_TIES and tie_moved


def check(
    working: Working,
    claims: Sequence[tuple[Band, Array]],
    summarise: Callable[[Block], _T],
    block: Block,
) -> tuple[list[bool], _T]:
    """Tell for each band whether its optimum has `misplaced` rows, and summarise the block."""
    return [misplaced(working, band, coef, block) for band, coef in claims], summarise(block)
