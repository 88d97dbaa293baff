"""The model of counts, whose jittered quantile is q + exposure * exp(x'b)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NoReturn

import numpy as np

from aldqr._base.linalg import Array, gram, null_space
from aldqr._base.loss import check_loss
from aldqr._core.estimator import Controls, NewCases
from aldqr._core.fit import Fit
from aldqr._inference.covariance import Covariance, CovOptions, Doubt, undefined_covariance
from aldqr._inference.doubts import thin_tail
from aldqr._inference.scores import Scores, count_scores, sandwich_of
from aldqr._solvers.jitter import Jitters, average_fit

from .special import SpecialEstimator

_NO_INFLUENCE = "Influence is not available for CountQuantReg."


@dataclass(frozen=True)
class CountEstimator(SpecialEstimator):
    name = "CountQuantReg"
    cov_types = ("sandwich", "cluster")

    jitters: Jitters = Jitters(50, 0)  # noqa: RUF009  (of fits to come; each fit keeps its own)

    def fit(self, q: float, options: CovOptions, use_t: bool, controls: Controls) -> Fit:
        cases, design = self.sample.cases, replace(self.sample.design, removed_y=0.0)
        offset = np.log(cases.extras["exposure"])
        solution, floored = average_fit(design, cases.y, offset, q, self.jitters)
        params = design.to_params @ solution.coef
        history = {"llf": [], "params": [params.copy()], "scale": [], "pivots": solution.pivots}
        history |= {"floored": floored, **asdict(self.jitters)}
        blank = undefined_covariance(len(params), "")
        fit = Fit(solution, params, np.nan, blank, options, bool(use_t), history)
        loss = float(design.weights.apply(check_loss(self.resid(fit), q)).sum())
        return replace(
            fit, solution=replace(solution, loss=loss), covariance=self.covariance(fit, options)
        )

    def scores(self, fit: Fit, options: CovOptions) -> Scores:
        cases, jitters = self.sample.cases, Jitters(fit.history["reps"], fit.history["seed"])
        excess = cases.extras["exposure"] * np.exp(cases.X @ fit.params)
        rule = options.settings["bandwidth"]
        return count_scores(self.sample.design, cases.y, excess, fit.q, jitters, rule)

    def covariance(self, fit: Fit, options: CovOptions) -> Covariance:
        design, history = self.sample.design, fit.history
        found = sandwich_of(design, [self.scores(fit, options)], options)
        doubts = [*found.doubts, thin_tail(design.n, fit.q)]
        only_zeros = null_space(gram(design.whitened_rows(np.flatnonzero(self.sample.cases.y))))[1]
        if only_zeros.size:
            text = (
                "Only zero counts bear on {columns}, so these coefficients mean nothing and have "
                "no standard errors. Merge or drop those levels."
            )
            doubts = [Doubt(text, design.moved_by(only_zeros))]
            found = replace(found, null=np.hstack([found.null, design.in_params(only_zeros)]))
        elif history["floored"]:
            text = (
                f"In {history['floored']} of {history['reps']} jitters some cases' quantile was "
                "no higher than that of zeros alone, so coefficients and errors are unreliable. "
                "Choose a higher q, or merge levels that have few positive counts."
            )
            doubts.append(Doubt(text))
        return replace(found, doubts=tuple(filter(None, doubts)))

    def remarks(self, fit: Fit) -> list[str]:
        exposure = "" if self.schema.extras["exposure"] == 1 else "exposure * "
        return [
            f"The quantile of the count plus uniform noise is q + {exposure}exp(x'b); b is the "
            f"average of {fit.history['reps']:,} jitters."
        ]

    def predict(self, fits: Sequence[Fit], new: NewCases) -> Array:
        with np.errstate(over="ignore"):
            latent = np.exp(super().predict(fits, new)) * new.extras["exposure"][:, None]
        latent += [fit.q for fit in fits]
        return latent if new.latent else np.ceil(latent) - 1

    def coef(self, basis: Array, params: Array) -> Array:
        return np.linalg.lstsq(self.sample.design.to_params, params, rcond=None)[0]

    def resid(self, fit: Fit) -> Array:
        return self.sample.cases.y - self.predict([fit], self.cases_to_predict(None, True))[:, 0]

    def measures(self, *args: Any) -> NoReturn:
        raise ValueError(_NO_INFLUENCE)

    def without(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ValueError(_NO_INFLUENCE)
