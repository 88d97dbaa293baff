"""What a partition does with a band: keep its rows, glob the rest, and check their signs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from aldqr._base.linalg import (
    Array,
    take_rows,
)

from .bands import Band
from .blocks import Block, Working

_T = TypeVar("_T")


_MANY_TIES, _TIE_BITS = 5_000, 8  # more in a partition are summed in 2 ** bits cells


def gather(
    working: Working, bands: Sequence[Band], block: Block
) -> list[tuple[Array, Array, Array]]:
    """Return, for each band, its rows and responses, and the linear term of all rows."""
    block = working(block)
    leverage, found = working.leverage(block.X), []
    for band in bands:
        resid = working.resid(block, band.coef)
        kept, tied = (
            band.holds(resid, leverage),
            np.flatnonzero((resid == 0) & (leverage <= band.rare)),
        )
        linear = block.weights.apply(band.q - ((resid < 0) & ~kept)) @ block.X
        summed = band.sums_ties and len(tied) > _MANY_TIES
        kept[tied] = not summed
        rows = np.flatnonzero(kept)
        X, y = (
            block.weights.apply(take_rows(block.X, rows), rows),
            block.weights.apply(block.y[rows], rows),
        )
        if summed:
            # A sum of rows on the fit is a row on the fit, whose dual value they all take.
            on_fit = take_rows(block.X, tied)
            sides = on_fit @ (
                working.whiten
                @ np.random.default_rng(block.part).normal(size=(len(band.coef), _TIE_BITS))
            )
            cell = (sides > sides.mean(axis=0)) @ 2 ** np.arange(_TIE_BITS)
            sums = np.transpose([np.bincount(cell, x) for x in block.weights.apply(on_fit, tied).T])
            sums = sums[sums.any(axis=1)]
            X, y = np.vstack([X, sums]), np.append(y, sums @ band.coef)
        found.append((X, y, linear))
    return found


def check(
    working: Working,
    bands: Sequence[Band],
    coefs: Sequence[Array],
    summarise: Callable[[Block], _T],
    block: Block,
) -> tuple[list[bool], _T]:
    """Tell for each quantile whether a row that was globbed or summed is on the wrong side."""
    block, wrong = working(block), []
    for band, coef in zip(bands, coefs, strict=True):
        before, after = working.resid(block, band.coef), working.resid(block, coef)
        rows = np.flatnonzero((before * after <= 0) & (after != 0))
        leverage = working.leverage(take_rows(block.X, rows))
        left_out = ~band.holds(before[rows], leverage)
        if band.sums_ties and np.count_nonzero(before == 0) > _MANY_TIES:
            left_out |= (before[rows] == 0) & (leverage <= band.rare)
        wrong.append(bool(left_out.any()))
    return wrong, summarise(block)
