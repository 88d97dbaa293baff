"""Which starts to descend from, and what the lowest descent found."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.progress import progress

from .approach import approach
from .descent import descend
from .kinks import past_kink
from .outcome import Descent
from .problem import CurveProblem
from .rivals import rival_starts
from .tangent import Tangent

_SAMPLE = 5_000  # rows on which starts are tried, if there are several times as many
_SAME = 1e-9  # typical residuals, between two losses
_FLED = 100.0  # times its start
_KINKS = 3  # that one descent may meet
_OTHER_STARTS, _FACTOR = 6, 3.0  # each coefficient is up to so many times the given one
_RETRIES = 2  # descents from the best of those


@dataclass(frozen=True)
class Starts:
    """They do not depend on q, so the quantiles of a process share them."""

    problem: CurveProblem  # at the median
    given: Array

    @cached_property
    def rows(self) -> Array | None:
        """The rows to try them on; None for all."""
        n = len(self.problem.y)
        if n < 4 * _SAMPLE:
            return None
        return np.sort(np.random.default_rng(0).choice(n, _SAMPLE, replace=False))

    @cached_property
    def _sample(self) -> CurveProblem:
        return self.problem if self.rows is None else self.problem.on_rows(self.rows)

    @cached_property
    def first(self) -> Array:
        return approach(self._sample, self._sample.at(self.given)).params

    @cached_property
    def others(self) -> list[Array]:
        """The given start itself, and the ends of approaches from around it."""
        found = [self.given]
        for start in self._around():
            point = self._sample.at(start)
            if point.height < np.inf:
                found.append(approach(self._sample, point).params)
        return found

    def _around(self) -> Iterator[Array]:
        rng = np.random.default_rng(0)
        for _ in range(_OTHER_STARTS // 2):
            factors = _FACTOR ** rng.uniform(-1, 1, len(self.given))
            nudge = (self.given == 0) * np.log(factors)  # zero is often a turning point
            yield from (self.given * factors + nudge, self.given / factors - nudge)


@np.errstate(all="ignore")
def search(problem: CurveProblem, starts: Starts) -> Descent:
    """Descend from the first start, and from others unless that ends at a regular minimum."""
    sample = problem if starts.rows is None else problem.on_rows(starts.rows)
    best, more = descend_from(sample, starts.first), []
    if not best.is_regular:
        more = sorted(starts.others, key=lambda start: sample.at(start).height)[:_RETRIES]
    # A start that rivals the minimum may lie beside a lower one.
    if sample.at(starts.given).height < best.height + len(starts.given) * best.tangent.typical:
        more.append(starts.given)
    for start in more:
        best = _better(best, descend_from(sample, start))
    for start in rival_starts(best) if best.is_regular and sample is problem else ():
        other = descend_from(problem, start)
        if other.is_regular and other.height < best.height - _SAME * best.tangent.typical:
            best = other
    best = _doubted(best, starts.given)
    if sample is problem:
        return best
    # What the sample leaves open, or cannot reach, all rows may determine.
    point = problem.at(best.params)
    if best.drifting.any() or point.height == np.inf:
        point = approach(problem, problem.at(starts.given))
    return _doubted(descend_from(problem, point.params, len(problem.y) / _SAMPLE), starts.given)


def _doubted(found: Descent, start: Array) -> Descent:
    """Withdraw a verification that rests on a direction which the tangent cannot see."""
    open_now = found.undetermined
    if not (found.verified and open_now.size):
        return found
    if found.stuck.any():
        return replace(found, verified=False)
    grown = open_now.any(axis=1) & (np.abs(found.params) > _FLED * np.abs(start)) & (start != 0)
    if not grown.any():
        return found
    # Unless they were open from the start, they ran off until rounding hid their direction.
    problem = found.tangent.problem
    before = replace(found, tangent=Tangent.at(problem, problem.at(start))).undetermined
    return replace(found, verified=before.shape[1] >= open_now.shape[1])


@np.errstate(all="ignore")
def descend_from(problem: CurveProblem, params: Array, ratio: float = 1.0) -> Descent:
    """Descend from the fit to a sample, which the problem's rows outnumber by `ratio`."""
    q, (n, k) = problem.q, (len(problem.y), len(params))
    crossing = (q * (1 - q) * k * n * ratio) ** 0.5

    def run(problem: CurveProblem, params: Array, kinks: int = _KINKS) -> Descent:
        found = descend(problem, problem.at(params), crossing, report)
        if found.verified or not kinks:
            return found
        return past_kink(found, partial(run, kinks=kinks - 1))

    with progress(None, "Steps along the curve") as report:
        return run(problem, params)


def _better(first: Descent, second: Descent) -> Descent:
    """Prefer the lower loss, and between equal ones a regular minimum."""
    margin = _SAME * first.tangent.typical * (second.is_regular - 0.5)
    return second if second.height < first.height + margin else first
