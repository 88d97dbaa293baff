"""The linear model on a dense design."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from aldqr._base.linalg import Array, gram
from aldqr._base.loss import log_likelihood
from aldqr._core.estimator import Across, Controls, Estimator
from aldqr._core.fit import Fit
from aldqr._inference.bootstrap import RESAMPLED
from aldqr._inference.covariance import Covariance, CovOptions, doubts_across
from aldqr._inference.empirical import information, weighted_information
from aldqr._inference.estimate import estimate, joint_covariance
from aldqr._inference.misfit import Misfit, check_ald
from aldqr._influence.measures import Measures
from aldqr._influence.overturn import Probe
from aldqr._influence.probe import DenseProbe
from aldqr._influence.units import Units
from aldqr._input.cov_options import read_cov_options
from aldqr._solvers.kernel.simplex import interpolate
from aldqr._solvers.resolving.grid import solve_grid
from aldqr._solvers.solution import Solved
from aldqr._solvers.solve import Method, solve


class LinearEstimator(Estimator):
    def fit(self, q: float, options: CovOptions, use_t: bool, controls: Controls) -> Fit:
        start = None if controls.start is None else self.sample.coef_of(controls.start)
        solved = solve(
            self.sample.design, q, controls.method, start, controls.maxiter, controls.tol
        )
        return self._record(solved, options, use_t)

    def fit_grid(
        self, qs: Sequence[float], options: CovOptions, use_t: bool, method: Method
    ) -> Iterator[Fit]:
        design = self.sample.design
        all_solved = (
            solve_grid(design, qs) if method == "auto" else (solve(design, q, method) for q in qs)
        )
        return (self._record(solved, options, use_t) for solved in all_solved)

    def _record(self, solved: Solved, options: CovOptions, use_t: bool) -> Fit:
        """Add the likelihood and the covariance to a solution."""
        design, solution = self.sample.design, solved.solution
        n = design.n
        params, scale = design.params(solution.coef), solution.loss / n
        jacobian = (
            0.0
            if design.weights.precision is None
            else float(np.log(design.weights.precision).sum())
        )
        llf = log_likelihood(solution.loss, n, solution.q, scale) + jacobian
        # An EM step that matches the maximum to rounding is the last entry, not one before it.
        path = [step for step in solved.path if step.llf + jacobian < llf]
        history = {
            "llf": [*(step.llf + jacobian for step in path), llf],
            "params": [*(design.params(step.coef) for step in path), params.copy()],
            "scale": [*(step.scale for step in path), scale],
            "pivots": solution.pivots,
        }
        covariance = estimate(design, solved, options)
        return Fit(solution, params, llf, covariance, options, bool(use_t), history)

    def _solved(self, fit: Fit) -> Solved:
        return Solved(fit.solution, fit.solution.resid(self.sample.design))

    def covariance(self, fit: Fit, options: CovOptions) -> Covariance:
        return estimate(self.sample.design, self._solved(fit), options)

    def across(self, fits: Sequence[Fit]) -> Across:
        sample, options = self.sample, fits[0].options
        design, doubt = sample.design, None
        covariances = [fit.covariance for fit in fits]
        if options.kind == "empirical":
            options = read_cov_options("nid", None, sample.cases)
        if options.kind not in RESAMPLED and any(c.bread is None for c in covariances):
            covariances = [self.covariance(fit, options) for fit in fits]
            if options.kind != fits[0].options.kind:
                doubt = doubts_across([fit.q for fit in fits], covariances, self.schema.names)
        joint = joint_covariance(design, [fit.solution for fit in fits], covariances, options)
        return Across(joint, doubt, sample.slopes())

    def coef(self, basis: Array, params: Array) -> Array:
        return interpolate(self.sample.design.X[basis], self.sample.design.y[basis])[0]

    def resid(self, fit: Fit) -> Array:
        resid, weights = self._solved(fit).resid, self.sample.weights.precision
        return resid if weights is None else resid / weights

    def information(self, fit: Fit) -> Array:
        if fit.solution.loss == 0:
            return np.full((len(fit.params) + 1,) * 2, np.nan)
        X, mass, solved = self.sample.weighted_X(), self.sample.weights.case, self._solved(fit)
        matrix = (
            information(X, gram(X), solved)
            if mass is None
            else weighted_information(X, mass, solved)
        )
        return matrix / (fit.solution.loss / self.nobs) ** 2

    def misfit(self, fit: Fit) -> Misfit | None:
        if fit.options.kind != "empirical" or fit.solution.loss == 0:
            return None
        return check_ald(self.sample.design, self._solved(fit), fit.reported.bse)

    def measures(self, fit: Fit, units: Units, focus: Array | None) -> Measures:
        return Measures(self.sample.design, fit.solution, units, focus)

    def probe(self, measures: Measures, column: int, sign: float, distance: float) -> Probe:
        return DenseProbe(
            measures.design, measures.solution, measures.units, column, sign, distance
        )

    def without(self, fit: Fit, positions: Array) -> tuple[LinearEstimator, Fit]:
        """Coefficients that the other cases do not determine are marked as lost."""
        full, (sample, kept) = self.sample.design, self.sample.without(positions, self.schema.names)
        smaller = replace(self, data=sample)
        refit = smaller.fit(fit.q, fit.options.keep(kept), fit.use_t, Controls())
        lost, rank = fit.lost, smaller.sample.design.rank
        if rank < full.rank:
            # The remaining rows' least determined directions are the ones that were lost.
            whitened = full.X[kept] @ full.whiten
            directions = np.linalg.eigh(whitened.T @ whitened)[1][:, : full.rank - rank]
            lost = np.hstack([full.in_params(directions), *([] if lost is None else [lost])])
        return smaller, replace(refit, lost=lost)
