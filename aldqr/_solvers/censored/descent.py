"""From any start, down to a vertex that is the lowest point on each of its edges' lines."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from aldqr._base.linalg import Array, order_statistic

from ..kernel.pivot import pivot
from ..kernel.problem import Problem, Ray, dual_tolerance
from ..kernel.simplex import dither, simplex
from .loss import Powell

BAND = 3_000  # rows; more make each step dearer, and fewer need more passes over all rows
_MOST_ROUNDS = 500
_TANGENTS, _PIVOTS_PER_COLUMN = 2, 6  # for each start near an optimum
GAIN = 1e-12  # the relative fall in loss that rounding error cannot explain


@dataclass(frozen=True)
class Point:
    coef: Array
    loss: float
    basis: Array | None = None  # the rows that it passes through, at a verified local optimum
    pivots: int = 0

    def beats(self, other: Point, noise: float = 0.0) -> bool:
        return self.loss < other.loss - GAIN * abs(other.loss) - noise


def descend(problem: Powell, coef: Array, basis: Array | None = None) -> Point:
    """Alternate between the nearest local optimum and the best point along its edges."""
    best = _settle(problem, coef, basis)
    for _ in range(_MOST_ROUNDS):
        if best.basis is None:
            break
        coef = _leap(problem, best.coef, best.basis)
        if not Point(coef, problem.loss(coef)).beats(best, problem.noise):
            break
        found = _settle(problem, coef, None)
        best = replace(found, pivots=best.pivots + found.pivots)
    return best


def _settle(problem: Powell, coef: Array, basis: Array | None) -> Point:
    """Replace each concave kink by its tangent, and minimise that bound, until it repeats."""
    X, y, sharpness = problem.X, problem.y, problem.sharpness
    hinges, levels, whiten = X * sharpness[:, None], y * sharpness, np.eye(len(coef))
    last, pivots, lowest = None, 0, np.inf
    for _ in range(_MOST_ROUNDS):
        pull = problem.pull(X @ coef)
        loss = problem.loss(coef)
        if last is not None and (np.array_equal(pull, last) or loss >= lowest):
            return Point(coef, loss, basis, pivots)
        lowest = np.inf if last is None else loss
        linear = pull @ X - problem.tilt
        bound = Problem(hinges, levels, linear, whiten, dual_tolerance(len(y)), None)
        end = simplex(bound, coef, basis)
        if isinstance(end, Ray) or not end.optimal:
            break
        coef, basis, last, pivots = end.coef, end.basis, pull, pivots + end.pivots
    return Point(coef, problem.loss(coef), None, pivots)


def _leap(problem: Powell, coef: Array, basis: Array) -> Array:
    """Return the lowest point on the lines of a vertex's edges."""
    edges, steps, losses = along_edges(problem, coef, basis)
    line, kink = np.unravel_index(losses.argmin(), losses.shape)
    return coef + steps[line, kink] * edges[line]


def along_edges(problem: Powell, coef: Array, basis: Array) -> tuple[Array, Array, Array]:
    """Follow the k lines that keep all but one basic row on the fit.

    Returns a row for each: its direction, the steps to its kinks, and the change in loss there.
    """
    rows, places, rises = problem.kinks
    edges = np.linalg.inv(problem.X[basis]).T
    rates = edges @ problem.X.T
    rates[np.abs(rates) < 1e-10 * np.abs(edges).max(axis=1)[:, None] * problem.lengths] = 0.0
    # Far back along a line, only rows without a limit on that side still have a slope.
    first = np.maximum(rates, 0) @ (-problem.q * np.isinf(problem.lower))
    first += np.minimum(rates, 0) @ ((1 - problem.q) * np.isinf(problem.upper))
    rates, gaps = rates[:, rows], places - (problem.X @ coef)[rows]
    steps = np.divide(gaps, rates, out=np.zeros_like(rates), where=rates != 0)
    order, lines = steps.argsort(axis=1), np.arange(len(edges))[:, None]
    steps = steps[lines, order]
    slopes = (np.abs(rates) * rises)[lines, order].cumsum(axis=1)
    changes = (slopes[:, :-1] + (first + edges @ problem.tilt)[:, None]) * np.diff(steps, axis=1)
    # Summed outwards from the vertex, so that distant kinks cost no digits near it.
    ahead = np.where(steps[:, :-1] >= 0, changes, 0.0)
    behind = ahead - changes
    losses = np.zeros_like(steps)
    losses[:, 1:] += ahead.cumsum(axis=1)
    losses[:, :-1] += behind[:, ::-1].cumsum(axis=1)[:, ::-1]
    return edges, steps, losses


