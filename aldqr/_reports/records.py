"""What tables and plots are told: numbers, names and finished sentences."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from aldqr._base.linalg import Array


@dataclass(frozen=True)
class LassoPathRecord:
    alphas: Array
    names: Sequence[Any]  # of the penalised coefficients
    params: Array
    cv_loss: Array
    chosen: int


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
    weighting: str | None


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
    least_squares: Array | None
    weighting: str | None


@dataclass(frozen=True)
class Stems:
    """One measure for every case."""

    measure: str
    index: pd.Index
    values: Array
    cutoff: float | None = None
    over: Array | None = None  # marks the flagged cases
    noun: str = "case"


@dataclass(frozen=True)
class LeverageMap:
    """Deleted residuals against leverage."""

    leverage: Stems
    resid: Array
    flagged: Array  # positions, the worst of each kind first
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
class NearTieRecord:
    """Cases, any of which tips the fit the same way."""

    cases: pd.Index
    shift: float
    moves: Array  # by coefficient, in standard errors
    level: tuple[str, Any, int] | None  # the factor, level and size of level that moves, if one


@dataclass(frozen=True)
class InfluenceRecord:
    """The flagged cases or groups, gravest first."""

    response: str
    q: float
    noun: str  # "case" or "group"
    nobs: int
    count: int  # of all cases or groups
    names: Sequence[Any]  # of the coefficients that matter
    focused: bool  # whether the user chose those
    constant: Array  # marks the intercept among them
    cases: pd.Index
    reasons: Array  # by case: large residual, moves the fit, far out in x
    shown: Array  # the places of the cases to print
    shift: Array  # by case shown, in standard errors
    moves: Array  # by case shown and coefficient, in standard errors
    lost: Array  # marks the moves that leave a coefficient undetermined
    params: Array
    together: Array | None  # the coefficients without all flagged cases
    se: Array
    near_ties: Sequence[NearTieRecord]
    ordinary: int  # further cases with a large shift that does not stand out
    apart: int  # cases in a group that is too large to be called far out
    ties_hide_density: bool
    joint_cutoff: float
    single_cutoff: float
    expected_large: float
    heavy: bool  # whether heavy weights explain most large residuals


@dataclass(frozen=True)
class InfluenceMap:
    """The cases or groups with the largest shifts, the flagged ones first, by quantile."""

    response: str
    subject: str  # what shifts
    noun: str
    nobs: int
    qs: Array
    flagged: int
    cases: pd.Index
    shifts: Array
    moving: Array


@dataclass(frozen=True)
class OverturnRecord:
    response: str
    q: float
    term: str
    noun: str
    total: int
    cov_type: str
    use_t: bool
    alpha: float
    rows: Sequence[Sequence[float]]  # before and after: estimate, error, p-value, limits
    outcome: str  # what the deletion does, as in "makes x insignificant"
    found: bool
    minimal: bool  # whether every smaller set, or every set at all, was ruled out
    cases: pd.Index
    most: int
    clean: int | None
    fragile: bool
    notes: Sequence[str]


def case_text(case: Any) -> str:
    """Return a case's label as a reader would write it."""
    return ", ".join(map(_text, case if isinstance(case, tuple) else (case,)))


def _text(value: Any) -> str:
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return value.date().isoformat()
    return str(value)
