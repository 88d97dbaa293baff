"""Where responses lie among a process's fitted quantiles."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from aldqr._base.linalg import Array
from aldqr._base.warnings import DataWarning, warn
from aldqr._core.estimator import Estimator
from aldqr._core.fitted import FittedProcess
from aldqr._core.schema import Schema
from aldqr._input.arrays import as_frame
from aldqr._input.formulas.response import new_response, response_variables
from aldqr._input.labels import Vector, label
from aldqr._input.numbers import as_floats, computed, is_dask
from aldqr._input.rows import Rows

from .prediction import check_options

# A predictor may pass the fitted cases by this share of their range. With less, ordinary new cases
# would be warned of; with more, an age in the wrong unit might not be.
_OVERHANG = 0.1


def centiles(
    process: FittedProcess, endog: Any, exog: Any, transform: bool, **given: Any
) -> Vector:
    """`given` are the other options of ``predict``."""
    estimator, schema = process.estimator, process.estimator.schema
    if len(process.each) < 2:
        raise ValueError(
            "centile needs at least two quantiles. Fit more, as in "
            "fit_process([0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97])."
        )
    if exog is None and _holds_cases(schema, endog):
        endog, exog = None, endog
    if is_dask(exog):
        raise ValueError("centile is not available for Dask data. Call compute() on them first.")
    check_options(estimator, exog, "observed", **given)
    new = estimator.new_cases(exog, transform, **given)
    # A column of the response's own variable is raw, and the formula transforms it.
    if isinstance(endog, str) and [endog] == _variables(schema):
        endog = None
    if exog is None:
        cases = estimator.sample.cases
        y, index = (cases.y if endog is None else _values(endog, cases.rows)), new.index
    elif endog is None:
        y, index = _from_columns(schema, exog), new.index
    else:
        y, index = _beside(computed(endog), exog, len(new.X), new.index)
    predicted = process.predict(new)
    quantiles = np.sort(predicted, axis=1)
    quantiles = np.broadcast_to(quantiles, (len(y), len(process.each)))
    spread = max(fit.scale for fit in process.fits)
    found, beyond = _interpolate(y, quantiles, np.array(process.qs), spread)
    doubt = None if exog is None else _say_extrapolated(estimator, exog, new.X, transform)
    doubts = [*filter(None, (estimator.why_unpredicted(process.fits, new, predicted), doubt))]
    if beyond.any():
        raw = endog is not None and _variables(schema) != [schema.response]
        doubts.append(_say_beyond(process, beyond, raw))
        if estimator.capabilities.random_effects and given.get("groups") is None:
            doubts.append(
                "These are a typical group's quantiles. To place each case within its own group, "
                "pass groups."
            )
    if doubts:
        warn(" ".join(doubts), DataWarning)
    return label(found, index, name="centile")


def _variables(schema: Schema) -> list[Any]:
    return [schema.response] if schema.formula is None else response_variables(schema.formula)


def _holds_cases(schema: Schema, endog: Any) -> bool:
    """Tell a table of new cases, or one of its rows, from values of the response."""
    if isinstance(endog, pd.Series):
        return endog.index.dtype.kind not in "iuf" and _variables(schema)[0] in endog.index
    return isinstance(endog, Mapping) or hasattr(endog, "columns")


def _frame(exog: Any) -> pd.DataFrame:
    return as_frame([exog] if np.isscalar(exog) else exog, ())


def _from_columns(schema: Schema, exog: Any) -> Array:
    frame = _frame(exog)
    if schema.formula is not None:
        instead = f"pass the values of {schema.response} as endog"
        return new_response(schema.formula, frame, "exog", instead)
    if schema.response not in frame:
        raise ValueError(
            f"exog has no column {schema.response!r}. Pass the new cases' responses as endog."
        )
    return as_floats(frame[schema.response], f"exog column {schema.response!r}")


def _values(endog: Any, rows: Rows) -> Array:
    if np.ndim(endog) == 0 and not isinstance(endog, str):
        return np.full(rows.count, as_floats([endog], "endog")[0])
    return as_floats(rows.align(endog, "endog"), "endog")


def _beside(
    endog: Any, exog: Any, count: int, index: pd.Index | None
) -> tuple[Array, pd.Index | None]:
    """Match responses to `count` new cases; also return the labels of the pairs."""
    if isinstance(endog, str):
        return _values(endog, Rows(count, index, _frame(exog))), index
    own = endog.index if isinstance(endog, pd.Series) else None
    parts = exog.values() if isinstance(exog, Mapping) else [exog]
    labelled = any(isinstance(part, pd.DataFrame | pd.Series) for part in parts)
    rows = Rows(count, index if labelled else None)
    matches = labelled and own is not None and rows.names.isin(own).all()
    if count == 1 and np.ndim(endog) == 1 and len(endog) > 1 and not matches:
        rows = Rows(len(endog))  # all are responses of the one case
        index = None if index is None else rows.names
    return _values(endog, rows), own if rows.labels is None and own is not None else index


def _interpolate(y: Array, quantiles: Array, qs: Array, spread: float) -> tuple[Array, Array]:
    """Return each place among a sorted row, and -1 or 1 where it lies beyond either end."""
    # A fit passes through some of its cases, and meets other fits there, but for rounding.
    rounding = 1e-12 * np.abs(np.where(np.isinf(y), 0, y)) + 1e-10 * spread
    below = np.count_nonzero(quantiles < (y - rounding)[:, None], axis=1)
    reached = np.count_nonzero(quantiles <= (y + rounding)[:, None], axis=1)
    tied, last = reached > below, len(qs) - 1
    lower = np.where(tied, below, below - 1).clip(0, last)
    upper = np.where(tied, reached - 1, below).clip(0, last)
    low, high = (quantiles[np.arange(len(y)), end] for end in (lower, upper))
    with np.errstate(all="ignore"):
        part = np.where(tied | (lower == upper), 0.5, (y - low) / (high - low))
    z = ndtri(qs)
    found = np.where(lower == upper, qs[lower], ndtr(z[lower] + part * (z[upper] - z[lower])))
    known = ~(np.isnan(y) | np.isnan(quantiles).any(axis=1))
    beyond = np.select([~known, reached == 0, below > last], [0, -1, 1])
    return np.where(known, found, np.nan), beyond


def _say_beyond(process: FittedProcess, beyond: Array, may_be_raw: bool) -> str:
    ends = (("below", process.qs[0], beyond < 0), ("above", process.qs[-1], beyond > 0))
    sides = {f"{side} the fit at q={q:g}": marks.sum() for side, q, marks in ends if marks.any()}
    counts = " and ".join(f"{count:,} {where}" for where, count in sides.items())
    text = f"The response lies {next(iter(sides))}. "
    if len(beyond) > 1:
        text = f"The {len(beyond):,} responses include {counts}. "
    text += (
        "There the centile is that quantile, and the true one is further out. To place such a "
        "response, fit more extreme quantiles."
    )
    if may_be_raw and np.count_nonzero(beyond) > len(beyond) / 2:
        response = process.estimator.schema.response
        text += f" Or is endog not on the scale of {response}? Raw values go in a column of exog."
    return text


def _say_extrapolated(estimator: Estimator, exog: Any, X: Array, transform: bool) -> str | None:
    """Name a predictor that lies well outside the fitted cases, if those are at hand."""
    if estimator.data is None:
        return None
    schema, cases = estimator.schema, estimator.data.cases
    if schema.formula is None or not transform:
        fitted, new = (pd.DataFrame(each, columns=schema.columns) for each in (cases.X, X))
    elif cases.rows.frame is not None:
        names = schema.formula.variables
        fitted = cases.rows.columns([name for name in names if name in cases.rows.frame], "centile")
        new = as_frame(exog, names)[fitted.columns]
    else:
        return None
    for j, (name, seen) in enumerate(fitted.items()):
        if seen.dtype.kind not in "fiu":
            continue
        low, high = float(seen.min()), float(seen.max())
        margin = _OVERHANG * (high - low)
        x = pd.to_numeric(new.iloc[:, j], errors="coerce")
        outside = x[(x < low - margin) | (x > high + margin)]
        if len(outside):
            which = "" if len(x) == 1 else f" in {len(outside):,} of {len(x):,} cases"
            return (
                f"The fit saw {name!r} from {low:g} to {high:g}, but exog goes well outside "
                f"that{which} ({outside.iloc[0]:g}). Such a centile rests on extrapolated curves; "
                "check the units."
            )
    return None
