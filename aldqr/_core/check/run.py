"""Tally the cases below the fit, and what chance would make of that tally."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array

from aldqr._base.linalg import Array
from aldqr._base.progress import progress
from aldqr._inference.check.chance import MANY_UNITS, Tally, simulate, simulate_pools, some_coins
from aldqr._inference.check.verdict import Excesses, Verdict
from aldqr._input.cells import Cells, Cutting, cut

from .cases import CasesToCheck
from .record import Along, Checked
from .remarks import advice, doubt, notes

# Of a variable. More would resolve finer bends, but leave too few cases beyond the fit in each.
_FEWEST_RANGES, _MOST_RANGES = 6, 40
_LEAST_CASES = 3  # in a level; on large data, whose draws are normal, so many beyond the fit
_LEAST_CLUSTERS = 5  # in a level: with fewer, its miss looks like their own dependence
_PLAINLY = 2.5  # deviations: so far must cases fitted at a limit contradict it, to be counted
# A cell with under this part of the usual variance has hardly a case beyond the fit, by chance.
_STARVED = 1 / 3
# The fitted value follows the strongest predictor, so it takes the blame only with this lead.
_LEAD_OF_FITTED = 1.5


@dataclass(frozen=True)
class _Count:
    """The cells of all variables, one after another."""

    cases: CasesToCheck

    @property
    def case(self) -> Array:
        return self.cases.case

    @cached_property
    def squares(self) -> Array:
        """The variance of each row's excess, if cases are independent."""
        q, sampled = self.cases.sides.q, self.cases.dependence.weights.sampled
        return q * (1 - q) * (self.case**2 if sampled else self.case)

    @cached_property
    def seen(self) -> Array:
        return np.asarray(self.cases.sides.at_limit == 0)

    @cached_property
    def excess(self) -> Array:
        return self.cases.sides.below - self.cases.sides.q

    @cached_property
    def cells(self) -> list[Cells]:
        q, variables = self.cases.sides.q, self.cases.variables
        seen = self.case @ self.seen
        beyond = min(q, 1 - q) * q * (1 - q) * seen**2 / (self.squares @ self.seen)
        # Cases that are fitted at a limit get ranges on top of these.
        ranges = int(min(max(beyond**0.4, _FEWEST_RANGES) * self.case.sum() / seen, _MOST_RANGES))
        least = _LEAST_CASES / (min(q, 1 - q) if len(self.case) >= MANY_UNITS else 1)
        cutting = Cutting(
            weights=self.case,
            ranges=ranges,
            least_weight=least,
            least_clusters=_LEAST_CLUSTERS,
            clusters=min(self.cases.dependence.clusters, key=np.max, default=None),
        )
        found = [Cells.of_all(len(self.case))]
        with progress(len(variables) - 1, "Sorting the variables") as report:
            for variable in variables[1:]:
                found.append(cut(variable.values, cutting))
                report(1)
        return found

    @cached_property
    def starts(self) -> Array:
        return np.cumsum([0, *(len(each.spans) for each in self.cells)])

    @cached_property
    def members(self) -> csc_array:
        """A row for each cell, with ones at its cases."""
        n, count = len(self.case), len(self.cells)
        rows, present = np.empty((n, count), np.int32), np.empty((n, count))
        for j, each in enumerate(self.cells):
            rows[:, j], present[:, j] = self.starts[j] + np.maximum(each.codes, 0), each.codes >= 0
        pointers = np.arange(n + 1, dtype=np.int32 if n * count < 2**31 else np.int64) * count
        return csc_array((present.ravel(), rows.ravel(), pointers), (self.starts[-1], n))

    def sums(self, rows: Array) -> Array:
        """Return each cell's weight, variance and excess in the marked `rows`."""
        parts = (self.case, self.squares, self.case * self.excess)
        return np.array([self.members @ (values * rows) for values in parts])

    def hidden_slopes(self, variable: int, used: Array) -> Array | None:
        """Return those of a variable's `used` cells, if effects hide a miss along it."""
        if not self.cases.fitted.estimator.capabilities.random_effects:
            return None
        return self.cases.sides.hidden_slopes(self.members[self.starts[variable] + used])

    def beyond_limits(self) -> Array:
        """Return the `sums` of cases fitted at a limit, in the cells where too many leave it.

        Such a fit only says that at most so many do.
        """
        at_limit, found = self.cases.sides.at_limit, np.zeros((3, self.starts[-1]))
        for side in np.unique(at_limit[~self.seen]):
            sums = self.sums(at_limit == side)
            found += sums * (side * sums[2] > _PLAINLY * np.sqrt(sums[1]))
        found[:, 0] = 0.0  # they lie at one end, so they do not speak for all cases
        return found

    def room_of_ties(self) -> tuple[Array, Array]:
        """Return how far cases on the fit can lower and raise each cell's excess."""
        sides = self.cases.sides
        tied = sides.tied & self.seen
        # Any fit passes through as many cases as it has coefficients.
        free = self.case * tied * (tied.sum() > len(self.cases.fitted.fit.params))
        return -(self.members @ (free * sides.below)), self.members @ (free * (1 - sides.below))

    def lacking(self, excess: Array) -> Array:
        """Return the deviation that each row needs, for no cell to be starved of variance.

        Draws that multiply each case's own `excess` would take such a cell for a sure miss.
        """
        q, squares = self.cases.sides.q, self.squares * self.seen
        relative = excess**2 / (q * (1 - q))
        # New cases may lack any beyond the fit altogether, and so not show what is usual.
        is_known = self.cases.sides.by_coin and self.cases.error is not None
        usual = 1.0 if is_known else squares @ relative / squares.sum()
        has, should = self.members @ (squares * relative), self.members @ squares * usual
        # A large cell does not lack them by chance.
        is_small = self.members @ (self.case * self.seen) * min(q, 1 - q) < 4 * _LEAST_CASES
        starved = is_small & (has < _STARVED * should)
        short = np.divide(should - has, should, out=np.zeros(len(has)), where=starved)
        parts = np.zeros(len(squares))
        for cells, start in zip(self.cells, self.starts, strict=False):
            np.maximum(parts, short[start + cells.codes] * (cells.codes >= 0), out=parts)
        return np.asarray(np.sqrt(parts * squares * usual))

    def by_chance(
        self, tally: Tally, reps: int, rng: np.random.Generator
    ) -> tuple[Array, Array | None]:
        """Return `Excesses.drawn` and `Excesses.twice`."""
        sides, q, n = self.cases.sides, self.cases.sides.q, len(self.case)
        dependence, excess = sides.for_drawing(self.cases.dependence)
        by_coin = sides.by_coin and dependence.is_absent
        pools = dependence.pools(np.sqrt(q * (1 - q)) * self.seen if by_coin else excess, rng)
        if pools is not None:
            drawn = simulate_pools(pools, tally, reps, rng)
        elif by_coin:
            drawn = simulate(dependence.coins(q, self.seen, rng), tally, n, reps)
        else:
            drawn = simulate(dependence.multiples(excess, q, rng), tally, n, reps)
        if not by_coin and sides.can_starve and (sizes := self.lacking(excess)).any():
            drawn += simulate(some_coins(q, sizes, rng), tally, n, reps)
        overlap = dependence.overlap
        if overlap is None:
            return drawn, None
        return drawn, simulate(overlap.multiples(excess, q, rng), tally, n, reps // 4)


def check(cases: CasesToCheck, reps: int, rng: np.random.Generator) -> Checked:
    count, sides, are_new = _Count(cases), cases.sides, cases.error is not None
    if not count.seen.any():
        raise ValueError(
            "Every case is fitted at its limit. Pass data with some that are fitted inside it."
        )
    scores = [each.scores for each in count.cells if each.scores is not None]
    density = sides.density(len(cases.fitted.fit.params), scores)
    tally = cases.tally(count.members, density * sides.rate)
    drawn, twice = count.by_chance(tally, reps, rng)
    if cases.error is not None:
        drawn += cases.error(count.members, density, reps, rng)
    beyond = count.beyond_limits()
    weights, squares, counted = count.sums(count.seen) + beyond
    observed = tally((count.case * count.excess * count.seen)[:, None])[:, 0] + beyond[2]
    (least, most), each, in_use = count.room_of_ties(), [], []
    estimator = cases.fitted.estimator
    is_level = estimator.k_constant and not estimator.on_bounds(cases.fitted.fit).any()
    for cells, start in zip(count.cells, count.starts, strict=False):
        used = np.flatnonzero(weights[start : start + len(cells.spans)])
        rows = start + used
        found = Excesses(
            overall=start == 0 and (are_new or not is_level),
            ordered=cells.ordered,
            are_new=are_new,
            weights=weights[rows],
            squares=squares[rows],
            counted=counted[rows],
            observed=observed[rows],
            drawn=drawn[rows],
            twice=None if twice is None else twice[rows],
        )
        each.append(found.with_ties(least[rows], most[rows]))
        in_use.append(used)
    return _record(count, each, in_use, reps)


def _record(count: _Count, each: Sequence[Excesses], used: list[Array], reps: int) -> Checked:
    cases, q, total = count.cases, count.cases.sides.q, count.case.sum()
    verdict, along = Verdict.of(each), []
    blame = np.nan_to_num(verdict.scores, nan=-np.inf)
    for j, (variable, found) in enumerate(zip(cases.variables, each, strict=True)):
        tested = not np.isnan(verdict.alone[j])
        if variable.role == "fitted" and blame[j] > 0:
            blame[j] /= _LEAD_OF_FITTED
        slopes = count.hidden_slopes(j, used[j]) if tested else None
        sized = found if slopes is None else found.in_heights(slopes)
        along.append(
            Along(
                name=variable.name,
                role=variable.role,
                ordered=found.ordered,
                spans=[count.cells[j].spans[cell] for cell in used[j]],
                weights=found.weights / total,
                shares=np.clip(q + found.counted / found.weights, 0, 1),
                reach=sized.reach() if tested else np.zeros(len(found.weights)),
                worst=sized.worst() if tested else (0, 0),
                pvalue=float(verdict.alone[j]),
                pvalue_adjusted=float(verdict.among_all[j]),
                heights=None if slopes is None else sized.counted / sized.weights,
            )
        )
    # A fit with an intercept has the right share overall, which is not worth a row.
    shown = [along[j] for j in (-blame).argsort(kind="stable") if j or along[0].is_tested]
    return Checked(
        q=q,
        response=cases.fitted.estimator.schema.response,
        nobs=round(total),
        is_backtest=cases.error is not None,
        reps=reps,
        share=float(along[0].shares[0]),
        counts_all=bool(count.seen.all()),
        along=shown,
        advice=advice(cases, shown) if any(each.is_rejected for each in shown) else "",
        notes=notes(cases, shown),
        doubt=doubt(cases, shown),
    )
