"""The summed score around a fit, as far out as the fit is uncertain.

A sandwich takes the score's slope from a window that the residuals choose, and that window can be
far too narrow for a coefficient. Here the fit's own error sets the scale.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from aldqr._base.linalg import Array, null_space, row_blocks, weighted_gram

from .density import normal_kernel

DEVIATIONS = 2.0  # by which a step moves the summed score, so that it ends near a 95% limit
_KERNEL, _ROUNDS = 1.5, 3  # a case's kernel is so many errors of its fitted value wide
_ON_FIT = 0.35  # the say of a case that fitting put at zero
_TAIL = 3.0  # widths of a kernel, beyond which cases hardly count
_LONGEST = 3.0  # a step counts as no longer than so many times the one the other way
_DEPENDENT_LEAN = 0.75  # the least `lean` among dependent cases
_TINY, _ENDLESS = 1e-7, 1e3  # times the first guess of a step
_CLOSE, _TRIES = 0.04, 12  # the relative miss that ends the search for a step, and its limit
_FEW_ROWS = 1_000  # cutting them into blocks would cost more than their products
_CELLS = 200_000  # in the shifts of one batch of steps


@dataclass(frozen=True)
class Opinion:
    """What the surroundings say of the coefficients' errors."""

    bread: Array
    smoothed: Array  # the errors from that bread
    stepped: Array  # those from the steps; zero if not taken, or the score never moves so far
    reach: float  # the longest whitened step that these depend on


@dataclass(frozen=True, kw_only=True)
class Around(ABC):
    """Whatever gives a second opinion on a sandwich."""

    smooths: ClassVar[bool] = True  # whether the opinion's bread has its size, or the steps give it
    steady: ClassVar[bool] = True  # whether the sandwich is to be trusted where it is far wider

    to_params: Array
    meat: Array  # the variance of the summed score
    reach: float = np.inf  # no shorter whitened step brings the fit to a case that is left out

    def tolerance(self, n: float) -> float:
        """Return the factor by which chance sets two sound errors apart, with `n` cases."""
        return max(1 + 4.4 / n ** (1 / 3), 1.2)

    def with_fair_meat(self) -> Around:
        """Return the same for an expected meat, which may need correcting."""
        return self

    @abstractmethod
    def opinion(
        self, first: Array, dependent: bool = False, enough: Array | None = None
    ) -> Opinion:
        """Start from the `first` inverse Hessian."""


