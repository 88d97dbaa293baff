"""Everything that differs between statsmodels 0.14 and 0.15."""

from __future__ import annotations

from typing import Any

import statsmodels.formula


def formula_engine() -> str:
    """Return "patsy" or "formulaic", as statsmodels is set up. 0.14 has only patsy."""
    options = getattr(statsmodels.formula, "options", None)
    return "patsy" if options is None else options.formula_engine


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
