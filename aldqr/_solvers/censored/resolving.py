"""Powell's fit after deleting or resampling."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import repeat
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from aldqr._base.linalg import Array, gram, null_space
from aldqr._base.loss import check_loss
from aldqr._base.progress import Report, progress

from ..resolving.deletion import Deletions
from .descent import Point, polish
from .lanes import Lanes
from .loss import Powell
from .search import optima

_BAND = 500  # one case seldom moves the fit past so many rows; if it does, all rows are used
_BAND_PER_ROOT = 120  # rows, times the root of the number in a group
_FEW_GROUPS = 25  # each of so few moves the fit far, and a band would save nothing
_RESAMPLE_EFFORT = 0.25  # of a fit's; a near miss hardly moves a standard deviation
_RIVAL_ROWS, _RIVALS = 2_000, 3  # on so few rows, a deletion may favour another local optimum
_THINNINGS = 8  # searches without a few rows, which find the optima that deletions bring out


def refit_resamples(
    problem: Powell, coef: Array, draw: Callable[[Any], Array], seeds: Sequence[Any]
) -> tuple[Array, list[Array | None]]:
    """Return the step to each resample's fit, and the directions that it leaves open."""
    steps, lost = [], []
    with progress(len(seeds), "this batch") as report:
        for seed in seeds:
            resample = problem.times(draw(seed))
            end = optima(resample.anchored(coef), [coef], _RESAMPLE_EFFORT)[0].coef
            hidden = resample.hidden(end)
            steps.append(end - coef)
            lost.append(hidden if hidden.size else None)
            report(1)
    return np.array(steps), lost


def delete_units(
    cases: Powell,
    case_weights: Array,
    removed: Array,
    codes: Array | None,
    coef: Array,
    report: Report,
) -> Deletions:
    """Delete each row, or each group of `codes`; a row loses `removed` of its `case_weights`."""
    count = len(case_weights) if codes is None else int(codes.max()) + 1
    unit_of = np.arange(count) if codes is None else codes
    problem, left = cases.times(case_weights), 1 - removed / case_weights
    taken = csr_array((1 - left, (unit_of, np.arange(len(left)))))
    deleter = _Deleter(problem, coef, left, taken, cases.hidden(coef).shape[1])
    ends, losses = np.empty((count, len(coef))), np.empty(count)
    lost: dict[int, Array] = {}

    def record(unit: int, end: Point | None, starts: Sequence[Array]) -> None:
        if end is None or starts:
            end, hidden = deleter.on_all_rows(unit, end, starts)
            lost.pop(unit, None)
            if hidden.shape[1] > deleter.hidden:
                lost[unit] = hidden
        ends[unit], losses[unit] = end.coef, max(end.loss, 0.0)

    banded = codes is None or (count > _FEW_GROUPS and not deleter.few_rows)
    far_moves = codes is not None and count <= _FEW_GROUPS and deleter.few_rows
    for unit, end in enumerate(deleter.in_band() if banded else repeat(None, count)):
        record(unit, end, deleter.rivals + (deleter.searched(unit) if far_moves else []))
        report(1)
    if deleter.few_rows:
        for unit, start in deleter.better_starts(ends, losses):
            record(unit, Point(ends[unit], losses[unit]), [start])
    fitted = np.einsum("ij,ij->i", cases.X, ends[unit_of])
    return Deletions(ends - coef, losses, cases.y - fitted.clip(cases.lower, cases.upper), lost)


