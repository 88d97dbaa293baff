"""Pivots on a dense band of rows less their keys, for few other columns."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack, lu_solve, qr

from aldqr._base.linalg import Array, order_statistic, union

from ..kernel.pivot import PLACEHOLDER, pivot
from .panel import KeyedVertex, Panel

_BAND = 60, 4  # rows, plus so many a column
_COLD_COLUMNS = 60  # with more, the rows already on the fit start the basis


def through(panel: Panel, y: Array, keys: Array, basis: Array) -> Array:
    return _factorised(panel, y, keys, basis)[0]


def _factorised(
    panel: Panel, y: Array, keys: Array, basis: Array
) -> tuple[Array, tuple[Array, Array] | None]:
    """Return the coefficients through the basic rows, refined once, and those rows' factors."""
    if not len(basis):
        return np.empty(0), None
    rows, side = panel.less_keys(basis, keys), y[basis] - y[keys[panel.matrix.levels.codes[basis]]]
    lu, order, singular = lapack.dgetrf(rows)
    factors = lu, order
    if singular:  # the band left a direction open; rows then seem to cross, and it grows
        return np.full(len(basis), np.nan), factors
    coef = lu_solve(factors, side, check_finite=False)
    return coef + lu_solve(factors, side - rows @ coef, check_finite=False), factors


def descend(
    panel: Panel,
    y: Array,
    coef: Array,
    keys: Array,
    basis: Array | None,
    unit: float,
    tilt: Array | float,
    rounds: int,
) -> KeyedVertex:
    """In turns: solve a band of rows with the keys held, and change the keys that do not fit."""
    matrix, weights, q = panel.matrix, panel.positive_weights, panel.q
    levels, keys = matrix.levels, keys.copy()
    size, kept, pivots = _BAND[0] + _BAND[1] * matrix.width, np.empty(0, int), 0
    if basis is not None or not matrix.width:
        basis = np.empty(0, int) if basis is None else basis.copy()
        coef = through(panel, y, keys, basis)
    for _ in range(rounds):
        panel.tick()
        resid = panel.resid(y, coef, keys)
        dual = weights * (resid < 0)
        if matrix.width:
            band = _band(panel, resid, keys, size, kept if basis is None else union(kept, basis))
            dual[band] = 0.0
            rows = panel.less_keys(band, keys)
            linear = panel.gradient(q * weights - dual, keys) + tilt
            start = None if basis is None else np.searchsorted(band, basis)
            found, below, ray, count = _pivot(
                rows, resid[band], start, linear, weights[band], panel.tolerance, unit
            )
            pivots += count
            if ray is not None:  # keep the rows that the fit would meet first
                rate = -panel.resid(0 * y, ray, keys)
                ahead = np.setdiff1d(
                    np.flatnonzero(rate * resid > 1e-12 * np.abs(rate).max() * np.abs(resid)), band
                )
                kept = union(kept, ahead[np.argsort(resid[ahead] / rate[ahead])[:size]])
                continue
            moved, factors = _factorised(panel, y, keys, band[found])
            after = panel.resid(y, moved, keys)
            crossed = (after < 0) != (resid < 0)
            crossed[band] = False
            if crossed.any():
                wrong = np.flatnonzero(crossed)
                kept, size = (
                    union(kept, wrong[np.argsort(np.abs(resid[wrong]))[:size]]),
                    size + size // 2,
                )
                continue
            coef, basis, resid = moved, band[found], after
            if below is None:  # only a start was found, or the pivots ran out
                continue
            dual[band] = weights[band] * below
            dual[basis] = lu_solve(
                factors,
                panel.gradient(q * weights - dual, keys) + tilt,
                trans=1,
                check_finite=False,
            )
        assert basis is not None
        dual[keys] = 0.0
        dual[keys] = levels.sum(q * weights - dual)
        margin = weights / 2 + 10 * panel.tolerance
        unfit = np.abs(dual[keys] - weights[keys] / 2) > margin[keys]
        if not unfit.any():
            if (np.abs(dual[basis] - weights[basis] / 2) <= margin[basis]).all():
                return KeyedVertex(coef, keys, basis, resid, dual, True, pivots)
            continue
        # A level with a second row on the fit makes that its key; any other moves its effect.
        own, first = np.unique(levels.codes[basis], return_index=True)
        own, first = own[unfit[own]], first[unfit[own]]
        keys[own], basis[first], unfit[own] = basis[first], keys[own], False
        if unfit.any():
            keys[unfit] = levels.keys(resid, weights, q)[unfit]
    return KeyedVertex(
        coef, keys, np.empty(0, int) if basis is None else basis, resid, dual, False, pivots
    )


def _band(panel: Panel, resid: Array, keys: Array, size: int, kept: Array) -> Array:
    """Return the `kept` rows, the nearest others, and the nearest few in each minor level."""
    matrix = panel.matrix
    reach = np.abs(resid) / (matrix.lengths + matrix.lengths[keys][matrix.levels.codes])
    reach[keys] = np.inf
    band = np.flatnonzero(reach <= order_statistic(reach, size / len(reach)))
    if matrix.width > matrix.k:
        cells = matrix.minor.dummies.tocoo()
        least = np.full(matrix.minor.width, np.inf)
        np.minimum.at(least, cells.col, reach[cells.row])
        band = union(band, cells.row[reach[cells.row] == least[cells.col]])
    band = union(band, kept)
    return band[np.isfinite(reach[band])]


def _pivot(
    rows: Array,
    resid: Array,
    basis: Array | None,
    linear: Array,
    weights: Array,
    tolerance: float,
    unit: float,
) -> tuple[Array, Array | None, Array | None, int]:
    """Return the basis, the rows below the fit if it is optimal, a ray if any, and the pivots."""
    k = rows.shape[1]
    if basis is None and k > _COLD_COLUMNS:
        # The rows on the fit fix most directions, and pivots in the others complete the basis.
        sure = np.flatnonzero(np.abs(resid) < 1e-6 * unit)
        sure = sure[np.argsort(np.abs(resid[sure]))[: 2 * k]]
        space, triangle, order = (
            qr(rows[sure].T, pivoting=True) if len(sure) else (np.eye(k), np.zeros((k, 0)), sure)
        )
        rank = np.count_nonzero(
            np.abs(triangle.diagonal()) > 1e-8 * np.abs(triangle).max(initial=0)
        )
        chosen, free = sure[order[:rank]], space[:, rank:]
        if rank == k:
            return chosen, None, None, 0
        rest = rows @ free
        rest[sure] = 0.0
        found, _, ray, count = _pivot(
            rest, resid, np.full(k - rank, PLACEHOLDER), linear @ free, weights, tolerance, unit
        )
        return np.append(chosen, found), None, None if ray is None else free @ ray, count
    end = pivot(
        rows, resid, np.full(k, PLACEHOLDER) if basis is None else basis, linear[None],
        weights=weights[None], tolerance=tolerance, max_pivots=k + 300,
    )  # fmt: skip
    ray = end.ray[0] if end.ray.any() else None
    return end.basis[0], end.below[0] if end.optimal[0] else None, ray, int(end.pivots[0])
