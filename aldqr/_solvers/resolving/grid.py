"""Solve along a grid of quantiles, each from those before it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from aldqr._base.linalg import Array, gram, order_statistic, row_blocks, take_rows

from ..design import Design
from ..kernel.problem import Problem, Vertex, bounded, quantile_problem
from ..kernel.simplex import simplex
from ..routes.pilot import pilot
from ..routes.screening import Split, band_size, screen, solve_band, worth_smoothing
from ..routes.smoothing import Guess
from ..solution import Solved, describe
from ..solve import solve

_WORTH_A_COPY = 10  # quantiles, whose faster products repay copying X into column order
_WANDER, _BEND = 0.8, 0.25  # weights of the two errors of extrapolating: wider bands, or repairs
_LONGEST_STEP = 0.3  # of the tail; a longer step in q starts afresh, as its band would be wide


def solve_grid(design: Design, qs: Sequence[float]) -> Iterator[Solved]:
    """Minimise the check loss at each of the increasing `qs`."""
    if design.weights.case is not None:
        for each in solve_grid(design.multiplied, qs):
            yield Solved(each.solution, each.resid / design.weights.case)
        return
    if worth_smoothing(*design.X.shape):
        yield from _screened(design, qs)
        return
    solved = solve(design, qs[0])
    yield solved
    for q in qs[1:]:
        problem, last = quantile_problem(design, q), solved.solution
        solved = describe(
            design, problem, q, bounded(simplex(problem, last.coef, last.basis)), "simplex"
        )
        yield solved


def _screened(design: Design, qs: Sequence[float]) -> Iterator[Solved]:
    k = design.rank
    if len(qs) >= _WORTH_A_COPY:  # products with a vector are faster by columns
        design = replace(design, X=np.asfortranarray(design.X))
    earlier: list[tuple[float, Vertex]] = []
    hints, tie_prone = Guess(np.zeros(k)), False
    sides = None
    for q in qs:
        problem = quantile_problem(design, q)
        warm = None
        if len(earlier) > 1 and not tie_prone:
            warm = _continue(design, problem, q, earlier, hints)
        if warm is None:
            problem, hints = pilot(design, problem, q)
            end, tie_prone = bounded(screen(problem, hints)), problem.tie_prone
            solved, sides = describe(design, problem, q, end, "screened simplex"), None
        else:
            end, last = warm, earlier[-1][1]
            solved = describe(design, problem, q, end, "screened simplex")
            sides = _sides(design.X, last.resid) if sides is None else sides
            sides = _advance(design.X, sides, last, end)
            solved = replace(solved, score_gram=q**2 * sides[0] + (1 - q) ** 2 * sides[1])
        earlier = [*earlier[-3:], (q, end)]
        yield solved


def _sides(X: Array, resid: Array) -> Array:
    """Return the sums of (x, r)'(x, r) over the rows above or on the fit, and below it."""
    below = resid < 0
    sums = np.zeros((2, X.shape[1] + 1, X.shape[1] + 1))
    for block in row_blocks(X):
        rows = np.column_stack([X[block], resid[block]])
        sums += gram(rows[~below[block]]), gram(rows[below[block]])
    return sums


def _advance(X: Array, sides: Array, last: Vertex, end: Vertex) -> Array:
    """Carry `_sides` from one fit to the next, reading only the rows that changed sides."""
    shift = np.eye(len(end.coef) + 1)
    shift[:-1, -1] = last.coef - end.coef
    rows = ((last.resid < 0) != (end.resid < 0)).nonzero()[0]
    above, below = _sides(take_rows(X, rows), end.resid[rows])
    return shift.T @ sides @ shift + np.array([above - below, below - above])


def _continue(
    design: Design, problem: Problem, q: float, earlier: list[tuple[float, Vertex]], hints: Guess
) -> Vertex | None:
    """Solve from the fits just below `q`; None if they are no help.

    Their residuals extrapolate to the band, and the last one's dual values balance its own
    linear term, so setting the band up takes no pass over X.
    """
    n, k = design.X.shape
    (first_q, first), (last_q, last) = earlier[0], earlier[-1]
    ahead, behind, tail = q - last_q, last_q - first_q, min(first_q, 1 - q)
    # The process wanders like a Brownian motion, and bends most in the tails.
    wander = (k * n * ahead * (1 + ahead / behind)) ** 0.5
    bend = n * ahead * (ahead + behind) * (0.5 - tail) / tail
    coef = last.coef + (last.coef - first.coef) * (ahead / behind)
    guess = replace(hints, coef=coef, error=_WANDER * wander + _BEND * bend)
    size = band_size(guess)
    if ahead > _LONGEST_STEP * min(last_q, 1 - q) or size > n / 2:
        return None

    resid = last.resid - first.resid
    resid *= ahead / behind
    resid += last.resid
    wanted = (resid < 0) != (last.resid < 0)
    distance = np.abs(resid, out=resid)
    if hints.spread is not None:
        distance /= hints.spread
    wanted |= distance <= order_statistic(distance[:: max(int(size) // 50, 1)], size / n)
    wanted[last.basis] = True
    if hints.rare is not None:
        wanted |= hints.rare
    split = Split(wanted.nonzero()[0], last.dual, ahead * design.total)
    found = solve_band(problem, guess, split)
    return found if isinstance(found, Vertex) else None
