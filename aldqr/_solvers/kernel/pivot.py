"""The pivoting kernel behind fits, case deletion, the bootstrap and the process.

The check loss is ``q r + max(-r, 0)``. Its first part is linear in the coefficients,
as is the loss of any row whose sign is known, so every problem here has the form

    minimise  sum_i w_i max(-r_i, 0) - linear'b,      r = y - X b.

At a vertex k basic rows have zero residuals. The vertex is optimal when
``linear - sum(w_i x_i over negative residuals)`` is a combination of the basic rows
with each coefficient, the row's *dual value*, in [0, w_i]. Otherwise one row leaves, and
the fit moves along that edge past as many rows as keep lowering the loss (Barrodale
and Roberts, 1973).

Each *lane* is one such problem. Lanes have in common `X` and a starting vertex.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from aldqr._base.linalg import Array, inverse

PLACEHOLDER = -1
"""Stands in the basis for a direction that no row pins down yet."""

_SHORT_WALK = 6  # rows that all lanes pass together, before each sorts its own
_SORT_ALL = 250  # up to so many rows, one sort costs less than narrowing them down first
_STEP_MULTIPLES = (40, 600, 1e4, np.inf)  # of the first row's step: fewer rows, or fewer tries


@dataclass(frozen=True)
class Pivoted:
    """Where each lane ended; the first axis of every array is the lane."""

    basis: Array
    edges: Array  # edges[:, j] raises basic row j's fit by one and holds the others
    below: Array  # rows with a negative residual
    ray: Array  # a direction along which the loss falls without end, or zeros
    optimal: Array
    pivots: Array

    def step(self, resid: Array) -> Array:
        """Return each lane's move from the point that has the residuals `resid`."""
        return (resid[self.basis][:, None, :] @ self.edges)[:, 0]


def pivot(
    X: Array,
    resid: Array,
    basis: Array,
    linear: Array,
    *,
    weights: Array | None = None,
    tolerance: float,
    max_pivots: int,
) -> Pivoted:
    """Pivot every lane to its optimum.

    Parameters
    ----------
    X : (m, k) array
        Rows in coordinates where the full data's columns are orthonormal, which makes
        the choice of edge the steepest one.
    resid : (m,) array
        Residuals at the start, free of ties (see `dither`).
    basis : (k,) array
        The rows at the starting vertex, or all `PLACEHOLDER`.
    linear : (lanes, k) array
    weights : (lanes, m) array, optional
    """
    count, k = linear.shape
    m = len(X)
    cold = basis[0] == PLACEHOLDER
    # The extra last column is a row of zeros for PLACEHOLDER to point at.
    columns = np.zeros((k, m + 1))
    columns[:, :m] = X.T
    rows, ones = columns.T, np.ones(k)
    r = np.empty((count, m + 1))
    r[:, :m] = resid
    r[:, m] = r[:, basis] = np.inf  # a basic row is neither below nor in the way
    edges = np.empty((count, k, k))
    edges[:] = np.eye(k) if cold else inverse(X[basis]).T
    half = np.full((count, k), 0.0 if cold else 0.5)  # half of each basic row's weight
    if weights is not None:
        weights = np.hstack([weights, np.zeros((count, 1))])
        half *= weights[:, basis]
    basis = basis[None].repeat(count, axis=0)
    end = Pivoted(
        np.empty_like(basis), np.empty_like(edges), np.empty((count, m), bool),
        np.zeros((count, k)), np.zeros(count, bool), np.zeros(count, int),
    )  # fmt: skip

    # A single lane drops its axis: scalars index several times faster than arrays.
    active = np.arange(count)
    lanes: tuple[Array, ...] = (active,)
    if count == 1:
        lanes, linear, basis, edges, r, half = (), linear[0], basis[0], edges[0], r[0], half[0]
        weights = None if weights is None else weights[0]
    stopped: Any = False
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for pivots in range(max_pivots + 1):
            below = r < 0
            dual_below = below.astype(float) if weights is None else below * weights
            lean = (
                _times(edges, linear - dual_below.dot(rows)) - half
            )  # dual value less its midpoint
            excess = np.abs(lean) - half - tolerance
            if cold and pivots < k:
                excess = np.maximum(excess, tolerance) * (basis == PLACEHOLDER)
            leaving = (excess / np.sqrt((edges * edges) @ ones)).argmax(-1)
            slope = excess[(*lanes, leaving)]

            done = (slope <= 0) | stopped | (pivots == max_pivots)
            if done.any() if lanes else done:
                which, these = (active[done], done) if lanes else (0, ...)
                end.basis[which], end.edges[which] = basis[these], edges[these]
                end.below[which] = below[these][..., :m]
                end.optimal[which], end.pivots[which] = slope[these] <= 0, pivots
                if not lanes or done.all():
                    break
                go = ~done
                active, linear, basis, edges = active[go], linear[go], basis[go], edges[go]
                r, half, lean, leaving, slope = r[go], half[go], lean[go], leaving[go], slope[go]
                weights = None if weights is None else weights[go]
                lanes = (np.arange(len(active)),)

            at = *lanes, leaving
            back = -np.sign(lean[at] + 1e-300)
            direction = (edges[at].T * back).T
            rate = direction.dot(columns)  # change of the residuals per unit step
            find = _search_lanes if lanes else search
            entering, stopped = find(rate / r, rate, weights, slope)
            # Never quite zero: the leaving row's residual must take the sign of its side.
            step = 1e-300 - r[(*lanes, entering)] / rate[(*lanes, entering)]
            pivot_row = _times(edges, rows[entering])
            if stopped.any() if lanes else stopped:
                # No row ends these lanes' fall. Re-entering the leaving row holds them still.
                end.ray[active] -= direction * stopped[..., None]
                entering = np.where(stopped, basis[at], entering)
                step = np.where(stopped, 0.0, step)
                pivot_row = np.where(stopped[..., None], np.eye(k)[leaving], pivot_row)
            into = *lanes, entering
            r += (rate.T * step).T
            r[(*lanes, basis[at])] = step * back
            r[into] = np.inf
            edge = (edges[at].T / pivot_row[at]).T
            edges -= pivot_row[..., None] * edge[..., None, :]
            edges[at] = edge
            basis[at] = entering
            half[at] = 0.5 if weights is None else 0.5 * weights[into]
    return end


