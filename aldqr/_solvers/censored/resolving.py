"""Powell's fit after deleting or resampling."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.loss import check_loss
from aldqr._base.progress import Report

from ..resolving.deletion import Deletions
from .descent import Point, band_around, descend, polish
from .loss import Powell
from .search import optima

_BAND = 500  # one case seldom moves the fit past so many rows; if it does, all rows are used
_RESAMPLE_EFFORT = 0.25  # of a fit's; a near miss hardly moves a standard deviation
_RIVAL_ROWS, _RIVALS = 2_000, 3  # on so few rows, a deletion may favour another local optimum
_THINNINGS = 8  # searches without a few rows, which find the optima that deletions bring out


def refit_resamples(
    problem: Powell, coef: Array, draw: Callable[[Any], Array], seeds: Sequence[Any]
) -> tuple[Array, list[Array | None]]:
    """Return the step to each resample's fit, and the directions that it leaves open."""
    steps, lost = [], []
    for seed in seeds:
        resample = problem.times(draw(seed))
        end = optima(resample.anchored(coef), [coef], _RESAMPLE_EFFORT)[0].coef
        hidden = resample.hidden(end)
        steps.append(end - coef)
        lost.append(hidden if hidden.size else None)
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
    deleter = _Deleter(cases.times(case_weights), coef, 1 - removed / case_weights)
    count, resid = len(case_weights) if codes is None else int(codes.max()) + 1, cases.resid(coef)
    steps, losses = np.zeros((count, len(coef))), np.zeros(count)
    lost: dict[int, Array] = {}
    known = cases.hidden(coef).shape[1]

    def record(unit: int, end: Point | None, starts: Sequence[Array]) -> None:
        members = np.array([unit]) if codes is None else np.flatnonzero(codes == unit)
        if end is None or starts:
            end, hidden = deleter.on_all_rows(members, end, starts)
            lost.pop(unit, None)
            if hidden.shape[1] > known:
                lost[unit] = hidden
        steps[unit], losses[unit] = end.coef - coef, max(end.loss, 0.0)
        resid[members] = cases.take(members).resid(end.coef)

    for unit in range(count):
        record(unit, deleter.in_band(unit) if codes is None else None, deleter.rivals)
        report(1)
    if len(resid) <= _RIVAL_ROWS:
        for unit, start in deleter.better_starts(coef + steps, losses, codes):
            record(unit, Point(coef + steps[unit], losses[unit]), [start])
    return Deletions(steps, losses, resid, lost)


class _Deleter:
    """What all deletions share. `left` is the part of each row that its deletion leaves."""

    def __init__(self, problem: Powell, coef: Array, left: Array) -> None:
        self.problem, self.coef, self.left, n = problem, coef, left, len(left)
        self.band, self.rows = band_around(problem, coef, _BAND)
        self.slopes, inside = problem.slopes(problem.X @ coef), problem.inside(coef)
        self.essential = np.zeros(n, bool)
        self.essential[inside] = np.square(np.linalg.qr(problem.X[inside])[0]).sum(axis=1) > 0.99
        full = Point(coef, problem.loss(coef))
        self.losses = full.loss - check_loss(problem.resid(coef), problem.q) * (1 - left)
        basis = descend(self.band, coef).basis
        self.basis = basis if basis is not None and _through(self.band, basis, coef) else None
        others = optima(problem, [coef]) if n <= _RIVAL_ROWS else []
        self.rivals = [each.coef for each in others if full.beats(each)][:_RIVALS]

    def in_band(self, row: int) -> Point | None:
        """Return the optimum without one row, if the band holds it."""
        band, place = self.band, int(self.rows.searchsorted(row))
        if self.essential[row]:
            return None
        if place < len(self.rows) and self.rows[place] == row:
            factors = np.ones(len(band.y))
            factors[place] = self.left[row]
            smaller, basis = band.times(factors), None
        elif self.slopes[row]:
            pull = (1 - self.left[row]) * self.slopes[row] * self.problem.X[row]
            smaller, basis = replace(band, tilt=band.tilt - pull), self.basis
        else:
            return Point(self.coef, self.losses[row])
        end = _within(smaller, len(band.y) - len(self.rows), self.coef, basis)
        return end and replace(end, loss=end.loss + self.losses[row])

    def better_starts(
        self, ends: Array, losses: Array, codes: Array | None
    ) -> list[tuple[int, Array]]:
        """Find the deletions that do better at another's end, or at an optimum of most rows."""
        problem, rng, pool = self.problem, np.random.default_rng(0), list(np.unique(ends, axis=0))
        for share in np.geomspace(1, 10, _THINNINGS) / len(self.left):
            most = problem.times(1.0 * (rng.random(len(self.left)) > min(share, 0.2)))
            found = optima(most.anchored(self.coef), [self.coef], _RESAMPLE_EFFORT)
            pool += [each.coef for each in found[:_RIVALS]]
        better: dict[int, Array] = {}
        lowest = losses * (1 - 1e-10)
        for start in pool:
            each = check_loss(problem.resid(start), problem.q)
            gone = each * (1 - self.left)
            loss = each.sum() - (gone if codes is None else np.bincount(codes, gone))
            better |= dict.fromkeys(np.flatnonzero(loss < lowest).tolist(), start)
            lowest = np.minimum(lowest, loss)
        return list(better.items())

    def on_all_rows(
        self, members: Array, found: Point | None, starts: Sequence[Array]
    ) -> tuple[Point, Array]:
        """Return the best optimum without `members`, and the directions that it leaves open."""
        factors = np.ones(len(self.left))
        factors[members] = self.left[members]
        smaller = self.problem.times(factors)
        anchored, best = (
            smaller.anchored(self.coef),
            found or Point(self.coef, smaller.loss(self.coef)),
        )
        for start in starts if found else [self.coef, *starts]:
            end = polish(anchored, start)
            best = end if end.beats(best) else best
        return best, smaller.hidden(best.coef)


def _through(problem: Powell, basis: Array, coef: Array) -> bool:
    miss = np.abs(problem.y[basis] - problem.X[basis] @ coef)
    return bool((miss <= 1e-11 * problem.lengths[basis] * np.abs(coef).max()).all())


def _within(band: Powell, walls: int, coef: Array, basis: Array | None) -> Point | None:
    """Return the optimum with its change in loss, unless it lies on a wall."""
    before, end = Point(coef, band.loss(coef)), descend(band, coef, basis)
    if end.basis is None or end.basis.max() >= len(band.y) - walls:
        return None
    return Point(end.coef, end.loss - before.loss) if end.beats(before) else Point(coef, 0.0)
