"""The kinds of covariance. Other code reads their fields, and never compares their names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Literal

CovType = Literal[
    "empirical", "nid", "robust", "iid", "sandwich", "cluster", "HAC", "bootstrap", "replicate"
]

SURVEY_OPTIONS = ("strata", "fpc", "single_cluster")
UNSET = (*SURVEY_OPTIONS, "widen")  # a fit's settings hold these only if they were given


class Family(Enum):
    INFORMATION = auto()  # the inverse of the scores' own variance, which trusts the ALD
    SANDWICH = auto()
    RESAMPLING = auto()


class Density(Enum):
    """How a sandwich estimates each case's density at the fit."""

    WINDOW = auto()  # from whether its residual is near zero
    POOLED = auto()  # by one kernel estimate for all cases
    QUOTIENTS = auto()  # from the fits at two nearby quantiles (Hendricks and Koenker)


@dataclass(frozen=True)
class CovKind:
    name: str
    family: Family
    defaults: Mapping[str, Any]  # of all its options
    assumption: str  # completes "Standard errors ...", with the options filled in
    density: Density = Density.WINDOW
    expected_meat: bool = False  # whether q (1 - q) X'X stands for the variance of the scores

    @property
    def trusts_ald(self) -> bool:
        return self.family is Family.INFORMATION

    @property
    def resamples(self) -> bool:
        return self.family is Family.RESAMPLING

    @property
    def is_random(self) -> bool:
        return "rng" in self.defaults

    @property
    def is_checked(self) -> bool:
        """Whether it is held against the score around the fit."""
        return "widen" in self.defaults

    @property
    def takes_groups(self) -> bool:
        return "groups" in self.defaults

    @property
    def needs_groups(self) -> bool:
        return self.takes_groups and not self.resamples

    @property
    def assumes_identical_errors(self) -> bool:
        return self.density is Density.POOLED and self.expected_meat


EMPIRICAL = CovKind(
    "empirical",
    Family.INFORMATION,
    defaults={},
    assumption="assume independent errors from the asymmetric Laplace distribution (ALD)",
)
NID = CovKind(
    "nid",
    Family.SANDWICH,
    defaults={"bandwidth": "hsheather", **dict.fromkeys(UNSET)},
    assumption="allow for heteroscedasticity (Hendricks-Koenker sandwich, {bandwidth} bandwidth)",
    density=Density.QUOTIENTS,
    expected_meat=True,
)
ROBUST = CovKind(
    "robust",
    Family.SANDWICH,
    defaults={"kernel": "epa", "bandwidth": "hsheather"},
    assumption="use one density for all cases, as QuantReg's do ({kernel} kernel, {bandwidth} "
    "bandwidth)",
    density=Density.POOLED,
)
IID = CovKind(
    "iid",
    Family.SANDWICH,
    defaults=ROBUST.defaults,
    assumption="assume identically distributed errors ({kernel} kernel, {bandwidth} bandwidth)",
    density=Density.POOLED,
    expected_meat=True,
)
SANDWICH = CovKind(
    "sandwich",
    Family.SANDWICH,
    defaults=NID.defaults,
    assumption="assume independent cases, whose spread may vary",
)
CLUSTER = CovKind(
    "cluster",
    Family.SANDWICH,
    defaults={"groups": None, "bandwidth": "hsheather", **dict.fromkeys(UNSET)},
    assumption="allow for correlation within each of {n_groups:,} clusters",
)
HAC = CovKind(
    "HAC",
    Family.SANDWICH,
    defaults={"maxlags": None, "bandwidth": "hsheather", "widen": None},
    assumption="allow for heteroscedasticity and for autocorrelation up to lag {maxlags}",
)
BOOTSTRAP = CovKind(
    "bootstrap",
    Family.RESAMPLING,
    defaults={
        "reps": 1000,
        "rng": None,
        "groups": None,
        "n_jobs": 1,
        **dict.fromkeys(SURVEY_OPTIONS),
    },
    assumption="come from {reps:,} resamples of {units}",
)
REPLICATE = CovKind(
    "replicate",
    Family.RESAMPLING,
    defaults={
        "replicate_weights": None,
        "scale": None,
        "mse": False,
        "groups": None,
        "strata": None,
    },
    assumption="come from {n_replicates:,} sets of replicate weights",
)


def by_name(*kinds: CovKind, **aliases: CovKind) -> dict[str, CovKind]:
    """List a model's kinds under the names that users may give; the first is its default."""
    return {kind.name: kind for kind in kinds} | aliases
