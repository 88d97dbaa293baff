"""Which units to flag, in what order, and which only say something about the fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array

from .measures import Measures
from .outlying import Outlyingness

COEFFICIENT_CUTOFF = 1.8  # standard errors; under 2, as their estimate varies with the case
GROUP_LOSS = 2  # sigmas of mean check loss; with fewer, any large group of wider spread is flagged
_STANDS_OUT = 1.5  # times the 90th percentile of all shifts, which a flagged one must pass
_SMOOTH_MARGIN = 3.0  # beyond the usual length of a unit's standardised pull
_SAME_WAY = 0.35  # two steps differ by at most this part of the longer one's length
_ALIKE, _ALIKE_IN_LEVEL = 5, 3  # so many units with the same step describe the fit instead
_MOST_NEAR_TIES = 200  # such sets are sought among the largest shifts only
_MOST_QUEUED = 72  # of each kind; far more than a report or plot can name
_REPEATS_SHOWN, _FEW_REPEATS = 2, 4  # lines shown of many alike; so few alike are all shown


def shift_cutoff(n: float, k: int, q: float) -> float:
    """Return the joint shift, in standard errors, past which one of `n` units "moves the fit".

    The root is the order of an ordinary case's shift. The multiple is set by simulation,
    and ``benchmarks/calibration.py`` checks it. The floor ignores shifts too small to matter.
    """
    return max(4.5 * (k / (n * q * (1 - q))) ** 0.5, 0.5)


def smooth_shift_cutoff(n: float, k: int) -> float:
    """Return the same for a smooth fit, where a unit's squared shift is chi-squared over `n`."""
    return max((k**0.5 + _SMOOTH_MARGIN) / n**0.5, 0.5)


@dataclass(frozen=True)
class NearTie:
    """Ordinary units, any of which tips the fit the same way when it is deleted."""

    units: Array  # the largest shift first
    level: tuple[str, Any, int] | None  # the factor, level and size of level that moves, if one


