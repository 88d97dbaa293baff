"""Read the names, the start and the bounds of a curve's coefficients."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import counted, listing, suggestion

_Parameter = inspect.Parameter


def named_start(start: Any) -> dict[str, Any] | None:
    """Return the start by name, or None if it has no names."""
    if isinstance(start, pd.Series) and start.index.dtype.kind not in "iu":
        if not start.index.is_unique:
            raise ValueError(f"start repeats {start.index[start.index.duplicated()][0]!r}.")
        start = start.to_dict()
    if not isinstance(start, Mapping):
        return None
    if not start or not all(isinstance(name, str) for name in start):
        raise ValueError(f'start must name each coefficient, as in {{"a": 1.0}}, but is {start!r}.')
    return {str(name): value for name, value in start.items()}


def matched_start(
    func: Callable[..., Any], label: str, start: Any
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Return the start in the order of `func`'s arguments, and their names if it needs them."""
    try:
        every = list(inspect.signature(func).parameters.values())
    except (TypeError, ValueError):  # compiled code may have no signature
        every = [_Parameter("x", _Parameter.VAR_POSITIONAL)]
    open_ended = any(p.kind is p.VAR_POSITIONAL for p in every)
    takes = [p for p in every[1:] if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    known, ordered = (
        [p.name for p in takes],
        [p.name for p in takes if p.kind is not p.KEYWORD_ONLY],
    )
    needed = [p.name for p in takes if p.default is p.empty]
    call = f"{label}({', '.join([p.name for p in every[:1]] + known + ['...'] * open_ended)})"

    given = named_start(start)
    if given is not None and not open_ended and not given.keys().isdisjoint(known):
        for name in given:
            if name not in known:
                raise ValueError(
                    f"start has {name!r}, which is not a coefficient of {call}."
                    + suggestion(name, set(known) - set(given))
                )
        if absent := [repr(name) for name in needed if name not in given]:
            raise ValueError(f"start lacks {listing(absent)}, which {call} needs.")
        given = {name: given[name] for name in known if name in given}
        return given, () if list(given) == ordered[: len(given)] else tuple(given)

    values = list(given.values()) if given else np.atleast_1d(np.asarray(start, object)).tolist()
    count = len(values)
    if not count or count < len(needed) or (count > len(known) and not open_ended):
        packed = " It must take each as an argument of its own, as in curve_fit."
        raise ValueError(
            f"start has {counted(count, 'value')}, but {call} takes "
            f"{counted(len(needed), 'coefficient')} after the data.{packed * (len(known) <= 1)}"
        )
    # Arguments with a default get a value only once the others have theirs.
    filled = [*needed, *(name for name in known if name not in needed)][:count]
    filled = [name for name in known if name in filled]
    if given is None:
        names = [f"b{j}" for j in range(count)] if open_ended and count > len(ordered) else filled
        given = dict(zip(names, values, strict=True))
    elif set(ordered) <= set(given):  # the rest go to *args
        given = {name: given[name] for name in (*ordered, *given)}
    return given, () if open_ended or filled == ordered[:count] else tuple(filled)


def read_coefficients(start: Mapping[str, Any], bounds: Any) -> dict[str, Any]:
    """Return the fields of a `Curve` that describe them."""
    names = list(start)
    first = [_number(value, np.nan, f"The start of {name!r}") for name, value in start.items()]
    pairs = _read_bounds(bounds, names)
    for name, value, (low, high) in zip(names, first, pairs, strict=True):
        if not np.isfinite(value):
            raise ValueError(f"The start of {name!r} must be a finite number, not {start[name]}.")
        if not low < high:
            advice = " To hold it fixed, write the number into the curve." if low == high else ""
            if not isinstance(bounds, Mapping | pd.Series):
                advice = " Without names, bounds holds all lower bounds and then all upper ones."
            raise ValueError(
                f"The lower bound of {name!r}, {low:g}, must be below its upper bound, {high:g}."
                + advice
            )
        if not low <= value <= high:
            raise ValueError(
                f"The start of {name!r}, {value:g}, is outside its bounds, {low:g} to {high:g}. "
                "Move the start or widen the bounds."
            )
    lower, upper = np.array(pairs).T.copy()
    return {"names": names, "start": np.array(first), "lower": lower, "upper": upper}


def _read_bounds(bounds: Any, names: list[str]) -> list[tuple[float, float]]:
    example = f"{{{names[0]!r}: (0, None)}}"
    if bounds is None or isinstance(bounds, Mapping | pd.Series):
        given = {} if bounds is None else dict(bounds)
    else:
        sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
        try:
            # A list of tuples may as well hold a pair for each coefficient, as for minimize.
            if isinstance(sides, list) and all(isinstance(side, tuple) for side in sides):
                raise ValueError
            lower, upper = (_one_side(side, names) for side in sides)
        except (TypeError, ValueError):
            raise ValueError(
                f"bounds must map names to pairs, as in {example}, or be (lower, upper), each a "
                f"number or a list with one for each of {listing(names)}."
            ) from None
        given = dict(zip(names, zip(lower, upper, strict=True), strict=True))
    for name, pair in given.items():
        if name not in names:
            raise ValueError(
                f"bounds has {name!r}, which is not one of the coefficients {listing(names)}."
                + suggestion(name, names)
            )
        if pair is not None and np.asarray(pair, object).shape != (2,):
            raise ValueError(
                f"The bounds of {name!r} must be a pair such as (0, None), not {pair!r}."
            )
    found = []
    for name in names:
        low, high = (None, None) if given.get(name) is None else given[name]
        what = f"A bound of {name!r}"
        found.append((_number(low, -np.inf, what), _number(high, np.inf, what)))
        if np.isnan(found[-1]).any():
            raise ValueError(f"{what} is NaN. For an open side, pass None.")
    return found


def _one_side(side: Any, names: list[str]) -> Array:
    named = named_start(side)
    if named is not None and set(named) != set(names):
        raise ValueError
    side = side if named is None else [named[name] for name in names]
    return np.broadcast_to(np.asarray(side, object), len(names))


def _number(value: Any, if_none: float, what: str) -> float:
    try:
        if isinstance(value, str | complex) or np.ndim(value):
            raise TypeError
        return if_none if value is None else float(value)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be one number, not {value!r:.60}.") from None
