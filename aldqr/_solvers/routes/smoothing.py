"""Newton steps on a smoothed loss: a cheap way to get close to the optimum."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from aldqr._base.linalg import Array, gram, inverse, order_statistic, squared_row_norms, take_rows

from ..kernel.problem import Problem

_NEWTON_STEPS = 15  # steps that have not settled by then are held up by ties
_RIDGE = 0.02  # of the mean curvature, for directions that the window misses; more slows the rest
_LINE_SEARCHES = 12  # trials of a step's length, each a pass over the rows


@dataclass(frozen=True)
class Guess:
    """Approximate coefficients, and what is known of their error."""

    coef: Array
    # How many rows typically lie between this fit and the optimum. Counting rows
    # makes the error free of units and of the residuals' density.
    error: float = np.inf
    spread: Array | None = None  # each row's relative error, where rows differ much
    rare: Array | None = None  # marks rows too unusual for any approximation to place

    def restrict(self, rows: Array) -> Guess:
        """Return the guess for a problem that has only `rows`."""
        spread = None if self.spread is None else self.spread[rows]
        return Guess(self.coef, self.error, spread, None if self.rare is None else self.rare[rows])


def newton(problem: Problem, guess: Guess, window: int) -> Guess:
    """Improve `guess` on the loss with its kink rounded off over about `window` rows.

    The result's error is infinite if the steps do not settle.
    """
    X, whiten, spread = problem.X, problem.whiten, guess.spread
    m, k = X.shape
    stride = max(window // 100, 1)
    coef = guess.coef
    resid = problem.y - X @ coef
    # Rounding the kink moves the optimum by this many rows anyway.
    floor = (k * window / 12) ** 0.5
    for _ in range(_NEWTON_STEPS):
        relative = np.abs(resid if spread is None else resid / spread)
        width = 2 * order_statistic(relative[::stride], window / m)
        if not width > 1e-150:
            break
        slope = 1 / width if spread is None else 1 / (width * spread)
        scaled = resid * slope
        inside = (relative <= width / 2).nonzero()[0]
        near = take_rows(X, inside)
        if spread is not None:
            near = near / np.sqrt(spread[inside])[:, None]
        hessian = whiten.T @ gram(near) @ whiten
        curvature = hessian.trace() / k
        if not curvature > 0:
            break
        hessian.flat[:: k + 1] += _RIDGE * curvature
        response = whiten @ inverse(hessian)
        imbalance = problem.linear - smoothed_dual(scaled) @ X
        direction = response @ (imbalance @ whiten) * width
        change = X @ direction
        rate = change * slope
        step = step_length(scaled, rate, change, problem.linear @ direction, imbalance @ direction)
        if step is None:
            break
        coef = coef + step * direction
        resid -= step * change
        moved = max(step, 1.0) * window * np.abs(rate[inside]).sum() / len(inside)
        if moved < 2 * floor:
            if spread is not None:  # the Hessian also knows where residuals are sparse
                spread = np.sqrt(squared_row_norms(X, response * curvature)) + 1e-100
            return Guess(coef, floor + 0.2 * moved, spread, guess.rare)
    return replace(guess, coef=coef, error=np.inf)


def smoothed_dual(scaled: Array) -> Array:
    dual = 0.5 - scaled
    return np.minimum(np.maximum(dual, 0.0, out=dual), 1.0, out=dual)


def step_length(
    scaled: Array, rate: Array, change: Array, linear: float, fall: float
) -> float | None:
    """Find a step at which the smoothed loss falls at most half as fast as at zero."""
    if not fall > 0:
        return 0.0
    low, high, fall_low, fall_high, step = 0.0, np.inf, fall, 0.0, 1.0
    for _ in range(_LINE_SEARCHES):
        here = linear - float(smoothed_dual(scaled - step * rate) @ change)
        if abs(here) <= 0.5 * fall:
            return step
        if here > 0:
            low, fall_low = step, here
        else:
            high, fall_high = step, here
        if high == np.inf:
            step *= 3
        else:
            step = low + (high - low) * min(max(fall_low / (fall_low - fall_high), 0.2), 0.8)
    return None if high == np.inf else step
