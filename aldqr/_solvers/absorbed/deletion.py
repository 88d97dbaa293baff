"""The exact fit without each case or group, when factors are absorbed.

Near the optimum, the loss with the effects profiled out bends wherever a row crosses its
level's key. Those bends make a small problem whose loss is a lower bound, and lanes solve
it for many deletions at once. Where the true loss meets the bound, the answer is exact;
the few others are solved in full.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.loss import check_loss
from aldqr._base.progress import Report

from ..kernel.pivot import pivot
from ..kernel.simplex import dither
from .levels import Levels
from .panel import KeyedVertex, Panel
from .solve import resolve_panel

_BENDS = 100, 12  # rows, plus so many a column: more cost pivoting time, fewer cost full solves
_BATCH_CELLS, _MOST_LANES = 200_000, 100


@dataclass(frozen=True)
class _Bends:
    rows: Array
    X: Array  # less their keys
    weights: Array  # how much of each row's dual value the key can make up for
    below: Array  # the part of that by which it can fall
    working: Array  # dithered residuals
    nearest: Array  # all rows but the keys, by the shortest step that makes them cross
    reach: Array


def delete_units(
    panel: Panel, vertex: KeyedVertex, units: Levels, taken: Array, report: Report
) -> tuple[Array, Array, Array]:
    """Take the weight `taken` from the rows of each of `units` in turn.

    Returns the steps in the slopes, the losses, and each row's residual without its unit.
    """
    k, codes = panel.matrix.k, panel.matrix.levels.codes
    total = panel.weights @ check_loss(vertex.resid, panel.q)
    steps, loss, resid = np.zeros((units.count, k)), np.empty(units.count), np.empty(len(codes))
    for batch, bends in _batches(panel, vertex, units):
        rows, lane = units.rows_of(batch), np.repeat(np.arange(len(batch)), units.sizes[batch])
        sure = np.zeros(len(batch), bool)
        if bends is not None:
            step, change, resid[rows], sure = _solve_batch(
                panel, vertex, bends, rows, lane, taken[rows]
            )
            steps[batch], loss[batch] = step[:, :k], total + change
        for i in np.flatnonzero(~sure):
            own = rows[lane == i]
            steps[batch[i]], loss[batch[i]], resid[own] = _solve_one(panel, vertex, own, taken[own])
        report(len(batch))
    return steps, np.where(loss > 1e-12 * total, loss, 0.0), resid


def _batches(panel: Panel, vertex: KeyedVertex, units: Levels) -> list[tuple[Array, _Bends | None]]:
    """Put units of the same levels together. Lanes are dense, so a wide design has none."""
    matrix = panel.matrix
    order = matrix.levels.codes[units.first_rows].argsort(kind="stable")
    if matrix.is_wide:
        return [(batch, None) for batch in order[:, None]]
    bends, touched = _bends(panel, vertex), units.sizes.mean() * matrix.levels.sizes.mean()
    lanes = np.clip(_BATCH_CELLS // (touched + len(bends.rows) + matrix.width**2), 1, _MOST_LANES)
    return [(batch, bends) for batch in np.array_split(order, -(-len(order) // int(lanes)))]


def _solve_one(
    panel: Panel, vertex: KeyedVertex, rows: Array, taken: Array
) -> tuple[Array, float, Array]:
    weights = panel.weights.copy()
    weights[rows] -= taken
    end = resolve_panel(replace(panel, weights=weights), vertex)
    held = _profile(panel.matrix.levels, vertex.resid, weights, panel.q)
    loss, held_loss = (float(weights @ check_loss(r, panel.q)) for r in (end.resid, held))
    if held_loss <= loss * (1 + 1e-13):  # the full fit's slopes are as good
        return np.zeros(panel.matrix.k), held_loss, held[rows]
    return (end.coef - vertex.coef)[: panel.matrix.k], loss, end.resid[rows]


def _profile(levels: Levels, values: Array, weights: Array, q: float) -> Array:
    """Return the values less their level's quantile."""
    keys = levels.keys(values, weights, q)
    return values - np.take_along_axis(values, keys, -1)[..., levels.codes]


