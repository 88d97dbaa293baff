"""A formula's predictors as the user thinks of them: age, not its spline or its square."""

from __future__ import annotations

from contextlib import suppress

import pandas as pd

from aldqr._base.linalg import Array

from ..rows import Rows
from .factors import evaluate, open_engine
from .formula import Formula
from .source import Columns, Source


def predictors(formula: Formula, rows: Rows, X: Array) -> dict[str, pd.Series]:
    """Return them for the kept `rows`, whose design is `X`.

    A ratio or a lag counts as a variable of its own: what it reads may hold the response.
    """
    engine = open_engine(formula.engine, formula.text, formula.namespace, formula.spec)
    frame, found = pd.DataFrame() if rows.frame is None else rows.frame, {}
    for factor in engine.parse().factors(response=False):
        names = sorted(factor.names & set(formula.variables))
        levels = engine.levels(factor) is not None
        alone = len(names) == 1 or factor.basis
        if alone and not factor.opaque and all(name in frame for name in names):
            for name, column in rows.columns(names, "check_fit").items():
                as_levels = levels and (factor.categorised and not factor.paths[2:])
                found[str(name)] = column.astype("category") if as_levels else column
            continue
        with suppress(ValueError):  # it read the caller's variables
            source = Source(Columns.of(frame, factor.names), rows.chosen)
            value = evaluate(engine, factor, source, rows.among_chosen)
            if value.categorical or value.data.ndim == 1:
                found[factor.shown] = pd.Series(value.data, dtype="category" if levels else None)
                continue
        for name, column in zip(formula.spec.column_names, X.T, strict=True):
            if factor.expr in name:
                found[name] = pd.Series(column)
    return found
