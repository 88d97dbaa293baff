"""Checks on scalar options, with messages that name the argument and the fix."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

# Nearer to 0 or 1, rounding error hides whether a fit is optimal.
_EXTREME = 1e-6

Seed: TypeAlias = "int | np.random.Generator | None"


def check_quantile(q: Any, name: str = "q") -> float:
    """Return `q` as a float strictly between 0 and 1."""
    if type(q) is float and _EXTREME <= q <= 1 - _EXTREME:
        return q
    if np.ndim(q) > 0:
        raise ValueError(f"{name} must be one number. For several quantiles use fit_process(qs).")
    value = check_fraction(q, name)
    if not _EXTREME <= value <= 1 - _EXTREME:
        raise ValueError(
            f"{name}={q!r} is too extreme to fit reliably; keep it {_EXTREME:g} from 0 and 1."
        )
    return value


def check_quantiles(qs: Any) -> list[float]:
    """Return distinct quantiles in increasing order, rid of ``np.arange``'s rounding error."""
    values = np.atleast_1d(np.asarray(qs, dtype=object))
    if values.ndim != 1 or not len(values):
        raise ValueError("qs must be a list of quantiles, such as [0.1, 0.5, 0.9].")
    checked = [check_quantile(q, "each of qs") for q in values]
    quantiles = sorted(round(q, 10) if abs(round(q, 10) - q) < 1e-14 else q for q in checked)
    if len(set(quantiles)) < len(quantiles):
        raise ValueError("qs repeats a quantile; give each once.")
    return quantiles


def check_fraction(value: Any, name: str) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    hint = ""
    if isinstance(value, Real) and 1 < float(value) < 100:
        hint = f" For {value}%, pass {float(value) / 100:g}."
    raise ValueError(f"{name} must be a number strictly between 0 and 1, not {value!r}.{hint}")


def check_count(value: Any, name: str, least: int = 1) -> int:
    """Return `value` as an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}."
            + suggestion(value, choices)
        )


def generator(rng: Seed) -> np.random.Generator:
    """Return the generator that ``rng=`` stands for."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be a whole number of zero or more, a NumPy Generator or None, not {rng!r}."
        ) from None


def suggestion(value: Any, known: Iterable[Any]) -> str:
    """Return a sentence offering the known name nearest to `value`, if one is near."""
    names = {str(name).lower(): str(name) for name in known}
    close = difflib.get_close_matches(str(value).lower(), names, n=1)
    return f" Did you mean {names[close[0]]!r}?" if close else ""


def listing(items: Iterable[Any], most: int = 8) -> str:
    """Join `items` for a message, cutting a long list short."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def column_listing(names: Iterable[Any]) -> str:
    """Join columns' names. A long list keeps its end, where a formula puts the numbers."""
    quoted = [repr(name) for name in names]
    if len(quoted) > 8:
        quoted[4:-3] = [f"{len(quoted) - 7:,} more"]
    return ", ".join(quoted)


def counted(number: int, noun: str) -> str:
    """Return a count with its noun in the right number."""
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def short(text: str, most: int = 36) -> str:
    return text if len(text) <= most else f"{text[: most // 2 - 2]}...{text[1 - most // 2 :]}"
