"""Turn a finding into a target for the search, and confirm its answers by exact refits."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.progress import Report, progress
from aldqr._base.weights import UNWEIGHTED
from aldqr._inference.covariance import moved
from aldqr._inference.equations import TooLittleLeftError
from aldqr._inference.hypotheses import critical_value, p_value
from aldqr._influence.fragility import clean_count, first_order_count
from aldqr._influence.measures import Measures
from aldqr._influence.overturn import Probe, Search, all_sets, prune, search
from aldqr._influence.units import Units

from .fitted import Fitted
from .sample import Sample
from .scope import Scope

Target = Literal["sign", "significance", "reversal"]

_TRIES = 8  # searches, each with the standard error that defeated the last one's answer
_SHORTENINGS = 20  # refits of ever shorter parts of an answer
_SINGLES = 1_500_000  # rows solved, to try single units with the error estimated again
_FEWEST_SINGLES, _MOST_SINGLES = 3, 250
_FREE_STEPS = 4  # units that are deleted in this way one after another, if nothing else worked
_REMOTE = 15  # units; if the search needed more, only the fewest singles are tried
_MOST_COPIES = 2_000_000
_FEW_UNITS, _REFITS = 30, 1_500  # so few units get so many exact refits, to try every small set


@dataclass(frozen=True)
class Finding:
    """A coefficient's estimate and standard error, and the critical value of its test."""

    estimate: float
    se: float
    critical: float
    df: float | None = None  # of Student's t, if the test uses it

    @classmethod
    def of(cls, fitted: Fitted, column: int, alpha: float) -> Finding:
        estimate, se = fitted.fit.shown[column], fitted.covariance.bse[column]
        contrast = np.eye(1, len(fitted.fit.params), column)
        df = float(fitted.reference.each(contrast)[0]) if fitted.use_t else None
        return cls(float(estimate), float(se), float(critical_value(alpha, df)), df)

    @classmethod
    def without(cls, fitted: Fitted, rows: Array, column: int, alpha: float) -> Finding:
        """Fit again without some rows; all is NaN if what they leave cannot be fitted."""
        try:
            refit = fitted.without(rows)
        except TooLittleLeftError:  # such as when the only treated unit of a panel goes
            return cls(np.nan, np.nan, np.nan)
        is_verified = fitted.estimator.measures.is_verified(refit.fit)
        return cls.of(refit, column, alpha) if is_verified else cls(np.nan, np.nan, np.nan)

    @property
    def margin(self) -> float:
        return self.critical * self.se

    @property
    def limits(self) -> tuple[float, float]:
        return self.estimate - self.margin, self.estimate + self.margin

    @property
    def pvalue(self) -> float:
        return float(p_value(self.estimate / self.se if self.se > 0 else np.nan, self.df))

    @property
    def significant(self) -> bool:
        return abs(self.estimate) > self.margin


@dataclass(frozen=True)
class Overturned:
    """What the search found."""

    column: int
    target: Target
    alpha: float
    most: int
    search: Search
    clean: int | None  # the count that a clean sample needs; None if over half of it
    compared: bool = True  # whether the model has such a count at all


@dataclass(frozen=True)
class _Goal:
    fitted: Fitted
    units: Units
    column: int
    target: Target
    alpha: float
    before: Finding
    room: float  # fewer cases than this may go
    report: Report  # is told of each refit

    @property
    def gaining(self) -> bool:
        return self.target == "significance" and not self.before.significant

    @property
    def sign(self) -> float:
        """Makes the coefficient one that is to be lowered."""
        return (-1.0 if self.before.estimate < 0 else 1.0) * (-1 if self.gaining else 1)

    def level(self, margin: float) -> float:
        """Return where ``sign * estimate`` must get to, if the test needs this `margin`."""
        if self.target == "sign":
            return 1e-10 * abs(self.before.estimate)  # zero, but for rounding
        return -margin if self.gaining or self.target == "reversal" else margin

    def refit(self, units: Array) -> Finding:
        rows = self.units.rows(units)
        if len(rows) >= self.room:
            return Finding(np.nan, np.nan, np.nan)
        self.report(1)
        return Finding.without(self.fitted, rows, self.column, self.alpha)

    def passes(self, level: float, units: Array) -> bool:
        rows = self.units.rows(units)
        if len(rows) >= self.room:
            return False
        self.report(1)
        try:
            refit = self.fitted.refit_without(rows)
        except TooLittleLeftError:
            return False
        is_verified = self.fitted.estimator.measures.is_verified(refit)
        return is_verified and bool(self.sign * refit.shown[self.column] <= level)

    def holds(self, units: Array) -> bool:
        return self.met(self.refit(units))

    def met(self, after: Finding) -> bool:
        """A coefficient or an error that is undefined overturns nothing."""
        if self.target != "significance":
            return self.sign * after.estimate <= self.level(after.margin)
        return bool(after.se > 0) and after.significant == self.gaining


