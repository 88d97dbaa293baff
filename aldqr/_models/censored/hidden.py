"""Quantiles that a limit hides, and the advice on which to fit instead."""

from __future__ import annotations

from collections.abc import Callable
from itertools import takewhile
from typing import Any

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.options import column_listing
from aldqr._base.progress import progress
from aldqr._solvers.censored.descent import Point
from aldqr._solvers.censored.loss import Powell
from aldqr._solvers.design import Design

from .equations import SMALL_SHARE

_CORNER = 5  # cases a column, over which chance alone lifts a corner of the fit off the limit
_FINE = (0.01, *(step / 20 for step in range(1, 20)), 0.99)
_COARSE, _MANY_ROWS = (0.001, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999), 20_000


def why_hidden(
    design: Design, problem: Powell, end: Point, copies: Array, names: list[Any]
) -> tuple[str, str] | None:
    """Say how the limit hides the quantile, if it does, and give any remedy besides another q.

    `copies` counts the cases in each row.
    """
    inside, hidden = problem.inside(end.coef), problem.hidden(end.coef)
    count, fitted = int(copies[inside].sum()), problem.X[~inside] @ end.coef
    low = fitted - problem.lower[~inside] < problem.upper[~inside] - fitted
    mostly_low = 2 * copies[~inside][low].sum() > copies[~inside].sum()
    limit, tail = (problem.lower, problem.q) if mostly_low else (problem.upper, 1 - problem.q)
    overall = design.mean(problem.y == limit) > tail  # the response's own quantile is hidden
    opening = f"The limit hides the quantile q={problem.q:g}"
    if not count or (overall and count < min(_CORNER * design.rank, SMALL_SHARE * copies.sum())):
        share = design.mean(problem.censored)
        return (
            f"{opening}: {share:.0%} of the cases are censored, and {count} are fitted inside.",
            "",
        )
    if hidden.size and (overall or count > 2 * design.rank):
        rows = problem.X[~inside] @ hidden
        outward = hidden @ np.linalg.lstsq(rows, np.where(low, -1.0, 1.0), rcond=None)[0]
        step = outward / np.abs(outward).max() * end.loss if outward.any() else outward
        if problem.loss(end.coef + step) <= end.loss * (1 + 1e-9):
            columns = column_listing([names[j] for j in np.flatnonzero(design.moved_by(hidden))])
            return (
                f"{opening} for {columns}: all cases that would determine them are fitted at or "
                "beyond it.",
                "merge or drop those levels",
            )
    return None


def advice(design: Design, problem: Powell, works: Callable[[float], bool], remedy: str) -> str:
    """Fit a grid outwards from the middle of the uncensored cases, and name the run that works."""
    q, low = problem.q, design.mean(problem.y == problem.lower)
    high = 1 - design.mean(problem.y == problem.upper)
    grid = sorted({q, *(_FINE if len(problem.y) <= _MANY_ROWS else _COARSE)})

    seen = sorted((p for p in grid if low <= p <= high), key=lambda p: abs(2 * p - low - high))
    with progress(None, "Trying other quantiles") as report:

        def fits(other: float) -> bool:
            found = other != q and works(other)
            report(1)
            return found

        middle = next(filter(fits, seen), None)
        if middle is not None:
            place = grid.index(middle)
            run = [
                middle,
                *takewhile(fits, grid[:place][::-1]),
                *takewhile(fits, grid[place + 1 :]),
            ]
    if middle is None:
        remedy = remedy or "use fewer predictors, or data with more uncensored cases"
        return f"No other q that was tried works either, so {remedy}."
    span = (
        f"{middle:g} works"
        if len(run) == 1
        else f"all tried from {min(run):g} to {max(run):g} work"
    )
    return (
        f"Choose a {'higher' if middle > q else 'lower'} q ({span})"
        f"{', or ' if remedy else ''}{remedy}."
    )
