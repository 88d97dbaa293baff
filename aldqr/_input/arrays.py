"""Arrays and frames in, finite float arrays out."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array, gram, take_rows
from aldqr._base.options import check_choice, listing
from aldqr._base.weights import Weights

from .numbers import as_floats, computed, is_dask
from .per_case import Grouping, PerCase
from .rows import Rows

Missing = Literal["none", "drop", "raise"]
MISSING_CHOICES = get_args(Missing)
# A copy shields results from later edits of the array. Above this it costs too much.
_COPY_CELLS = 1_000_000


@dataclass(frozen=True)
class Cases:
    """The unweighted data of a model."""

    y: Array
    X: Array
    weights: Weights
    rows: Rows
    response: Hashable | None
    columns: list[Any] | None  # None if the user gave no names
    cross: Array | None = None  # X'X, a by-product of the check for NaN
    groupings: tuple[Grouping, ...] = ()
    extras: Mapping[str, Array] = field(default_factory=dict)  # such as limits, or the exposure

    def keep(self, positions: Array) -> Cases:
        return replace(
            self,
            y=self.y[positions],
            X=take_rows(self.X, positions),
            weights=self.weights.take(positions),
            rows=self.rows.keep(positions),
            cross=None,
            groupings=tuple(factor.keep(positions) for factor in self.groupings),
            extras={name: values[positions] for name, values in self.extras.items()},
        )


def require_memory(*data: Any) -> None:
    if any(map(is_dask, data)):
        raise ValueError("Only ALDQuantReg takes Dask data. Call compute() on them first.")


def read_arrays(
    endog: Any, exog: Any, options: PerCase, missing: str, more: Mapping[str, Any] | None = None
) -> Cases:
    """Read a response and a design matrix, from pandas or anything array-like.

    `more` are columns whose gaps count like those of `exog`, by their names in messages. They
    become the extras.
    """
    require_memory(endog, exog)
    if exog is None:
        raise ValueError("exog is required. For an intercept alone, pass a column of ones.")
    if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
        endog = endog.iloc[:, 0]
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    response = endog.name if isinstance(endog, pd.Series) else None
    y = as_floats(endog, "endog" if response is None else f"endog ({response!r})").copy()
    X = as_floats(exog, "exog")
    if y.ndim == 2 and y.shape[1] == 1:
        y = y[:, 0]
    if X.ndim == 1:
        X = X[:, None]
    if y.ndim != 1:
        raise ValueError(f"endog must be one column, but has shape {y.shape}.")
    if X.ndim != 2 or X.shape[1] == 0:
        raise ValueError(f"exog must be a matrix with at least one column, not shape {X.shape}.")
    if len(y) != len(X):
        raise ValueError(f"endog has {len(y):,} rows but exog has {len(X):,}.")
    if X.size <= _COPY_CELLS or not X.flags.forc:
        X = X.copy(order="K")

    indexes = [data.index for data in (endog, exog) if isinstance(data, pd.Series | pd.DataFrame)]
    if len(indexes) == 2 and not indexes[0].equals(indexes[1]):
        raise ValueError(
            "endog and exog have different indexes. Align them, for example with "
            "exog.loc[endog.index]."
        )
    columns = None
    if isinstance(exog, pd.DataFrame):
        columns = column_names(exog)
    elif hasattr(exog, "design_info"):
        columns = list(exog.design_info.column_names)
    rows = Rows(len(y), indexes[0] if indexes else None)
    weights, groupings = options.read_weights(rows), options.read_factors(rows)
    extras = {
        name: as_floats(rows.align(values, name), name).copy()
        for name, values in (more or {}).items()
    }
    cases = Cases(y, X, weights, rows, response, columns, groupings=groupings, extras=extras)
    return complete_cases(cases, missing, options.argument)


def column_names(frame: pd.DataFrame) -> list[Any]:
    """Return a frame's column names, with several levels joined as statsmodels does."""
    if isinstance(frame.columns, pd.MultiIndex):
        return ["_".join(str(level) for level in name if level != "") for name in frame.columns]
    return list(frame.columns)


