"""Interior point steps to get close, and pivots on rows less their keys to finish."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, lu_solve, qr

from aldqr._base.linalg import EPS, Array, order_statistic, union
from aldqr._base.loss import check_loss
from aldqr._base.progress import Report

from ..kernel.pivot import PLACEHOLDER, pivot
from ..kernel.problem import dual_tolerance
from ..kernel.simplex import noise
from ..routes.interior import interior_point
from .matrix import Absorbing

_HANDOVER = 1e-8  # the duality gap at which pivots take over: fewer steps, or fewer rounds
_STEPS = 100
# Dithers, relative to a typical residual. Heavy ties need one that interior steps can resolve.
_DITHER, _TIED_DITHER, _DITHERS = 1e-11, 1e-7, 4
_LEAST_UNIT = 1e-2  # of a typical response, as the residuals of an exact relation are only rounding
_BAND = 60, 4  # rows, plus so many a column
_ROUNDS = 3_000  # each a pass over the data; a few are usual
_COLD_COLUMNS = 60  # with more, the rows already on the fit start the basis
_TILT = 1e-6  # on the dual values, to find out whether the slopes are unique
LEAST_WEIGHT = 1e-7  # of a deleted row: it settles what nothing else does, and no more


@dataclass(frozen=True)
class Panel:
    """Minimise ``weights @ check_loss(y - effects - slopes @ coef)``."""

    matrix: Absorbing
    y: Array
    weights: Array  # near one on average
    q: float
    carried: Array | float = 0.0  # the size of what was taken from y, whose rounding is in it
    report: Report | None = None  # is told of each step and round

    @cached_property
    def positive_weights(self) -> Array:
        return np.maximum(self.weights, LEAST_WEIGHT)

    @property
    def tolerance(self) -> float:
        return dual_tolerance(len(self.y))

    @cached_property
    def _least_unit(self) -> float:
        return _LEAST_UNIT * _typical_size(self.y)

    def unit(self, resid: Array) -> float:
        """Return the size of a typical residual, which dithers and tolerances are relative to."""
        return max(_typical_size(resid), self._least_unit) or 1.0

    def tick(self, done: int = 1) -> None:
        if self.report is not None:
            self.report(done)

    def resid(self, y: Array, coef: Array, keys: Array) -> Array:
        rest = y - self.matrix.others_times(coef)
        return rest - rest.take(keys).take(self.matrix.levels.codes)

    def less_keys(self, rows: Array, keys: Array) -> Array:
        matrix = self.matrix
        return matrix.other_rows(rows) - matrix.other_rows(keys[matrix.levels.codes[rows]])

    def gradient(self, dual: Array, keys: Array) -> Array:
        """Return minus the gradient in the other columns, if the keys balance their levels."""
        psi = self.q * self.positive_weights - dual
        psi[keys] -= self.matrix.levels.sum(psi)
        return self.matrix.others_transposed(psi)


@dataclass(frozen=True)
class KeyedVertex:
    coef: Array  # of the other columns
    keys: Array
    basis: Array  # the other basic rows
    resid: Array
    dual: Array
    optimal: bool
    pivots: int = 0
    steps: int = 0
    unique: bool = True  # in the slopes


def _typical_size(resid: Array) -> float:
    size = np.abs(resid[:: len(resid) // 5_000 + 1])
    size = size[size > 1e-7 * order_statistic(size, 0.98)]
    return order_statistic(size, 0.5) if len(size) else float(np.abs(resid).max())


def solve_panel(panel: Panel, start: Array | None = None) -> KeyedVertex:
    """Find a certified optimum; `start` has coefficients of the other columns near it."""
    matrix, n = panel.matrix, len(panel.y)
    coef, steps = _interior(panel, panel.y, start)
    resid = panel.resid(panel.y, coef, _keys(panel, panel.y, coef))
    unit = panel.unit(resid)
    dither = _DITHER * unit
    if (
        np.count_nonzero(np.abs(resid) < 1e-6 * unit)
        > matrix.levels.count + 2 * matrix.width + 30 + 1e-5 * n
    ):
        # Which tied rows go below is a problem of its own, seen here under magnification.
        dither = _TIED_DITHER * unit
        inner, more = _interior(panel, np.clip(resid / dither, -1e3, 1e3) + noise(n), None)
        coef, steps = coef + dither * inner, steps + more
    return replace(_finish(panel, coef, None, None, dither, unit), steps=steps)


def resolve_panel(panel: Panel, near: KeyedVertex) -> KeyedVertex:
    """Solve a panel that differs from that of `near` in a few weights."""
    unit = panel.unit(near.resid)
    found = _finish(panel, near.coef, near.keys, near.basis, _DITHER * unit, unit, rounds=25)
    return found if found.optimal else solve_panel(panel, near.coef)


def settle_slopes(panel: Panel, vertex: KeyedVertex) -> KeyedVertex:
    """Find out whether the slopes are unique, by tilting the loss slightly each way."""
    matrix, margin = panel.matrix, 10 * panel.tolerance
    rows = np.append(vertex.basis, vertex.keys[matrix.levels.codes[vertex.basis]])
    dual = vertex.dual[rows]
    if not (
        vertex.optimal and ((dual < margin) | (dual > panel.positive_weights[rows] - margin)).any()
    ):
        return vertex
    unit, loss = panel.unit(vertex.resid), panel.weights @ check_loss(vertex.resid, panel.q)
    tilt = (
        np.pad(np.cos(np.arange(matrix.k)), (0, matrix.width - matrix.k))
        * _TILT
        / len(panel.y) ** 0.5
    )
    ends = []
    for side in (-tilt, tilt):
        end = _finish(
            panel,
            vertex.coef,
            vertex.keys,
            vertex.basis,
            _TIED_DITHER * unit * 1e-2,
            unit,
            side,
            200,
        )
        level = panel.weights @ check_loss(end.resid, panel.q) <= loss * (1 + 1e-13)
        ends.append(end if level else vertex)
    low, high = ends
    if loss == 0 or np.abs(high.coef - low.coef)[: matrix.k].max(initial=0) <= 1e-7 * unit:
        return vertex
    lowest = resolve_panel(panel, low)
    return replace(lowest, pivots=vertex.pivots + lowest.pivots, steps=vertex.steps, unique=False)


def for_copies(
    merged: Panel, vertex: KeyedVertex, panel: Panel, first: Array, of_row: Array
) -> KeyedVertex:
    """Turn a vertex of `merged` into one of `panel`, which has its rows repeated or reordered."""
    keys, basis, resid = first[vertex.keys], first[vertex.basis], vertex.resid[of_row]
    keys[panel.matrix.levels.codes[keys]] = keys.copy()
    if len(basis) == panel.matrix.width:
        coef = _through(panel, panel.y, keys, basis)[0]
    else:
        fitted = (panel.y - resid)[:, None]
        coef = panel.matrix.project(fitted, np.ones(len(resid)))[1][len(keys) :, 0]
    dual = (vertex.dual / merged.positive_weights)[of_row] * panel.positive_weights
    return replace(vertex, coef=coef, keys=keys, basis=basis, resid=resid, dual=dual)


def _keys(panel: Panel, y: Array, coef: Array) -> Array:
    rest = y - panel.matrix.others_times(coef)
    return panel.matrix.levels.keys(rest, panel.positive_weights, panel.q)


def _interior(panel: Panel, y: Array, start: Array | None) -> tuple[Array, int]:
    matrix, count = panel.matrix, panel.matrix.levels.count
    if start is None:
        clipped = np.clip(y, *np.quantile(y[:: len(y) // 5_000 + 1], [0.005, 0.995]))
        start = matrix.weighted_solver(panel.positive_weights)(
            matrix.transposed_times(panel.positive_weights * clipped)
        )[count:]
    rest = y - matrix.others_times(start)
    effects = rest[_keys(panel, y, start)]
    if np.ptp(panel.positive_weights) > 0:
        matrix = replace(matrix, multipliers=panel.positive_weights)
    begin, y = (
        np.append(effects, start),
        y if matrix.multipliers is None else y * panel.positive_weights,
    )
    margin = panel.unit(rest - effects[matrix.levels.codes]) / 2
    coef, steps = interior_point(matrix, y, panel.q, begin, _STEPS, _HANDOVER, margin, panel.tick)
    return coef[count:], steps


def _finish(
    panel: Panel,
    coef: Array,
    keys: Array | None,
    basis: Array | None,
    dither: float,
    unit: float,
    tilt: Array | float = 0.0,
    rounds: int = _ROUNDS,
) -> KeyedVertex:
    """Pivot on a dithered response, until its optimal basis also suits the true one."""
    pivots = 0
    for _ in range(_DITHERS):
        y = panel.y + dither * noise(len(panel.y))
        keys = _keys(panel, y, coef) if keys is None else keys
        end = _descend(panel, y, coef, keys, basis, unit, tilt, rounds)
        keys, basis, pivots = end.keys, end.basis, pivots + end.pivots
        if len(basis) < len(coef):
            return end
        coef = _through(panel, panel.y, keys, basis)[0]
        resid = panel.resid(panel.y, coef, keys)
        rounding = 8 * EPS * (panel.carried + np.abs(panel.y)) + 1e-13 * (1 + len(coef) ** 0.5) * (
            unit + np.abs(panel.y - resid)
        )
        resid[np.abs(resid) <= rounding] = resid[basis] = 0.0
        wrong = (
            np.where(resid < 0, panel.positive_weights - end.dual, end.dual * (resid > 0))
            > 10 * panel.tolerance
        )
        if not (end.optimal and wrong.any()):
            break
        dither /= 100
    return replace(
        end, coef=coef, resid=resid, optimal=end.optimal and not wrong.any(), pivots=pivots
    )


def _through(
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


def _descend(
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
        coef = _through(panel, y, keys, basis)[0]
    for _ in range(rounds):
        panel.tick()
        resid = panel.resid(y, coef, keys)
        dual = weights * (resid < 0)
        if matrix.width:
            band = _band(panel, resid, keys, size, kept if basis is None else union(kept, basis))
            dual[band] = 0.0
            rows, linear = panel.less_keys(band, keys), panel.gradient(dual, keys) + tilt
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
            moved, factors = _through(panel, y, keys, band[found])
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
                factors, panel.gradient(dual, keys) + tilt, trans=1, check_finite=False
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
        cells = matrix.minor.tocoo()
        least = np.full(matrix.minor.shape[1], np.inf)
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
