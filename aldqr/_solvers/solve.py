"""Choose a route to the optimum, and describe the optimum."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .._linalg import EPS, Array
from .design import Design
from .em import Iterate, expectation_maximisation, moment_estimates
from .interior import interior_point
from .pilot import pilot, rough_fit
from .problem import Problem, Ray, Vertex, on_fit, quantile_problem
from .screening import screen, worth_smoothing
from .simplex import simplex
from .smoothing import Guess

Method = Literal["auto", "em", "simplex", "interior"]


@dataclass(frozen=True)
class Solution:
    """A fit and its certificate. It holds nothing per case, so many can be kept."""

    q: float
    coef: Array
    loss: float
    basis: Array
    interpolated: Array  # all rows with a zero residual, the basis among them
    share: Array  # of the interpolated rows; q - share is the psi that certifies the fit
    converged: bool
    unique: bool
    route: str
    steps: int  # of EM or the interior point method
    pivots: int

    def resid(self, design: Design) -> Array:
        """Return the weighted residuals, exactly zero for the interpolated rows."""
        resid = design.y - design.X @ self.coef
        resid[self.interpolated] = 0.0
        return resid


@dataclass(frozen=True)
class Solved:
    """A solution with the by-products that callers would otherwise compute again."""

    solution: Solution
    resid: Array
    path: tuple[Iterate, ...] = ()  # EM's iterates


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
            return _describe(design, problem, q, end, "screened simplex")
        method = "interior" if k > 60 and maxiter is None else "simplex"

    if method == "em" and start is None:
        moments = moment_estimates(design, q)
        start = None if moments is None else moments[0]
    if start is None:
        start = rough_fit(design.X, design.y, design.gram, design.total, q)
    if method == "simplex":
        return _describe(design, problem, q, simplex(problem, start, None, maxiter), "simplex")
    if method == "interior":
        start, steps = interior_point(
            design.X, design.y, design.whiten, q, start, maxiter or 100, tol or 1e-9
        )
        end = screen(problem, Guess(start, 0.0))
        return _describe(design, problem, q, end, "interior point", steps)
    path = expectation_maximisation(design, q, start, maxiter or 500, tol or 1e-9)
    end = screen(problem, Guess(path[-1].coef, n**0.5))
    return replace(_describe(design, problem, q, end, "EM", len(path) - 1), path=tuple(path))


def solve_grid(design: Design, qs: Sequence[float]) -> Iterator[Solved]:
    """Minimise the check loss at each of the increasing `qs`, warm where that helps."""
    n, k = design.X.shape
    earlier: list[Solution] = []
    hints = problem = None
    for q in qs:
        tie_prone = problem is not None and problem.tie_prone
        problem = replace(quantile_problem(design, q), tie_prone=tie_prone)
        end: Vertex | Ray
        if not earlier:
            if worth_smoothing(n, k):
                problem, hints = pilot(design, problem, q)
                end = screen(problem, hints)
            else:
                earlier.append((solved := solve(design, q)).solution)
                yield solved
                continue
        elif hints is None:
            end = simplex(problem, earlier[-1].coef, earlier[-1].basis)
        else:
            end = screen(problem, _extrapolate(design, problem, earlier, q, hints))
        solved = _describe(design, problem, q, end, "screened simplex" if hints else "simplex")
        earlier = [*earlier[-3:], solved.solution]
        yield solved


def _extrapolate(
    design: Design, problem: Problem, earlier: list[Solution], q: float, hints: Guess
) -> Guess:
    """Guess the fit at `q` from those at lower quantiles."""
    n, k = design.X.shape
    first, last = earlier[0], earlier[-1]
    ahead = q - last.q
    if first is last or ahead > 0.25 * min(last.q, 1 - q) or problem.tie_prone:
        return pilot(design, problem, q)[1]
    coef = last.coef + (last.coef - first.coef) * (ahead / (last.q - first.q))
    # The process wanders like a Brownian motion, and bends most in the tails.
    wander = (k * n * ahead * (1 + ahead / (last.q - first.q))) ** 0.5
    bend = 0.1 * n * ahead * (q - first.q) / min(first.q, 1 - q)
    return replace(hints, coef=coef, error=wander + bend)


def _describe(
    design: Design, problem: Problem, q: float, end: Vertex | Ray, route: str, steps: int = 0
) -> Solved:
    if isinstance(end, Ray):
        raise np.linalg.LinAlgError(
            "Rounding error made the check loss look unbounded. Rescale the weights or "
            "drop nearly collinear columns."
        )
    resid = end.resid
    carried = None
    removed = design.removed_y + design.removed_X @ np.abs(design.params(end.coef))
    if removed:
        carried = removed / 4 * (np.ones(len(resid)) if design.weights is None else design.weights)
    # No row's own bound comes near this one, which spares computing it for all rows.
    ceiling = np.sqrt(design.gram.diagonal()) @ np.abs(end.coef)
    ceiling = 1e5 * EPS * (ceiling + (0.0 if carried is None else carried.max()))
    size = np.abs(resid)
    size[end.basis] = resid[end.basis] = 0.0
    rows = np.flatnonzero(size <= ceiling)
    if len(rows) > len(end.basis):
        rows = rows[on_fit(problem, end, rows, carried)]
        size[rows] = resid[rows] = 0.0
    negative = size - resid  # twice the negative part; sums of one sign do not cancel
    size += resid
    loss = (q * float(size.sum()) + (1 - q) * float(negative.sum())) / 2
    solution = Solution(
        q, end.coef, loss, end.basis, rows, end.share[rows], end.optimal,
        end.rival is None, route, steps, end.pivots,
    )  # fmt: skip
    return Solved(solution, resid)
