"""A formula with what it learned from the data, ready to apply to new cases."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import counted, listing
from aldqr._base.warnings import DataWarning, warn

from ..arrays import as_frame, finite_or_missing
from ..numbers import as_floats
from ..rows import Rows
from .columns import array_of, conform, series_of, unseen_levels
from .factors import Engine, complete_values, evaluate, open_engine, outside_sizes
from .faults import formula_faults
from .seen import Fingerprint, Seen
from .source import Columns, Source
from .terms import Factor, as_written
from .values import Value, stack


@dataclass(frozen=True)
class Formula:
    """A formula with all that it learned from the data: levels, centres, knots, types."""

    text: str
    engine: str
    spec: Any  # patsy's DesignInfo or formulaic's ModelSpec, of the predictors
    variables: tuple[str, ...]  # what new data must supply
    namespace: dict[str, Any]  # the caller's functions, modules and constants that it uses
    seen: Seen
    lost: tuple[str, ...] = ()  # names that did not survive saving

    @cached_property
    def _engine(self) -> Engine:
        return open_engine(self.engine, self.text, self.namespace, self.spec)

    @cached_property
    def _factors(self) -> list[Factor]:
        return self._engine.parse().factors(response=False)

    def encode(self, values: Mapping[Factor, Value], count: int) -> Array:
        """Return the design of complete rows; `values` may include the response's."""
        wanted = {factor.code for factor in self._factors}
        return self._engine.encode({f: v for f, v in values.items() if f.code in wanted}, count)

    def design(self, data: Any) -> tuple[Array, pd.Index]:
        """Return the design matrix of new data, NaN in incomplete rows, and its labels."""
        with formula_faults(self.engine):
            source = self._read(data)
        columns, absent = source.columns, np.zeros(source.count, bool)
        for gap in source.gaps(self._factors).values():
            absent |= gap
        if self.seen.pooled and Fingerprint(columns) != self.seen.chosen:
            warn(
                f"{listing(self.seen.pooled)} is computed from the rows of exog, not the fit's, so "
                "a prediction depends on the other new cases. Fit with center() or standardize(), "
                "which remember the fit's values, or make it a column of the data.",
                DataWarning,
            )
        rows = np.flatnonzero(~absent)
        with formula_faults(self.engine):
            values, rows = self._evaluate(source, rows)
        names = [as_written(name) for name in self.spec.column_names]
        return finite_or_missing(self._spread(values, rows, len(columns)), names), columns.index

    def _spread(self, values: Mapping[Factor, Value], rows: Array, count: int) -> Array:
        """Return the design of `count` rows, of which only `rows` have values."""
        if not len(rows):
            return np.full((count, len(self.spec.column_names)), np.nan)
        if len(rows) == count:
            return self._engine.encode(values, count)
        # The others borrow a row's values, which is cheaper than moving the whole matrix.
        borrowed, absent = np.zeros(count, np.intp), np.ones(count, bool)
        borrowed[rows], absent[rows] = np.arange(len(rows)), False
        X = self._engine.encode({f: value.take(borrowed) for f, value in values.items()}, count)
        X = X if X.flags.writeable else X.copy()
        X[absent] = np.nan
        return X

    def _read(self, data: Any) -> Source:
        if isinstance(data, np.ndarray) and data.dtype.names is None:
            raise ValueError(
                f"The model has a formula, so exog needs the named columns "
                f"{listing(self.variables)}. For rows of the design matrix, pass transform=False."
            )
        if self.lost:
            raise ValueError(
                f"The formula needs {listing(self.lost)}, which could not be saved with the "
                "results. Define it in a module, or under this name in your script, before loading."
            )
        given = as_frame(data, self.variables)
        absent = [name for name in self.variables if name not in given.columns]
        if absent:
            raise ValueError(f"exog lacks the formula's columns {listing(map(repr, absent))}.")
        outside = [f for f in self._factors if self.seen.count in outside_sizes(f, self.namespace)]
        lists = [
            name
            for name, value in self.namespace.items()
            if name in given and isinstance(value, list | tuple) and len(value) == self.seen.count
        ]
        for factor in outside:
            if not factor.names & set(lists) and Fingerprint(given.index) != self.seen.labels:
                raise ValueError(
                    f"{factor.shown} reads the fit's own rows from outside the data, so it cannot "
                    "be applied to other cases. Make it a column of the data, and fit again."
                )
        columns = {}
        for name in (*self.variables, *lists):
            column = given[name]
            if isinstance(column, pd.DataFrame):
                raise ValueError(f"exog has several columns named {name!r}. Rename all but one.")
            if name in self.seen.kinds:
                column = conform(column, self.seen.kinds[name], name, self._factors)
            columns[name] = array_of(column)
        return Source(Columns(columns, given.index))

    def _evaluate(self, source: Source, rows: Array) -> tuple[dict[Factor, Value], Array]:
        """Evaluate every factor in those `rows` that the fit has a column for."""
        values: dict[Factor, Value] = {}
        for factor in self._factors if len(rows) else ():
            try:
                values[factor] = evaluate(self._engine, factor, source, rows)
            except ValueError as error:
                beyond, reason = self._beyond_knots(factor, source.columns, rows)
                if not beyond.any():
                    raise
                return self._evaluate(source, self._excuse(source, rows, beyond, reason, error))
            unseen, reason = self._unseen_levels(factor, values[factor])
            if unseen.any():
                return self._evaluate(source, self._excuse(source, rows, unseen, reason, None))
        return complete_values(values, rows)

    def _excuse(
        self, source: Source, rows: Array, odd: Array, reason: str, cause: Exception | None
    ) -> Array:
        """Leave out the `odd` rows if they are ones that the fit dropped; otherwise raise."""
        if Fingerprint(source.columns) != self.seen.supplied:
            raise ValueError(reason) from cause
        warn(
            f"The prediction is NaN in {counted(int(odd.sum()), 'row')} that the fit left out. "
            + reason,
            DataWarning,
        )
        return rows[~odd]

    def _beyond_knots(self, factor: Factor, given: Columns, rows: Array) -> tuple[Array, str]:
        for name in sorted(factor.names & set(self.seen.ranges)) if factor.basis else ():
            low, high = self.seen.ranges[name]
            x = as_floats(series_of(given.arrays[name]), name)[rows]
            beyond = (x < low) | (x > high)
            if beyond.any():
                return beyond, (
                    f"exog column {name!r} has values such as {x[beyond][0]:g}, beyond the knots "
                    f"of {factor.shown}; the fit saw {low:g} to {high:g}. Give bs() a wider "
                    "lower_bound and upper_bound, or use cr(), which extends as a straight line."
                )
        return np.zeros(len(rows), bool), ""

    def _unseen_levels(self, factor: Factor, value: Value) -> tuple[Array, str]:
        levels = self._engine.levels(factor)
        if levels is None and value.categorical:
            raise ValueError(f"{factor.shown!r} was numeric in the fit, but is not in exog.")
        if levels is None:
            return np.zeros(0, bool), ""
        codes, labels = value.coded
        known = set(levels)
        new = np.array([*(label not in known for label in labels), False])
        unseen = [label for label in labels if label not in known]
        return new[codes], unseen_levels(repr(factor.code), unseen, levels)

    def along(self, fitted: Rows, grid: Mapping[str, Any]) -> Array:
        """Return the design of made-up cases, with lags and the like held at typical values."""
        frame = Rows(0, frame=fitted.frame).columns(self.variables, "plot_fit")
        source = Source(frame, fitted.chosen)
        new = self._read_grid(grid)
        rows = np.arange(new.count)
        linked = [
            f
            for f in self._factors
            if f.opaque or self.seen.count in outside_sizes(f, self.namespace)
        ]
        values = {f: evaluate(self._engine, f, new, rows) for f in self._factors if f not in linked}
        if linked:  # each case in turn takes the place of a typical one among the fit's own
            kept = fitted.among_chosen
            host = kept[[_typical_row([evaluate(self._engine, f, source, kept) for f in linked])]]
            both = pd.concat([frame, new.columns.to_frame()], ignore_index=True)
            order, found = np.arange(len(frame)), []
            for row in rows:
                order[source.supplied(host)] = len(frame) + row
                probe = Source(both.take(order).set_axis(frame.index), source.chosen)
                found.append([evaluate(self._engine, f, probe, host) for f in linked])
            values |= dict(zip(linked, map(stack, zip(*found, strict=True)), strict=True))
        return self._spread(*complete_values(values, rows), new.count)

    def _read_grid(self, grid: Mapping[str, Any]) -> Source:
        frame = pd.DataFrame(grid)
        for name, kind in self.seen.kinds.items():
            frame[name] = conform(frame[name], kind, name, self._factors)
        return Source(frame)

    def term_columns(self) -> dict[str, list[int]]:
        """Return the positions of each term's columns."""
        return self._engine.term_columns()

    def factor_levels(self, fitted: Rows) -> dict[str, Array]:
        """Return each fitted case's level of each categorical factor that can be evaluated."""
        frame, found = pd.DataFrame() if fitted.frame is None else fitted.frame, {}
        for factor in self._factors:
            if self._engine.levels(factor) is not None:
                with contextlib.suppress(ValueError):  # it read the caller's variables
                    source = Source(Columns.of(frame, factor.names), fitted.chosen)
                    value = evaluate(self._engine, factor, source, fitted.among_chosen)
                    found[factor.bare or factor.code] = value.data.to_numpy()
        return found

    def unexpanded(self, X: Array, fitted: Rows, focus: Array | None) -> Array:
        """Return the `focus` columns of `X`, with each spline basis replaced by its variables."""
        columns = list(self.spec.column_names)
        if focus is not None:
            X, columns = X[:, focus], [columns[j] for j in focus]
        bases = [f for f in self._factors if f.basis and any(f.expr in name for name in columns)]
        if not bases:
            return X
        plain = [not any(f.expr in name for f in bases) for name in columns]
        names = {name for f in bases for name in f.names if name in self.variables}
        known = [] if fitted.frame is None else sorted(names & set(fitted.frame.columns))
        variables = fitted.columns(known, "The robust distance")
        numbers = as_floats(variables.select_dtypes("number"), "data")
        return np.column_stack([X[:, plain], numbers[:, np.isfinite(numbers).all(axis=0)]])


def _typical_row(values: list[Value]) -> int:
    """Return the row whose values lie nearest to the medians and the commonest levels."""
    distance = np.zeros(len(values[0].data))
    for value in values:
        if value.categorical:
            distance += (value.data != value.data.mode().iloc[0]).to_numpy(dtype=float)
        else:
            ranks = pd.DataFrame(value.data).rank(pct=True)
            distance += (ranks - ranks.median()).abs().mean(axis=1).to_numpy()
    return int(distance.argmin())
