"""Everything that differs between the supported versions of statsmodels and pandas."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula

_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


def formula_engine() -> str:
    """Return "patsy" or "formulaic", as statsmodels is set up. 0.14 has only patsy."""
    options = getattr(statsmodels.formula, "options", None)
    return "patsy" if options is None else options.formula_engine


def formulaic_ordering() -> str:
    """Return how statsmodels 0.15 is set to order formulaic's terms."""
    return statsmodels.formula.options.ordering


def private_copy(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a frame that later edits of `frame` leave alone; pandas 3 copies on write."""
    return frame.copy(deep=not _COPIES_ON_WRITE)


def as_pandas_shows(values: np.ndarray) -> np.ndarray:
    """Return the view that a frame would give of `values`; in pandas 3 it is read-only."""
    view = values.view()
    if _COPIES_ON_WRITE:
        view.flags.writeable = False
    return view


def attach_spec(data: Any, spec: Any) -> None:
    """Put a formula's design where the tests on terms look for it, in either version."""
    data.design_info = data.model_spec = spec


def covariance_mcd() -> Any:
    """Return statsmodels' ``CovDetMCD`` class, or None before 0.15."""
    try:
        from statsmodels.robust.covariance import CovDetMCD
    except ImportError:
        return None
    return CovDetMCD
