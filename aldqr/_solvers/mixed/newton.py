"""Newton's method for the marginal likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, eigh, null_space

from aldqr._base.linalg import Array
from aldqr._base.progress import Report

from .grouped import Grouped
from .marginal import Marginal, Point
from .normal import MOST_RATIO, Normal, NoSpreadError
from .quadrature import COUNTS, counts_for, rotation

# Decrements: twice the rise that a step promises, or the square of its length in standard errors.
_DONE, _GOOD = 1e-15, 1e-6  # the latter will do for a slope, whose quadrature errs by more
_ROUGH = 1.0  # for the fewest nodes, which only lead the way
_STEPS, _TRIALS = 200, 15
_IDLE = 5  # steps that gain nothing, after which the quadrature's error is all that is left
_REACH = 0.7  # of the root's size, by which one step may change it
_RIDGES = 1e-9, 1e-3  # of the normal model's information: always, and after a step was too long
NEGLIGIBLE = 0.01  # in the log-likelihood; for the quadrature, of each hundred groups' root


@dataclass(frozen=True)
class Peak:
    """Where a climb ended."""

    marginal: Marginal
    converged: bool
    steps: int
    value: float  # by twice the nodes
    error: float = 0.0  # what those changed


@dataclass(frozen=True)
class Floor:
    """The fit without effects, which is always a local maximum as it passes through cases."""

    value: float
    rise: float  # effects of variance t, in units of sigma, add at most t times this


def free_directions(point: Point) -> Array:
    """Return columns that span the changes of the parameters, less a turn of the effects."""
    if len(point.root) == 1:
        return np.eye(len(point.linear) + 1)
    turn = np.append(point.root[:, 1], -point.root[:, 0])
    return block_diag(np.eye(len(point.linear)), null_space(turn[None]))


def yardstick(data: Grouped, q: float, point: Point) -> Array:
    """Return about the information on `linear` that ALD errors would give."""
    precision = q * (1 - q)
    found = precision * Normal(data, point.root * precision**0.5).information
    found[-1, -1] += data.n / point.linear[-1] ** 2
    return found


@dataclass(frozen=True)
class Climb:
    data: Grouped
    q: float
    floor: Floor
    report: Report  # is told of each evaluation

    def peak(self, start: Point) -> Peak | None:
        """Climb from `start`. Return None if the way leads to no effects at all."""
        if self.data.effects == 1:
            return self._climb(start, _DONE)
        rough, *counts = counts_for(self.data, self.q)
        found = self._climb(replace(start, count=rough), _ROUGH)
        enough = _GOOD * max(self.data.weights.sum() / 5, 1)  # the rule's error grows likewise
        for count in counts:
            if found is None:
                break
            steps = found.steps
            found = self._climb(replace(found.marginal.point, count=count), enough)
            if found is not None:
                finer = replace(found.marginal.point, count=2 * count - 1)
                value = float(self.data.weights @ finer.log_likelihood(self.data, self.q))
                error = abs(value - found.value)
                checked = found.converged and bool(error <= self.allowed)
                found = Peak(found.marginal, checked, steps + found.steps, value, error)
                if checked:
                    break
        return found

    @property
    def allowed(self) -> float:
        """The quadrature's error in the log-likelihood."""
        return NEGLIGIBLE * max(self.data.weights.sum() / 100, 1) ** 0.5

    def at(self, point: Point) -> Marginal:
        self.report(1)
        return Marginal.at(point, self.data, self.q)

    def _turn(self, root: Array) -> Array:
        return np.eye(1) if len(root) == 1 else rotation(self.data, root, self.q)

    def _climb(self, start: Point, enough: float) -> Peak | None:
        here = self.at(replace(start, root=start.root @ self._turn(start.root)))
        good = _GOOD if self.data.effects == 1 else max(2 * self.allowed, enough)
        p, can_refine = len(start.linear), 1 < start.count < COUNTS[-1]
        ridge, least, top, idle = _RIDGES[0], np.inf, -np.inf, 0
        for steps in range(_STEPS + 1):
            size = np.linalg.norm(here.point.root)
            if size > 10 * MOST_RATIO:
                raise NoSpreadError
            if self.floor.rise * size**2 < NEGLIGIBLE and here.value < self.floor.value:
                return None
            metric = yardstick(self.data, self.q, here.point)
            step, decrement, is_peak = _step(here, metric, _RIDGES[0])
            # The quadrature's error ends the progress, as rounding does if effects dwarf sigma.
            idle = 0 if decrement < least / 4 or here.value > top + good / 8 else idle + 1
            near = decrement < good
            stalled = idle > (int(not is_peak) if near else 1 if can_refine else _IDLE)
            if (is_peak and decrement < enough) or stalled or steps == _STEPS:
                break
            if ridge > _RIDGES[0]:
                step = _step(here, metric, ridge)[0]
            # Far from any knot the likelihood is linear, and a step would have no end.
            while ridge < 1 and step[:p] @ metric @ step[:p] > self.data.n:
                ridge = max(10 * ridge, _RIDGES[1])
                step = _step(here, metric, ridge)[0]
            least, top = min(least, decrement), max(top, here.value)
            found = self._search(here, step, near)
            if found is None:
                break
            here, length = found
            if length < 0.3:
                ridge = min(max(10 * ridge, _RIDGES[1]), 10.0)
            elif length == 1:
                ridge = ridge / 10 if ridge > _RIDGES[1] else _RIDGES[0]
        return Peak(here, bool(near), steps, here.value)

    def _search(self, here: Marginal, step: Array, near: bool) -> tuple[Marginal, float] | None:
        """Shorten a step until it rises. Where values are too close to tell, slopes decide."""
        point, p, d = here.point, len(here.point.linear), self.data.effects
        slope, noise = here.gradient @ step, 1e-9 * self.data.n
        if d == 2:
            noise += self.data.weights.sum() ** 0.5 / point.count**1.5
        length = min(1.0, _REACH / max(-step[p - 1] / point.linear[-1], 1e-300))
        for _ in range(2 if near and d == 2 else _TRIALS):
            tried = point.moved(length * step)
            axes = np.eye(d) if near else self._turn(tried.root)
            try:
                there = self.at(replace(tried, root=tried.root @ axes))
            except FloatingPointError:
                length /= 10
                continue
            end = there.gradient @ np.append(step[:p], axes.T @ step[p:].reshape(d, d))
            rise = there.value - here.value
            if rise > noise or (rise > -noise and end > -0.9 * slope):
                return there, length
            length *= np.clip(slope / (slope - end), 0.1, 0.5) if end < 0 else 0.5
        return None


