"""Rounds of starts, for as long as the optima that they lead to differ."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from aldqr._base.linalg import Array, take_rows
from aldqr._base.progress import Report

from ..design import prepare
from ..solve import solve
from .descent import BAND, Point, neighbour, polish
from .loss import Powell
from .starts import Starts

# Starts of each kind in a round, more where rows are few; the best of each kind descends.
_LANE_ROWS, _FEWEST_LANES, _MOST_LANES = 4_000, 9, 24
_NEAR = 400  # the fewest rows in the band of a first descent, which mostly finds nothing new
_JOLTS, _JOLT_ROWS = 12, 600  # pairs of starts near an optimum, and the band that they settle in
_APART = 1e-6  # optima closer in loss than this, as on many rows, are no sign of a hard problem
# Rounds without a gain that end the search: some that cost about so many rows, and more for
# each further optimum that it has met.
_QUIET_ROWS, _FIRST_QUIET, _QUIET_PER_OPTIMUM, _MOST_QUIET = 2_000, 4, 2, 30
_QUIET_WORK = 3e6  # rows times squared columns, in all those rounds together
_START_ROWS = 5_000  # starts come from so many rows at most
_MANY_ROWS = 50_000  # past this, a part of the rows is searched, and only its best optima descend
_ALIKE = 0.02  # in loss, and in the share of rows that change sides
_REFITS, _SETTLED = 8, 0.01  # refits end once this share of the rows changes sides


def search(problem: Powell, plain: Point, report: Report) -> list[Point]:
    """Return the optima found, the lowest first. `plain` is the fit that ignores the limits."""
    found = optima(problem, [plain.coef], report=report)
    if not found[0].beats(plain) and problem.inside(plain.coef).all():
        found[0] = plain  # with its choice among tied optima
    return found


def optima(
    problem: Powell,
    known: Sequence[Array],
    effort: float = 1.0,
    seed: int = 0,
    patient: bool = False,
    report: Report | None = None,
) -> list[Point]:
    """Return the distinct local optima that `known` and random starts lead to, the lowest first.

    `effort` multiplies the rounds. A `patient` search treats every problem as the hardest.
    """
    n, rng = len(problem.y), np.random.default_rng(seed)
    if n > _MANY_ROWS:
        part = _some_rows(problem, 2 * _START_ROWS, rng).anchored(known[0])
        ends = [point.coef for point in optima(part, known, effort, seed, patient, report)]
        return _from_part(problem, [*known, *ends])
    found: list[Point] = []
    for coef in known:
        _add(problem, found, polish(problem, refit_inside(problem, coef)))
    starts, quiet = Starts(problem, rng), 0
    lanes = min(max(_LANE_ROWS // n, _FEWEST_LANES), _MOST_LANES)
    while found[0].loss > problem.noise and quiet < effort * (
        _MOST_QUIET if patient else _due(n, found)
    ):
        if n > _START_ROWS:
            starts = Starts(_some_rows(problem, _START_ROWS, rng), rng)
        best = found[0]
        other = found[min(rng.geometric(0.5), len(found)) - 1] if quiet else best
        coefs = list(starts.round(best.coef, other.coef, lanes))
        if other.basis is not None:
            jolts = starts.jolts(other.coef, _JOLTS) * min(_START_ROWS / n, 1) ** 0.5
            near = neighbour(problem, other.coef, other.basis, other.coef + jolts, _JOLT_ROWS)
            coefs += [] if near is None else [near]
        for coef in coefs:
            end = polish(problem, coef, min(max(_NEAR, n // 8), BAND))
            if n > 2 * _NEAR and _place(problem, found, end)[1]:
                end = polish(problem, end.coef)
            _add(problem, found, end)
        quiet = 0 if found[0].beats(best) else quiet + 1
        if report is not None:
            report(1)
    return found


def _due(n: int, found: list[Point]) -> float:
    first = min(max(_QUIET_ROWS / n, 1), _FIRST_QUIET)
    others = sum(each.loss > (1 + _APART) * found[0].loss for each in found)
    affordable = max(_QUIET_WORK / n / len(found[0].coef) ** 2, _FIRST_QUIET)
    return min(first + _QUIET_PER_OPTIMUM * others, _MOST_QUIET, affordable)


def _place(problem: Powell, found: list[Point], point: Point) -> tuple[int, bool]:
    """Return where the point belongs among those found, and whether its loss is new."""
    place = sum(each.beats(point, problem.noise) for each in found)
    return place, place == len(found) or point.beats(found[place], problem.noise)


def _add(problem: Powell, found: list[Point], point: Point) -> None:
    """Keep one point for each loss, in order: the first, unless it is not verified."""
    place, new = _place(problem, found, point)
    if new:
        found.insert(place, point)
    elif found[place].basis is None:
        found[place] = point


def _some_rows(problem: Powell, count: int, rng: np.random.Generator) -> Powell:
    return problem.take(np.sort(rng.choice(len(problem.y), count, replace=False)))


def _from_part(problem: Powell, starts: Sequence[Array]) -> list[Point]:
    """Descend from the best start, and from any that is about as good in another way."""
    points = sorted((Point(coef, problem.loss(coef)) for coef in starts), key=lambda p: p.loss)
    found: list[Point] = []
    tried: list[Array] = []
    for point in points:
        if point.loss > (1 + _ALIKE) * points[0].loss:
            break
        inside = problem.inside(point.coef)
        if all(np.mean(inside != other) > 5 * _ALIKE for other in tried):
            tried.append(inside)
            _add(problem, found, polish(problem, refit_inside(problem, point.coef)))
    return found


def _fit(problem: Powell, marked: Array, coef: Array) -> Array:
    """Fit the marked rows as if uncensored, leaving at `coef` what they do not determine."""
    rows = np.flatnonzero(marked)
    X = take_rows(problem.X, rows)
    if len(rows) <= len(coef) or not X.any():
        return coef
    design = prepare(X, problem.y[rows] - X @ coef)
    return coef + design.params(solve(design, problem.q).solution.coef)


def refit_inside(problem: Powell, coef: Array) -> Array:
    """Refit the rows fitted inside their limits while that lowers the loss (Buchinsky, 1994)."""
    loss, last = problem.loss(coef), np.zeros(len(problem.y), bool)
    for _ in range(_REFITS):
        inside = problem.inside(coef)
        if np.count_nonzero(inside != last) <= _SETTLED * len(inside):
            break
        after = _fit(problem, inside, coef)
        if not (lower := problem.loss(after)) < loss:
            break
        coef, loss, last = after, lower, inside
    return coef
