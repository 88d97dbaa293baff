"""Where the rows that decide each quantile lie, as far as the sample shows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from aldqr._base.linalg import Array, null_space, take_rows, weighted_gram, weighted_quantile
from aldqr._base.progress import progress

from ..solve import solve
from .blocks import Block, Chunk, Parts, Working, added
from .scanning import Scan

_BAND_PER_ERROR, _SPARE_ROWS = 9, 2_000
_BAND_CELLS = 30_000_000  # in all bands; beyond, a pass of Newton steps thins them first
# The step to the optimum is about root k errors long, and in 99 fits of 100 at most so much longer.
_LONG_STEP, _HALF_BAND = 1.7, _BAND_PER_ERROR / 2
_WORTH_A_PASS = 0.06  # of all rows; a wider band costs more than checking the signs
_MOST_SHARED = 3  # times a quantile's own rows, as each is solved on all that it shares
_KNOWN_ROWS = 15  # like it beyond the quantile, that the sample must have to place a row


@dataclass(frozen=True)
class Band:
    """The rows that one quantile keeps: those near `coef`, and those of much leverage."""

    q: float
    coef: Array
    rows: float  # about how many
    limit: float = np.inf  # on a residual over the root of its leverage
    rare: float = 0.0
    sums_ties: bool = True

    def holds(self, resid: Array, leverage: Array) -> Array:
        return (np.abs(resid) < self.limit * np.sqrt(leverage)) | (leverage > self.rare)


def first_bands(
    parts: Parts, scan: Scan, qs: Sequence[float], whole: bool, provable: bool
) -> list[Band]:
    """Place a band around the sample's fit at each quantile. A `whole` sample needs no limits.

    A `provable` band is wide enough, if that is cheap, for no row outside to be within reach.
    """
    design, k, n = scan.sample_design, scan.design.rank, scan.counts.sum()
    bands = []
    with progress(len(qs), "Fitting the sample") as report:
        for q in qs:
            error = n * (q * (1 - q) * k / scan.sample_size) ** 0.5
            rows = _BAND_PER_ERROR * error + _SPARE_ROWS
            wider = rows * (k**0.5 + _LONG_STEP) / _HALF_BAND
            if provable and rows < wider <= min(_WORTH_A_PASS * n, _BAND_CELLS / k):
                rows = wider
            band = Band(q, design.params(solve(design, q).solution.coef), rows)
            bands.append(band if whole else sized(scan, band))
            report(1)
    if not whole and sum(band.rows for band, _ in shared(scan, bands)) * k > _BAND_CELLS:
        return newton_pass(parts, scan, bands)
    return bands


def shared(scan: Scan, bands: Sequence[Band]) -> list[tuple[Band, list[int]]]:
    """Return the bands to gather, each with the places of the given `bands` that it contains.

    A band takes in that of the nearest quantile if this saves rows, as for the sides of "nid".
    """
    found: list[tuple[Band, list[int]]] = []
    for i, band in enumerate(bands):
        if found:
            j = int(np.argmin([abs(host.q - band.q) for host, _ in found]))
            host, served = found[j]
            if (both := _around_both(scan, host, band)) is not None:
                found[j] = both, [*served, i]
                continue
        found.append((band, [i]))
    return found


def _around_both(scan: Scan, host: Band, guest: Band) -> Band | None:
    """Widen `host` to hold every row of `guest`; None if they are better apart, or have ties."""
    limit = max(host.limit, guest.limit + scan.working.length(guest.coef - host.coef))
    if not limit < host.limit + guest.limit:
        return None
    reach = scan.reach(host.coef)
    rows = max(float(np.mean(reach < limit) * scan.counts.sum()), host.rows)
    ties = max(np.count_nonzero(each == 0) for each in (reach, scan.reach(guest.coef)))
    if rows > min(host.rows + guest.rows, _MOST_SHARED * guest.rows) or ties > len(host.coef):
        return None
    sums_ties = host.sums_ties and guest.sums_ties
    return Band(host.q, host.coef, rows, limit, min(host.rare, guest.rare), sums_ties)


def sized(scan: Scan, band: Band) -> Band:
    """Set the limits from the sample, so that about ``band.rows`` rows are kept."""
    rows, reach = scan.counts.sum(), scan.reach(band.coef)
    share = band.rows / rows / max(float(np.mean(reach > 0)), 1e-9)
    limit = np.inf if share >= 1 else float(weighted_quantile(reach[reach > 0], share, None))
    rare = min(band.q, 1 - band.q) / _KNOWN_ROWS * scan.sample_size / scan.n
    return replace(band, limit=limit, rare=max(rare, scan.design.rank * rows / band.rows / scan.n))


def newton_pass(parts: Parts, scan: Scan, bands: Sequence[Band]) -> list[Band]:
    """Step towards each optimum with the gradient of all rows, and thin its band."""
    found = parts.map(partial(_slope_and_bend, scan.working, bands), "Closing in")
    closer, whiten, k = [], scan.design.whiten, scan.design.rank
    for band, pieces in zip(bands, zip(*found, strict=True), strict=True):
        gradient, hessian, tied = (np.sum(part, axis=0) for part in zip(*pieces, strict=True))
        inverse, null = null_space(whiten.T @ hessian @ whiten)
        if null.size or tied > band.rows / 100 or band.limit == np.inf:  # no smooth slope to follow
            closer.append(band)
            continue
        rows = band.rows / 30 + 2 * _BAND_PER_ERROR * (k * band.rows) ** 0.5 + _SPARE_ROWS
        coef = band.coef + whiten @ inverse @ (gradient @ whiten)
        closer.append(
            replace(
                sized(scan, replace(band, coef=coef, rows=min(rows, band.rows))), rare=band.rare
            )
        )
    return closer


def _slope_and_bend(working: Working, bands: Sequence[Band], block: Block) -> list[tuple[Any, ...]]:
    """Return, for each band, the gradient, the Hessian and the number of rows on the fit."""

    def of(chunk: Chunk) -> Iterator[tuple[Any, ...]]:
        root = np.sqrt(chunk.leverage(working.whiten))
        for band in bands:
            resid = working.resid(chunk, band.coef)
            rows = np.flatnonzero(np.abs(resid) < band.limit * root)
            density = chunk.weights.apply(0.5 / band.limit / root[rows], rows)
            yield (
                chunk.weights.apply(band.q - (resid < 0)) @ chunk.X,
                weighted_gram(take_rows(chunk.X, rows), density),
                int(np.count_nonzero(resid == 0)),
            )

    by_band = zip(*(list(of(chunk)) for chunk in working.chunks(block)), strict=True)
    return [reduce(added, pieces) for pieces in by_band]
