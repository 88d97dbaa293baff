"""The pivoting kernel behind fits, case deletion, the bootstrap and the process.

The check loss is ``q r + max(-r, 0)``. Its first part is linear in the coefficients,
as is the loss of any row whose sign is known, so every problem here has the form

    minimise  sum_i w_i max(-r_i, 0) - linear'b,      r = y - X b.

At a vertex k basic rows have zero residuals. The vertex is optimal when
``linear - sum(w_i x_i over negative residuals)`` is a combination of the basic rows
with each coefficient, the row's *share*, in [0, w_i]. Otherwise one row leaves, and
the fit moves along that edge past as many rows as keep lowering the loss (Barrodale
and Roberts, 1973).

Each *lane* is one such problem. Lanes share `X` and a starting vertex.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._linalg import Array

PLACEHOLDER = -1
"""Stands in the basis for a direction that no row pins down yet."""

_MANY_LANES = 8
_SHORT_WALK = 6


@dataclass(frozen=True)
class Pivoted:
    """Where each lane ended; the first axis of every array is the lane."""

    basis: Array
    edges: Array  # edges[:, j] raises basic row j's fit by one and holds the others
    share: Array
    below: Array  # rows with a negative residual
    ray: Array  # a direction along which the loss falls without end, or zeros
    optimal: Array
    pivots: int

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
    r = np.empty((count, m + 1))
    r[:, :m] = resid
    r[:, m] = r[:, basis] = np.inf  # a basic row is neither below nor in the way
    edges = np.empty((count, k, k))
    edges[:] = np.eye(k) if cold else np.linalg.inv(X[basis]).T
    half = np.full((count, k), 0.0 if cold else 0.5)  # half of each basic row's weight
    if weights is not None:
        weights = np.hstack([weights, np.zeros((count, 1))])
        half *= weights[:, basis]
    basis = np.tile(basis, (count, 1))

    end_basis, end_edges = np.empty_like(basis), np.empty_like(edges)
    end_share, ray = np.empty((count, k)), np.zeros((count, k))
    end_below, optimal = np.empty((count, m + 1), bool), np.zeros(count, bool)
    active = lane = np.arange(count)
    stopped, reach, pivots = None, 32, 0
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        while True:
            below = r < 0
            mass = below.astype(float) if weights is None else below * weights
            share = (edges @ (linear - mass @ columns.T)[:, :, None])[:, :, 0]
            lean = share - half
            excess = np.abs(lean) - half - tolerance
            if cold and pivots < k:
                excess = np.where(basis == PLACEHOLDER, np.maximum(excess, tolerance), 0.0)
            leaving = (excess / np.sqrt(np.einsum("ljk,ljk->lj", edges, edges))).argmax(1)
            slope = excess[lane, leaving]

            done = slope <= 0
            if stopped is not None:
                done |= stopped
            if pivots >= max_pivots:
                done[:] = True
            finished = np.count_nonzero(done)
            if finished:
                which = active[done]
                end_basis[which], end_edges[which] = basis[done], edges[done]
                end_share[which], end_below[which] = share[done], below[done]
                optimal[which] = slope[done] <= 0
                if finished == len(done):
                    break
                go = ~done
                active, linear, basis, edges = active[go], linear[go], basis[go], edges[go]
                r, half, lean, leaving, slope = r[go], half[go], lean[go], leaving[go], slope[go]
                weights = None if weights is None else weights[go]
                lane = lane[: len(active)]

            at = lane, leaving
            edge = edges[at]
            back = np.copysign(1.0, -lean[at])
            rate = (edge * back[:, None]) @ columns  # change of the residuals per unit step
            entering, blocked, reach = _line_search(rate, r, weights, slope, lane, reach)
            stopped = None
            if np.count_nonzero(blocked) < len(blocked):
                # No row stops these lanes. Re-entering the leaving row keeps them in place.
                stopped = ~blocked
                ray[active[stopped]] = -(edge * back[:, None])[stopped]
                entering[stopped] = basis[at][stopped]
            into = lane, entering
            step = -r[into] / rate[into]
            pivot_row = (edges @ columns.T[entering][:, :, None])[:, :, 0]
            if stopped is not None:
                step[stopped] = 0.0
                pivot_row[stopped] = np.eye(k)[leaving[stopped]]
            rate *= step[:, None]
            r += rate
            r[lane, basis[at]] = step * back
            r[into] = np.inf
            edge /= pivot_row[at][:, None]
            edges -= pivot_row[:, :, None] * edge[:, None, :]
            edges[at] = edge
            basis[at] = entering
            half[at] = 0.5 if weights is None else 0.5 * weights[into]
            pivots += 1
    return Pivoted(end_basis, end_edges, end_share, end_below[:, :m], ray, optimal, pivots)


def _line_search(
    rate: Array, resid: Array, weights: Array | None, slope: Array, lane: Array, reach: int
) -> tuple[Array, Array, int]:
    """Find in each lane the row at which the loss stops falling.

    Returns the rows, whether there is one, and the number of rows to sort next time.
    """
    key = rate / resid  # minus one over the step at which a residual changes sign
    if len(lane) < _MANY_LANES:
        return _sorted_search(key, rate, weights, slope, lane, reach)
    # Warm lanes mostly stop within a few rows, and argmin is 40 times faster than a sort.
    entering, blocked = np.empty(len(lane), int), np.empty(len(lane), bool)
    going = lane
    for _ in range(_SHORT_WALK):
        row = entering[going] = key.argmin(1)
        here = lane[: len(going)], row
        ahead = blocked[going] = key[here] < 0
        gain = np.abs(rate[going, row])
        slope = slope - (gain if weights is None else gain * weights[going, row])
        key[here] = 0.0
        on = ahead & (slope > 0)
        going, key, slope = going[on], key[on], slope[on]
        if not len(going):
            return entering, blocked, reach
    entering[going], blocked[going], reach = _sorted_search(
        key, rate[going], None if weights is None else weights[going], slope,
        lane[: len(going)], reach,
    )  # fmt: skip
    return entering, blocked, reach


def _sorted_search(
    key: Array, rate: Array, weights: Array | None, slope: Array, lane: Array, reach: int
) -> tuple[Array, Array, int]:
    lanes = lane[:, None]
    while True:
        whole = key.shape[1] <= max(3 * reach, 300)
        if whole:
            order = key.argsort(1)
        else:
            order = key.argpartition(reach, 1)[:, :reach]
            order = order[lanes, key[lanes, order].argsort(1)]
        gain = np.abs(rate[lanes, order])
        if weights is not None:
            gain *= weights[lanes, order]
        enough = gain.cumsum(1) >= slope[:, None]
        stop = enough.argmax(1)
        found = enough[:, -1]
        if whole or np.count_nonzero(found) == len(found):
            entering = order[lane, stop]
            return entering, found & (key[lane, entering] < 0), max(reach // 2, 32)
        reach *= 8
