"""Help for fits that pass through a large part of the data, as with counts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from aldqr._base.linalg import Array, gram, null_space, order_statistic, take_rows

from ..kernel.problem import Problem
from ..kernel.simplex import noise, simplex
from .smoothing import Guess, smoothed_dual, step_length

_TRIMMINGS = 4  # least squares fits in `snap`, each without the last one's outliers
_BALANCING_STEPS = 12  # each is a pass over the tied rows, and keeps more of them out of the band
# Sampled rows for each column, in `snap`, `balance` and `escape`: more are surer and slower.
_SNAP_ROWS, _BALANCE_ROWS, _ESCAPE_ROWS = 100, 500, 200


def tie_level(y: Array) -> float:
    """Return a size of residual that probably means a tie. It guides; it certifies nothing."""
    return 1e-12 * order_statistic(np.abs(y[:: max(len(y) // 200, 1)]), 0.99)


def snap(problem: Problem, coef: Array, count: float) -> Array:
    """Move `coef` onto the plane through its nearest `count` rows, if they lie on one."""
    m, k = problem.X.shape
    stride = max(int(count) // (10 * k), 1)
    X, y = problem.X[::stride], problem.y[::stride]
    resid = y - X @ coef
    level, distance = tie_level(y), np.abs(resid)
    reach = max(order_statistic(distance, count / m), 1e6 * level)
    near = np.flatnonzero(distance <= reach)
    near = near[:: max(len(near) // (_SNAP_ROWS * k), 1)]
    for _ in range(_TRIMMINGS):  # least squares, shedding the rows that do not belong
        move = _gram_inverse(X[near], problem.whiten) @ (resid[near] @ X[near])
        left = np.abs(resid[near] - X[near] @ move)
        typical = order_statistic(left, 0.6)
        if typical <= level:
            return coef + move
        near = near[left <= 2 * typical]
    return coef


def balance(X: Array, whiten: Array, imbalance: Array) -> tuple[Array, Array]:
    """Give the tied rows `X` dual values in [0, 1] that offset `imbalance` as far as they can.

    A row on the fit may hold any dual value, so with balanced dual values most of them can stay
    out of the band. The dual values are a clipped linear function of x. Also returns what is
    left of `imbalance`.
    """
    inverse = _gram_inverse(X, whiten)
    scaled = 0.5 - X @ (inverse @ imbalance)
    stride = max(len(X) // (_BALANCE_ROWS * X.shape[1]), 1)
    for steps_left in reversed(range(_BALANCING_STEPS)):
        dual = smoothed_dual(scaled)
        free = np.abs(scaled[::stride]) < 0.5
        left = imbalance - dual @ X
        rows_off = np.sqrt(abs(left @ inverse @ left) * len(X))
        if rows_off < X.shape[1] or not free.any() or not steps_left:
            break
        direction = _gram_inverse(X[::stride][free], whiten) @ left / stride
        change = X @ direction
        step = step_length(scaled, change, change, imbalance @ direction, left @ direction)
        if step is None or step * np.abs(change[::stride][free]).sum() * stride < 1:
            break  # the rest cannot be offset, so the optimum lies elsewhere
        scaled -= step * change
    return dual, left


def escape(problem: Problem, guess: Guess, dual: Array) -> Array:
    """Estimate the optimum when the tied rows at `guess` cannot be balanced.

    A band does not feel what it costs to leave the rows globbed out of it. So take the
    slope of the loss from all rows, and its bends from a sample weighted to stand for all.
    """
    m, k = problem.X.shape
    relative = 1.0 if guess.spread is None else (1 + guess.spread**2) / 2
    chance = np.minimum(np.broadcast_to(relative * (_ESCAPE_ROWS * k / m), m), 1.0)
    rows = np.flatnonzero(noise(m) - 0.5 < chance)
    X, y = take_rows(problem.X, rows) / chance[rows, None], problem.y[rows] / chance[rows]
    linear = problem.linear - dual @ problem.X + dual[rows] @ X
    return simplex(replace(problem, X=X, y=y, linear=linear, tiebreak=None), guess.coef).coef


def _gram_inverse(X: Array, whiten: Array) -> Array:
    return whiten @ null_space(whiten.T @ gram(X) @ whiten)[0] @ whiten.T