@dataclass(frozen=True, kw_only=True)
class Surroundings(Around):
    """Cases whose quantiles move linearly. A model overrides what differs for it."""

    lean: ClassVar[float] = 0.5  # the longer step's share in the error; intervals miss on its side

    q: float
    rows: Array  # of the design, whitened
    resid: Array
    weights: Array  # of each row in the summed score
    least_width: Array | float = 0.0  # of each row's kernel

    def psi(self, shifts: Array) -> Array:
        """Return the rows' weighted psi, less any constant, for each row of `shifts` in the fit."""
        return np.asarray((shifts > self.resid) * -self.weights)

    @property
    def mass(self) -> Array:
        """Each row's say in the density."""
        return self.weights * np.where(self.resid == 0, _ON_FIT, 1.0)

    def with_fair_meat(self) -> Surroundings:
        """Give the cases on the fit as little say in an expected meat as in the density.

        One of much leverage would otherwise add its variance, but not its pull.
        """
        rows = np.flatnonzero(self.resid == 0)
        excess = weighted_gram(self.rows[rows], self.weights[rows] * (1 - _ON_FIT**2))
        return replace(self, meat=self.meat - self.q * (1 - self.q) * excess)

    def inverse_hessian(self, first: Array) -> Array:
        """Give each case a kernel as wide as its fit's error, in turns (Brown and Wang, 2005)."""
        inverse, mass, least = first, self.mass, self.least_width**2 + 1e-300
        for _ in range(_ROUNDS):
            variance = _quadratic(self.rows, inverse @ self.meat @ inverse)
            width = np.sqrt(_KERNEL**2 * np.maximum(variance, 1e-12 * variance.mean()) + least)
            density = mass * normal_kernel(self.resid, width)
            inverse = null_space(weighted_gram(self.rows, density))[0]
        return inverse

    def opinion(
        self, first: Array, dependent: bool = False, enough: Array | None = None
    ) -> Opinion:
        """Start from the `first` inverse Hessian, and step both ways along each coefficient.

        Among `dependent` cases the steps are longer, and their asymmetry is more than noise.
        No steps are taken if no smoothed error is over `enough`, and the kernels had all cases.
        """
        inverse = self.inverse_hessian(first)
        bread = self.to_params @ inverse
        se = np.sqrt(np.maximum(_quadratic(bread, self.meat), 0))
        smoothed_reach = kernel_reach(inverse, self.meat)
        if enough is not None and smoothed_reach <= self.reach and (se <= enough).all():
            return Opinion(bread, se, np.zeros(len(se)), smoothed_reach)
        slope, sides = _quadratic(self.to_params, inverse), np.full((2, len(se)), np.inf)
        moving = np.flatnonzero((se > 0) & (slope > 0))
        steps = bread[moving] * (DEVIATIONS * se[moving] / slope[moving])[:, None]
        lanes = max(_CELLS // max(len(self.rows), 1) // 2, 1)
        for start in range(0, len(moving), lanes):
            part = slice(start, start + lanes)
            batch, shifts = moving[part], steps[part] @ self.rows.T
            wanted = np.tile(DEVIATIONS**2 * se[batch] ** 2 / slope[batch], 2)
            sides[:, batch] = self._multiples(np.vstack([shifts, -shifts]), wanted).reshape(2, -1)
        short, long = np.sort(np.where(np.isinf(sides).all(axis=0), 0.0, sides), axis=0)
        long = np.minimum(long, _LONGEST * short)
        reach = max(smoothed_reach, (long[moving] * np.linalg.norm(steps, axis=1)).max(initial=0))
        lean = max(self.lean, _DEPENDENT_LEAN * dependent)
        multiples, size = short + lean * (long - short), 1.0
        if not self.smooths and multiples.any():
            size = float(np.exp(np.median(np.log(multiples[multiples > 0]))))
        return Opinion(bread * size, se * size, se * multiples, reach)

    def _multiples(self, shifts: Array, wanted: Array) -> Array:
        """Return the multiple of each row of `shifts` that moves the score along it so far.

        The jump at zero does not count, as fitting put those cases there.
        """

        def score(lanes: Array, multiples: Array) -> Array:
            along = shifts if len(lanes) == len(shifts) else shifts[lanes]
            return np.asarray(np.einsum("ij,ij->i", self.psi(along * multiples[:, None]), along))

        lanes, found = np.arange(len(shifts)), np.ones(len(shifts))
        start = score(lanes, _TINY * found)
        short, long = np.zeros(len(lanes)), np.full(len(lanes), np.inf)
        for _ in range(_TRIES):
            tried = found[lanes]
            moved = (start[lanes] - score(lanes, tried)) / wanted[lanes]
            short[lanes] = low = np.where(moved < 1, tried, short[lanes])
            long[lanes] = high = np.where(moved < 1, long[lanes], tried)
            linear = tried / np.maximum(moved, 0.25)
            close, bracketed = np.abs(moved - 1) < _CLOSE, (low > 0) & (high < np.inf)
            middle = np.sqrt(low * np.where(bracketed, high, 1.0))
            further = np.clip(linear, 1.3 * low, high / 1.3)
            found[lanes] = np.where(close, linear, np.where(bracketed, middle, further))
            lanes = lanes[~close & (high > (1 + 2 * _CLOSE) * low) & (low < _ENDLESS)]
            if not len(lanes):
                break
        return np.where(np.isinf(long) & (found > _ENDLESS), np.inf, found)


def kernel_reach(inverse_hessian: Array, meat: Array) -> float:
    """Return the whitened step that brings the fit to every case that a kernel would count."""
    largest = np.linalg.eigvalsh(inverse_hessian @ meat @ inverse_hessian)[-1]
    return _TAIL * _KERNEL * float(np.sqrt(max(largest, 0)))


def _quadratic(rows: Array, matrix: Array) -> Array:
    if len(rows) <= _FEW_ROWS:
        return np.asarray(np.einsum("ij,ij->i", rows @ matrix, rows))
    parts = (rows[block] for block in row_blocks(rows))
    return np.concatenate([np.einsum("ij,ij->i", part @ matrix, part) for part in parts])