@dataclass(frozen=True)
class Flags:
    measures: Measures
    outlying: Callable[[], Outlyingness]  # neither depends on q, and both are built on first use
    factors: Callable[[], Mapping[str, Array]]  # each case's level of each

    @property
    def names(self) -> tuple[str, ...]:
        """The flags: those of a large residual or effect, of moving the fit, of lying far out."""
        m = self.measures
        residual = ("gd1", "qd1") if m.likelihood and not m.is_smooth else ("residual",)
        effect = () if self._effect_score is None else ("effect",)
        return *residual, *effect, "cooks_d", "leverage"

    @property
    def _effect_score(self) -> Array | None:
        return None if self.measures.effects is None else self.measures.effects.unit_score

    @property
    def large(self) -> dict[str, Array]:
        """Marks the units of `large_residual` under what is large in them."""
        if "effect" not in self.names:
            return {"large residual": self.large_residual}
        return {f"large {flag}": self.past_cutoff(flag) for flag in self.names[:-2]}

    def against_cutoff(self, flag: str) -> tuple[Array, float]:
        """Return the measure behind one of `names`, and the value past which it may flag."""
        m = self.measures
        if flag == "residual":
            return m.residual_score**2, 1.0  # a square, as the other distances are
        if flag == "effect" and self._effect_score is not None:
            return self._effect_score**2, 1.0
        if flag == "gd1":
            return m.gd1 / m.units.sizes, 2 * (m.rank + 1) / m.n
        if flag == "qd1":
            count = np.ones(m.units.count) if m.units.repeats is None else m.units.repeats
            mean = np.average(m.qd1, weights=count)
            return m.qd1, float(
                mean + 3.5 * np.sqrt(count @ (m.qd1 - mean) ** 2 / (count.sum() - 1))
            )
        if flag == "cooks_d":
            return m.cooks_d, self.joint_cutoff**2 / m.dimension
        return self.far_score, 1.0

    def past_cutoff(self, flag: str) -> Array:
        """Mark the units that one of `names` flags."""
        if flag == "cooks_d":
            return np.asarray(self._moving[0] | self.measures.drifts)
        values, cutoff = self.against_cutoff(flag)
        over, m = values > cutoff, self.measures
        if flag == "leverage":
            return over | (m.undetermined if m.units.codes is None else False)
        if flag in ("residual", "effect"):
            return over
        if m.units.codes is None:  # on a face, leverage alone may pass the cut-off
            return over & ((m.case_w > GROUP_LOSS) | (m.gd1_beta == 0))
        return over & (m.units.mean(m.case_w) > GROUP_LOSS)

    @cached_property
    def large_residual(self) -> Array:
        """Marks the units that their residuals or effects flag, which takes no deletions."""
        return np.asarray(np.any([self.past_cutoff(flag) for flag in self.names[:-2]], axis=0))

    @cached_property
    def far_score(self) -> Array:
        units, score = self.measures.units, self.outlying().score
        if units.codes is None:
            return score
        return pd.Series(score).groupby(units.codes).median().to_numpy()

    @cached_property
    def _importance(self) -> Array:
        """Each unit's say in the fit. A few heavy ones make a sample small; one or two do not."""
        design, units = self.measures.design, self.measures.units
        weights = design.weights.values
        if weights is None or design.weights.frequencies is not None:
            return np.ones(units.count) if units.repeats is None else units.repeats
        squares = units.mean(weights**2)
        return np.minimum(squares, np.quantile(squares, 0.98))

    @cached_property
    def joint_cutoff(self) -> float:
        count = self._importance.sum()
        if self.measures.units.repeats is None:
            count *= count / (self._importance @ self._importance)
        if self.measures.is_smooth:
            return smooth_shift_cutoff(float(count), self.measures.dimension)
        return shift_cutoff(float(count), self.measures.dimension, self.measures.q)

    @cached_property
    def usual_shift(self) -> float:
        """The shift that a unit must pass to stand out from the others."""
        shifts = np.nan_to_num(self.measures.shift)
        order = shifts.argsort()
        total = self._importance[order].cumsum()
        return _STANDS_OUT * float(
            shifts[order[max(total.searchsorted(0.9 * total[-1], "right") - 1, 0)]]
        )

    @cached_property
    def large_shift(self) -> Array:
        """Marks the units whose deletion matters, whether or not that is unusual."""
        m = self.measures
        over = m.shift > self.joint_cutoff
        rows = np.flatnonzero(m.shift > COEFFICIENT_CUTOFF)
        over[rows] |= (np.abs(m.dfbetas(rows)) > COEFFICIENT_CUTOFF).any(axis=1)
        return over

    @property
    def near_ties(self) -> list[NearTie]:
        return self._moving[1]

    @cached_property
    def _moving(self) -> tuple[Array, list[NearTie]]:
        """Part the large shifts into those that are a unit's own, and sets that tip the fit."""
        m, near_ties = self.measures, []
        own, rows = self.large_shift.copy(), np.flatnonzero(self.large_shift)
        if len(rows):  # cases far out in x need not stand out: they may be a group of outliers
            rows = rows[self.far_score[rows] <= 1]
        own[rows] = m.shift[rows] > self.usual_shift
        rows = rows[np.argsort(-m.shift[rows], kind="stable")]
        steps, free = m.deletions.step[rows], np.ones(len(rows), bool)
        for _ in range(_MOST_NEAR_TIES if len(rows) >= _ALIKE_IN_LEVEL and not m.is_smooth else 0):
            if not free.any():
                break
            first = int(free.argmax())
            apart = np.linalg.norm(steps - steps[first], axis=1)
            alike = free & (apart <= _SAME_WAY * np.linalg.norm(steps[first]))
            level = self._level(rows[alike]) if alike.sum() >= _ALIKE_IN_LEVEL else None
            if level is None and alike.sum() < _ALIKE:
                free[first] = False
                continue
            free &= ~alike
            own[rows[alike]] = False
            near_ties.append(NearTie(rows[alike], level))
        return own, near_ties

    @cached_property
    def _factors(self) -> dict[str, tuple[Array, Any]]:
        return {name: pd.factorize(levels) for name, levels in self.factors().items()}

    def _level(self, units: Array) -> tuple[str, Any, int] | None:
        """Find the smallest factor level that holds these units and most of their move."""
        rows, found = self.measures.units.rows(units), []
        for name, (codes, levels) in self._factors.items():
            inside = codes == codes[rows[0]]
            if inside[rows].all() and inside.mean() < 0.5:
                change = self.measures.fitted_change(int(units[0])) ** 2
                if change[inside].sum() > 0.5 * change.sum():
                    found.append((name, levels[codes[rows[0]]], int(inside.sum())))
        return min(found, key=lambda level: level[2], default=None)

    @cached_property
    def table(self) -> tuple[Array, Array]:
        """The flagged units, gravest first, and a column for each of `names`."""
        over = np.column_stack([self.past_cutoff(flag) for flag in self.names])
        rows = np.flatnonzero(over.any(axis=1))
        large, moving, far = self.gravity(rows).T
        essential = self.measures.undetermined[rows] & over[rows, -1]
        order = np.lexsort(
            [-np.maximum(large, far), ~essential, -np.where(over[rows, -2], moving, 0)]
        )
        return rows[order], over[rows[order]]

    def gravity(self, rows: Array) -> Array:
        """Return the residual, shift and outlyingness of `rows` over their cut-offs."""
        pairs = [self.against_cutoff(flag) for flag in (self.names[0], "cooks_d", "leverage")]
        ratio = np.nan_to_num([values[rows] / cutoff for values, cutoff in pairs])
        ratio[1, self.measures.drifts[rows]] = np.inf
        if self._effect_score is not None:
            ratio[0] = np.maximum(ratio[0], self._effect_score[rows] ** 2)
        return np.column_stack([np.sqrt(ratio[0]), np.sqrt(ratio[1]), ratio[2]])

    @cached_property
    def reasons(self) -> Array:
        """For each flagged unit: whether it has a large residual, moves the fit, is far out."""
        flags = self.table[1]
        return np.column_stack([flags[:, :-2].any(axis=1), flags[:, -2:]])

    def by_prominence(self) -> Array:
        """Order the flagged units' places so that the worst of each kind come first, in turns.

        The kinds: moves the fit; far out with a large residual; large residual; far out.
        """
        rows, reasons = self.table[0], self.reasons
        large, moving, far = np.where(reasons, self.gravity(rows), 0.0).T
        queues = [
            np.argsort(-gravity, kind="stable")[: min(np.count_nonzero(gravity), _MOST_QUEUED)]
            for gravity in (moving, large * far, large, far)
        ]
        # Of many lines that would say the same, only the first few get a turn.
        moves = np.nan_to_num(self.measures.dfbetas(rows[queues[0]]))
        lines = [(np.abs(move).argmax(), round(2 * move[np.abs(move).argmax()])) for move in moves]
        repeats = [
            lines.count(line) > _FEW_REPEATS and lines[:i].count(line) >= _REPEATS_SHOWN
            for i, line in enumerate(lines)
        ]
        queues[0] = np.delete(queues[0], np.flatnonzero(repeats))
        queues.append(np.flatnonzero(self.measures.undetermined[rows])[:_REPEATS_SHOWN])
        turns = [i for turn in zip_longest(*queues) for i in turn if i is not None]
        return np.array(list(dict.fromkeys([*turns, *range(len(rows))])), dtype=int)