def _times(matrices: Array, vectors: Array) -> Array:
    return matrices.dot(vectors) if vectors.ndim == 1 else (matrices @ vectors[..., None])[..., 0]


def search(key: Array, rate: Array, weights: Array | None, slope: Any) -> tuple[Any, Any]:
    """Find the row at which the loss stops falling, and whether there is no such row.

    `key` is minus one over the step at which each residual changes sign.
    """
    # Sort only the rows within some multiple of the first one's step: selection is slow.
    first = key[key.argmin()]
    for multiple in _STEP_MULTIPLES if len(key) > _SORT_ALL and first > -np.inf else (np.inf,):
        order = (key < (0.0 if multiple == np.inf else first / multiple)).nonzero()[0]
        order = order[key[order].argsort()]
        gain = np.abs(rate[order])
        stop = (gain if weights is None else gain * weights[order]).cumsum().searchsorted(slope)
        if stop < len(order):
            return order[stop], np.False_
    return 0, np.True_


def _search_lanes(key: Array, rate: Array, weights: Array | None, slope: Array) -> tuple[Any, Any]:
    """Do `search` for all lanes, row by row at first: warm lanes seldom go far."""
    entering, stopped = np.empty(len(key), int), np.empty(len(key), bool)
    going = lane = np.arange(len(key))
    for _ in range(_SHORT_WALK):
        row = entering[going] = key.argmin(1)
        here = lane[: len(going)], row
        ahead = key[here] < 0
        stopped[going] = ~ahead
        gain = np.abs(rate[going, row])
        slope = slope - (gain if weights is None else gain * weights[going, row])
        key[here] = 0.0
        on = ahead & (slope > 0)
        going, key, slope = going[on], key[on], slope[on]
        if not len(going):
            break
    for i, each_key, each_slope in zip(going, key, slope, strict=True):
        entering[i], stopped[i] = search(
            each_key, rate[i], None if weights is None else weights[i], each_slope
        )
    return entering, stopped
