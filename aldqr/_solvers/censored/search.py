"""Several starts, and the best optimum that they lead to."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from aldqr._base.linalg import Array, gram, take_rows

from ..design import prepare
from ..solve import solve
from .descent import Point, descend, polish
from .loss import Powell

# More starts find the global optimum more often. Their number falls as the rows grow.
_START_ROWS, _MOST_STARTS, _TRIED_PER_START = 1_800, 12, 25
_MANY_ROWS = 50_000  # past this, starts come from a part of the rows and only the best descends
_REFITS, _SETTLED = 8, 0.01  # refits end once this share of the rows changes sides


def search(problem: Powell, plain: Point) -> Point:
    """Return the best optimum found. `plain` is the fit that ignores the limits."""
    best = optima(problem, plain.coef)[0]
    return best if best.beats(plain) or not problem.inside(plain.coef).all() else plain


def optima(problem: Powell, plain: Array) -> list[Point]:
    """Return the distinct local optima that the starts lead to, the lowest first."""
    stride = len(problem.y) // _MANY_ROWS + 1
    some = problem if stride == 1 else problem.take(np.arange(0, len(problem.y), stride))
    starts = [refit_inside(some, start) for start in _starts(some, plain)]
    if stride > 1:
        starts = [refit_inside(problem, min([plain, *starts], key=problem.loss))]
    distinct = {start.tobytes(): start for start in starts}
    found = [polish(problem, start) for start in distinct.values()]
    found += [descend(problem, start) for start in _through_rows(problem)]
    found.sort(key=lambda point: point.loss)
    return found[:1] + [after for before, after in pairwise(found) if before.beats(after)]


def _starts(problem: Powell, plain: Array) -> Iterator[Array]:
    yield plain
    if not problem.censored.any():
        return
    # After Chernozhukov and Hong (2002): the cases whose quantile is likely to be seen.
    seen, cross = np.inf, gram(problem.X)
    for limit, most in ((problem.lower, problem.q), (problem.upper, 1 - problem.q)):
        at_limit = problem.y == limit
        if at_limit.any():
            chance = problem.X @ np.linalg.lstsq(cross, at_limit @ problem.X, rcond=None)[0]
            seen = np.minimum(seen, most - chance)
    yield _fit(problem, np.asarray(seen > min(0.05, np.quantile(seen, 0.8))), plain)
    yield _fit(problem, ~problem.censored, plain)


def _through_rows(problem: Powell) -> Array:
    """Return the best of many fits through k uncensored rows."""
    (n, k), rows = problem.X.shape, np.flatnonzero(~problem.censored)
    count = min(_START_ROWS // n, _MOST_STARTS)
    if len(rows) < k or not count or len(rows) == n:
        return np.empty((0, k))
    random = np.random.default_rng(0).random((count * _TRIED_PER_START, len(rows)))
    subsets = np.unique(np.sort(rows[random.argpartition(k - 1)[:, :k]]), axis=0)
    fits = (np.linalg.pinv(problem.X[subsets]) @ problem.y[subsets][..., None])[..., 0]
    return fits[np.argsort([problem.loss(coef) for coef in fits])[:count]]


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
