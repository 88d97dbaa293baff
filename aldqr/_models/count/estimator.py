"""The fit to counts: an average over jitters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.loss import check_loss
from aldqr._core.capabilities import Capabilities, Feature
from aldqr._core.estimator import Controls, NewCases
from aldqr._core.index import IndexEstimator
from aldqr._core.sample import Distinct
from aldqr._inference import kinds
from aldqr._inference.covariance import CovOptions
from aldqr._inference.fit import Fit
from aldqr._input.arrays import Cases
from aldqr._input.extras import Extra
from aldqr._input.rows import Rows
from aldqr._solvers.jitter import Jitters, average_fit

from .equations import CountEquations, EquationsByPosition


def _check_exposure(values: Array, rows: Rows) -> None:
    wrong = (values <= 0) | np.isinf(values)
    if wrong.any():
        raise ValueError(
            f"exposure must be positive and finite; see {rows.describe(wrong)}. Pass the amounts "
            "rather than their logarithms, and drop rows without exposure."
        )


@dataclass(frozen=True)
class CountEstimator(IndexEstimator):
    """A fit's state: ``reps``, ``seed``, the jitters ``floored``, and if rows were ``merged``."""

    name, title = "CountQuantReg", "Count"
    capabilities = Capabilities(
        covariances=kinds.by_name(kinds.SANDWICH, kinds.CLUSTER, nid=kinds.SANDWICH),
        features=frozenset(
            {
                Feature.SUBSET,
                Feature.OWN_CASES,
                Feature.STRATA,
                Feature.PREDICTION_FROM_PARAMS,
                Feature.PLOT_FIT,
            }
        ),
        instead={Feature.LOGLIKE: "It has no likelihood; compare fits by their scale."},
        likelihood=False,
        latent=True,
        like_least_squares=False,
    )
    extras = (Extra("exposure", 1.0, check=_check_exposure),)

    reps: int = 50  # these two are for the fits to come
    seed: int = 0

    @classmethod
    def checked(cls, cases: Cases) -> Cases:
        for wrong, fault in ((cases.y < 0, "negative"), (cases.y % 1 != 0, "fractional")):
            if wrong.any():
                rows, first = cases.rows.describe(wrong), float(cases.y[wrong][0])
                raise ValueError(
                    f"The response must be a count, but is {fault} in {rows}, as in {first!r}. "
                    "For a rate, pass the count and its exposure, and round a count that was "
                    "computed from it; otherwise use ALDQuantReg."
                )
        if not cases.y.any():
            raise ValueError("The response is zero in every row, so no quantile can be modelled.")
        return cases

    def solve(self, q: float, controls: Controls) -> Fit:
        distinct = self.sample.distinct.sample
        jitters = Jitters(self.reps, self.seed, self.sample.distinct.copies)
        cases, design = distinct.cases, replace(distinct.design, removed_y=0.0)
        average = average_fit(design, cases.y, np.log(cases.extras["exposure"]), q, jitters)
        params = design.to_params @ average.coef
        loss = float(self.sample.weights.apply(check_loss(self.resid_at(q, params), q)).sum())
        own = {"floored": average.floored, "reps": self.reps, "seed": self.seed}
        return self.record(
            q,
            params,
            loss,
            method="jittered simplex",
            converged=average.converged,
            pivots=average.pivots,
            history=own,
            own=own | {"merged": True},
        )

    def link(self, index: Array, qs: Sequence[float], new: NewCases) -> Array:
        with np.errstate(over="ignore"):
            latent = np.exp(index) * new.extras["exposure"][:, None] + qs
        return latent if new.latent else np.ceil(latent) - 1

    def equations(self, fit: Fit, options: CovOptions) -> CountEquations:
        sample = self.sample
        if fit.own.get("merged"):
            return CountEquations(self, fit, options, sample, sample.distinct)
        rows = np.arange(len(sample.cases.y))
        each = Distinct(sample, rows, rows, np.ones(len(rows)))
        return EquationsByPosition(self, fit, options, sample, each)

    def remarks(self, fit: Fit) -> list[str]:
        exposure = "" if self.schema.extras["exposure"] == 1 else "exposure * "
        return [
            f"The quantile of the count plus uniform noise is q + {exposure}exp(x'b); b is the "
            f"average of {fit.own['reps']:,} jitters."
        ]
