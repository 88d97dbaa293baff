"""The linear model whose location is clipped to known limits (Powell, 1986)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.loss import check_loss, log_likelihood
from aldqr._base.options import column_listing
from aldqr._core.estimator import Controls, NewCases
from aldqr._core.fit import Fit
from aldqr._inference.bootstrap import RESAMPLED, bootstrap
from aldqr._inference.covariance import Covariance, CovOptions, Doubt, undefined_covariance
from aldqr._inference.doubts import thin_tail
from aldqr._inference.estimate import without_errors
from aldqr._inference.sandwich import scale_se
from aldqr._inference.scores import Scores, censored_scores, sandwich_of
from aldqr._inference.ties import tied_sentence, ties_advice, too_many_ties
from aldqr._influence.censored import CensoredMeasures, whitened_inside
from aldqr._influence.measures import Measures
from aldqr._influence.units import Units
from aldqr._solvers.censored.descent import Point, polish
from aldqr._solvers.censored.loss import Powell
from aldqr._solvers.censored.resolving import refit_resamples
from aldqr._solvers.censored.search import optima, search
from aldqr._solvers.kernel.simplex import interpolate
from aldqr._solvers.solution import Solution
from aldqr._solvers.solve import solve

from .special import SpecialEstimator

# Chance alone lifts a corner of the fit off the limit, over about this many cases a column.
_CORNER, _SMALL_SHARE = 5, 0.1


class CensoredEstimator(SpecialEstimator):
    name = "CensoredQuantReg"
    cov_types = ("sandwich", "cluster", "bootstrap")

    @cached_property
    def _room(self) -> tuple[Array, Array]:
        cases = self.sample.cases
        return cases.extras["lower"] - cases.y, cases.extras["upper"] - cases.y

    @cached_property
    def _median(self) -> Powell:
        return Powell.of(self.sample.design, self._room, 0.5)

    def posed(self, solution: Solution) -> tuple[Powell, Array]:
        """Return the loss of one case for each row, and the fit, both whitened."""
        coef = np.linalg.solve(self.sample.design.whiten, solution.coef)
        return replace(self._median, q=solution.q), coef

    def fit(self, q: float, options: CovOptions, use_t: bool, controls: Controls) -> Fit:
        design = self.sample.design
        plain = solve(design, q).solution
        cases, coef = self.posed(plain)
        problem = cases.times(design.weights.case)
        end = search(problem, Point(coef, problem.loss(coef), plain.basis, plain.pivots))
        self._refuse_if_hidden(problem, end)
        return self.record(cases, end, options, use_t)

    def _refuse_if_hidden(self, problem: Powell, end: Point) -> None:
        design, inside = self.sample.design, problem.inside(end.coef)
        count, hidden = design.weights.count(np.flatnonzero(inside)), problem.hidden(end.coef)
        low = problem.X[~inside] @ end.coef - problem.lower[~inside]
        low = low < problem.upper[~inside] - problem.X[~inside] @ end.coef
        way = "higher" if 2 * low.sum() > len(low) else "lower"
        limit, tail = (
            (problem.lower, problem.q) if way == "higher" else (problem.upper, 1 - problem.q)
        )
        overall = design.mean(problem.y == limit) > tail  # the response's own quantile is hidden
        if not count or (overall and count < min(_CORNER * design.rank, _SMALL_SHARE * design.n)):
            raise ValueError(
                f"The limit hides the quantile q={problem.q:g}: "
                f"{design.mean(problem.censored):.0%} of the cases are censored, and {count} are "
                f"fitted inside. Choose a {way} q."
            )
        if hidden.size and (overall or count > 2 * design.rank):
            rows = problem.X[~inside] @ hidden
            outward = hidden @ np.linalg.lstsq(rows, np.where(low, -1.0, 1.0), rcond=None)[0]
            step = outward / np.abs(outward).max() * end.loss if outward.any() else outward
            if problem.loss(end.coef + step) <= end.loss * (1 + 1e-9):
                names = [self.schema.names[j] for j in np.flatnonzero(design.moved_by(hidden))]
                raise ValueError(
                    f"The limit hides the quantile q={problem.q:g} for {column_listing(names)}: "
                    "all cases that would determine them are fitted at or beyond it. Choose a "
                    f"{way} q, or merge or drop those levels."
                )

    def record(self, cases: Powell, end: Point, options: CovOptions, use_t: bool) -> Fit:
        design, q = self.sample.design, cases.q
        basis = np.empty(0, int) if end.basis is None else end.basis
        resid = cases.resid(end.coef)
        resid[np.abs(resid) <= 1e-13 * cases.lengths * np.abs(end.coef).max()] = resid[basis] = 0.0
        tied = np.flatnonzero((resid == 0) & ~cases.censored)
        loss = float(design.weights.apply(check_loss(resid, q)).sum())
        solution = Solution(
            q, design.whiten @ end.coef, loss, basis, tied, np.empty(0), end.basis is not None,
            True, "censored simplex", 0, end.pivots,
        )  # fmt: skip
        params, scale = design.params(solution.coef), loss / design.n
        llf = log_likelihood(loss, design.n, q, scale)
        llf += (
            0.0
            if design.weights.precision is None
            else float(np.log(design.weights.precision).sum())
        )
        history = {
            "llf": [llf],
            "params": [params.copy()],
            "scale": [scale],
            "pivots": end.pivots,
            "censored": design.weights.count(np.flatnonzero(cases.censored)),
            "inside": design.weights.count(np.flatnonzero(cases.inside(end.coef))),
        }
        blank = undefined_covariance(len(params), "")
        fit = Fit(solution, params, llf, blank, options, bool(use_t), history)
        return replace(fit, covariance=self.covariance(fit, options))

    def scores(self, fit: Fit, options: CovOptions) -> Scores:
        rule = options.settings.get("bandwidth", "hsheather")
        return censored_scores(self.sample.design, *self.posed(fit.solution), fit.solution, rule)

    def covariance(self, fit: Fit, options: CovOptions) -> Covariance:
        design, solution, inside = self.sample.design, fit.solution, fit.history["inside"]
        none = without_errors(solution, options, len(fit.params))
        if none is not None or not inside:
            return none or undefined_covariance(len(fit.params), "The limit hides the quantile.")
        cases, coef = self.posed(solution)
        resid, doubts = cases.resid(coef), [thin_tail(inside, fit.q)]
        if options.kind in RESAMPLED:
            refit = partial(refit_resamples, cases.times(design.weights.case), coef)
            found = bootstrap(design, solution, resid, options, refit)
        else:
            found = sandwich_of(design, [self.scores(fit, options)], options)
            found = replace(found, scale_se=scale_se(design, resid, solution, options))
            if too_many_ties(
                design.weights.count(solution.interpolated), design.rank, inside, fit.q
            ):
                advice = ties_advice(design.response, solution.interpolated, design.weights.case)
                text = f"{tied_sentence(design, solution)} Ties make the errors unreliable."
                doubts.append(Doubt(f"{text} {advice}"))
        if inside < _SMALL_SHARE * design.n:
            text = (
                f"Only {inside:,} of {design.n:,.0f} cases are fitted inside the limits, which can "
                "happen by chance, or follow a few outliers. Choose a q further from the limit."
            )
            doubts.append(Doubt(text))
        return replace(found, doubts=(*found.doubts, *filter(None, doubts)))

    def remarks(self, fit: Fit) -> list[str]:
        censored, inside = fit.history["censored"], fit.history["inside"]
        return [
            f"Of {self.nobs:,.0f} cases, {censored:,} are censored. Only the {inside:,} fitted "
            "inside the limits carry information.",
            "The optimum is local: the best of several starts, as Powell's loss is not convex.",
        ]

    def predict(self, fits: Sequence[Fit], new: NewCases) -> Array:
        latent = super().predict(fits, new)
        if not new.extras:
            return latent
        return np.clip(latent, new.extras["lower"][:, None], new.extras["upper"][:, None])

    def coef(self, basis: Array, params: Array) -> Array:
        design = self.sample.design
        if len(basis):
            return interpolate(design.X[basis], design.y[basis])[0]
        return np.linalg.lstsq(design.to_params, params - design.offset, rcond=None)[0]

    def fitted(self, fit: Fit) -> Array:
        cases, rows = self.sample.cases, np.append(fit.solution.basis, fit.solution.interpolated)
        fitted = np.clip(cases.X @ fit.params, cases.extras["lower"], cases.extras["upper"])
        fitted[rows] = cases.y[rows]
        return fitted

    def resid(self, fit: Fit) -> Array:
        return self.sample.cases.y - self.fitted(fit)

    def null_loss(self, q: float) -> float:
        """Return the loss of the best constant, clipped like the fit."""
        sample, cases = self.sample, self.sample.cases
        ones = np.ones((len(cases.y), 1))
        problem = Powell(
            ones, cases.y, cases.extras["lower"], cases.extras["upper"], q, np.zeros(1)
        )
        problem = problem.times(sample.weights.values)
        return polish(problem, np.quantile(cases.y, [q])).loss

    def measures(self, fit: Fit, units: Units, focus: Array | None) -> Measures:
        cases, coef = self.posed(fit.solution)
        design = whitened_inside(self.sample.design, cases.inside(coef))
        problem, density = (
            Powell.of(design, self._room, fit.q),
            self.scores(fit, fit.options).density,
        )
        return CensoredMeasures(
            design, fit.solution, units, focus, problem=problem, density=density
        )

    def without(self, fit: Fit, positions: Array) -> tuple[CensoredEstimator, Fit]:
        """Start from the full fit too; what the cases inside no longer determine is lost."""
        full, (sample, kept) = self.sample.design, self.sample.without(positions, self.schema.names)
        smaller, design = replace(self, data=sample), sample.design
        cases, coef = smaller.posed(replace(fit.solution, coef=sample.coef_of(fit.params)))
        problem = cases.times(design.weights.case)
        end, other = polish(problem, coef), optima(problem, coef)[0]
        end = other if other.beats(end) else end
        refit = smaller.record(cases, end, fit.options.keep(kept), fit.use_t)
        seen = self._median.X[kept[cases.inside(end.coef)]]
        values, vectors = np.linalg.eigh(seen.T @ seen)
        lost = full.in_params(vectors[:, values <= 1e-10 * values[-1]])
        lost = np.hstack([lost, *([] if fit.lost is None else [fit.lost])])
        return smaller, replace(refit, lost=lost if lost.size else None)
