"""The limits that users give, and the checks on them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.warnings import DataWarning, warn
from aldqr._input.arrays import Cases
from aldqr._input.extras import Extra

_REAL_LIMIT = (
    "Every case needs its real limit, the value at which it would have been censored, even if it "
    "was not. Infinity for the uncensored cases, or dropping them, biases the fit."
)
LIMITS = (
    Extra("lower", -np.inf, _REAL_LIMIT, in_latent=False),
    Extra("upper", np.inf, _REAL_LIMIT, in_latent=False),
)

_UNITS = "in the response's units, after any transformation"
_DOUBLE, _SINGLE = 1e-14, 3e-7  # relative rounding errors, after a step or two of arithmetic
_NEGLIGIBLE = 1e-3  # of the response's range
_FAR = 3  # times that range
_PILE = 0.05  # of the cases, at the response's own extreme


def check_limits(cases: Cases) -> None:
    """Refuse or doubt the limits. One that a response misses by rounding alone is moved to it."""
    y, limits, rows = cases.y, cases.extras, cases.rows
    crossed = limits["lower"] >= limits["upper"]
    if crossed.any():
        raise ValueError(f"lower must be below upper; see {rows.describe(crossed)}.")
    for name, sign, side in (("lower", 1, "below"), ("upper", -1, "above")):
        limit = limits[name]
        _snap(limit, y)
        wrong = sign * (y - limit) < 0
        if wrong.any():
            first = wrong.argmax()
            raise ValueError(
                f"The response lies {side} {name} in {rows.describe(wrong)}, as in "
                f"{y[first]:.10g} against {limit[first]:.10g}. Give {name} {_UNITS}, and record "
                "censored cases at their limit."
            )
    doubt = _idle_limit(y, limits) or _only_where_censored(y, limits)
    if doubt is not None:
        warn(doubt, DataWarning)


def _snap(limit: Array, y: Array) -> None:
    """Single precision counts where either number could have been rounded to it."""
    rows = np.flatnonzero(np.abs(y - limit) <= _SINGLE * np.abs(y))
    pair = np.array([y[rows], limit[rows]])
    with np.errstate(over="ignore"):
        single = ((pair.astype(np.float32) == pair) & (pair % 1 != 0)).any(axis=0)
    gap = np.abs(pair[0] - pair[1])
    rows = rows[(gap <= _DOUBLE * np.abs(pair[0])) | single & (gap <= _NEGLIGIBLE * np.ptp(y))]
    limit[rows] = y[rows]


def _idle_limit(y: Array, limits: Mapping[str, Array]) -> str | None:
    """A limit that no case reaches is plausible only beside one that some do."""
    reached = {name: bool((y == limit).any()) for name, limit in limits.items()}
    for name, extreme in (("upper", y.max()), ("lower", y.min())):
        gaps = np.abs(limits[name] - y)
        if reached[name] or np.isinf(gaps.min()):
            continue
        piled = np.count_nonzero(y == extreme) > max(_PILE * len(y), 2)
        if piled or gaps.min() > _FAR * np.ptp(y) or not any(reached.values()):
            return (
                f"No case is censored at {name}={limits[name][gaps.argmin()]:.10g}: the response "
                f"runs from {y.min():.10g} to {y.max():.10g}. Give {name} {_UNITS}, or leave it "
                "out if nothing is censored there."
            )
    if any(reached.values()):
        return None
    return "No case is censored, as there is no limit. Give lower or upper, or use ALDQuantReg."


def _only_where_censored(y: Array, limits: Mapping[str, Array]) -> str | None:
    for name, limit in limits.items():
        known = np.isfinite(limit)
        if known.any() and not known.all() and (y == limit)[known].all():
            return f"{name} is finite only for the cases that are censored. {_REAL_LIMIT}"
    return None
