"""What tables and plots are told: numbers, names and finished sentences."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from aldqr._base.linalg import Array


@dataclass(frozen=True)
class Estimates:
    """Coefficients with their tests and intervals."""

    names: Sequence[Any]
    params: Array
    bse: Array
    tvalues: Array
    pvalues: Array
    bounds: Array
    alpha: float
    use_t: bool


@dataclass(frozen=True)
class FitRecord:
    """One fit."""

    response: str
    q: float
    estimates: Estimates
    nobs: float
    df_model: float
    df_resid: float
    scale: float
    bse_scale: float
    prsquared: float
    llf: float
    aic: float
    bic: float
    method: str
    iterations: int
    llf_path: Sequence[float]
    converged: bool
    unique: bool
    cov_type: str
    cov_settings: Mapping[str, Any]
    misfit: Array | None  # the right errors over the ALD's: one for all, or one for each
    ties: str | None  # instead, the advice where ties leave no right error
    doubts: Sequence[str]


@dataclass(frozen=True)
class LassoRecord:
    response: str
    q: float
    names: Sequence[Any]
    params: Array
    alpha: Array
    nobs: float
    scale: float
    objective: float
    converged: bool


@dataclass(frozen=True)
class Paths:
    """Coefficients against the quantile."""

    qs: Array
    names: Sequence[Any]
    params: Array  # by quantile and coefficient
    bounds: Array  # by quantile, coefficient and end
    band: str
    least_squares: Array | None
    weighted: bool


@dataclass(frozen=True)
class Curves:
    """Fitted quantiles along one predictor, and the data."""

    name: Any
    response: Any
    x: Array
    y: Array
    alike: Array  # marks the cases at the levels that the curves are drawn for
    held: Mapping[Any, Any]
    grid: Array
    qs: Array
    quantiles: Sequence[Array]
    least_squares: Array
    weighted: bool


@dataclass(frozen=True)
class Stems:
    """One measure for every case."""

    measure: str
    index: pd.Index
    values: Array
    cutoff: float | None = None
    over: Array | None = None  # marks the flagged cases


@dataclass(frozen=True)
class LeverageMap:
    """Deleted residuals against leverage."""

    leverage: Stems
    resid: Array
    flagged: Array  # positions, gravest first
    moving: Array


@dataclass(frozen=True)
class QQ:
    index: pd.Index
    w: Array
    order: Array
    columns: Mapping[str, Array]  # theoretical, observed, lower, mean and upper, in that order
    alpha: float


@dataclass(frozen=True)
class EMWeights:
    index: pd.Index
    distance: Array
    weights: Array


@dataclass(frozen=True)
class InfluenceRecord:
    """The flagged cases, gravest first."""

    response: str
    q: float
    nobs: int
    names: Sequence[Any]
    constant: int | None
    cases: pd.Index
    reasons: Array  # by case: large residual, moves the fit, far out in x
    shift: Array  # by case, in standard errors
    moves: Array  # by leading case and coefficient, in standard errors
    lost: Array  # marks the moves that leave a coefficient undetermined
    params: Array
    together: Array | None  # the coefficients without all flagged cases
    se: Array
    ties_hide_density: bool
    joint_cutoff: float
    single_cutoff: float
    expected_large: float
    no_distance: str | None  # why there is no robust distance


def case_text(case: Any) -> str:
    """Return a case's label as a reader would write it."""
    return ", ".join(map(_text, case if isinstance(case, tuple) else (case,)))


def _text(value: Any) -> str:
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return value.date().isoformat()
    return str(value)