def overturn(
    fitted: Fitted, measures: Measures, column: int, target: Target, alpha: float, most: int
) -> Overturned:
    before = Finding.of(fitted, column, alpha)
    _require_finding(fitted, measures, column, target, before)
    with progress(None, "Refits to overturn") as report:
        room = measures.n - measures.parameters
        goal = _Goal(fitted, measures.units, column, target, alpha, before, room, report)
        distance = goal.sign * before.estimate - goal.level(before.margin)
        if target == "sign":
            probe = measures.probe(column, goal.sign, distance)
            found = search(probe, partial(goal.passes, goal.level(0)), most, report, prove=True)
        else:
            found = _search_for_significance(goal, measures, most)
        compared = measures.has_clean_count
        clean = _clean(goal, measures, distance) if compared else None
        return Overturned(column, target, alpha, most, found, clean, compared)


def _require_finding(
    fitted: Fitted, measures: Measures, column: int, target: Target, before: Finding
) -> None:
    name, se = fitted.estimator.schema.names[column], measures.se[column]
    if fitted.estimator.on_bounds(fitted.fit)[column]:
        raise ValueError(
            f"{name!r} lies on its bound, so the bound sets it and not the data, and there is "
            "nothing to overturn. Widen the bound, and fit again."
        )
    if np.isnan(before.estimate) or not se > 0 or moved(measures.design.redundant)[column]:
        raise ValueError(f"The data do not determine {name!r}, so there is nothing to overturn.")
    low, high = measures.bounds(column)
    beyond = -low if before.estimate > 0 else high  # the room past zero
    if (target == "sign" and beyond < 0) or (target == "reversal" and beyond <= 0):
        raise ValueError(
            f"The bounds of {name!r} fix its sign, so no deletion can change that. Use "
            'target="significance", or widen them.'
        )
    if target != "sign" and not before.se > 0:
        raise ValueError(
            f"The standard error of {name!r} is undefined, so it has no significance to change. "
            'Use target="sign".'
        )
    if target != "significance" and abs(before.estimate) <= 1e-10 * se:
        raise ValueError(f'{name!r} is zero, so it has no sign to lose. Use target="significance".')


def overturn_copies(
    scope: Scope, column: int, target: Target, alpha: float, most: int
) -> Overturned:
    """Search among single copies, which takes the repeated rows themselves."""
    full, estimator = scope.fitted, scope.fitted.estimator
    if estimator.nobs > _MOST_COPIES:
        raise ValueError(
            f"overturn repeats the rows that freq_weights count, and takes at most "
            f"{_MOST_COPIES:,} cases. Use a subset."
        )
    cases = estimator.sample.cases
    rows = np.repeat(np.arange(len(cases.y)), np.asarray(cases.weights.frequencies, dtype=int))
    plain = estimator.on_rows(full.fit, rows, Sample(replace(cases.keep(rows), weights=UNWEIGHTED)))
    fitted = Fitted.of(plain, plain.solve_from(full.fit), full.options.keep(rows), full.asked_t)
    measures = Scope(fitted, None, None if scope.codes is None else scope.codes[rows]).measures
    found = overturn(fitted, measures, column, target, alpha, most)
    if scope.codes is not None:
        return found
    return replace(found, search=replace(found.search, units=rows[found.search.units]))