def _bends(panel: Panel, vertex: KeyedVertex) -> _Bends:
    matrix, codes, dual = panel.matrix, panel.matrix.levels.codes, vertex.dual
    own_key = vertex.keys[codes]
    minor = replace(matrix, slopes=matrix.slopes[:, :0]).lengths
    length = np.hypot(
        np.linalg.norm(matrix.slopes - matrix.slopes[own_key], axis=1), minor + minor[own_key]
    )
    reach = np.abs(vertex.resid) / length
    reach[vertex.basis], reach[vertex.keys] = -1.0, np.inf
    nearest = reach.argsort(kind="stable")[: len(codes) - len(vertex.keys)]
    nearest[: matrix.width] = vertex.basis
    rows = nearest[: _BENDS[0] + _BENDS[1] * matrix.width]

    def share_out(wanted: Array, available: Array) -> Array:
        """Give the rows what they want of their key's dual value, the nearest first."""
        order = codes[rows].argsort(kind="stable")
        before = wanted[order].cumsum() - wanted[order]
        first = np.searchsorted(codes[rows][order], codes[rows][order])
        given = np.empty(len(rows))
        given[order] = np.clip(available[order] - (before - before[first]), 0, wanted[order])
        return given

    dual, key = np.clip(dual, 0, panel.positive_weights), own_key[rows]
    rise = share_out(panel.positive_weights[rows] - dual[rows], dual[key])
    fall = share_out(dual[rows], panel.positive_weights[key] - dual[key])
    tied = np.flatnonzero(vertex.resid[rows] == 0)
    working = dither(vertex.resid[rows], tied, fall[tied] > rise[tied])
    return _Bends(
        rows,
        panel.less_keys(rows, vertex.keys),
        rise + fall,
        fall,
        working,
        nearest,
        reach[nearest],
    )


def _solve_batch(
    panel: Panel, vertex: KeyedVertex, bends: _Bends, rows: Array, lane: Array, taken: Array
) -> tuple[Array, Array, Array, Array]:
    """Return each lane's step and change in loss, the residuals of `rows`, and what is exact."""
    matrix, q, count = panel.matrix, panel.q, int(lane[-1]) + 1
    levels = matrix.levels

    def gather(chosen: Array) -> tuple[Array, Levels, Array, Array]:
        """Return all rows of some levels, with each lane's weights, and where `rows` are."""
        inside = levels.rows_of(chosen)
        order = inside.argsort()
        place = order[np.searchsorted(inside, rows, sorter=order)]
        weights = np.tile(panel.weights[inside], (count, 1))
        weights[lane, place] -= taken
        return (
            inside,
            Levels(np.repeat(np.arange(len(chosen)), levels.sizes[chosen])),
            weights,
            place,
        )

    # The levels that lose weight enter by their new gradient alone.
    own, which = np.unique(levels.codes[rows], return_inverse=True)
    inside, local, weights, _ = gather(own)
    changed = np.zeros((count, len(own) + 1), bool)
    changed[lane, which] = True
    dual = local.duals(np.tile(vertex.resid[inside], (count, 1)), weights, q)
    new = (q * weights - dual) - (q * panel.positive_weights[inside] - vertex.dual[inside])
    spot = np.minimum(np.searchsorted(own, levels.codes[bends.rows]), len(own) - 1)
    free = ~changed[:, np.where(own[spot] == levels.codes[bends.rows], spot, len(own))]
    linear = (free * bends.below) @ bends.X + (new * changed[:, local.codes]) @ matrix.other_rows(
        inside
    )
    end = pivot(
        bends.X, bends.working, np.arange(matrix.width), linear, weights=free * bends.weights,
        tolerance=10 * panel.tolerance, max_pivots=100 + 20 * matrix.width,
    )  # fmt: skip
    start = vertex.resid[bends.rows]
    step = end.step(start) * end.optimal[:, None]
    deficit = np.maximum(step @ bends.X.T - start, 0.0) - np.maximum(-start, 0.0)
    bound = np.einsum("ij,ij->i", linear, step) - (deficit * free) @ bends.weights
    margin = 1e-11 * panel.unit(start) + 1e-9 * np.abs(step @ bends.X[: matrix.width].T).max(axis=1)
    step[bound <= margin], bound[bound <= margin] = 0.0, 0.0

    # The true loss is linear in every level where no row crosses the key.
    near = bends.nearest[: bends.reach.searchsorted(np.linalg.norm(step, axis=1).max(), "right")]
    before = vertex.resid[near]
    after = before - step @ panel.less_keys(near, vertex.keys).T
    crossed = near[(after * before <= 0).any(axis=0)]
    inside, local, weights, place = gather(np.union1d(own, levels.codes[crossed]))
    start, moves = vertex.resid[inside], step @ matrix.other_rows(inside).T
    held, moved = (_profile(local, start - shift, weights, q) for shift in (0 * moves, moves))
    held_loss, moved_loss = (
        np.einsum("ij,ij->i", weights, check_loss(r, q)) for r in (held, moved)
    )
    gain = (
        held_loss - moved_loss - moves @ (q * panel.positive_weights[inside] - vertex.dual[inside])
    )
    change = held_loss - gain - panel.weights[inside] @ check_loss(start, q)
    return (
        step,
        change,
        moved[lane, place],
        end.optimal & (gain >= bound - margin - 1e-14 * held_loss),
    )
