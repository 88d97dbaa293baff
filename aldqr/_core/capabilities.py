"""What a model declares that it can do. Every refusal of a feature is worded from here."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, get_args

from aldqr._base.options import check_choice
from aldqr._base.weights import Weighting
from aldqr._inference.kinds import SURVEY_OPTIONS, CovKind, CovType

IN_MEMORY = "Call compute() on a part that fits in memory."


class Feature(Enum):
    """Something that not every model can do: its name in a refusal, and the usual way round."""

    SUBSET = "subset", "Filter the frame first."
    ABSORB = "absorb", "Write the factor as C(g)."
    OWN_CASES = "This", IN_MEMORY  # whatever else needs the fit's own rows at hand
    STRATA = "A design with strata or fpc", "Leave them out."
    RESAMPLED_STRATA = "A bootstrap with strata or fpc", 'Use cov_type="cluster".'
    LOGLIKE = "The likelihood of other coefficients", "The fit's is llf."
    SCORE = "The likelihood's derivative", "Use the results' cov_params()."
    PREDICTION_FROM_PARAMS = "The model's predict", "Use that of the results."
    PREDICTION_ERRORS = "get_prediction", "Use predict()."
    DASK_PREDICTION = "Predicting for Dask data", "Call compute() on them first."
    PLOT_FIT = "plot_fit", "Use plot()."
    INFLUENCE = "get_influence", "Refit without the cases in question."
    FULL_INFLUENCE = "Influence by term, by group or along a process", IN_MEMORY
    # A model has these if it has a likelihood, whatever its `features`.
    LIKELIHOOD_MEASURES = (
        "A measure that rests on a likelihood (W, GD1, QD1, one-step estimates, EM's weights, "
        "displacement, Q-Q data)",
        "Use cooks_distance, dfbetas, resid_studentized or summary().",
    )
    SIMULATED_ENVELOPE = "A simulated envelope", "Omit reps and refit."
    OVERTURN = "overturn", "Use delete() instead."
    OWN_CHECK = "check_fit on the fit's own cases", "Pass a sample that is in memory as data."
    EMPIRICAL_INFORMATION = "empirical_information", "Use cov_params()."
    DISTRIBUTION = "get_distribution", "Use fit_process()."
    # The rest solve the linear program of `sample.design` themselves.
    SOLVER_CONTROLS = (
        "A choice of solver",
        "The model has its own solver; leave out method, start_params, maxiter and tol.",
    )
    RANK_INTERVALS = "A rank interval", "Use conf_int()."
    CONTAMINATION = "contamination", "Use delete() instead."
    LASSO = "The lasso", "Use fit()."
    PREDICTION_INTERVALS = "fit_interval", "Use fit_process()."
    MOMENTS = "moment_estimates", "Use fit()."

    def __init__(self, label: str, instead: str) -> None:
        self.label, self.instead = label, instead


def _exchangeable(weighting: str) -> str:
    return (
        f"fit_interval needs exchangeable cases, so it takes no {weighting}. Leave them out, and "
        "repeat rows that have frequencies."
    )


_NOT_SIMULATED = "With these weights the envelope is not simulated; omit reps and refit."
# What each kind of weights rules out in every model: features, and covariances with the reason.
_FEATURES_RULED_OUT: dict[Weighting | None, dict[Feature, str]] = {
    None: {},
    "weights": {Feature.PREDICTION_INTERVALS: _exchangeable("weights")},
    "freq_weights": {
        Feature.PREDICTION_INTERVALS: _exchangeable("freq_weights"),
        Feature.SIMULATED_ENVELOPE: _NOT_SIMULATED,
    },
    "sampling_weights": {
        Feature.PREDICTION_INTERVALS: _exchangeable("sampling_weights"),
        Feature.SIMULATED_ENVELOPE: _NOT_SIMULATED,
        Feature.RANK_INTERVALS: "Rank intervals would ignore sampling_weights. Use conf_int().",
    },
}
_KINDS_RULED_OUT: dict[Weighting | None, tuple[tuple[str, ...], str]] = {
    None: ((), ""),
    "weights": (("replicate",), "replicates stand in for sampling_weights"),
    "freq_weights": (("HAC", "replicate"), "copies of a row have no order and no replicates"),
    "sampling_weights": (("empirical", "iid"), "they would ignore the sampling"),
}
_ELSEWHERE = {  # the names of least squares, and of R
    **dict.fromkeys(("hc0", "hc1", "hc2", "hc3", "hc", "ker"), ("nid", "unequal spread")),
    **dict.fromkeys(("nonrobust", "unadjusted", "classical"), ("iid", "identical errors")),
    **dict.fromkeys(("hac-panel", "hac-groupsum", "crv1"), ("cluster", "dependence in groups")),
}

# What the defaults of `Estimator` give to any model in memory.
COMMON = frozenset(
    {
        Feature.SUBSET,
        Feature.OWN_CASES,
        Feature.STRATA,
        Feature.RESAMPLED_STRATA,
        Feature.LOGLIKE,
        Feature.SCORE,
        Feature.PREDICTION_FROM_PARAMS,
        Feature.PREDICTION_ERRORS,
        Feature.PLOT_FIT,
        Feature.INFLUENCE,
        Feature.FULL_INFLUENCE,
        Feature.OVERTURN,
        Feature.OWN_CHECK,
    }
)


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    covariances: Mapping[str, CovKind]  # by the names that users may give, the default first
    features: frozenset[Feature] = COMMON
    where: str | None = None  # completes "... is not available"; by default "for" the model
    instead: Mapping[Feature, str] = field(default_factory=dict)  # better advice than the usual
    other_covariances: str | None = None  # completes "cov_type=... ", in place of the choices
    methods: tuple[str, ...] = ("auto",)  # those that need no SOLVER_CONTROLS
    likelihood: bool = True
    latent: bool = False  # whether predict takes which="latent"
    random_effects: bool = False  # whether its groupings' effects are random, not absorbed
    like_least_squares: bool = True  # whether the coefficients can be drawn beside those
    lazy: bool = False  # whether per-case outputs are Dask collections

    def refusal(self, feature: Feature, model: str, weighting: Weighting | None) -> str | None:
        """Return the sentence that refuses `feature`, or None if it is offered."""
        if self.likelihood if feature is Feature.LIKELIHOOD_MEASURES else feature in self.features:
            return _FEATURES_RULED_OUT[weighting].get(feature)
        where, instead = self.where or f"for {model}", self.instead.get(feature, feature.instead)
        return f"{feature.label} is not available {where}. {instead}"

    def covariance(
        self, name: Any, cov_kwds: Mapping[str, Any], weighting: Weighting | None
    ) -> CovKind:
        """Return the kind that ``cov_type`` names, or the default for these options."""
        if "replicate_weights" in cov_kwds and name in (None, "bootstrap"):
            name = "replicate"
        if name is None:
            name = self._default(cov_kwds, weighting)
        if not isinstance(name, str) or name not in self.covariances:
            self._refuse_covariance(name)
        ruled_out, reason = _KINDS_RULED_OUT[weighting]
        if name in ruled_out:
            raise ValueError(
                f"cov_type={name!r} cannot be combined with {weighting}: {reason}. {self._usual}"
            )
        return self.covariances[name]

    def _default(self, cov_kwds: Mapping[str, Any], weighting: Weighting | None) -> str:
        if "groups" in cov_kwds:
            return "cluster"
        name, kind = next(iter(self.covariances.items()))
        surveyed = weighting == "sampling_weights" or not cov_kwds.keys().isdisjoint(SURVEY_OPTIONS)
        return "nid" if kind.trusts_ald and surveyed else name

    def _refuse_covariance(self, name: Any) -> None:
        meant, reason = _ELSEWHERE.get(str(name).lower(), (None, None))
        if meant in self.covariances:
            raise ValueError(
                f"cov_type={name!r} is not available for quantiles. For {reason}, use {meant!r}."
            )
        if self.other_covariances is not None and name in get_args(CovType):
            raise ValueError(f"cov_type={name!r} {self.other_covariances}. {self._usual}")
        check_choice(name, "cov_type", self.covariances)

    @property
    def _usual(self) -> str:
        """Advise the kinds that no weights rule out."""
        names = ("nid", "cluster", "bootstrap")
        *first, last = (f'"{name}"' for name in names if name in self.covariances)
        return f"Use {', '.join(first)} or {last}." if first else f"Use {last}."
