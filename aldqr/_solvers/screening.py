"""Solve a large problem exactly on a thin band of rows (after Portnoy and Koenker, 1997).

Rows far from an approximate fit keep their sign, so their loss is linear and can be
summed in advance. The band's optimum is the whole problem's once no such row has
changed sides. Every guess made here affects only the speed.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._linalg import Array, order_statistic, take_rows, union
from .problem import Problem, Ray, Vertex, misplaced
from .simplex import noise, simplex
from .smoothing import Guess, newton
from .ties import balance, leap, snap, tie_level

_BAND_PER_ERROR = 9  # four and a half typical errors on each side of the fit
_REPAIRS = 6


def worth_smoothing(m: int, k: int) -> bool:
    """Tell whether Newton steps and a band cost less than pivots on `m` rows."""
    return m > 1_500 + 80 * k


def screen(problem: Problem, guess: Guess, max_pivots: int | None = None) -> Vertex | Ray:
    """Solve `problem` exactly, on as few rows as `guess` allows."""
    m, k = problem.X.shape
    size, pivots = _BAND_PER_ERROR * guess.error + 8 * k + 100, 0
    kept = np.empty(0, int) if guess.rare is None else np.flatnonzero(guess.rare)
    while size < 0.6 * m:
        if problem.tie_prone:
            guess = replace(guess, coef=snap(problem, guess.coef, size / 2))
        resid = problem.y - problem.X @ guess.coef
        rows, share, tied = _split(problem, resid, guess.spread, int(size))
        rows = union(rows, kept) if len(kept) else rows
        band = problem.restrict(rows, share)
        inner = replace(guess.restrict(rows), error=np.inf)
        if worth_smoothing(len(rows), k) and not tied:
            inner = _approach(band, inner)
        end = screen(band, inner, max_pivots)

        for _ in range(_REPAIRS):
            pivots += end.pivots
            if isinstance(end, Ray):
                break
            vertex = _lift(problem, end, rows, share)
            wrong = misplaced(problem, vertex)
            if vertex.rival is not None:
                wrong = union(wrong, misplaced(problem, vertex.rival))
            if not len(wrong) or not end.optimal:
                return replace(vertex, pivots=pivots)
            if len(wrong) > len(rows):
                break
            rows = union(rows, wrong)
            band = problem.restrict(rows, share)
            if worth_smoothing(len(rows), k) and not tied:
                inner = replace(guess.restrict(rows), coef=end.coef, error=len(wrong))
                end = screen(band, inner, max_pivots)
            else:
                end = simplex(band, end.coef, np.searchsorted(rows, vertex.basis), max_pivots)

        # The band was too thin in this direction: go along it, and keep the rows met there.
        move = end.direction if isinstance(end, Ray) else end.coef - guess.coef
        rate = problem.X @ move
        step = _best_step(resid, rate, float(problem.linear @ move))
        if step is None:
            return Ray(guess.coef, move, pivots)
        guess = replace(
            guess, coef=leap(problem, guess, share) if tied else guess.coef + step * move
        )
        distance = np.abs(resid - step * rate) / (np.abs(rate) + 1e-9 * np.abs(rate).max() + 1e-150)
        kept = union(kept, np.argpartition(distance, 4 * k + 30)[: 4 * k + 30])
        size *= 1.5
    end = simplex(problem, guess.coef, None, max_pivots)
    return replace(end, pivots=pivots + end.pivots)


def _approach(band: Problem, guess: Guess) -> Guess:
    """Get close enough to a wide band's optimum to screen it in turn."""
    m, k = band.X.shape
    closer = newton(band, guess, max(min(60 * k, m // 3), m // 16))
    if closer.error == np.inf and band.tie_prone:
        return replace(closer, error=m / 100)  # ties stall Newton steps next to the optimum
    return closer


def _lift(problem: Problem, end: Vertex, rows: Array, share: Array) -> Vertex:
    """Express a vertex of the band `rows` in terms of the whole problem."""
    share = share.copy()
    share[rows] = end.share
    resid = problem.X @ end.coef
    np.subtract(problem.y, resid, out=resid)
    rival = None if end.rival is None else _lift(problem, end.rival, rows, share)
    return Vertex(end.coef, rows[end.basis], resid, share, end.optimal, end.pivots, rival)


def _split(
    problem: Problem, resid: Array, spread: Array | None, size: int
) -> tuple[Array, Array, bool]:
    """Choose about `size` rows for the band, and a share for every row.

    Also tells whether more rows lie on the fit than the band should hold.
    """
    m, k = problem.X.shape
    share = (resid < 0).astype(float)
    distance = np.abs(resid)
    stride = max(size // 400, 1)
    tied = np.empty(0, int)
    if problem.tie_prone:
        level = tie_level(problem.y)
        if np.count_nonzero(distance[::stride] <= level) * stride > size / 3:
            tied = np.flatnonzero(distance <= level)
            distance[tied] = np.inf
            size = int(8 * k + 100 + (k * size) ** 0.5)
    if spread is not None:
        distance /= spread
    limit = order_statistic(distance[::stride], size / m)
    if not len(tied):
        return np.flatnonzero(distance <= limit), share, False

    share[tied] = 0.0
    pull = problem.linear - share @ problem.X
    share[tied] = balance(take_rows(problem.X, tied), problem.whiten, pull)
    lot = noise(len(tied)) - 0.5
    if spread is not None:
        lot /= spread[tied] ** 2
    drawn = tied[lot <= order_statistic(lot, size / len(tied))]
    # The next rows out are tied among themselves too, and may be as many.
    return union(np.flatnonzero(distance < 0.999 * limit), drawn), share, True


def _best_step(resid: Array, rate: Array, linear: float) -> float | None:
    """Minimise the loss along a line; None if it has no minimum there."""
    below = resid < 0
    fall = linear - rate @ below
    if fall <= 0:
        return 0.0
    ahead = np.flatnonzero((below == (rate < 0)) & (np.abs(rate) > 1e-12 * np.abs(rate).max()))
    steps, gain = resid[ahead] / rate[ahead], np.abs(rate[ahead])
    if gain.sum() < fall:
        return None
    while len(steps) > 1:  # a weighted quantile, by halving
        middle = order_statistic(steps[:: max(len(steps) // 100, 1)], 0.5)
        before, after = steps < middle, steps > middle
        if gain @ before >= fall:
            steps, gain = steps[before], gain[before]
        elif gain @ ~after >= fall or not after.any():
            return middle
        else:
            fall -= gain @ ~after
            steps, gain = steps[after], gain[after]
    return float(steps[0])
