"""Interior point steps to get close, and pivots on rows less their keys to finish."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from aldqr._base.linalg import EPS, Array
from aldqr._base.loss import check_loss

from ..kernel.pivot import PLACEHOLDER
from ..kernel.simplex import noise
from ..routes.interior import interior_point
from . import dense_pivots, sparse_pivots
from .panel import KeyedVertex, Panel

_HANDOVER = 1e-8  # the duality gap at which pivots take over: fewer steps, or fewer rounds
_STEPS = 100
# Dithers, relative to a typical residual. Heavy ties need one that interior steps can resolve.
_DITHER, _TIED_DITHER, _DITHERS = 1e-11, 1e-7, 4
# Interior steps leave the rows on the fit nearer than this: to a typical residual, and to a dither.
_ON_FIT, _TIED_ON_FIT = 1e-6, 1e-3
_ROUNDS = 3_000  # each a pass over the data; a few are usual
_GAP = 1e-6  # relative to the response; far beyond what rounding or a tilt leaves
_TILT = 1e-6  # on the dual values, to find out whether the slopes are unique


def solve_panel(panel: Panel, start: Array | None = None) -> KeyedVertex:
    """Find a certified optimum; `start` has coefficients of the other columns near it."""
    coef, steps = _interior(panel, panel.y, start)
    keys, n = panel.best_keys(panel.y, coef), len(panel.y)
    resid = panel.resid(panel.y, coef, keys)
    unit = panel.unit(resid)
    dither, on_fit = _DITHER * unit, _ON_FIT * unit
    if _spare_rows(panel, keys, np.abs(resid) < on_fit) > 30 + 1e-5 * n:
        # Which tied rows go below is a problem of its own, seen here under magnification.
        dither = _TIED_DITHER * unit
        inner, more = _interior(panel, np.clip(resid / dither, -1e3, 1e3) + noise(n), None)
        coef, steps, on_fit = coef + dither * inner, steps + more, _TIED_ON_FIT * dither
    y = panel.y + dither * noise(n)
    keys, basis = panel.best_keys(y, coef), None
    if panel.matrix.minor.network is not None:
        basis = sparse_pivots.cross_over(panel, panel.resid(y, coef, keys), keys, on_fit)
    return replace(_finish(panel, coef, keys, basis, dither, unit), steps=steps)


def _spare_rows(panel: Panel, keys: Array, on_fit: Array) -> int:
    """Count the rows on the fit that no basis has room for, and that pivots cannot soon settle."""
    matrix, network = panel.matrix, panel.matrix.minor.network
    spare = int(on_fit.sum()) - len(keys)
    if network is None:
        return spare - 2 * matrix.width
    return spare - network.rank(keys, on_fit) - (matrix.width - network.count)


def resolve_panel(panel: Panel, near: KeyedVertex) -> KeyedVertex:
    """Solve a panel that differs from that of `near` in a few weights."""
    if len(near.basis) < len(near.coef):  # it stopped short of a vertex
        return solve_panel(panel, near.coef)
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
        coef = _through(panel, panel.y, keys, basis)
    else:
        fitted = (panel.y - resid)[:, None]
        coef = panel.matrix.project(fitted, np.ones(len(resid)))[1][len(keys) :, 0]
    dual = (vertex.dual / merged.positive_weights)[of_row] * panel.positive_weights
    return replace(vertex, coef=coef, keys=keys, basis=basis, resid=resid, dual=dual)


def _through(panel: Panel, y: Array, keys: Array, basis: Array) -> Array:
    pivots = sparse_pivots if panel.matrix.is_wide else dense_pivots
    return pivots.through(panel, y, keys, basis)


def _interior(panel: Panel, y: Array, start: Array | None) -> tuple[Array, int]:
    matrix, count = panel.matrix, panel.matrix.levels.count
    if start is None:
        clipped = np.clip(y, *np.quantile(y[:: len(y) // 5_000 + 1], [0.005, 0.995]))
        start = matrix.weighted_solver(panel.positive_weights)(
            matrix.transposed_times(panel.positive_weights * clipped)
        )[count:]
    rest = y - matrix.others_times(start)
    effects = rest[panel.best_keys(y, start)]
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
    keys: Array,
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
        if basis is not None and (panel.matrix.is_wide or PLACEHOLDER in basis):
            end = sparse_pivots.descend(panel, y, coef, keys, basis, tilt, rounds)
        else:
            end = dense_pivots.descend(panel, y, coef, keys, basis, unit, tilt, rounds)
        keys, basis, pivots = end.keys, end.basis, pivots + end.pivots
        if len(basis) < len(coef):
            return end
        coef = _through(panel, panel.y, keys, basis)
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
    optimal = end.optimal and not wrong.any() and _has_no_gap(panel, resid, end.dual)
    return replace(end, coef=coef, resid=resid, optimal=optimal, pivots=pivots)


def _has_no_gap(panel: Panel, resid: Array, dual: Array) -> bool:
    """Hold the loss to the bound from the dual values: a nearly singular basis fits any signs."""
    weights, fitted = panel.positive_weights, panel.y - resid
    deleted = (weights - panel.weights) @ np.abs(fitted)
    return bool(
        abs((panel.q * weights - dual) @ fitted) <= _GAP * weights @ np.abs(panel.y) + deleted
    )
