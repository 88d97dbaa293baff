"""Fits to data in which one response has moved."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.progress import progress
from aldqr._solvers.design import Design
from aldqr._solvers.solve import solve


def contaminate(
    design: Design, q: float, params: Array, position: int, shifts: Array
) -> tuple[Array, Array]:
    """Add each of `shifts` to one response.

    Returns the relative changes in the quantile's and in least squares' coefficients.
    """
    weight = 1.0 if design.weights.precision is None else design.weights.precision[position]
    ols = design.params(design.least_squares)
    pull = design.whitened_to_params @ design.weights.apply(design.X @ design.whiten)[position]
    moved = []
    with progress(len(shifts), "Moving the response") as report:
        for shift in shifts:
            y = design.y.copy()
            y[position] += weight * shift
            moved.append(design.params(solve(replace(design, y=y), q).solution.coef) - params)
            report(1)
    return _relative(np.array(moved), params), _relative(np.outer(weight * shifts, pull), ols)


def _relative(change: Array, base: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.abs(change / base)
    return np.where((change == 0) | (ratio < 1e-11), 0.0, ratio)
