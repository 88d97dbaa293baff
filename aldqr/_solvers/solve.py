"""Choose a route to the optimum."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

from .._linalg import Array
from .design import Design
from .em import expectation_maximisation, moment_estimates
from .interior import interior_point
from .pilot import pilot, rough_fit
from .problem import bounded, quantile_problem
from .screening import screen, worth_smoothing
from .simplex import simplex
from .smoothing import Guess
from .solution import Solved, describe

Method = Literal["auto", "em", "simplex", "interior"]


def solve(
    design: Design,
    q: float,
    method: Method = "auto",
    start: Array | None = None,
    maxiter: int | None = None,
    tol: float | None = None,
) -> Solved:
    """Minimise the check loss. Every method ends with pivots and their certificate."""
    problem = quantile_problem(design, q)
    n, k = design.X.shape
    if method == "auto":
        if worth_smoothing(n, k):
            end = screen(*pilot(design, problem, q, start), maxiter)
            return describe(design, problem, q, bounded(end), "screened simplex")
        method = "interior" if k > 60 and maxiter is None else "simplex"

    if method == "em" and start is None:
        moments = moment_estimates(design, q)
        start = None if moments is None else moments[0]
    if start is None:
        start = rough_fit(design.X, design.y, design.whiten, design.total, q)
    if method == "simplex":
        end = simplex(problem, start, None, maxiter)
        return describe(design, problem, q, bounded(end), "simplex")
    if method == "interior":
        start, steps = interior_point(
            design.X, design.y, design.whiten, q, start, maxiter or 100, tol or 1e-9
        )
        end = screen(problem, Guess(start, 0.0))
        return describe(design, problem, q, bounded(end), "interior point", steps)
    path = expectation_maximisation(design, q, start, maxiter or 500, tol or 1e-9)
    end = screen(problem, Guess(path[-1].coef, n**0.5))
    return replace(
        describe(design, problem, q, bounded(end), "EM", len(path) - 1), path=tuple(path)
    )
