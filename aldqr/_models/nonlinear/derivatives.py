"""What the derivatives at the start tell of a curve."""

from __future__ import annotations

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.options import listing
from aldqr._input.curves.curve import Curve
from aldqr._solvers.nonlinear.problem import by_differences, derivatives

_ROWS = 500  # enough to tell


def _some(X: Array) -> Array:
    return X[:: len(X) // _ROWS + 1]


def check_jacobian(curve: Curve, X: Array) -> None:
    """Refuse a `jac` that is not the derivative. It would verify a wrong optimum."""
    X = _some(X)
    with np.errstate(all="ignore"):
        for params in (curve.start, _off_the_start(curve, X)):  # ones and zeros hide mistakes
            given = curve.jacobian(X, params)
            found = by_differences(curve, X, params, curve.values(X, params))
            # Where the curve has a kink, a few rows differ by right.
            off = np.abs(given - found) > 1e-2 * np.abs(found) + 1e-4 * np.abs(found).max(axis=0)
            wrong = off.mean(axis=0) > 0.25
            if wrong.any():
                j = int(wrong.argmax())
                row, at = int(off[:, j].argmax()), listing(f"{b:g}" for b in params)
                raise ValueError(
                    f"jac is not the derivative of func in {curve.names[j]!r}: at ({at}) it gives "
                    f"{given[row, j]:.6g} where differences give {found[row, j]:.6g}. Correct it, "
                    "or leave it out."
                )


def has_constant(curve: Curve, X: Array) -> bool:
    """Tell whether some change of the coefficients raises the whole curve by one."""
    X = _some(X)
    with np.errstate(all="ignore"):
        params = _off_the_start(curve, X)
        rows = derivatives(curve, X, params, curve.values(X, params))
        rows = rows / (np.abs(rows).max(axis=0) + 1e-300)
    ones = np.ones(len(rows))
    return bool(np.abs(rows @ np.linalg.lstsq(rows, ones, rcond=1e-9)[0] - ones).max() < 1e-7)


def _off_the_start(curve: Curve, X: Array) -> Array:
    """A start is often special: ``a * exp(b * x)`` is a constant at b = 0, and nowhere else."""
    start, fitted = curve.start, curve.values(X, curve.start)
    size = np.abs(fitted).max() or 1.0
    slopes = np.abs(derivatives(curve, X, start, fitted)).max(axis=0)
    steps = np.where(start == 0, size / np.where(slopes > 0, slopes, size), start)
    steps = 0.1 * steps / np.sqrt(np.arange(2, len(steps) + 2))  # so that equal values part
    steps[(start + steps > curve.upper) | (start + steps < curve.lower)] *= -1
    moved = np.clip(start + steps, curve.lower, curve.upper)
    return moved if np.isfinite(curve.values(X, moved)).all() else start
