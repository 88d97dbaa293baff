"""The fit without each case or group, at a cost that does not grow with the rows.

A deletion moves the curve so little that its `expansion` describes it. The rows that cannot change
sides then sum to one quadratic, and `lanes` solves all deletions on the band of the others. An
answer counts if the expansion's measured error can neither spoil its certificate nor move it.
Those that fail on the same vertex or face get a new expansion there, and the last few are left to
the caller's refits.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from aldqr._base.linalg import Array
from aldqr._base.loss import check_loss
from aldqr._base.weights import Weights

from ..kernel.problem import dual_tolerance
from .expansion import Expansion, expand, powers
from .kinks import sides_of_kink
from .lanes import Band, Ends
from .problem import CurveProblem
from .tangent import Tangent

_ERROR = 1e-6  # that a whitened step may have, in typical residuals; about as many standard errors
_ASTRAY = 3.0  # of a step; with a larger error, it may lead to another minimum than a refit's
_ESSENTIAL = 0.9  # a unit of so much leverage may take a coefficient with it
_RADIUS = 20.0  # of the probes, in steps of an ordinary case
_FIRST_BAND = 20, 4  # rows, plus so many a column
_BATCH_CELLS = 80_000
_WALL = 1e4  # the length of a bound's row, whose penalty must outweigh all the others' pull


@dataclass(frozen=True)
class Deleted:
    """The verified fits without some units."""

    units: Array
    params: Array
    loss: Array  # over the remaining cases
    rows: Array  # of those units
    resid: Array  # of each row, unweighted, at the fit without its unit


def delete_units(
    problem: CurveProblem, params: Array, codes: Array, taken: Array
) -> Iterator[Deleted]:
    """Yield what can be found from the fit `params`; unit i is the rows whose code is i.

    Each row loses the case weight `taken` when its unit goes.
    """
    batches = _where_smooth(problem, params, codes, taken)
    first = next(batches, None)
    if first is None:
        yield from _on_a_kink(problem, params, codes, taken)
    else:
        yield first
        yield from batches


def _on_a_kink(problem: CurveProblem, params: Array, codes: Array, taken: Array) -> list[Deleted]:
    """Make it a bound from each side. A fit counts if it leaves that bound, or both keep to it."""
    with np.errstate(all="ignore"):
        sides = sides_of_kink(Tangent.at(problem, problem.at(params)))
    if not sides:
        return []
    shape = len(sides), codes.max() + 1
    found, loss = np.zeros((*shape, len(params))), np.full(shape, np.inf)
    left, resid = np.zeros(shape, bool), np.zeros((len(sides), len(codes)))
    for i, (side, wall) in enumerate(sides):
        start = side.sheared(params, 1)
        start[side.j] = wall
        for part in _where_smooth(replace(problem, curve=side), start, codes, taken):
            found[i, part.units] = side.sheared(part.params.T, -1).T
            loss[i, part.units], resid[i, part.rows] = part.loss, part.resid
            left[i, part.units] = part.params[:, side.j] != wall
    agreed = np.isclose(loss[0], loss[1], 0, _ERROR * _typical(problem, params)) & (
        loss[0] < np.inf
    )
    sure, best = left.any(axis=0) | agreed, np.where(left, loss, np.inf).argmin(axis=0)
    units, rows = np.flatnonzero(sure), np.flatnonzero(sure[codes])
    at = best[units], units
    return [Deleted(units, found[at], loss[at], rows, resid[best[codes[rows]], rows])]


def _where_smooth(
    problem: CurveProblem, params: Array, codes: Array, taken: Array
) -> Iterator[Deleted]:
    merged, kind = _merged(problem)
    members = csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
    shares = csr_array((problem.weights.scale(taken) / merged.factors[kind], (codes, kind)))
    size = _typical(problem, params)
    ordinary = size * (len(params) / (problem.count * problem.q * (1 - problem.q))) ** 0.5
    tasks = [(params, _RADIUS * ordinary, np.arange(shares.shape[0]))]
    while tasks:
        centre, radius, units = tasks.pop()
        with np.errstate(all="ignore"):
            near = _Centre.at(merged, centre, size, max(radius, ordinary / _RADIUS))
        if near is None:
            continue
        again = []
        for lanes, ends, rows in near.solve(shares[units]):
            found, error, sure = near.judge(ends, rows)
            those, step = units[lanes[sure]], ends.step[sure]
            own = members[those].tocoo()
            loss = near.loss_without(shares[those]) - ends.gain[sure]
            resid = near.resid_after(kind[own.col], step[own.row])
            yield Deleted(those, found[sure], np.maximum(loss, 0.0), own.col, resid)
            close = ~sure & (error < _ASTRAY * np.linalg.norm(ends.step, axis=1))
            again.append([each[close] for each in (units[lanes], found, ends.step, rows)])
        if again:
            rest, found, step, rows = map(np.concatenate, zip(*again, strict=True))
            for part in _alike(step, rows, len(units)):
                middle = part[len(part) // 2]
                spread = np.abs(step[part] - step[middle]).sum(axis=1).max()
                tasks.append((found[middle], 2 * spread, rest[part]))


def _typical(problem: CurveProblem, params: Array) -> float:
    resid = np.abs(problem.at(params).resid)
    off_fit = resid > 1e-12 * np.abs(problem.y)
    return float(np.median(problem.weights.scale(resid)[off_fit if off_fit.any() else resid > 0]))


def _merged(problem: CurveProblem) -> tuple[CurveProblem, Array]:
    """Make one row of identical cases, which would tie. Also return each case's merged row."""
    rows = np.column_stack([problem.y, problem.X])
    _, first, kind = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    kind = kind.reshape(-1)
    case = np.bincount(kind, problem.weights.case).astype(float)
    weights = Weights(np.bincount(kind, problem.factors) / case, case)
    return replace(problem.on_rows(first), weights=weights), kind