def complete_cases(cases: Cases, missing: str, argument: str = "absorb") -> Cases:
    """Drop rows of zero weight, treat NaN as `missing` says, and refuse inf.

    `argument` is the option that gave the groupings.
    """
    check_choice(missing, "missing", MISSING_CHOICES)
    weights = cases.weights.values
    if weights is not None and not weights.all():
        return complete_cases(cases.keep(np.flatnonzero(weights)), missing, argument)
    for factor in cases.groupings:
        if factor.codes.min(initial=0) < 0:
            if missing != "drop":
                raise missing_error(f"{argument} ({factor.name!r})", cases.rows, factor.codes < 0)
            return complete_cases(cases.keep(np.flatnonzero(factor.codes >= 0)), missing, argument)
    n, k = cases.X.shape
    if n == 0:
        raise ValueError(
            "endog and exog have no rows, once missing values and zero weights are dropped."
        )
    with np.errstate(all="ignore"):
        cross = gram(cases.X) if n > k else None
        # Any NaN or inf reaches these sums, which spares a search of clean data.
        total = cases.y.sum() + (cases.X.sum() if cross is None else cross.trace())
        total += sum(values.sum() for values in cases.extras.values())
        if np.isfinite(total if weights is None else total + weights.sum()):
            _check_magnitudes(cases, cross)
            return replace(cases, cross=cross)

    named = _named_columns(cases)
    incomplete = np.zeros(n, bool)
    for name, values in named:
        absent = np.isnan(values)
        if name in ("freq_weights", "sampling_weights") and (absent & ~incomplete).any():
            raise ValueError(
                f"{name} is missing (NaN) in {cases.rows.describe(absent & ~incomplete)}. Fill "
                "these in, or set them to zero to leave the rows out."
            )
        if missing != "drop" and absent.any():
            raise missing_error(name, cases.rows, absent)
        incomplete |= absent
    for name, values in named:
        infinite = np.isinf(values) & ~incomplete
        if infinite.any():
            raise ValueError(
                f"{name} is infinite (inf) in {cases.rows.describe(infinite)}. "
                "Correct these values or drop the rows."
            )
    if incomplete.any():
        return complete_cases(cases.keep(np.flatnonzero(~incomplete)), missing, argument)
    with np.errstate(all="ignore"):  # finite values whose squares overflowed
        _check_magnitudes(cases, cross)
    return cases


def _check_magnitudes(cases: Cases, cross: Array | None) -> None:
    """Refuse units so extreme that the coefficients' variances would leave float64's range."""
    squares = [float(cases.y @ cases.y), *([] if cross is None else cross.diagonal().tolist())]
    for j, square in enumerate(squares):
        if not 1e-140 < square < 1e140:
            name, values = _named_columns(cases)[j]
            if values.any():
                raise ValueError(f"{name} reaches {np.abs(values).max():.1e} in size. Rescale it.")


def _named_columns(cases: Cases) -> list[tuple[str, Array]]:
    labels = cases.columns or range(cases.X.shape[1])
    named = [("endog" if cases.response is None else f"The response {cases.response!r}", cases.y)]
    named += [(f"exog column {j!r}", x) for j, x in zip(labels, cases.X.T, strict=True)]
    named += cases.extras.items()
    weights = cases.weights.values
    return named if weights is None else [*named, (str(cases.weights.kind), weights)]


def missing_error(name: str, rows: Rows, absent: Array) -> ValueError:
    return ValueError(
        f"{name} has missing values (NaN) in {rows.describe(absent)}. "
        'Pass missing="drop" to leave such rows out.'
    )


def as_frame(data: Any, columns: Sequence[Any]) -> pd.DataFrame:
    """Read new cases given as a frame, a mapping, one row or one column."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        if data.name in columns or (len(columns) == 1 and columns[0] not in data.index):
            return data.to_frame(data.name if data.name in columns else columns[0])
        return data.to_frame().T.infer_objects()
    if isinstance(data, Mapping) and all(np.ndim(value) == 0 for value in data.values()):
        return pd.DataFrame([dict(data)])
    if np.isscalar(data):
        example = {columns[0] if len(columns) else "x": data}
        raise ValueError(f"The data need the names of their columns, as in {example}.")
    if is_dask(data):
        raise ValueError("Of new cases, only predict() takes Dask data. Call compute() first.")
    if hasattr(data, "collect"):  # a Polars LazyFrame
        data = data.collect()
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    return data if isinstance(data, pd.DataFrame) else pd.DataFrame(data)


def read_new_design(exog: Any, names: list[Any], by_name: bool) -> tuple[Array, pd.Index | None]:
    """Read rows of a design matrix to predict for, and their labels."""
    exog = computed(exog)
    index = None
    if isinstance(exog, pd.Series | pd.DataFrame | Mapping):
        exog = as_frame(exog, names)
        index, given = exog.index, column_names(exog)
        if given != names and (by_name or set(given) == set(names)):
            absent = [name for name in names if name not in given]
            if absent:
                raise ValueError(f"exog lacks the model's columns {listing(map(repr, absent))}.")
            if len(set(names)) < len(names) or any(given.count(name) > 1 for name in names):
                raise ValueError("exog repeats a column name; give the model's columns in order.")
            exog = exog.iloc[:, [given.index(name) for name in names]]
    X = as_floats(exog, "exog")
    if X.ndim < 2:
        X = X.reshape(-1, 1) if len(names) == 1 else X.reshape(1, -1)
    if X.ndim != 2 or X.shape[1] != len(names):
        raise ValueError(
            f"exog has shape {X.shape}, but the model has {len(names)} columns: {listing(names)}."
        )
    return finite_or_missing(X, names), index


def finite_or_missing(X: Array, names: list[Any]) -> Array:
    """Return `X`, unless a column is infinite somewhere."""
    infinite = np.isinf(X).any(axis=0)
    if infinite.any():
        raise ValueError(
            f"exog column {names[infinite.argmax()]!r} is infinite (inf) in some rows."
        )
    return X
