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
from .quadrature import COUNTS, rotation

# Decrements: twice the rise that a step promises, or the square of its length in standard errors.
_DONE, _GOOD, _ROUGH = 1e-15, 1e-6, 0.1
_STEPS, _TRIALS = 200, 25
_REACH = 0.7  # of the root's size, by which one step may change it
_RIDGES = 1e-9, 1e-3  # of the normal model's information: always, and after a step was too long
_NEGLIGIBLE = 0.01  # in the log-likelihood; for the quadrature, of each hundred groups' root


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
        found, steps = self._climb(replace(start, count=COUNTS[0]), _ROUGH), 0
        allowed = _NEGLIGIBLE * max(len(self.data.weights) / 100, 1) ** 0.5
        for count in COUNTS[1:]:
            if found is None:
                break
            steps += found.steps
            found = self._climb(replace(found.marginal.point, count=count), _DONE)
            if found is not None:
                finer = replace(found.marginal.point, count=2 * count - 1)
                value = float(self.data.weights @ finer.log_likelihood(self.data, self.q))
                error = abs(value - found.value)
                checked = found.converged and error <= allowed
                if checked or count == COUNTS[-1]:
                    return Peak(found.marginal, checked, steps + found.steps, value, error)
        return None

    def _at(self, point: Point) -> tuple[Marginal, Array]:
        """Evaluate with the effects turned; also return the gradient for `point` as given."""
        self.report(1)
        if self.data.effects == 1:
            found = Marginal.at(point, self.data, self.q)
            return found, found.gradient
        turn = rotation(self.data, point.root, self.q)
        found = Marginal.at(replace(point, root=point.root @ turn), self.data, self.q)
        return found, np.append(found.gradient[:-4], turn @ found.gradient[-4:].reshape(2, 2))

    def _climb(self, start: Point, enough: float) -> Peak | None:
        here, ridge, last = self._at(start)[0], _RIDGES[0], np.inf
        for steps in range(_STEPS + 1):
            size = np.linalg.norm(here.point.root, 2)
            if size > 10 * MOST_RATIO:
                raise NoSpreadError
            if self.floor.rise * size**2 < _NEGLIGIBLE and here.value < self.floor.value:
                return None
            metric = yardstick(self.data, self.q, here.point)
            step, decrement, is_peak = _step(here, metric, _RIDGES[0])
            converged = is_peak and decrement < max(_GOOD, enough)
            # Rounding error ends the progress before `enough` if the effects dwarf sigma.
            if converged and (decrement < enough or decrement > last / 2):
                break
            found = self._search(
                here, step if ridge == _RIDGES[0] else _step(here, metric, ridge)[0]
            )
            if found is None or steps == _STEPS:
                break
            (here, length), last = found, decrement
            if length < 0.3:
                ridge = min(max(10 * ridge, _RIDGES[1]), 10.0)
            elif length == 1:
                ridge = ridge / 10 if ridge > _RIDGES[1] else _RIDGES[0]
        return Peak(here, converged, steps, here.value)

    def _search(self, here: Marginal, step: Array) -> tuple[Marginal, float] | None:
        """Shorten a step until it rises. Where values are too close to tell, slopes decide."""
        point, p = here.point, len(here.point.linear)
        slope, noise = here.gradient @ step, 1e-9 * self.data.n
        if self.data.effects == 2:
            noise += len(self.data.weights) ** 0.5 / point.count**1.5
        length = min(1.0, _REACH / max(-step[p - 1] / point.linear[-1], 1e-300))
        for _ in range(_TRIALS):
            linear, root = np.split(length * step, [p])
            root = point.root + root.reshape(point.root.shape).T
            try:
                there, gradient = self._at(replace(point, linear=point.linear + linear, root=root))
            except FloatingPointError:
                length /= 10
                continue
            rise, end = there.value - here.value, gradient @ step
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
