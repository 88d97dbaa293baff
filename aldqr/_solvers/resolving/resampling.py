"""Exact fits to bootstrap resamples, by batches of pivots from the full fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from aldqr._base.linalg import Array, gram, null_space

from .neighbourhood import Neighbourhood

_BAND_PER_ERROR, _SPARE_PER_COLUMN = 9, 10  # rows: more cost pivoting time, fewer cost second tries
_GROWTH = 3  # of the band, for a second try
_WEIGHT_CELLS, _BAND_CELLS = 2_000_000, 100_000  # in a batch: Python's overhead against the cache


def refit_resamples(
    near: Neighbourhood, draw: Callable[[Any], Array], seeds: Sequence[Any]
) -> tuple[Array, list[Array | None]]:
    """Fit one resample for each seed; `draw` turns a seed into a factor on each row.

    Returns the steps from the full fit in whitened coordinates and, for each resample
    that lost rank, the directions that it does not determine.
    """
    steps, lost = [], []
    lanes = max(min(_WEIGHT_CELLS // len(near.X), _BAND_CELLS // _first_band(near)), 1)
    for start in range(0, len(seeds), lanes):
        weights = np.array([draw(seed) for seed in seeds[start : start + lanes]], dtype=float)
        step, absent = refit_weighted(near, weights)
        steps.append(step)
        # A direction that the resample leaves open keeps an absent row in the basis.
        lost += [
            null_space(gram(near.X[weight > 0]))[1] if suspect else None
            for weight, suspect in zip(weights, absent, strict=True)
        ]
    return np.vstack(steps), lost


def _first_band(near: Neighbourhood) -> int:
    n, k = near.X.shape
    return int(_BAND_PER_ERROR * (n * near.q * (1 - near.q) * k) ** 0.5) + _SPARE_PER_COLUMN * k


def refit_weighted(
    near: Neighbourhood, weights: Array, tilt: Array | float = 0.0, size: int | None = None
) -> tuple[Array, Array]:
    """Solve for each row of `weights` on a band, and on wider ones where a row changes sides.

    Returns the steps, and whether each may have lost rank.
    """
    size = size or _first_band(near)
    if size not in near.bands:
        near.bands[size] = near.band(size)
    band = near.bands[size]
    inside = weights[:, band.rows]
    end = band.solve((weights * (near.q - band.globbed)) @ near.X + tilt, inside)
    # Solving afresh from the basis makes the bits independent of the pivots' path.
    basis = np.sort(end.basis, axis=1)
    step = np.linalg.solve(band.X[basis], band.resid[basis][:, :, None])[:, :, 0]
    absent = (np.take_along_axis(inside, basis, axis=1) == 0).any(axis=1)

    crossed = (step @ near.X.T > near.resid) != (near.resid < 0)
    crossed[:, band.rows] = False
    again = ~end.optimal | (crossed & (weights > 0)).any(axis=1)
    if band.limit == np.inf:  # only rounding error is left, on rows of very different sizes
        for lane in np.flatnonzero(again):
            step[lane], absent[lane] = near.solve_afresh(weights[lane]), True
    elif again.any():
        step[again], absent[again] = refit_weighted(near, weights[again], tilt, _GROWTH * size)
    return step, absent
