"""The fit to counts: an average over jitters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.loss import check_loss
from aldqr._base.weights import Weights
from aldqr._core.capabilities import COMMON, Capabilities, Feature
from aldqr._core.estimator import Controls, Estimator, NewCases
from aldqr._core.index import IndexEstimator
from aldqr._core.sample import Distinct, Sample
from aldqr._inference import kinds
from aldqr._inference.check.sides import Sides
from aldqr._inference.covariance import CovOptions
from aldqr._inference.fit import Fit
from aldqr._input.arrays import Cases
from aldqr._input.extras import Extra
from aldqr._input.rows import Rows
from aldqr._solvers.jitter.average import average_fit
from aldqr._solvers.jitter.noise import Jitters

from .equations import CountEquations, EquationsByPosition, excess_at, jittered
from .influence import CountMeasures
from .sides import CountSides


def _check_exposure(values: Array, rows: Rows) -> None:
    wrong = (values <= 0) | np.isinf(values)
    if wrong.any():
        raise ValueError(
            f"exposure must be positive and finite; see {rows.describe(wrong)}. Pass the amounts "
            "rather than their logarithms, and drop rows without exposure."
        )


@dataclass(frozen=True)
class CountEstimator(IndexEstimator):
    """A fit's state: ``reps``, ``seed``, the jitters ``floored``, and if rows were ``merged``.

    Noise is drawn for the distinct rows. A refit remembers which of those each of its rows was,
    and how many copies they had, so that it has the same noise.
    """

    name, title = "CountQuantReg", "Count"
    capabilities = Capabilities(
        covariances=kinds.by_name(
            kinds.SANDWICH, kinds.CLUSTER, kinds.BOOTSTRAP, kinds.REPLICATE, nid=kinds.SANDWICH
        ),
        features=COMMON - {Feature.LOGLIKE, Feature.SCORE},
        instead={Feature.LOGLIKE: "It has no likelihood; compare fits by their scale."},
        likelihood=False,
        latent=True,
        like_least_squares=False,
    )
    measures = CountMeasures
    extras = (Extra("exposure", 1.0, check=_check_exposure),)

    reps: int = 50  # these two are for the fits to come
    seed: int = 0
    first_rows: Array | None = None  # in a refit: each row's distinct row in the first fit
    first_copies: Array | None = None  # and the copies of all those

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

    def afresh(self, reps: int, seed: int) -> CountEstimator:
        """Return the estimator of a fit that draws its own noise."""
        return replace(self, reps=reps, seed=seed, first_rows=None, first_copies=None)

    def without_data(self) -> Estimator:
        return super(CountEstimator, self.afresh(self.reps, self.seed)).without_data()

    def _noise(self, reps: int, seed: int, merged: bool = True) -> tuple[Distinct, Jitters]:
        """Return the rows that are jittered, and their noise. Early saved fits merged none."""
        sample = self.sample
        if self.first_rows is not None and self.first_copies is not None:
            kept, first, of_row = np.unique(self.first_rows, return_index=True, return_inverse=True)
            return sample.merged(first, of_row), Jitters(reps, seed, self.first_copies, kept)
        rows = np.arange(len(sample.cases.y))
        distinct = sample.distinct if merged else Distinct(sample, rows, rows, np.ones(len(rows)))
        return distinct, Jitters(reps, seed, distinct.copies)

    def _noise_of(self, fit: Fit) -> tuple[Distinct, Jitters]:
        return self._noise(fit.own["reps"], fit.own["seed"], "merged" in fit.own)

    def on_rows(self, fit: Fit, rows: Array, sample: Sample) -> CountEstimator:
        distinct, jitters = self._noise_of(fit)
        first_rows = distinct.of_row if self.first_rows is None else self.first_rows
        return replace(
            super().on_rows(fit, rows, sample),
            reps=jitters.reps,
            seed=jitters.seed,
            first_rows=first_rows[rows],
            first_copies=jitters.copies,
        )

    def solve(self, q: float, controls: Controls) -> Fit:
        problems = jittered(*self._noise(self.reps, self.seed), q)
        average = average_fit(problems)
        params = problems.design.to_params @ average.coef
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

    def gradient(self, params: Array, new: NewCases) -> Array:
        return new.X * excess_at(new.X, new.extras["exposure"], params)[:, None]

    def equations(self, fit: Fit, options: CovOptions) -> CountEquations:
        kind = CountEquations if "merged" in fit.own else EquationsByPosition
        return kind(self, fit, options, self.sample, *self._noise_of(fit))

    def sides(self, fit: Fit, new: NewCases, y: Array, resid: Array, weights: Weights) -> Sides:
        return CountSides.of(fit, new, y)

    def remarks(self, fit: Fit) -> list[str]:
        exposure = "" if self.schema.extras["exposure"] == 1 else "exposure * "
        return [
            f"The quantile of the count plus uniform noise is q + {exposure}exp(x'b); b is the "
            f"average of {fit.own['reps']:,} jitters."
        ]