def _alike(steps: Array, rows: Array, tried: int) -> Iterator[Array]:
    """Group the lanes by their rows on the fit, and halve a group of all that were `tried`."""
    kind = np.unique(np.sort(rows, axis=1), axis=0, return_inverse=True)[1].reshape(-1)
    order = np.lexsort([*steps.T, kind])
    for group in np.split(order, np.flatnonzero(np.diff(kind[order])) + 1):
        parts = np.array_split(group, 2 if len(group) == tried else 1)
        yield from (part for part in parts if len(part) > 1)  # one is refitted as soon


@dataclass(frozen=True)
class _Centre:
    problem: CurveProblem
    params: Array
    resid: Array  # times the weights
    leverage: Array
    expansion: Expansion
    size: float  # of a typical residual

    @classmethod
    def at(cls, problem: CurveProblem, params: Array, size: float, radius: float) -> _Centre | None:
        point = problem.at(params)
        if point.height == np.inf or not (jacobian := problem.jacobian(point)).any():
            return None
        design = problem.design(jacobian, point.resid)
        found = None if design.redundant.size else expand(problem, point, jacobian, design, radius)
        if found is None:
            return None
        resid = point.resid * (np.abs(point.resid) > problem.rounding(point, jacobian))
        leverage = problem.weights.apply(design.leverage)
        return cls(problem, params, resid * problem.factors, leverage, found, size)

    @cached_property
    def _bounds(self) -> tuple[Array, Array, Array]:
        """Each finite bound's coefficient and value, and the factor that makes a row of it."""
        curve, k = self.problem.curve, len(self.params)
        bounds = np.append(curve.upper, curve.lower)
        sides = np.flatnonzero(np.isfinite(bounds))
        length = np.linalg.norm(self.expansion.axes[sides % k], axis=1)
        return sides % k, bounds[sides], np.where(sides < k, _WALL, -_WALL) / length

    @np.errstate(all="ignore")
    def _reach(self) -> Array:
        """Return the shortest step that can take each row across the fit."""
        terms, k, gap = self.expansion.terms, len(self.params), np.abs(self.resid)
        slope, bend = (np.einsum("ij,ij->i", part, part) for part in (terms[:, :k], terms[:, k:]))
        reach = 2 * gap / (np.sqrt(slope) + np.sqrt(slope + 2 * np.sqrt(bend) * gap))
        return np.where(np.isnan(reach), np.inf, reach)

    def _band(self, rows: Array) -> Band:
        (columns, bounds, factor), expansion = self._bounds, self.expansion
        walls, none = np.zeros((len(columns), expansion.terms.shape[1])), np.zeros(len(columns))
        walls[:, : len(self.params)] = expansion.axes[columns] * factor[:, None]
        return Band(
            np.vstack([walls, expansion.terms[rows]]),
            np.append((bounds - self.params[columns]) * factor, self.resid[rows]),
            np.append(none, np.full(len(rows), self.problem.q)),
            np.append(none, expansion.miss[rows]),
            self.size,
            dual_tolerance(len(self.resid)),
        )

    def solve(self, shares: csr_array) -> Iterator[tuple[Array, Ends, Array]]:
        """Yield batches of lanes, their ends, and their rows on the fit, with the bounds first.

        Lanes that a wider band may solve come again.
        """
        terms, k, walls = self.expansion.terms, len(self.params), len(self._bounds[0])
        reach, pending = self._reach(), np.flatnonzero(shares @ self.leverage < _ESSENTIAL)
        size = (_FIRST_BAND[0] + _FIRST_BAND[1] * k) * (shares.nnz / shares.shape[0]) ** 0.5
        while len(pending):
            limit = np.partition(reach, int(size))[int(size)] if size < len(reach) else np.inf
            rows, psi = np.flatnonzero(reach < limit), self.problem.q - (self.resid < 0)
            if len(rows) < k and limit < np.inf:
                size *= 4
                continue
            psi[rows] = 0.0
            band, total, unsolved = self._band(rows), psi @ terms, []
            names = np.concatenate([np.arange(walls), walls + rows, [-1]])
            batches = -(-len(pending) * (len(rows) + k**3) // _BATCH_CELLS)
            for lanes in np.array_split(pending, min(batches, len(pending))):
                taken = shares[lanes]
                weights = np.hstack([np.ones((len(lanes), walls)), 1 - taken[:, rows].toarray()])
                taken.data *= psi[taken.indices]
                with np.errstate(all="ignore"):
                    ends = band.solve(total - taken @ terms, weights * (weights > 1e-12), k)
                    ends.solved[:] &= np.linalg.norm(ends.step, axis=1) < limit
                ends.step[~ends.solved] = 0.0
                yield lanes, ends, names[ends.rows]
                unsolved.append(lanes[~ends.solved])
            # Far beyond the probes, the expansion would not serve anyway.
            pending = np.concatenate(unsolved)[: None if limit < 30 * self.size * k else 0]
            size *= 4

    def judge(self, ends: Ends, rows: Array) -> tuple[Array, Array, Array]:
        """Return the coefficients, the error of each step, and which of them are verified."""
        expansion, (columns, bounds, _) = self.expansion, self._bounds
        params = self.params + ends.step @ expansion.axes.T
        lanes, places = np.nonzero((rows >= 0) & (rows < len(columns)))
        params[lanes, columns[rows[lanes, places]]] = bounds[rows[lanes, places]]
        inside = self.problem.within_bounds(params)
        share, way = expansion.share(ends.step), np.abs(ends.step).sum(axis=1)
        error = share * (expansion.drift * ends.by_slope + way * ends.by_rows)
        error += np.abs((params - inside) / np.linalg.norm(expansion.axes, axis=1)).sum(axis=1)
        sure = ends.solved & (way <= expansion.radius) & (share * expansion.drift <= ends.margin)
        return inside, error, sure & (error <= _ERROR * self.size)

    def loss_without(self, shares: csr_array) -> Array:
        own = check_loss(self.resid, self.problem.q)
        largest = np.zeros(len(own))  # kept apart, as a wild response would cancel the rest
        largest[own.argmax()] = 1.0
        rest = own * (1 - largest)
        return np.asarray(rest.sum() - shares @ rest + own.max() * (1 - shares @ largest))

    def resid_after(self, rows: Array, steps: Array) -> Array:
        rise = np.einsum("ij,ij->i", self.expansion.terms[rows], powers(steps))
        return np.asarray((self.resid[rows] - rise) / self.problem.factors[rows])