def _step(here: Marginal, metric: Array, ridge: float) -> tuple[Array, float, bool]:
    """Return a step, the decrement, and whether the likelihood is concave there.

    It always is in `linear`, so that part is solved for any step of the root. The root's step
    is bounded, and goes uphill where what is left is convex.
    """
    free, p = free_directions(here.point), len(metric)
    gradient, information = here.gradient @ free, -free.T @ here.hessian @ free
    values, vectors = eigh(information[:p, :p], metric)
    inverse = vectors / (np.abs(values) + ridge) @ vectors.T
    alone, follow = inverse @ gradient[:p], -inverse @ information[:p, p:]
    slopes = gradient[p:] + gradient[:p] @ follow
    values, vectors = np.linalg.eigh(information[p:, p:] + information[p:, :p] @ follow)
    slopes, size = slopes @ vectors, np.linalg.norm(here.point.root)
    flat = 1e-6 / size**2
    decrement = gradient[:p] @ alone + slopes @ (slopes / (np.abs(values) + flat))
    moves = slopes / (np.abs(values) + flat)
    # At a saddle, such as a variance of zero that should not be, there is no slope to follow.
    moves += np.where(values < -flat, np.copysign(0.05 * size, slopes), 0.0)
    root = vectors @ np.clip(moves, -_REACH * size, _REACH * size)
    return free @ np.append(alone + follow @ root, root), float(decrement), values[0] > -flat