def band_around(problem: Powell, coef: Array, size: int) -> tuple[Powell, Array]:
    """Keep about `size` rows with a kink near `coef`, and fold the others into the tilt.

    That is exact inside a box, whose walls are steep rows after the kept ones.
    """
    fitted, k = problem.X @ coef, len(coef)
    gaps = np.abs(fitted - problem.y)
    for limit in (problem.lower, problem.upper):
        np.minimum(gaps, np.abs(fitted - limit), out=gaps)
    gaps /= np.maximum(problem.lengths, 1e-100)
    clear = gaps[gaps > 1e-9 * np.abs(coef).max()]
    if len(clear) <= size:
        return problem, np.arange(len(gaps))
    radius = order_statistic(clear, size / len(clear))
    rows, slopes = np.flatnonzero(gaps <= radius), problem.slopes(fitted)
    slopes[rows] = 0.0
    band = replace(problem.take(rows), tilt=problem.tilt + slopes @ problem.X)
    steep = (np.abs(band.tilt) + np.abs(band.X).sum(axis=0) + 2) / (1 - problem.q)
    walls = np.vstack([np.diag(steep), -np.diag(steep)])
    places = walls @ coef + radius * np.abs(walls) @ np.ones(k)
    return band.joined(walls, places, places), rows


def neighbour(problem: Powell, coef: Array, basis: Array, starts: Array, size: int) -> Array | None:
    """Return the lowest other vertex that `starts` (rows) settle at, in a band around this one.

    Optima can be too close for smoothing to tell apart. Tangents at a start only change the
    linear term, so all starts pivot together from the vertex.
    """
    band, rows = band_around(problem, coef, size)
    if not np.isin(basis, rows).all():
        return None
    hinges, ends = band.X * band.sharpness[:, None], starts
    resid = dither(band.y * band.sharpness - hinges @ coef)
    own = band.pull(band.X @ coef)
    for _ in range(_TANGENTS):
        pulls = band.pull(ends @ band.X.T)
        pulls = pulls[(pulls != own).any(axis=1)]
        if not len(pulls):
            return None
        end = pivot(
            hinges,
            resid,
            rows.searchsorted(basis),
            np.unique(pulls @ band.X - band.tilt, axis=0),
            tolerance=dual_tolerance(len(resid)),
            max_pivots=_PIVOTS_PER_COLUMN * len(coef),
        )
        ends = coef + end.step(np.append(resid, 0.0))
    others = ends[(band.pull(ends @ band.X.T) != own).any(axis=1)]
    return min(others, key=band.loss, default=None)


def polish(problem: Powell, coef: Array, size: int | None = None) -> Point:
    """Descend on many rows, by moving a band until its optimum is clear of the walls."""
    size = size or BAND
    if len(problem.y) <= 2 * size:
        return descend(problem, coef)
    best = Point(coef, problem.loss(coef))
    for _ in range(_MOST_ROUNDS):
        band, rows = band_around(problem, best.coef, size)
        end = descend(band, best.coef)
        found = Point(end.coef, problem.loss(end.coef), None, best.pivots + end.pivots)
        if end.basis is not None and end.basis.max() < len(rows):
            return replace(found, basis=rows[end.basis])
        if not found.beats(best):
            break
        best, size = found, int(1.3 * size)
    return best
