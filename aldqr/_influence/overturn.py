"""Search for few units whose deletion takes one coefficient past a target.

The one-step recipe for smooth estimators fails for quantiles, whose fit moves in jumps.
So the search refits after each deletion or batch, under two rankings, and then shrinks
the set. Every set that it returns has passed the caller's exact refit.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.progress import Report

from .units import Units

Confirm: TypeAlias = Callable[[Array], bool]

# Each budget trades time for the chance of a smaller set. Work is counted in rows solved.
_SINGLE_STEPS = 400_000  # a path deletes one unit at a time while its refits stay within this
_EXACT_RANKING = 20_000  # rows; beyond, the scores are as good and far cheaper
_SHRINKING = 3_000_000  # for putting units back and exchanging them
_ENUMERATION = 6_000_000  # for trying every smaller set
_REPORTED = 1_000_000  # between two reports of progress
_ALWAYS_PRUNED = 12  # units; so small a set is pruned to the end, whatever that costs
_TOKEN_TRIALS = 3  # of the weakest units, in a set too large for that
_RERANKINGS = 6  # at each smaller size
_NEAR_MISSES = 300  # enumerated sets that may fail the exact refit, on a flat optimum
_PATIENCE = 4  # sets on a path that an inexact probe passes in vain, before its batches double


@dataclass(frozen=True)
class Probe(ABC):
    """The refits of a search that lowers ``sign * params[column]`` by `distance`."""

    pruning: ClassVar[int] = 1_500_000  # work, for a round of putting back each unit of the answer
    is_exact: ClassVar[bool] = True  # whether a set that fails here would fail its refit too

    units: Units
    column: int
    sign: float
    distance: float

    @property
    @abstractmethod
    def rows(self) -> int:
        """The work of one refit."""

    @property
    def refit_rows(self) -> int:
        """That of a refit by the model itself, as confirms a set."""
        return self.rows

    @abstractmethod
    def scores(self, deleted: Array) -> tuple[Array, float]:
        """Hold the coefficient at its target, and fit the rest without `deleted`.

        Returns how hard each unit, deleted or not, pulls the coefficient up, and the net
        pull of those that remain. The target is passed once that is negative.
        """

    def drops(self, deleted: Array) -> Array | None:
        """Return by how much deleting each further unit lowers the coefficient, if known."""
        return None

    @abstractmethod
    def excess(self, sets: Sequence[Array] | Array) -> Array:
        """Return how far the coefficient stays above its target without each set.

        On a flat optimum it is the least that any optimum gives, or as near as is known.
        """


@dataclass(frozen=True)
class Search:
    units: Array  # in the order of their pull; if nothing was found, those that were tried
    found: bool
    minimal: bool = False


@dataclass(frozen=True)
class _Counted(Probe):
    """Reports another probe's refits, a few at a time."""

    probe: Probe
    report: Report

    @property
    def rows(self) -> int:
        return self.probe.rows

    def scores(self, deleted: Array) -> tuple[Array, float]:
        found = self.probe.scores(deleted)
        self.report(1)
        return found

    def drops(self, deleted: Array) -> Array | None:
        return self.probe.drops(deleted)

    def excess(self, sets: Sequence[Array] | Array) -> Array:
        size, found = max(_REPORTED // self.rows, 1), []
        for start in range(0, len(sets), size):
            found.append(self.probe.excess(sets[start : start + size]))
            self.report(len(found[-1]))
        return np.concatenate(found)


def search(probe: Probe, confirm: Confirm, most: int, report: Report, prove: bool) -> Search:
    """Find at most `most` units that pass `confirm`; `report` is told of the probe's refits."""
    exact = probe.is_exact
    trials = probe.pruning // (probe.rows if exact else probe.refit_rows)
    probe = _Counted(probe.units, probe.column, probe.sign, probe.distance, probe, report)
    patience = math.inf if exact else _PATIENCE
    paths = [descend(probe, confirm, most, exact=False, patience=patience)]
    if probe.rows <= _EXACT_RANKING:
        paths.append(descend(probe, confirm, most, exact=True, patience=patience))
    found = [_shrink(probe, confirm, path.units) for path in paths if path.found]
    if prove:  # otherwise the caller has a further test, and prunes by that
        found = [_pruned(probe, confirm, each, trials, exact) for each in found]
    best = min(found, key=len, default=None)
    minimal = best is not None and len(best) == 1
    if prove and not minimal:
        smaller, complete = _enumerate(probe, confirm, most if best is None else len(best) - 1)
        if smaller is not None:
            best = smaller if exact else prune(smaller, confirm, trials)
        minimal = (complete and exact) or (best is not None and len(best) == 1)
    if best is None:
        return Search(paths[0].units, False, minimal)
    return Search(best[np.argsort(-probe.scores(best)[0][best], kind="stable")], True, minimal)


def descend(
    probe: Probe,
    confirm: Confirm,
    most: int,
    exact: bool,
    steps: int = _SINGLE_STEPS,
    patience: float = math.inf,
) -> Search:
    """Delete the hardest pullers, one by one or in batches, until the target is passed."""
    deleted, rounds = np.empty(0, int), max(steps // probe.rows // (5 if exact else 1), 4)
    refused = 0
    while len(deleted) < most:
        scores, pull = probe.scores(deleted)
        scores[deleted] = -np.inf
        order = np.argsort(-scores, kind="stable")[: most - len(deleted)]
        needed = int(np.searchsorted(np.maximum(scores[order], 0).cumsum(), pull)) + 1
        drops = probe.drops(deleted) if exact else None
        if drops is not None:
            drops[deleted] = -np.inf
            order = np.lexsort([-scores, -drops])[: len(order)]
        # Batches shrink as the target nears; they grow again if it keeps receding.
        size = max(needed // 2 if needed > rounds else 1, len(deleted) // (5 * rounds), 1)
        size = min(size, max(needed // rounds * 4, 1)) if probe.rows < _EXACT_RANKING else size
        # Once a censored quantile is hidden, every longer set fails too, each after a whole search.
        size = max(size, int(2 ** (refused - patience)))
        deleted = np.append(deleted, order[:size])
        if probe.excess([deleted])[0] <= 0:
            if confirm(deleted):
                return Search(deleted, True)
            refused += 1
    return Search(deleted, False)


def _shrink(probe: Probe, confirm: Confirm, best: Array) -> Array:
    """Make a set smaller for as long as some nearby smaller one still passes."""
    budget = max(_SHRINKING // probe.rows, 30)
    while len(best) > 1 and budget > 0:
        for sets in _smaller_sets(probe, best):
            sets = sets[: max(budget, 1)]
            budget -= len(sets)
            excess = probe.excess(sets)
            passing = (sets[i] for i in np.argsort(excess, kind="stable")[:5] if excess[i] <= 0)
            smaller = next(filter(confirm, passing), None)
            if smaller is not None or budget <= 0:
                break
        if smaller is None:
            break
        best = smaller
    return best


def prune(units: Array, holds: Confirm, trials: int) -> Array:
    """Put back units, the last first, until none can be spared, if a round is within `trials`."""
    budget, place, needed = _TOKEN_TRIALS, 0, 0
    affordable = max(trials, _ALWAYS_PRUNED)
    while needed < len(units) > 1 and (budget > 0 or len(units) <= affordable):
        place, budget = (place - 1) % len(units), budget - 1
        fewer = np.delete(units, place)
        units, needed = (fewer, 0) if holds(fewer) else (units, needed + 1)
    return units


def _pruned(probe: Probe, confirm: Confirm, units: Array, trials: int, exact: bool) -> Array:
    units = units[np.argsort(-probe.scores(units)[0][units], kind="stable")]
    # On a flat optimum, even an exact probe may miss a set that passes.
    if len(units) <= _ALWAYS_PRUNED or not exact:
        return prune(units, confirm, trials)
    if len(units) <= trials:  # mostly none is spare, and one batch shows that sooner
        fewer = [np.delete(units, place) for place in range(len(units))]
        if (probe.excess(fewer) > 0).all():
            return units
    return prune(units, lambda fewer: probe.excess([fewer])[0] <= 0 and confirm(fewer), trials)


def _smaller_sets(probe: Probe, best: Array) -> Iterator[Sequence[Array]]:
    """Yield batches of smaller sets, the cheapest and likeliest first."""
    scores, size = probe.scores(best)[0], len(best) - 1
    best = best[np.argsort(-scores[best], kind="stable")]
    yield [best[:keep] for keep in np.unique(size + 1 - np.geomspace(1, size, 6).astype(int))]
    chosen = best
    for _ in range(_RERANKINGS):  # the pullers at the last fit, whether deleted for it or not
        last, chosen = chosen, np.argsort(-scores, kind="stable")[:size]
        if set(last) == set(chosen):
            break
        yield [chosen]
        scores = probe.scores(chosen)[0]
    fewer = [np.delete(best, i) for i in range(size, max(size - 200, -1), -1)]
    yield fewer
    if probe.rows > _EXACT_RANKING:
        return
    # Put two back, and take out the other unit that then helps most.
    for start in np.argsort(probe.excess(fewer), kind="stable")[:3]:
        scores = probe.scores(fewer[start])[0]
        weakest = np.argsort(scores[fewer[start]], kind="stable")[:10]
        scores[fewer[start]] = -np.inf
        others = np.argsort(-scores, kind="stable")[: min(20, probe.units.count - size)]
        yield [np.append(np.delete(fewer[start], i), other) for i in weakest for other in others]


def all_sets(count: int, most: int, budget: int) -> Iterator[Array]:
    """Yield all sets of each size up to `most`, as rows, while their total is within `budget`."""
    for size in range(1, most + 1):
        budget -= math.comb(count, size)
        if budget < 0:
            return
        flat = itertools.chain.from_iterable(itertools.combinations(range(count), size))
        yield np.fromiter(flat, int).reshape(-1, size)


def _enumerate(probe: Probe, confirm: Confirm, most: int) -> tuple[Array | None, bool]:
    """Return a smallest passing set of up to `most` units, and whether none was overlooked."""
    misses, size = _NEAR_MISSES, 0
    if (
        sum(math.comb(probe.units.count, s) for s in range(1, min(most, 3) + 1)) * probe.rows
        > _ENUMERATION
    ):
        most = min(most, 1) if probe.units.count * probe.rows <= _ENUMERATION else 0
        wanted = most + 1  # the proof is out of reach, but single units are worth a look
    else:
        wanted = most
    for sets in all_sets(probe.units.count, most, _ENUMERATION // probe.rows):
        size, excess = sets.shape[1], probe.excess(sets)
        for i in np.argsort(excess, kind="stable")[: np.count_nonzero(excess <= 0)]:
            if confirm(sets[i]):
                return sets[i], True
            misses -= 1
            if not misses:
                return None, False
    return None, size == wanted
