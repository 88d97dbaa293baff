"""Numerical derivatives of a function of real numbers, whatever the size of its coefficients.

Each step is chosen from the function's own change and bend, and stays within the bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aldqr._base.linalg import EPS, Array

_FIRST = EPS ** (1 / 3)  # of the coefficient: right if the function bends on that scale
_GOOD, _ROUGH = 1e-9, 1e-3  # relative errors: one that ends the search, and one that tells nothing
_TRIES, _LEAP = 12, 1e3  # steps tried, and the largest factor between two of them
_NOISY = (30.0, 1e3)
_LONGEST = 1e12  # times the coefficient, or one


class _Trial(NamedTuple):
    slope: Array
    error: float  # relative
    better: float  # the factor on the step that would lower it most


def partial_derivative(
    values: Callable[[Array], Array], params: Array, base: Array, j: int, low: float, high: float
) -> Array:
    """Return the derivative in ``params[j]`` of `values`, which are `base` and finite there."""

    def change(step: float) -> tuple[float, Array] | None:
        moved = params.copy()
        moved[j] += step
        if not low <= moved[j] <= high or moved[j] == params[j]:
            return None
        difference = values(moved) - base
        return (moved[j] - params[j], difference) if np.isfinite(difference.sum()) else None

    def attempt(step: float) -> _Trial | None:
        up, down = change(step), change(-step)
        if (up is None) != (down is None):  # at a bound, or at the edge of the domain
            up, down = up or down, change(2 * step if up else -2 * step)
        return None if up is None or down is None else _parabola(*up, *down, noise)

    size, noise = abs(params[j]), EPS * _length(base)
    step = bent = min(_FIRST * (size or 1.0), (high - low) / 4)
    best, is_bent = _Trial(np.zeros(len(base)), np.inf, 1.0), False
    for _ in range(_TRIES):
        trial = attempt(step)
        if trial is None:
            step /= _LEAP
            continue
        if is_bent and (not trial.slope.any() or trial.error > 2 * best.error < _ROUGH):
            break
        if trial.better < 1 and not is_bent:
            bent, is_bent = step, True
        best = min(best, trial, key=lambda each: each.error)
        step *= trial.better
        if trial.error < _GOOD or 0.3 < trial.better < 3 or step > _LONGEST * max(size, 1.0):
            return best.slope
    # Shorter steps were no better, so what seemed a bend is the function's own noise.
    for factor in _NOISY if is_bent else ():
        best = min(best, attempt(factor * bent) or best, key=lambda each: each.error)
    return best.slope


def _parabola(first: float, rise: Array, second: float, other: Array, noise: float) -> _Trial:
    """Differentiate the parabola through the origin and two changes, and judge the result."""
    rise, other = rise / first, other / second
    bend = (rise - other) * (first / (first - second))
    slope = rise - bend
    steepness, bent = _length(slope), _length(bend)
    if steepness == 0:  # a turning point, or a step too short to be felt
        return _Trial(slope, 0.0 if bent else 0.1, _LEAP)
    rounding = noise / abs(first) / steepness
    truncation = (max(bent / steepness - 2 * rounding, 0.0)) ** 2
    better = (rounding / (2 * truncation)) ** (1 / 3) if truncation else 100 * rounding / _GOOD
    return _Trial(slope, rounding + truncation, min(max(better, 1 / _LEAP), _LEAP))


def _length(values: Array) -> float:
    return float(np.abs(values).sum())
