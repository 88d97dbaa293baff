"""The estimator of a curve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.options import column_listing, counted
from aldqr._base.weights import Weights
from aldqr._core.capabilities import COMMON, Capabilities, Feature
from aldqr._core.estimator import Controls, Estimator, NewCases
from aldqr._core.index import without_level
from aldqr._inference import kinds
from aldqr._inference.check.sides import Sides
from aldqr._inference.covariance import CovOptions, Doubt, moved
from aldqr._inference.equations import TooLittleLeftError
from aldqr._inference.fit import Fit
from aldqr._input.arrays import Cases
from aldqr._input.curves.curve import Curve
from aldqr._input.formulas.formula import Formula
from aldqr._solvers.design import Design
from aldqr._solvers.nonlinear.outcome import Descent
from aldqr._solvers.nonlinear.problem import CurveProblem, derivatives, values_of
from aldqr._solvers.nonlinear.search import Starts, descend_from, search

from ..linear import LinearEstimator
from .derivatives import check_jacobian, has_constant
from .domain import why_unpredicted
from .equations import CurveEquations
from .influence import CurveMeasures
from .sides import CurveSides

_OBSTACLES = {  # by the mark that a descent puts on coefficients
    "at_edge": (
        "The edge of the curve's domain",
        "The curve is undefined just beyond the fit's {}. Give bounds that keep the coefficients "
        "inside.",
    ),
    "stuck": (
        "A derivative of zero",
        "The steps cannot move {}, as at a jump or at the bottom of a square. Round a jump off, as "
        "expit(x - c) does for x > c, and keep a coefficient positive by a bound.",
    ),
    "drifting": (
        "A loss that falls on and on",
        "The data do not determine {}, as when they stop short of an asymptote. Give bounds that "
        "you can defend, use a curve with fewer coefficients, or try another start.",
    ),
}


class NonlinearEstimator(Estimator):
    name, title = "NonlinearQuantReg", "Nonlinear"
    capabilities = Capabilities(
        covariances=kinds.by_name(kinds.SANDWICH, **LinearEstimator.capabilities.covariances),
        features=COMMON
        | {Feature.EMPIRICAL_INFORMATION, Feature.SIMULATED_ENVELOPE, Feature.DISTRIBUTION},
        like_least_squares=False,
    )
    measures = CurveMeasures
    obstacle = (
        "Noise, a jump or a kink in the curve",
        "Compute it to full precision, and round off any corner.",
    )

    @classmethod
    def with_curve(cls, cases: Cases, curve: Curve, formula: Formula | None) -> NonlinearEstimator:
        if curve.own_jacobian:
            check_jacobian(curve, cases.X)
        plain = cls.of(cases, has_constant(curve, cases.X), formula)
        return replace(plain, schema=replace(plain.schema, names=list(curve.names), curve=curve))

    @property
    def curve(self) -> Curve:
        assert self.schema.curve is not None
        return self.schema.curve

    @property
    def rank(self) -> int:
        k = len(self.schema.names)
        if self.nobs <= k:
            raise ValueError(
                f"There are {counted(int(self.nobs), 'case')} for {counted(k, 'coefficient')}; a "
                "fit needs more cases than coefficients."
            )
        return k

    # The fit

    def problem(self, q: float) -> CurveProblem:
        cases = self.sample.cases
        return CurveProblem(self.curve, cases.X, cases.y, self.sample.weights, q)

    @cached_property
    def _starts(self) -> Starts:
        return Starts(self.problem(0.5), self.curve.start)

    def solve(self, q: float, controls: Controls) -> Fit:
        problem, start = self.problem(q), controls.start
        found = search(problem, self._starts) if start is None else descend_from(problem, start)
        if not found.tangent.sensitivity.any():
            raise TooLittleLeftError(
                f"The curve does not change with {column_listing(self.schema.names)} at "
                f"{found.params.tolist()}, so the data cannot determine them. Give "
                "a start at which it follows the data roughly."
            )
        return self.record_descent(found)

    def record_descent(self, found: Descent) -> Fit:
        vertex, lost = found.solution(), found.undetermined
        return self.record(
            vertex.q,
            found.params.copy(),
            vertex.loss,
            method=vertex.route,
            converged=vertex.converged,
            unique=vertex.unique,
            steps=vertex.steps,
            vertex=vertex,
            lost=lost if lost.size else None,
            own={name: getattr(found, name) for name in (*_OBSTACLES, "firmly_held")},
        )

    def on_bounds(self, fit: Fit) -> Array:
        held = (fit.params == self.curve.lower) | (fit.params == self.curve.upper)
        return np.asarray(held & ~moved(fit.open_directions))

    def why_unverified(self, fits: Sequence[Fit]) -> tuple[str, str]:
        for kind, (cause, advice) in _OBSTACLES.items():
            marked = np.any([fit.own[kind] for fit in fits], axis=0)
            if marked.any():
                return cause, advice.format(column_listing(compress(self.schema.names, marked)))
        return self.obstacle

    def lost_by(self, fit: Fit, kept: Array, other: NonlinearEstimator, refit: Fit) -> Array:
        return refit.open_directions

    def why_lost(self, fit: Fit) -> list[Doubt]:
        text = (
            "The data do not determine {columns}: other values give the same curve at every case, "
            "so these coefficients are NaN. Write a value for one of them into the curve, or try "
            "another start."
        )
        told = not fit.converged and any(fit.own[kind].any() for kind in _OBSTACLES)
        return [] if told else [Doubt(text, moved(fit.open_directions))]

    # The quantile

    def quantile(self, q: float, params: Array, new: NewCases) -> Array:
        values = values_of(self.curve, new.X, params)
        values[np.isnan(new.X).any(axis=1)] = np.nan  # a comparison would hide the gap
        return values

    def gradient(self, params: Array, new: NewCases) -> Array:
        fitted = self.quantile(0.5, params, new)
        found = derivatives(self.curve, new.X, params, fitted)
        found[~np.isfinite(fitted)] = np.nan
        return found

    def why_unpredicted(self, fits: Sequence[Fit], new: NewCases, predicted: Array) -> str | None:
        return why_unpredicted(self.curve, fits, new, predicted)

    def resid(self, fit: Fit) -> Array:
        resid = self.resid_at(fit.q, fit.params)
        resid[fit.at_vertex.interpolated] = 0.0
        return resid

    # The scores

    def design_at(self, fit: Fit) -> Design:
        """Return the linear model that has the same residuals, and at its fit the same `params`."""
        problem, weights = self.problem(fit.q), self.sample.weights
        point = problem.at(fit.params)
        jacobian = problem.jacobian(point)
        # Other samples would end on these bounds too, so the rest vary as if those were known.
        held = fit.own["firmly_held"]
        if held.any() and jacobian[:, ~held].any():
            jacobian[:, held] = 0.0
        design = problem.design(jacobian, point.resid)
        coef = design.coef(weights.scale(point.fitted))
        y, offset = design.y + design.times(coef), fit.params - design.to_params @ coef
        return replace(design, y=y, offset=offset, response=problem.y)

    def equations(self, fit: Fit, options: CovOptions) -> CurveEquations:
        return CurveEquations(self, fit, options)

    def slopes(self, fit: Fit) -> Array:
        design = self.design_at(fit)
        ones = design.weights.scale(np.ones(len(design.y)))
        weighted = design.weights.apply(ones)
        level = design.level(weighted @ design.X, float(weighted @ ones))
        every = design.params_to_whitened
        slopes = without_level(design, every, level if self.k_constant else None)
        return np.where(np.abs(slopes) > 1e-7 * np.linalg.norm(every, axis=0), slopes, 0.0)

    def sides(self, fit: Fit, new: NewCases, y: Array, resid: Array, weights: Weights) -> Sides:
        pinned = resid == 0
        if pinned.any():
            pinned[pinned] = ~self.gradient(fit.params, new.part(pinned)).any(axis=1)
        return CurveSides(q=fit.q, resid=weights.scale(resid), pinned=pinned)

    # Summaries

    def optimum_row(self, fit: Fit) -> dict[str, str]:
        return {"Optimum": "local" if fit.converged else "not verified"}

    def remarks(self, fit: Fit) -> list[str]:
        verdict = "Until it is verified, the estimates and their errors may be far off."
        if fit.converged:
            verdict = (
                "The optimum is local: the first-order condition holds, but another start may give "
                "a lower loss."
            )
        curve = self.curve
        what = curve.label if curve.text else f"the function {curve.label}()"
        return [verdict] if curve.label == "func" else [verdict, f"The curve is {what}."]
