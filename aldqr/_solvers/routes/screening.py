"""Solve a large problem exactly on a thin band of rows (after Portnoy and Koenker, 1997).

Rows far from an approximate fit keep their sign, so their loss is linear and can be
summed in advance. The band's optimum is the whole problem's once no such row has
changed sides. Every guess made here affects only the speed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from aldqr._base.linalg import Array, order_statistic, row_blocks, take_rows, union

from ..kernel.problem import Problem, Ray, Vertex, misplaced
from ..kernel.simplex import noise, simplex
from .smoothing import Guess, newton
from .ties import balance, escape, snap, tie_level

_BAND_PER_ERROR = 9  # four and a half typical errors on each side of the fit
_REPAIRS = 6  # times that misplaced rows join a band, before it is given up for a wider one
# Each pair is a number of rows, plus so many for each column.
_SPARE_ROWS = 100, 8  # in any band: more cost pivoting time, fewer cost repairs
_PIVOTS_SUFFICE = 1_500, 80  # up to here, a band saves less than finding it costs
_THIN_BAND = 400, 40  # a wider one gets Newton steps and a band of its own
_ROWS_AT_A_MISS = 30, 4  # kept from where a band fell short, so that it cannot recur
_WINDOW_PER_COLUMN = 60  # rows smoothed over in a band: more steady the steps, and blur the optimum
_WIDEST_BAND, _SWOLLEN_BAND = 0.6, 0.8  # of all rows, planned and found: then pivot on them all
_GROWTH, _TIED_GROWTH = 1.5, 3  # after a miss: fewer tries, or thinner bands


def _rows(rule: tuple[int, int], k: int) -> int:
    return rule[0] + rule[1] * k


def worth_smoothing(m: int, k: int) -> bool:
    """Tell whether Newton steps and a band cost less than pivots on `m` rows."""
    return m > _rows(_PIVOTS_SUFFICE, k)


def band_size(guess: Guess) -> float:
    """Return how many rows a band needs around `guess`."""
    return _BAND_PER_ERROR * guess.error + _rows(_SPARE_ROWS, len(guess.coef))


@dataclass(frozen=True)
class Split:
    """A band of rows, and a dual value for each row outside it."""

    rows: Array
    dual: Array
    imbalance: Array  # linear - dual @ X
    tied: bool = False  # whether more rows lie on the fit than the band holds


@dataclass(frozen=True)
class Miss:
    """A band was too thin in the direction `move`."""

    move: Array
    pivots: int


def screen(problem: Problem, guess: Guess, max_pivots: int | None = None) -> Vertex | Ray:
    """Solve `problem` exactly, on as few rows as `guess` allows."""
    m, k = problem.X.shape
    size, pivots = band_size(guess), 0
    kept = np.empty(0, int) if guess.rare is None else np.flatnonzero(guess.rare)
    tied_size = _rows(_SPARE_ROWS, k) + (k * size) ** 0.5
    if problem.tie_prone and size < _WIDEST_BAND * m:
        guess = replace(guess, coef=snap(problem, guess.coef, size / 2))
    while size < _WIDEST_BAND * m:
        split = _split(problem, guess, int(size), int(tied_size))
        if len(kept):
            split = replace(split, rows=union(split.rows, kept))
        if len(split.rows) > _SWOLLEN_BAND * m:  # equal residuals can swell a band to any size
            break
        found = solve_band(problem, guess, split, max_pivots)
        pivots += found.pivots
        if isinstance(found, Vertex):
            return replace(found, pivots=pivots)

        # Go where the band fell short, and keep the rows met there.
        resid, rate = problem.y - problem.X @ guess.coef, problem.X @ found.move
        step = _best_step(resid, rate, float(problem.linear @ found.move))
        if step is None:
            return Ray(guess.coef, found.move, pivots)
        coef = escape(problem, guess, split.dual) if split.tied else guess.coef + step * found.move
        guess = replace(guess, coef=coef)
        distance = np.abs(resid - step * rate) / (np.abs(rate) + 1e-9 * np.abs(rate).max() + 1e-150)
        count = _rows(_ROWS_AT_A_MISS, k)
        kept = union(kept, np.argpartition(distance, count)[:count])
        size, tied_size = _GROWTH * size, _TIED_GROWTH * tied_size
    end = simplex(problem, guess.coef, None, max_pivots)
    return replace(end, pivots=pivots + end.pivots) if pivots else end


def solve_band(
    problem: Problem, guess: Guess, split: Split, max_pivots: int | None = None
) -> Vertex | Miss:
    """Solve on the band, and add to it the rows that turn out to be on the wrong side.

    Overwrites ``split.dual``.
    """
    k = len(guess.coef)
    rows, dual, pivots = split.rows, split.dual, 0
    band = problem.restrict(rows, dual, split.imbalance)
    inner = replace(guess.restrict(rows), error=np.inf)
    if len(rows) > _rows(_THIN_BAND, k) and not split.tied:
        inner = _approach(band, inner)
    end = screen(band, inner, max_pivots)
    for repairs_left in reversed(range(_REPAIRS)):
        pivots += end.pivots
        if isinstance(end, Ray):
            return Miss(end.direction, pivots)
        vertex = _lift(problem, end, rows, dual)
        wrong = misplaced(problem, vertex)
        if vertex.flat is not None:
            wrong = union(wrong, _blocking(problem, vertex, vertex.flat, rows))
        if not len(wrong) or not end.optimal:
            return replace(vertex, pivots=pivots)
        if len(wrong) > len(rows) or not repairs_left:
            break
        rows = union(rows, wrong)
        band = problem.restrict(rows, dual, band.linear - end.dual @ band.X)
        if worth_smoothing(len(rows), k) and not split.tied:
            inner = replace(guess.restrict(rows), coef=end.coef, error=len(wrong))
            end = screen(band, inner, max_pivots)
        else:
            end = simplex(band, end.coef, np.searchsorted(rows, vertex.basis), max_pivots)
    return Miss(vertex.coef - guess.coef, pivots)


def _approach(band: Problem, guess: Guess) -> Guess:
    """Get close enough to a wide band's optimum to screen it in turn."""
    m, k = band.X.shape
    closer = newton(band, guess, max(min(_WINDOW_PER_COLUMN * k, m // 3), m // 16))
    if closer.error == np.inf and band.tie_prone:
        return replace(closer, error=m / 100)  # ties stall Newton steps next to the optimum
    return closer


def _lift(problem: Problem, end: Vertex, rows: Array, dual: Array) -> Vertex:
    """Express a vertex of the band `rows` in terms of the whole problem, reusing `dual`."""
    dual[rows] = end.dual
    resid = problem.X @ end.coef
    np.subtract(problem.y, resid, out=resid)
    return Vertex(end.coef, rows[end.basis], resid, dual, end.optimal, end.pivots, end.flat)


def _blocking(problem: Problem, vertex: Vertex, flat: Array, band: Array) -> Array:
    """Return the globbed rows, on the fit or all but, that the move `flat` would misplace."""
    reach = np.abs(problem.X[vertex.basis] @ flat).max()
    near = (vertex.resid <= 1e-3 * reach) & (vertex.resid >= -1e-3 * reach)
    near[band] = False
    rows = near.nonzero()[0]
    rise = take_rows(problem.X, rows) @ flat
    return rows[(np.abs(rise) > 1e-7 * reach) & ((rise > 0) != vertex.dual[rows])]


def _split(problem: Problem, guess: Guess, size: int, tied_size: int) -> Split:
    """Put about `size` rows in the band, in one pass over the data.

    If too many lie on the fit, take `tied_size` of those and as many others.
    """
    X, y, spread = problem.X, problem.y, guess.spread
    m = len(y)
    sample = slice(None, None, max(size // (60 if size < 3_000 else 150), 1))
    distance = np.abs(y[sample] - X[sample] @ guess.coef)
    level = tie_level(y) if problem.tie_prone else -1.0
    tied = bool(np.count_nonzero(distance <= level) * m > len(distance) * size / 3)
    if tied:
        distance[distance <= level] = np.inf
        size = tied_size
    limit = order_statistic(distance if spread is None else distance / spread[sample], size / m)
    if tied:  # the next rows out are tied among themselves too, and may be as many
        limit *= 0.999

    dual, imbalance = np.empty(m), problem.linear.copy()
    near, on_fit = [], []
    for block in row_blocks(X):
        resid = y[block] - X[block] @ guess.coef
        dual[block] = resid < 0
        distance = np.abs(resid, out=resid)
        if tied:
            on_fit.append((distance <= level).nonzero()[0] + block.start)
            dual[on_fit[-1]], distance[on_fit[-1] - block.start] = 0.0, np.nan
        imbalance -= dual[block] @ X[block]
        bound = limit if spread is None else limit * spread[block]
        near.append((distance <= bound).nonzero()[0] + block.start)
    rows = np.concatenate(near)
    if tied:
        tied_rows = np.concatenate(on_fit)
        dual[tied_rows], imbalance = balance(take_rows(X, tied_rows), problem.whiten, imbalance)
        rows = union(rows, _draw(tied_rows, dual, spread, size))
    return Split(rows, dual, imbalance, tied)


def _draw(tied_rows: Array, dual: Array, spread: Array | None, size: int) -> Array:
    """Draw `size` of the tied rows, favouring those that can offset most."""
    if spread is None:
        tied_rows = tied_rows[:: max(len(tied_rows) // (30 * size), 1)]
    lot = noise(len(tied_rows)) - 0.5
    at_bound = np.abs(dual[tied_rows] - 0.5) == 0.5  # such a row helps one way only
    lot *= 1 + 9 * at_bound
    if spread is not None:
        lot /= spread[tied_rows] ** 2
    return tied_rows[lot <= order_statistic(lot, size / len(tied_rows))]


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
