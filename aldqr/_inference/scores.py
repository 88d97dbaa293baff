"""Sandwiches for censored and count responses, from each case's score and density."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from aldqr._base.linalg import Array, weighted_quantile
from aldqr._solvers.censored.loss import Powell
from aldqr._solvers.design import Design
from aldqr._solvers.jitter import Jitters
from aldqr._solvers.solution import Solution

from .covariance import Covariance, CovOptions, Doubt, square_root
from .density import bandwidth_in_range
from .doubts import design_doubts
from .meat import variance_of_sums
from .sandwich import FORCED, invert_density


@dataclass(frozen=True)
class Scores:
    """The fit solves ``sum(psi x) = 0``, a sum whose derivative is ``-sum(density x x')``."""

    psi: Array
    density: Array


def sandwich_of(design: Design, each: Sequence[Scores], options: CovOptions) -> Covariance:
    """Return the covariance of the coefficients of one fit, or of several stacked."""
    breads, nulls = zip(*(invert_density(design, scores.density) for scores in each), strict=True)
    rows = design.X @ design.whiten
    sums = np.hstack([rows * scores.psi[:, None] for scores in each])
    meat = variance_of_sums(sums, options, design.weights)
    bread = block_diag(*(design.whitened_to_params @ inverse for inverse in breads))
    null = block_diag(*map(design.in_params, nulls))
    doubts = design_doubts(design, options)
    if null.size:
        text = (
            "The standard errors of {columns} are undefined (NaN): too few cases lie near the fit "
            "there. Merge rare levels, or use a less extreme q."
        )
        doubts.insert(0, Doubt(text, null.any(axis=1)))
    return Covariance(bread @ square_root(meat), np.nan, null, tuple(doubts))


def censored_scores(
    design: Design, problem: Powell, coef: Array, solution: Solution, rule: str
) -> Scores:
    """Return those of Powell (1986), with each case's window cut off at its limits."""
    q, inside, fitted = problem.q, problem.inside(coef), problem.X @ coef
    resid, mass = problem.y - fitted, design.weights.apply(np.ones(len(fitted)))
    resid[solution.interpolated] = 0.0
    psi = np.where(resid == 0, (q * (1 - q)) ** 0.5, q - (resid < 0)) * inside
    h = bandwidth_in_range(design.effective_n * mass[inside].sum() / mass.sum(), q, rule)
    low, high = weighted_quantile(resid[inside], [q - h, q + h], mass[inside])
    half = (high - low) / 2
    width = np.minimum(half, fitted - problem.lower) + np.minimum(half, problem.upper - fitted)
    near = inside & ~problem.censored & (np.abs(resid) < half)
    density = np.divide(1.0, width, out=np.zeros(len(resid)), where=near)
    density[solution.basis] *= FORCED
    return Scores(psi, density)


def count_scores(
    design: Design, counts: Array, excess: Array, q: float, jitters: Jitters, rule: str
) -> Scores:
    """Return those of the average over `jitters`; the fitted quantile is q + `excess`.

    Noise spreads each count evenly over a unit interval. The density is that interval's
    overlap with a window around the fit that reaches equally far in chance on both sides.
    """
    gap, n, root = q + excess - counts, design.effective_n, np.sqrt(excess + 0.1)
    h = bandwidth_in_range(n, q, rule)
    resid = (next(jitters.draws(len(gap))) - gap) / root
    low, middle, high = weighted_quantile(resid, [q - h, q, q + h], design.weights.case)
    below = np.minimum((middle - low) * root, excess + q)
    above = np.maximum((high - middle) * root, h)
    overlap = np.clip(gap + above, 0, 1) - np.clip(gap - below, 0, 1)
    return Scores(q - jitters.share_below(gap), excess * overlap / (below + above))
