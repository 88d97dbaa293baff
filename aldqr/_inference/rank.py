"""Confidence intervals by inverting the rank score test (Koenker, 1994).

The test statistic for "coefficient j equals t" is the slope of the loss profiled at
t, a step function of t. So the point where it passes a critical value is the optimum
of the loss tilted by that value, and no walk over the steps before it is needed.
"""

from __future__ import annotations

import numpy as np

from aldqr._base.linalg import Array
from aldqr._solvers.design import Design
from aldqr._solvers.kernel.problem import Ray, Vertex, quantile_problem
from aldqr._solvers.routes.screening import screen
from aldqr._solvers.routes.smoothing import Guess
from aldqr._solvers.solution import Solution


def rank_intervals(design: Design, solution: Solution, critical: float) -> Array:
    """Return the lower and upper bound of each coefficient; infinite where there is none."""
    q = solution.q
    bounds = np.zeros((len(design.offset), 2))
    lengths = design.unit_bse
    for j in np.flatnonzero(lengths):
        for end, side in enumerate((-1.0, 1.0)):
            # Tilting by t times this moves the statistic to t.
            unit = side * design.to_params[j] * np.sqrt(q * (1 - q)) / lengths[j]
            reach = _bound(design.multiplied, solution, unit, critical)
            bounds[j, end] = side * reach * lengths[j] / np.sqrt(q * (1 - q))
    return bounds + design.offset[:, None]


def _bound(design: Design, solution: Solution, unit: Array, critical: float) -> float:
    """Return ``unit @ coef`` at the bound, interpolated between steps as R does."""
    n, q = len(design.y), solution.q

    def optimum(statistic: float, guess: Guess) -> Vertex | Ray:
        return screen(quantile_problem(design, q, statistic * unit), guess)

    vertex = optimum(critical, Guess(solution.coef, 0.5 * critical * (n * q * (1 - q)) ** 0.5))
    if isinstance(vertex, Ray):
        return np.inf
    # The vertex stays optimal while the tilt keeps every basic dual value within [0, 1].
    dual = vertex.dual[vertex.basis]
    rate = np.linalg.solve(design.X[vertex.basis].T, unit)
    moving = np.abs(rate) > 1e-12 * np.abs(rate).max()
    limits = np.array([-dual, 1 - dual])[:, moving] / rate[moving]
    before, after = critical + limits.min(axis=0).max(), critical + limits.max(axis=0).min()
    outer = float(unit @ vertex.coef)
    previous = optimum(max(before - 1e-7, 0.0), Guess(vertex.coef, 0.0))
    if isinstance(previous, Ray) or not after > before:
        return outer
    inner = float(unit @ previous.coef)
    leaving = np.flatnonzero(moving)[critical + limits.min(axis=0) > before - 1e-9]
    if len(leaving) > 1:
        inner = max(inner, outer - _shortest_edge(design, vertex, leaving, rate))
    return inner + (outer - inner) * (critical - before) / (after - before)


def _shortest_edge(design: Design, vertex: Vertex, leaving: Array, rate: Array) -> float:
    """Return how far back towards the estimate the nearest vertex lies, along these edges.

    Several rows leave at once where the other coefficients are not unique, as at the
    median of an even count. The step then has vertices on its sides, and R interpolates
    from whichever its pivots pass last. The nearest gives the widest such interval.
    """
    edges = np.linalg.inv(design.X[vertex.basis])[:, leaving] * -np.sign(rate[leaving])
    others = np.delete(np.arange(len(design.y)), vertex.basis)
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = vertex.resid[others, None] / (design.X[others] @ edges) * np.abs(rate[leaving])
    floor = 1e-9 * np.median(np.abs(vertex.resid)) * np.abs(rate[leaving]).max()
    return float(steps[steps > floor].min(initial=np.inf))
