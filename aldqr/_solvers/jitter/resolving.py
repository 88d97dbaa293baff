"""The average fit after deleting or resampling, with the jitters that the full fit had.

Each jitter is a linear problem with a vertex, so each is solved again by a few pivots. A row that
loses some of its weight loses it from all its parts alike, and no noise is drawn again.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from aldqr._base.linalg import Array, gram, null_space
from aldqr._base.progress import Report, progress

from ..design import Design
from ..resolving.deletion import delete_shares
from ..resolving.neighbourhood import Neighbourhood, neighbourhood
from ..resolving.resampling import refit_resamples
from ..solution import Solution
from ..solve import solve
from .average import Jittered

_TILT = 1e-6  # of a dual value: above its rounding error, and too little to pass a true optimum
_CELLS = 5_000_000  # of the resamples' factors, which are kept while all jitters are solved


def _lowering(design: Design) -> Array:
    """Return a slight fall in each row's q, which settles a flat optimum as a fresh fit would."""
    case = design.weights.apply(np.ones(len(design.y)))
    along = design.X @ (design.whiten @ (design.tiebreak @ design.whiten))
    return np.asarray(_TILT * np.median(case) / design.n**0.5 * along)


@dataclass(frozen=True)
class Optima:
    """Those of every so many jitters. Steps from them are whitened, and averaged."""

    problems: Jittered
    every: int
    solutions: Sequence[Solution]

    @classmethod
    def of(cls, problems: Jittered, every: int = 1) -> Optima:
        solutions = []
        with progress(problems.jitters.reps // every, f"Jitters at q={problems.q:g}") as report:
            for design, _ in problems.each(every):
                solutions.append(solve(design, problems.q).solution)
                report(1)
        return cls(problems, every, solutions)

    def _each(self) -> Iterator[tuple[Neighbourhood, Design, Array]]:
        """These are built anew, as all together would be many times the data."""
        problems = self.problems.each(self.every)
        for (design, on_floor), solution in zip(problems, self.solutions, strict=True):
            yield neighbourhood(design, solution), design, on_floor

    def without(self, taken: csr_array, report: Report = lambda done: None) -> Array:
        """Return the step without each unit; `report` is told of each jitter.

        `taken` has a row for each unit, with the share that it takes from each distinct row.
        """
        owners = self.problems.jitters.owners
        total = np.zeros((taken.shape[0], self.problems.design.rank))
        for near, design, _ in self._each():
            total += delete_shares(near, taken, owners, _lowering(design))[0]
            report(1)
        return total / len(self.solutions)

    def resampled(
        self, draw: Callable[[Any], Array], seeds: Sequence[Any]
    ) -> tuple[Array, list[Array | None]]:
        """Return each resample's step, and any open directions; factors are of distinct rows."""
        size, steps, lost = max(_CELLS // len(self.problems.counts), 1), [], []
        for start in range(0, len(seeds), size):
            found = self._refit(np.array([draw(seed) for seed in seeds[start : start + size]]))
            steps.append(found[0])
            lost += found[1]
        return np.vstack(steps), lost

    def _refit(self, factors: Array) -> tuple[Array, list[Array | None]]:
        owners, lanes = self.problems.jitters.owners, range(len(factors))
        total = np.zeros((len(factors), self.problems.design.rank))
        lost: list[list[Array]] = [[] for _ in lanes]
        for near, _, on_floor in self._each():
            steps, absent = refit_resamples(near, lambda lane: factors[lane, owners], lanes)
            total += steps
            for lane, directions in enumerate(absent):
                lost[lane] += [] if directions is None else [directions]
            for lane in _reaching(near, on_floor, steps):
                present = factors[lane, owners] > 0
                lost[lane].append(_held_by(near, on_floor & present, steps[lane]))
        stacked = (np.hstack(each) if each else np.empty(0) for each in lost)
        return total / len(self.solutions), [each if each.size else None for each in stacked]


def _reaching(near: Neighbourhood, marked: Array, steps: Array) -> Array:
    """Return the places of the steps that are long enough to reach a marked row."""
    reach = np.abs(near.resid[marked]) / (np.linalg.norm(near.X[marked], axis=1) + 1e-150)
    return np.flatnonzero(np.linalg.norm(steps, axis=1) >= 0.99 * reach.min(initial=np.inf))


def _held_by(near: Neighbourhood, on_floor: Array, step: Array) -> Array:
    """Return the directions in which only the floor holds a vertex, which is arbitrary there."""
    lengths = np.linalg.norm(near.X, axis=1)
    on_fit = np.abs(near.resid - near.X @ step) < 1e-9 * lengths * (1 + np.linalg.norm(step))
    if not (on_fit & on_floor).any():
        return np.empty((len(step), 0))
    rows = on_fit & ~on_floor
    if not rows.any():
        return np.eye(len(step))
    return null_space(gram(near.X[rows] / lengths[rows, None]))[1]
