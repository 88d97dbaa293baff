"""Choose a route to the optimum."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

from aldqr._base.linalg import Array

from .design import Design
from .kernel.problem import bounded, quantile_problem
from .kernel.simplex import simplex
from .routes.em import expectation_maximisation, moment_estimates
from .routes.interior import interior_point
from .routes.pilot import pilot, rough_fit
from .routes.screening import screen, worth_smoothing
from .routes.smoothing import Guess
from .solution import Solved, describe

Method = Literal["auto", "em", "simplex", "interior"]

_MANY_COLUMNS = 60  # past this, interior point steps cost less than the pivots they save
# When pivots take over. Later means more steps and fewer pivots.
_INTERIOR_STEPS, _EM_STEPS, _HANDOVER = 100, 500, 1e-9


def solve(
    design: Design,
    q: float,
    method: Method = "auto",
    start: Array | None = None,
    maxiter: int | None = None,
    tol: float | None = None,
) -> Solved:
    """Minimise the check loss. Every method ends with pivots and their certificate."""
    cases, design = design, design.multiplied
    solved = _solve(design, cases, q, method, start, maxiter, tol)
    return (
        solved
        if cases is design
        else Solved(solved.solution, solved.resid / cases.weights.case, solved.path)
    )


def _solve(
    design: Design,
    cases: Design,
    q: float,
    method: Method,
    start: Array | None,
    maxiter: int | None,
    tol: float | None,
) -> Solved:
    """`cases` is `design` without the case weights in its rows, as EM's likelihood needs it."""
    problem = quantile_problem(design, q)
    n, k = design.X.shape
    if method == "auto":
        if worth_smoothing(n, k):
            end = screen(*pilot(design, problem, q, start), maxiter)
            return describe(design, problem, q, bounded(end), "screened simplex")
        method = "interior" if k > _MANY_COLUMNS and maxiter is None else "simplex"

    if method == "em" and start is None:
        moments = moment_estimates(cases, q)
        start = None if moments is None else moments[0]
    if start is None:
        start = rough_fit(design.X, design.y, design.whiten, design.total, q)
    if method == "simplex":
        end = simplex(problem, start, None, maxiter)
        return describe(design, problem, q, bounded(end), "simplex")
    if method == "interior":
        start, steps = interior_point(
            design, design.y, q, start, maxiter or _INTERIOR_STEPS, tol or _HANDOVER
        )
        end = screen(problem, Guess(start, 0.0))
        return describe(design, problem, q, bounded(end), "interior point", steps)
    path = expectation_maximisation(cases, q, start, maxiter or _EM_STEPS, tol or _HANDOVER)
    end = screen(problem, Guess(path[-1].coef, n**0.5))
    return replace(
        describe(design, problem, q, bounded(end), "EM", len(path) - 1), path=tuple(path)
    )