class _Deleter:
    """What all deletions share.

    `left` is the part of each row that its deletion leaves, and `taken` has the rest, in a row for
    each unit. The full fit leaves `hidden` directions open.
    """

    def __init__(
        self, problem: Powell, coef: Array, left: Array, taken: csr_array, hidden: int
    ) -> None:
        self.problem, self.coef, self.left, self.taken = problem, coef, left, taken
        self.hidden, self.few_rows = hidden, len(left) <= _RIVAL_ROWS
        full = Point(coef, problem.loss(coef))
        others = optima(problem, [coef]) if self.few_rows else []
        self.rivals = [each.coef for each in others if full.beats(each)][:_RIVALS]

    def _members(self, unit: int) -> Array:
        return self.taken.indices[self.taken.indptr[unit] : self.taken.indptr[unit + 1]]

    def _losses_at(self, coef: Array) -> Array:
        """Return the loss without each unit."""
        each = check_loss(self.problem.resid(coef), self.problem.q)
        losses = np.asarray(each.sum() - self.taken @ each)
        members = self._members(worst := int(losses.argmin()))
        each[members] *= self.left[members]
        losses[worst] = each.sum()  # a wild response would cancel the rest
        return losses

    def in_band(self) -> Iterator[Point | None]:
        """Yield the optimum without each unit, or None if the band does not hold it."""
        problem, taken, losses = self.problem, self.taken, self._losses_at(self.coef)
        further_rows = len(self.left) / len(losses) - 1  # of an average unit
        size = max(_BAND, int(_BAND_PER_ROOT * further_rows**0.5))
        lanes, slopes = (
            Lanes.around(problem, self.coef, size),
            problem.slopes(problem.X @ self.coef),
        )
        slopes[lanes.rows] = 0.0
        tilts, taken_in_band = -(taken @ (slopes[:, None] * problem.X)), taken[:, lanes.rows]
        essential, count_hidden = self._essential(), self._hidden_counter(lanes)
        for first in range(0, len(losses), lanes.width):
            batch = slice(first, first + lanes.width)
            ends = lanes.descend(tilts[batch], taken_in_band[batch].toarray())
            for unit, end in enumerate(ends, first):
                if (
                    end is None
                    or essential[unit]
                    or (further_rows and count_hidden(unit, end.coef) > self.hidden)
                ):
                    yield None
                else:
                    yield Point(end.coef, losses[unit] + end.loss)

    def _essential(self) -> Array:
        """Mark the units with a row that all but alone sees some direction."""
        inside, leverage = self.problem.inside(self.coef), np.zeros(len(self.left))
        leverage[inside] = np.square(np.linalg.qr(self.problem.X[inside])[0]).sum(axis=1)
        return np.asarray(self.taken @ (leverage > 0.99) > 0)

    def _hidden_counter(self, lanes: Lanes) -> Callable[[int, Array], int]:
        """Count the directions open without a group, where only the band's rows pass limits."""
        X, rows, stay_inside = self.problem.X, lanes.rows, self.problem.inside(self.coef)
        stay_inside[rows] = False
        beyond_band = gram(X[stay_inside])

        def count(unit: int, coef: Array) -> int:
            members = self._members(unit)
            inside = lanes.band.inside(coef)[: len(rows)] & ~np.isin(rows, members)
            seen = beyond_band - gram(X[members[stay_inside[members]]]) + gram(X[rows[inside]])
            return int(null_space(seen)[1].shape[1])

        return count

    def better_starts(self, ends: Array, losses: Array) -> list[tuple[int, Array]]:
        """Find the deletions that do better at another's end, or at an optimum of most rows."""
        problem, rng, pool = self.problem, np.random.default_rng(0), list(np.unique(ends, axis=0))
        for share in np.geomspace(1, 10, _THINNINGS) / len(self.left):
            most = problem.times(1.0 * (rng.random(len(self.left)) > min(share, 0.2)))
            found = optima(most.anchored(self.coef), [self.coef], _RESAMPLE_EFFORT)
            pool += [each.coef for each in found[:_RIVALS]]
        better: dict[int, Array] = {}
        lowest = losses * (1 - 1e-10)
        for start in pool:
            loss = self._losses_at(start)
            better |= dict.fromkeys(np.flatnonzero(loss < lowest).tolist(), start)
            lowest = np.minimum(lowest, loss)
        return list(better.items())

    def _without(self, unit: int) -> Powell:
        factors, members = np.ones(len(self.left)), self._members(unit)
        factors[members] = self.left[members]
        return self.problem.times(factors)

    def searched(self, unit: int) -> list[Array]:
        """Return the end of a short search without a unit, as a resample gets."""
        found = optima(self._without(unit).anchored(self.coef), [self.coef], _RESAMPLE_EFFORT)
        return [found[0].coef]

    def on_all_rows(
        self, unit: int, found: Point | None, starts: Sequence[Array]
    ) -> tuple[Point, Array]:
        """Return the best optimum without a unit, and the directions that it leaves open."""
        smaller = self._without(unit)
        anchored, best = (
            smaller.anchored(self.coef),
            found or Point(self.coef, smaller.loss(self.coef)),
        )
        for start in starts if found else [self.coef, *starts]:
            end = polish(anchored, start)
            best = end if end.beats(best) else best
        return best, smaller.hidden(best.coef)
