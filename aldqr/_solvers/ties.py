"""Help for fits that pass through a large part of the data, as with counts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._linalg import Array, gram, null_space, order_statistic, take_rows
from .problem import Problem
from .simplex import noise, simplex
from .smoothing import Guess, smoothed_share, step_length


def tie_level(y: Array) -> float:
    """Return a size of residual that probably means a tie. It guides; it certifies nothing."""
    return 1e-12 * order_statistic(np.abs(y[:: max(len(y) // 200, 1)]), 0.99)


def snap(problem: Problem, coef: Array, crowd: float) -> Array:
    """Move `coef` onto the plane through its nearest `crowd` rows, if they lie on one."""
    m, k = problem.X.shape
    stride = max(int(crowd) // (10 * k), 1)
    X, y = problem.X[::stride], problem.y[::stride]
    resid = y - X @ coef
    level, distance = tie_level(y), np.abs(resid)
    reach = max(order_statistic(distance, crowd / m), 1e6 * level)
    near = np.flatnonzero(distance <= reach)
    near = near[:: max(len(near) // (100 * k), 1)]
    for _ in range(4):  # least squares, shedding the rows that do not belong
        move = _gram_inverse(X[near], problem.whiten) @ (resid[near] @ X[near])
        left = np.abs(resid[near] - X[near] @ move)
        typical = order_statistic(left, 0.6)
        if typical <= level:
            return coef + move
        near = near[left <= 2 * typical]
    return coef


def balance(X: Array, whiten: Array, pull: Array) -> tuple[Array, Array]:
    """Give the tied rows `X` shares in [0, 1] that offset `pull` as far as they can.

    A row on the fit may hold any share, so with balanced shares most of them can stay
    out of the band. The shares are a clipped linear function of x. Also returns what is
    left of `pull`.
    """
    inverse = _gram_inverse(X, whiten)
    scaled = 0.5 - X @ (inverse @ pull)
    stride = max(len(X) // (500 * X.shape[1]), 1)
    for steps_left in reversed(range(12)):
        share = smoothed_share(scaled)
        free = np.abs(scaled[::stride]) < 0.5
        left = pull - share @ X
        rows_off = np.sqrt(abs(left @ inverse @ left) * len(X))
        if rows_off < X.shape[1] or not free.any() or not steps_left:
            break
        direction = _gram_inverse(X[::stride][free], whiten) @ left / stride
        change = X @ direction
        step = step_length(scaled, change, change, pull @ direction, left @ direction)
        if step is None or step * np.abs(change[::stride][free]).sum() * stride < 1:
            break  # the rest cannot be offset, so the optimum lies elsewhere
        scaled -= step * change
    return share, left


def leap(problem: Problem, guess: Guess, share: Array) -> Array:
    """Estimate the optimum when the tied rows at `guess` cannot be balanced.

    A band does not feel what it costs to leave the rows folded out of it. So take the
    slope of the loss from all rows, and its bends from a sample weighted to stand for all.
    """
    m, k = problem.X.shape
    relative = 1.0 if guess.spread is None else (1 + guess.spread**2) / 2
    chance = np.minimum(np.broadcast_to(relative * (200 * k / m), m), 1.0)
    rows = np.flatnonzero(noise(m) - 0.5 < chance)
    X, y = take_rows(problem.X, rows) / chance[rows, None], problem.y[rows] / chance[rows]
    linear = problem.linear - share @ problem.X + share[rows] @ X
    return simplex(replace(problem, X=X, y=y, linear=linear, compass=None), guess.coef).coef


def _gram_inverse(X: Array, whiten: Array) -> Array:
    return whiten @ null_space(whiten.T @ gram(X) @ whiten)[0] @ whiten.T
