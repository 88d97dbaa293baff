"""Try a curve at its start, to find how it takes its rows and whether it can be fitted."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.options import counted, listing
from aldqr._base.warnings import DataWarning, warn

from ..arrays import Cases
from .curve import Curve, ResultError
from .layouts import Layout

_PROBED = 60  # rows
# Changes as a share of the curve's range. An ODE solver's error may pass them if that is flat.
_DOUBTFUL, _WRONG = 0.01, 0.05
_ADVICE = {
    "converted to Python scalars": "It gets whole arrays: use NumPy's functions, as np.exp.",
    "must be real number": "It gets whole arrays: use NumPy's functions, as np.exp.",
    "truth value of": "It gets whole arrays: in place of if, min and max, use np.where.",
}
_OTHER_START = (
    "Choose a start at which nothing overflows, is divided by zero or takes the log or root of a "
    "negative number; if there is none, drop the rows concerned."
)
_BY_ITSELF = (
    "Predictions and resamples need each case's value from its own row, in any order. Compute a "
    "mean or the like beforehand, and pass whatever differs by case as a column. Solve a "
    "differential equation from a fixed time at np.unique(x, return_inverse=True)."
)


def tried(curve: Curve, cases: Cases, layouts: Sequence[Layout]) -> Curve:
    """Return the curve with the first of the `layouts` that it takes."""
    frequencies, k = cases.weights.frequencies, len(curve.names)
    count = len(cases.y) if frequencies is None else int(frequencies.sum())
    if count <= k:
        raise ValueError(
            f"The data have {counted(count, 'case')} for {counted(k, 'coefficient')} "
            f"({listing(curve.names)}); a fit needs more cases than that. Use a simpler curve."
        )
    curve, values = _first_that_runs(curve, cases.X, layouts)
    wrong = ~np.isfinite(values)
    if wrong.any():
        first = zip(cases.columns or _unnamed(cases.X), cases.X[wrong.argmax()], strict=True)
        raise ValueError(
            f"{curve.label} is {'NaN' if np.isnan(values).any() else 'infinite'} at the start "
            f"({_at(curve)}) in {cases.rows.describe(wrong)}, first where "
            f"{listing(f'{name}={value:g}' for name, value in first)}. {_OTHER_START}"
        )
    if not curve.plain:
        _check_rows(curve, cases.X)
    return curve


def _unnamed(X: Array) -> list[str]:
    return ["x"] if X.shape[1] == 1 else [f"x{j + 1}" for j in range(X.shape[1])]


def _at(curve: Curve) -> str:
    return listing(f"{name}={b:g}" for name, b in zip(curve.names, curve.start, strict=True))


def _first_that_runs(curve: Curve, X: Array, layouts: Sequence[Layout]) -> tuple[Curve, Array]:
    failures, waiting = [], list(layouts)
    while waiting:
        curve, who = replace(curve, layout=waiting.pop(0)), curve.label
        try:
            values = curve.values(X, curve.start, catching=())
            if curve.own_jacobian:
                who = "jac"
                curve.jacobian(X, curve.start, catching=())
        except Exception as error:  # the user's code may raise anything
            if "read-only" in str(error) and not curve.layout.copied:
                waiting.insert(0, replace(curve.layout, copied=True))
            else:
                failures.append((who, error, curve.layout))
        else:
            return curve, values
    # An array's complaint about a name says nothing of what is wrong with the function.
    telling = (
        each
        for each in failures
        if not isinstance(each[1], AttributeError)
        and "only integers" not in str(each[1])
        and each[2].kind != "named"
    )
    who, cause, layout = next(telling, failures[-1])
    said = str(cause).rstrip(". ")
    advice = next((text for sign, text in _ADVICE.items() if sign in said), "")
    if isinstance(cause, ArithmeticError) or "domain" in said:
        advice = _OTHER_START
    elif not advice and curve.text is None:
        advice = f"Its first argument is {layout.describe(X)}."
    if not isinstance(cause, ResultError):
        said = f"{who} fails at the start ({_at(curve)}) with {type(cause).__name__}: {said}"
    raise ValueError(f"{said}. {advice}".rstrip()) from cause


def _check_rows(curve: Curve, X: Array) -> None:
    """Refuse a curve whose value in a row changes with the other rows."""
    X = X[:: -(-len(X) // _PROBED)]
    # At a start of zero, a coefficient would hide what it multiplies.
    moved = np.clip(np.where(curve.start == 0, 0.1, curve.start), curve.lower, curve.upper)
    params = curve.start
    with suppress(Exception):
        params = moved if np.isfinite(curve.values(X, moved)).all() else params
    try:
        together = curve.values(X, params, catching=())
        order, size = np.argsort(together), max(len(X) // 3, 1)
        # The low and the high values, each with a middling one: a solver needs a span of time.
        parts = [
            np.union1d(rows, order[len(X) // 2])[::-1] for rows in (order[:size], order[-size:])
        ]
        apart = np.concatenate([curve.values(X[rows], params, catching=()) for rows in parts])
    except Exception as error:
        raise ValueError(
            f"{curve.label} works on all rows, but fails on some of them in another order "
            f"({str(error).rstrip('. ')}). {_BY_ITSELF}"
        ) from error
    with np.errstate(all="ignore"):
        change = np.abs(apart - together[np.concatenate(parts)]).max()
        height = np.abs(together).max()
        scale = np.ptp(together) + 1e-6 * height
    if not change <= max(_WRONG * scale, _DOUBTFUL * height):
        raise ValueError(f"{curve.label} gives a case another value among other rows. {_BY_ITSELF}")
    if change > _DOUBTFUL * scale:
        warn(
            f"{curve.label} changes a case's value by {change / scale:.0%} of its range among "
            f"other rows. If a solver's tolerance is the cause, tighten it. {_BY_ITSELF}",
            DataWarning,
        )
