"""First guesses at the fit, from least squares and from a subsample."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from aldqr._base.linalg import Array, gram, inverse_root, order_statistic, take_rows

from ..design import Design
from ..kernel.problem import Problem
from ..matrix import Dense
from .interior import interior_point
from .smoothing import Guess, newton

# The subsample has this times n ** (2/3) * sqrt(k) rows. A larger one leaves a thinner band.
_SAMPLE_FACTOR = 0.8
_BEYOND_PER_COLUMN = 12  # its least number of rows beyond the quantile, for a stable fit
_LARGEST_SAMPLE = 1 / 4  # of all rows; gathering more costs as much as using them all
# Rows smoothed over: for each column, as a share of the tail, and at least for each column.
# More steady Newton's steps, and blur the optimum.
_WINDOW_PER_COLUMN, _WINDOW_OF_TAIL, _LEAST_WINDOW = 60, 0.2, 8
_INTERIOR_STEPS = 40  # on a tied subsample; it need only come close
_COVERAGE = 0.3  # of each direction's weight that a plain sample must have, or leverage is computed


def rough_fit(X: Array, y: Array, whiten: Array, total: Array, q: float) -> Array:
    """Return least squares on a clipped response, shifted to the `q`-th quantile."""
    ordered = np.sort(y[:: max(len(y) // 1000, 1)])
    margin = (len(ordered) + 180) // 200
    clipped = np.minimum(np.maximum(y, ordered[margin]), ordered[-1 - margin])
    coef = whiten @ (clipped @ X @ whiten)
    return coef + order_statistic(y - X @ coef, q) * (whiten @ (total @ whiten))


def pilot(
    design: Design, problem: Problem, q: float, start: Array | None = None
) -> tuple[Problem, Guess]:
    """Fit a subsample approximately, or all rows if a subsample would save little.

    Returns `problem`, marked if it is prone to ties, and the guess.
    """
    n, k = design.X.shape
    tail = min(q, 1 - q)
    size = int(max(_SAMPLE_FACTOR * n ** (2 / 3) * k**0.5, _BEYOND_PER_COLUMN * k / tail))
    size = size if size < _LARGEST_SAMPLE * n else n
    X, y, spread, hints = _subsample(design, size, tail)
    total = np.ones(len(y)) @ X
    if start is None:
        start = rough_fit(X, y, inverse_root(gram(X) + 1e-6 * design.gram), total, q)
    sample = replace(problem, X=X, y=y, linear=q * total)
    window = int(
        max(
            min(_WINDOW_PER_COLUMN * k, len(y) * tail),
            _WINDOW_OF_TAIL * len(y) * tail,
            _LEAST_WINDOW * k,
        )
    )
    guess = Guess(start, spread=spread)
    if not _has_atoms(design):
        guess = newton(sample, guess, window)
    coef, error = guess.coef, guess.error
    if error == np.inf:
        # Smoothing blurs an optimum that passes through many tied rows.
        problem = replace(problem, tie_prone=True)
        coef = interior_point(Dense(X, design.whiten), y, q, coef, _INTERIOR_STEPS, 1e-9)[0]
        error = 2.0 * k
    sampling = n * (q * (1 - q) * k * (1 / size - 1 / n)) ** 0.5
    return problem, replace(hints, coef=coef, error=float(np.hypot(sampling, error * n / size)))


def _has_atoms(design: Design) -> bool:
    """Tell whether some value of the response is common, as with counts."""
    stride = max(len(design.y) // 500, 1)
    y = design.y[::stride]
    precision = design.weights.precision
    y = np.sort(y if precision is None else y / precision[::stride])
    run = max(len(y) // 16, 1)
    return bool((y[run:] == y[:-run]).any())


def _subsample(design: Design, size: int, tail: float) -> tuple[Array, Array, Array | None, Guess]:
    """Draw about `size` rows, favouring those that few others resemble.

    A plain sample misses rare factor levels. Leverage finds them, but costs a pass
    over the data, so it is computed only if the plain sample shows the need. Returns
    the rows, weighted to stand for all, their spread, and hints on the design's rows.
    """
    n, k = design.X.shape
    X, y = design.X, design.y
    rng = np.random.default_rng(0) if size < n else None
    if rng is not None:
        rows = ((np.arange(size) + rng.random(size)) * (n / size)).astype(np.intp)
        X, y = take_rows(X, rows), y[rows]
    whitened = X @ design.whiten
    largest = np.einsum("ij,ij->i", whitened, whitened).max() * (n / size)
    covered = size == n or np.linalg.eigvalsh(gram(whitened))[0] * (n / size) > _COVERAGE
    if covered and largest < max(0.2 * tail, 5 * k / size):
        return X, y, None, Guess(np.zeros(k))

    spread = np.sqrt(design.leverage * (n / k)) + 1e-100
    rare = design.leverage > max(tail / 15, 1e-3, 20 * k / n)
    hints = Guess(np.zeros(k), spread=spread, rare=rare)
    if rng is None:
        return X, y, spread, hints
    chance = np.minimum((1 + spread**2) * (0.6 * size / n), 1.0)
    rows = np.flatnonzero(rng.random(n, dtype=np.float32) < chance)
    weight = size / n / chance[rows]
    X = take_rows(design.X, rows) * weight[:, None]
    return X, design.y[rows] * weight, spread[rows] * weight, hints
