"""Solve on the bands, and widen them until every optimum is certified."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from aldqr._base.linalg import (
    Array,
)

from ..kernel.problem import Problem, Ray, Vertex, dual_tolerance
from ..routes.screening import screen, worth_smoothing
from ..routes.smoothing import Guess, newton
from .bands import Band, first_bands, sized
from .blocks import Block, Parts
from .gathering import Kept, check, gather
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


def solve_parts(
    parts: Parts,
    scan: Scan,
    qs: Sequence[float],
    summariser: Callable[[list[Optimum]], Callable[[Block], _T]],
) -> tuple[list[Optimum], list[_T]]:
    """Solve at every quantile, in shared passes.

    `summariser` turns the optima into a function of blocks, which runs in the
    pass that checks them. Its results for all partitions are returned too.
    """
    working = scan.working
    whole = scan.is_whole and working.deleted is None
    bands = first_bands(parts, scan, qs, whole)
    ends: list[Optimum | None] = [None] * len(qs)
    for failures in range(_ROUNDS):
        pending = [i for i, end in enumerate(ends) if end is None]
        wanted = [bands[i] for i in pending]
        if whole:
            found = [gather(replace(working, to_params=None, unit=1.0), wanted, scan.sample)]
        else:
            found = parts.map(partial(gather, working, wanted), "Gathering the band")
        for i, pieces in zip(pending, zip(*found, strict=True), strict=True):
            ends[i] = _solve_band(scan, bands[i], Kept.join(pieces))
        del found
        solved = [end for end in ends if end is not None]
        guesses = [
            band.coef if end is None else end.coef for band, end in zip(bands, ends, strict=True)
        ]
        if len(solved) == len(qs):
            checked = parts.map(
                partial(check, working, list(zip(bands, guesses, strict=True)), summariser(solved)),
                "Checking signs",
            )
            wrong = np.any([each[0] for each in checked], axis=0)
            if not wrong.any():
                return solved, [each[1] for each in checked]
            ends = [None if bad else end for bad, end in zip(wrong, solved, strict=True)]
        for i in (i for i, end in enumerate(ends) if end is None):
            wider = replace(
                bands[i], coef=guesses[i], rows=3 * bands[i].rows, sums_ties=failures < 2
            )
            bands[i] = sized(scan, wider)
    raise ValueError("Rounding error prevents a verified optimum. Drop nearly collinear columns.")


def _solve_band(scan: Scan, band: Band, kept: Kept) -> Optimum | None:
    """Return the band's optimum, or None if the band is too thin to have one."""
    design, weights = scan.design, kept.rows.weights
    rows, y = weights.apply(kept.rows.X), weights.apply(kept.rows.y)
    if len(kept.ties):
        rows, y = np.vstack([rows, kept.ties]), np.append(y, kept.ties @ band.coef)
    if len(rows) < design.rank:
        return None
    tolerance = dual_tolerance(int(scan.counts.sum()))
    problem = Problem(rows, y, kept.linear, design.whiten, tolerance, design.tiebreak)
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