def _search_for_significance(goal: _Goal, measures: Measures, most: int) -> Search:
    """Search with the standard error held, lest its noise be exploited; verify with it free."""
    before = goal.before
    level, found = goal.level(before.margin), Search(np.empty(0, int), False)
    for attempt in range(_TRIES):
        probe = measures.probe(goal.column, goal.sign, goal.sign * before.estimate - level)
        found = search(probe, partial(goal.passes, level), most, goal.report, prove=False)
        if not found.found:
            break
        found = _shortest_that_holds(goal, found.units)
        if found.found:
            break
        after = goal.refit(found.units)
        # A step past the estimate reached, growing with each failure, forces another set.
        reached = goal.sign * after.estimate - 0.02 * 2**attempt * before.se
        level = float(
            np.fmin(min(level, goal.level(after.margin)) if after.se > 0 else level, reached)
        )
    options = goal.fitted.options
    resamples = options.settings.get("reps", options.settings.get("n_replicates", 1))
    rows = probe.refit_rows * (resamples if options.kind.resamples else 1)  # with its error
    if found.found:
        found = Search(prune(found.units, goal.holds, probe.pruning // rows), True)
    if found.found and len(found.units) == 1:
        return replace(found, minimal=True)
    remote = found.found and len(found.units) > _REMOTE
    tries = int(np.clip(0 if remote else _SINGLES // rows, _FEWEST_SINGLES, _MOST_SINGLES))
    singles = _likeliest(goal, measures, probe, tries if most > 0 else 0)
    stepped = _step_with_free_error(goal, singles, 1 if found.found else min(most, _FREE_STEPS))
    if len(stepped) == 1:
        return Search(stepped, True, True)
    if len(stepped):
        found = Search(prune(stepped, goal.holds, probe.pruning // rows), True)
    wanted = len(found.units) - 1 if found.found else most
    found = replace(found, minimal=wanted == 1 and len(singles) == measures.units.count)
    if found.minimal or measures.units.count > _FEW_UNITS or options.kind.is_random:
        return found
    size = 0
    for sets in all_sets(measures.units.count, wanted, _REFITS):
        size = sets.shape[1]
        for units in sets:
            if goal.holds(units):
                return Search(units, True, True)
    return replace(found, minimal=size == wanted)


def _step_with_free_error(goal: _Goal, candidates: Array, steps: int) -> Array:
    """Delete in turn whichever candidate helps the test most; return none if that falls short.

    This succeeds where the error grows as fast as the hardest pullers move the estimate.
    """
    deleted = np.empty(0, int)
    for _ in range(min(steps, len(candidates))):
        gaps = []
        for unit in candidates:
            after = goal.refit(np.append(deleted, unit))
            if goal.met(after):
                return np.append(deleted, unit)
            gap = goal.sign * after.estimate - goal.level(after.margin)
            gaps.append(gap / after.se if after.se > 0 else np.inf)
        best = np.argmin(gaps)
        deleted, candidates = np.append(deleted, candidates[best]), np.delete(candidates, best)
    return np.empty(0, int)


def _likeliest(goal: _Goal, measures: Measures, probe: Probe, count: int) -> Array:
    """Return `count` units, in turns by their pull, by how far they move it, and by leverage.

    A unit of much leverage may change the error, even if it leaves the estimate alone.
    """
    rankings = [probe.scores(np.empty(0, int))[0], measures.hat]
    if count > _FEWEST_SINGLES:  # the data are small enough to delete every unit
        rankings.insert(0, np.nan_to_num(goal.sign * measures.dfbeta()[:, goal.column]))
    turns = np.column_stack([np.argsort(-each, kind="stable")[:count] for each in rankings])
    return np.array(list(dict.fromkeys(turns.ravel()))[:count], dtype=int)


def _shortest_that_holds(goal: _Goal, units: Array) -> Search:
    """Confirm a set, and drop its last units for as long as the goal stays met.

    The error may have grown on the way, or the whole set may have jumped past the goal.
    """
    after = goal.refit(units)
    jumped = goal.target == "significance" and not goal.gaining and goal.sign * after.estimate < 0
    best = len(units) if goal.met(after) else None
    if best is None and not jumped:
        return Search(units, False)
    cuts = np.unique(np.geomspace(1, len(units), _SHORTENINGS).round().astype(int))[:-1]
    for size in len(units) - cuts:
        if goal.holds(units[:size]):
            best = size
        elif best is not None:
            break
    return Search(units[:best], best is not None)


def _clean(goal: _Goal, measures: Measures, distance: float) -> int | None:
    """Return the count for a clean sample of this size, as many errors from the target."""
    fitted, units = goal.fitted, measures.units
    se = goal.before.se
    if fitted.options.kind.trusts_ald or not se > 0:  # the ALD's can be far off
        se = measures.se[goal.column]
    if units.codes is not None:  # the groups' own scores tell how they vary
        probe = measures.probe(goal.column, goal.sign, distance)
        scores, pull = probe.scores(np.empty(0, int))
        return first_order_count(
            units.count, min(distance / se, pull / scores.std() / units.count**0.5), None, None
        )
    estimator, cases = fitted.estimator, fitted.estimator.new_cases()
    X = cases.X if estimator.schema.by_column else estimator.gradient(fitted.fit.params, cases)
    x = X[:, goal.column]
    share = float(np.mean(x == x.max()))
    dummy = share < 1 and share + np.mean(x == x.min()) > 1 - 1e-12
    return clean_count(
        units.count, measures.rank, distance / se, fitted.fit.q, share if dummy else None
    )
