"""What tables say of the spread of random effects."""

from __future__ import annotations

import numpy as np
import pandas as pd

from aldqr._core.fitted import Fitted

from .layout import MISSING, Table, number, table

CORRELATION = "Correlation"


def spread_of_effects(fitted: Fitted) -> pd.DataFrame:
    """Return a row for each effect. The second has its correlation with the first, if defined."""
    cov = fitted.estimator.cov_re(fitted.fit)
    sd = np.sqrt(cov.diagonal())
    columns = {"Variance": cov.diagonal(), "Std.Dev.": sd}
    if len(sd) == 2:
        columns[CORRELATION] = np.array([np.nan, cov[0, 1] / sd.prod() if sd.all() else np.nan])
    return pd.DataFrame(columns, [str(name) for name in fitted.estimator.effect_names])


def effects_cells(fitted: Fitted) -> pd.DataFrame:
    """Return the same as text."""
    spread = spread_of_effects(fitted)
    cells = pd.DataFrame({name: column.map(number) for name, column in spread.items()})
    if CORRELATION in spread:
        value = spread[CORRELATION].iloc[1]
        cells[CORRELATION] = ["", MISSING if np.isnan(value) else f"{round(value, 4) + 0.0:.4f}"]
    return cells.set_axis([f"{name} effect" for name in spread.index])


def effects_tables(fitted: Fitted) -> list[Table]:
    """Return the table that follows the coefficients, if there are random effects."""
    if not fitted.estimator.effect_names:
        return []
    cells = effects_cells(fitted)
    headers = ["variance", "std dev", "correlation"][: cells.shape[1]]
    return [table(cells.to_numpy().tolist(), headers, list(cells.index))]
