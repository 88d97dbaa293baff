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
_LEAST_PILE = 10  # cases, if each of many limits could have a pile by chance


def check_limits(cases: Cases) -> None:
    """Refuse or doubt the limits. One that a response misses by rounding alone is moved to it."""
    y, limits, rows = cases.y, cases.extras, cases.rows
    crossed = limits["lower"] >= limits["upper"]
    if crossed.any():
        raise ValueError(f"lower must be below upper; see {rows.describe(crossed)}.")
    given = {name: limit.copy() for name, limit in limits.items()}  # equal ones are still equal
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
    doubt = _idle_limit(y, limits)
    for name, limit in given.items():
        censored = y == limits[name]
        doubt = doubt or _only_where_censored(name, limit, censored)
        doubt = doubt or _missed_limit(name, limit, censored, y)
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


def _only_where_censored(name: str, limit: Array, censored: Array) -> str | None:
    known, others = np.isfinite(limit), limit[~censored]
    if not censored.any() or censored.all():
        return None
    if censored[known].all():
        return f"{name} is finite only for the cases that are censored. {_REAL_LIMIT}"
    if (others == others[0]).all() and others[0] not in limit[censored]:
        return (
            f"{name} is {others[0]:.10g} for all uncensored cases, and for no censored one. "
            f"{_REAL_LIMIT}"
        )
    return None


def _missed_limit(name: str, limit: Array, censored: Array, y: Array) -> str | None:
    """Among limits that differ, find one whose cases pile up short of it."""
    if (limit == limit[0]).all():
        return None
    values, group, sizes = np.unique(limit, return_inverse=True, return_counts=True)
    gaps, nearest = np.where(censored, 0.0, np.abs(limit - y)), np.full(len(values), np.inf)
    np.minimum.at(nearest, group, gaps)
    in_pile = (gaps == nearest[group]) & ~censored & np.isfinite(limit)
    piles = np.bincount(group[in_pile], minlength=len(values))
    missed = in_pile & (piles > np.maximum(_PILE * sizes, _LEAST_PILE))[group]
    if not missed.any():
        return None
    first = missed.argmax()
    return (
        f"No case is censored at {name}={limit[first]:.10g}, but {piles[group[first]]:,} with "
        f"that limit stop at {y[first]:.10g}. If they are censored, give {name} exactly the value "
        "at which they were recorded."
    )
