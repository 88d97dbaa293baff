"""Solve on the bands, and widen them until every optimum is certified."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.progress import progress

from ..kernel.problem import Problem, Ray, Vertex, dual_tolerance
from ..routes.screening import screen, worth_smoothing
from ..routes.smoothing import Guess, newton
from .bands import Band, first_bands, shared, sized
from .blocks import Block, Parts
from .gathering import Aside, Kept, check, gather
from .scanning import Scan

_T = TypeVar("_T")

_ROUNDS = 12


@dataclass(frozen=True)
class Optimum:
    q: float
    coef: Array
    converged: bool
    unique: bool
    pivots: int
    heavy: Array  # the rows of most leverage


@dataclass(frozen=True)
class Proved(Generic[_T]):
    """An optimum that needs no pass to check it, and what was gathered on the way."""

    optimum: Optimum
    step: Array  # to it, from the fit at which the `asides` were summed
    rows: Block  # those that were not globbed, in working coordinates
    asides: list[_T]  # by partition


@dataclass(frozen=True)
class _End:
    """A band's optimum, which is that of all rows if it is `proved` or passes the check."""

    optimum: Optimum
    band: Band  # as it was gathered
    proved: bool


class Search:
    """The way to the optima at some quantiles, in shared passes."""

    def __init__(self, parts: Parts, scan: Scan, qs: Sequence[float]) -> None:
        self._parts, self._scan = parts, scan
        self._whole = scan.is_whole and scan.working.deleted is None
        self._bands = first_bands(parts, scan, qs, self._whole, provable=len(qs) == 1)
        self._ends: dict[int, _End] = {}
        self._failures = 0

    def attempt(self, aside: Aside[_T] | None) -> Proved[_T] | None:
        """Try to settle a single quantile in one pass. Failing that, `finish` goes on from it."""
        if self._whole:  # the one pass is then that of `finish`
            return None
        (band,) = self._bands
        ((pieces, asides),) = self._gather([band], aside)
        kept = Kept.join(pieces)
        del pieces
        self._solve(0, band, kept)
        end = self._ends.get(0)
        if end is None:
            self._widen({0: band.coef})
        if end is None or not end.proved:
            return None
        return Proved(end.optimum, end.optimum.coef - band.coef, kept.rows, asides)

    def finish(
        self, summariser: Callable[[list[Optimum]], Callable[[Block], _T]]
    ) -> tuple[list[Optimum], list[_T]]:
        """Return the certified optima.

        `summariser` turns them into a function of blocks, which runs in the pass that checks
        them. Its results for all partitions are returned too.
        """
        places, ends = range(len(self._bands)), self._ends
        while self._failures < _ROUNDS:
            self._solve_all([i for i in places if i not in ends])
            if len(ends) < len(places):
                self._widen({i: self._bands[i].coef for i in places if i not in ends})
                continue
            optima = [ends[i].optimum for i in places]
            doubtful = [i for i in places if not ends[i].proved]
            claims = [(ends[i].band, optima[i].coef) for i in doubtful]
            task = partial(check, self._scan.working, claims, summariser(optima))
            checked = self._parts.map(task, "Checking signs" if claims else "Summing")
            wrong = [i for j, i in enumerate(doubtful) if any(each[0][j] for each in checked)]
            if not wrong:
                return optima, [each[1] for each in checked]
            del checked
            self._widen({i: ends.pop(i).optimum.coef for i in wrong})
        raise ValueError(
            "Rounding error prevents a verified optimum. Drop nearly collinear columns."
        )

    def _gather(
        self, bands: Sequence[Band], aside: Aside[_T] | None
    ) -> list[tuple[list[Kept], list[Any]]]:
        """Return each band's pieces and asides, by partition."""
        working = self._scan.working
        if self._whole:
            as_they_are = replace(working, to_params=None, unit=1.0)
            found = [gather(as_they_are, bands, aside, self._scan.sample)]
        else:
            found = self._parts.map(partial(gather, working, bands, aside), "Gathering the band")
        return [
            ([kept for kept, _ in each], [sums for _, sums in each])
            for each in zip(*found, strict=True)
        ]

    def _solve_all(self, places: Sequence[int]) -> None:
        if not places:
            return
        wanted = shared(self._scan, [self._bands[i] for i in places])
        # A whole sample is at hand, and each band is a copy of it, so they take turns.
        found = [] if self._whole else self._gather([band for band, _ in wanted], None)
        with progress(len(places), "Solving") as report:
            for band, served in wanted:
                kept = Kept.join((found or self._gather([band], None)).pop(0)[0])
                for j in served:
                    self._solve(places[j], band, kept)
                    report(1)

    def _solve(self, place: int, gathered: Band, kept: Kept) -> None:
        optimum = _solve_band(self._scan, self._bands[place], gathered, kept)
        if optimum is not None:
            proved = kept.proves(self._scan.working, gathered, optimum.coef)
            self._ends[place] = _End(optimum, gathered, proved)

    def _widen(self, guesses: dict[int, Array]) -> None:
        for place, coef in guesses.items():
            band = self._bands[place]
            wider = replace(band, coef=coef, rows=3 * band.rows, sums_ties=self._failures < 2)
            self._bands[place] = sized(self._scan, wider)
        self._failures += 1


def solve_parts(parts: Parts, scan: Scan, q: float) -> Optimum:
    """Return the certified optimum at one quantile, and nothing else."""
    search = Search(parts, scan, [q])
    proved: Proved[None] | None = search.attempt(None)
    return search.finish(lambda optima: id)[0][0] if proved is None else proved.optimum


def _solve_band(scan: Scan, band: Band, gathered: Band, kept: Kept) -> Optimum | None:
    """Solve for `band` on the rows of a `gathered` one; None if they are too few for an optimum."""
    design, weights = scan.design, kept.rows.weights
    rows, y = weights.apply(kept.rows.X), weights.apply(kept.rows.y)
    if len(kept.ties):
        rows, y = np.vstack([rows, kept.ties]), np.append(y, kept.ties @ gathered.coef)
    if len(rows) < design.rank:
        return None
    tolerance = dual_tolerance(int(scan.counts.sum()))
    linear = kept.linear + (band.q - gathered.q) * design.total
    problem = Problem(rows, y, linear, design.whiten, tolerance, design.tiebreak)
    guess, leverage = Guess(band.coef), scan.working.leverage(rows)
    if worth_smoothing(*rows.shape):
        guess = Guess(
            band.coef, spread=np.sqrt(leverage / np.median(leverage)), rare=leverage > 1e-3
        )
        guess = newton(problem, guess, max(60 * design.rank, len(rows) // 16))
    end: Vertex | Ray = screen(problem, guess)
    if isinstance(end, Ray):
        return None
    heavy = rows[(leverage > 0.5) & (leverage <= 1 + 1e-9)]
    return Optimum(band.q, end.coef, end.optimal, end.flat is None, end.pivots, heavy)
