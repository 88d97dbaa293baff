"""The simplex method: pivots on tie-free residuals, then a check on the true ones."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from aldqr._base.linalg import Array, inverse, order_statistic

from .pivot import PLACEHOLDER, pivot
from .problem import Problem, Ray, Vertex, misplaced, on_fit

_NOISE = 0.5 + np.random.default_rng(0).random(2**13)
_DITHER = 1e-8  # relative to a residual: less is lost to rounding, more misplaces rows
_RESTARTS = 60  # from fresh residuals, before a fit is reported as not converged
# Pivots between restarts, plus so many a column. Restarts cost a pass, and stop errors building up.
_PIVOTS, _PIVOTS_PER_COLUMN = 100, 20
_TILTS = (1e4, 3e2, 1e1)  # the first that ends at an optimum of the level loss counts


def noise(size: int) -> Array:
    """Return the same irregular numbers in [0.5, 1.5) on every call."""
    if size <= len(_NOISE):
        return _NOISE[:size]
    return 0.5 + np.random.default_rng(0).random(size)


def dither(
    resid: Array, tied: Array | None = None, below: Any = False, strength: float = _DITHER
) -> Array:
    """Push residuals slightly away from zero, so that pivots meet no ties and cannot cycle.

    No sign changes, except that the `tied` rows go to the side given by `below`.
    """
    size, side = np.abs(resid), np.where(resid < 0, -strength, strength)
    if tied is not None:
        size[tied], side[tied] = 0.0, np.where(below, -strength, strength)
    # Small residuals get a typical one's push, or later pivots would round it away.
    sample = size[size > 0]
    unit = order_statistic(sample[:: len(sample) // 30 + 1], 0.5) if len(sample) else 1.0
    return np.copysign(size, side) + side * noise(len(size)) * np.maximum(size, unit)


def interpolate(X: Array, y: Array) -> tuple[Array, Array]:
    """Return the coefficients through k rows, refined once, and the rows' inverse."""
    inverted = inverse(X)
    coef = inverted @ y
    return coef + inverted @ (y - X @ coef), inverted


def simplex(
    problem: Problem, start: Array, basis: Array | None = None, max_pivots: int | None = None
) -> Vertex | Ray:
    """Solve `problem` from the coefficients `start`, which pass through `basis` if given."""
    resid = problem.y - problem.X @ start
    if basis is None:
        basis = np.full(len(start), PLACEHOLDER)
    whitened = problem.X @ problem.whiten
    working = dither(resid)
    vertex = _descend(problem, whitened, start, basis, working, max_pivots)
    if isinstance(vertex, Ray) or not vertex.optimal or problem.tiebreak is None:
        return vertex
    return _settle_flat_optimum(problem, problem.tiebreak, whitened, vertex)


def _descend(
    problem: Problem,
    whitened: Array,
    start: Array,
    basis: Array,
    working: Array,
    max_pivots: int | None = None,
) -> Vertex | Ray:
    """Pivot until the vertex is optimal for the true residuals, freshly computed."""
    k = len(basis)
    linear = (problem.linear @ problem.whiten)[None]
    strength, pivots = _DITHER, 0
    for _ in range(_RESTARTS):
        budget = _PIVOTS + _PIVOTS_PER_COLUMN * k
        if max_pivots is not None:
            budget = min(budget, max(max_pivots, k) - pivots)
        end = pivot(
            whitened, working, basis, linear, tolerance=problem.tolerance, max_pivots=budget
        )
        pivots += int(end.pivots[0])
        basis = end.basis[0]
        if np.count_nonzero(end.ray):
            moved = end.step(np.append(working, 0.0))[0]
            return Ray(start + problem.whiten @ moved, problem.whiten @ end.ray[0], pivots)

        start, inverted = interpolate(problem.X[basis], problem.y[basis])
        dual = end.below[0].astype(float)
        dual[basis] = (problem.linear - dual @ problem.X) @ inverted
        feasible = np.abs(dual[basis] - 0.5).max() <= 0.5 + _flat(problem)
        resid = problem.y - problem.X @ start
        vertex = Vertex(start, basis, resid, dual, True, pivots)
        if len(misplaced(problem, vertex)):
            strength /= 100  # down to the residuals of rows that are tiny beside the rest
        elif feasible:
            return vertex
        if max_pivots is not None and pivots >= max_pivots:
            break
        working = _dither_at(problem, vertex, strength)
    return replace(vertex, optimal=False)


def _dither_at(problem: Problem, vertex: Vertex, strength: float) -> Array:
    tied = np.flatnonzero(on_fit(problem, vertex, np.arange(len(problem.y))))
    return dither(vertex.resid, tied, vertex.dual[tied] > 0.5, strength)


def _flat(problem: Problem) -> float:
    """Return how near 0 or 1 a dual value must be for its edge to count as flat."""
    return 10 * problem.tolerance


def _settle_flat_optimum(
    problem: Problem, tiebreak: Array, whitened: Array, vertex: Vertex
) -> Vertex | Ray:
    """Move to the optimum lowest along `tiebreak`, and note any way from there to another.

    A dual value at 0 or 1 does not prove a flat edge, since a tied row may block it. A
    slight tilt of the loss each way finds out.
    """
    flat = np.abs(vertex.dual[vertex.basis] - 0.5) >= 0.5 - _flat(problem)
    if not flat.any():
        return vertex
    effect = np.abs(np.linalg.solve(problem.X[vertex.basis].T, tiebreak))[flat].max()
    working = _dither_at(problem, vertex, _DITHER)
    ends = []
    for side in (-1.0, 1.0):
        end = vertex
        for strength in _TILTS:
            tilt = side * strength * _flat(problem) / effect * tiebreak
            tilted = replace(problem, linear=problem.linear + tilt)
            found = _descend(tilted, whitened, vertex.coef, vertex.basis, working)
            if isinstance(found, Ray):
                rate = problem.X @ found.direction
                rise = np.maximum(rate, 0).sum() - problem.linear @ found.direction
                if rise <= _flat(problem) * np.abs(rate).max():  # a flat edge runs out of the band
                    return found
                continue
            dual = found.dual.copy()
            dual[found.basis] -= np.linalg.solve(problem.X[found.basis].T, tilt)
            if found.optimal and np.abs(dual - 0.5).max() <= 0.5 + _flat(problem):
                end = replace(found, dual=dual, pivots=vertex.pivots + found.pivots)
                break
        ends.append(end)
    low, high = ends
    return (
        low if on_fit(problem, low, high.basis).all() else replace(low, flat=high.coef - low.coef)
    )
