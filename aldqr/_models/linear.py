"""The linear model on a dense design."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from aldqr._base.linalg import Array, gram, summing
from aldqr._base.progress import Report, progress
from aldqr._core.capabilities import Capabilities, Feature
from aldqr._core.estimator import Controls
from aldqr._core.index import IndexEstimator
from aldqr._inference import kinds
from aldqr._inference.covariance import CovOptions, variance_of_units
from aldqr._inference.density import bandwidth_in_range, invert_density, neighbours_gap
from aldqr._inference.empirical import ScoreSums, information_at_vertex
from aldqr._inference.equations import Bread, Equations, Resampler, psi_on_fit
from aldqr._inference.fit import Fit
from aldqr._inference.misfit import Misfit, check_ald
from aldqr._influence.measures import Measures
from aldqr._influence.probe import DenseProbe
from aldqr._solvers.resolving.deletion import Deletions, delete_each, delete_groups
from aldqr._solvers.resolving.grid import solve_grid
from aldqr._solvers.resolving.neighbourhood import neighbourhood
from aldqr._solvers.resolving.resampling import refit_resamples
from aldqr._solvers.solution import Solution, Solved
from aldqr._solvers.solve import solve

_MANY_QUANTILES = 20  # from so many, their neighbours lie nearer each other than to their own fits


class _Neighbours(NamedTuple):
    lower: Solution
    upper: Solution


@dataclass(frozen=True)
class VertexEquations(Equations):
    """Those of a fit that solves the linear program of its `design`."""

    @cached_property
    def solved(self) -> Solved:
        if isinstance(self.fit.scratch, Solved):
            return self.fit.scratch
        return Solved(self.fit.at_vertex, self.fit.at_vertex.resid(self.design))

    @cached_property
    def resid(self) -> Array:
        return self.solved.resid

    @cached_property
    def psi(self) -> Array:
        design, rows, weights = self.design, self.on_fit, self.design.weights
        psi = self.q - (self.resid < 0)
        psi[rows] = 0.0
        on_fit, score = design.whitened_rows(rows), weights.apply(psi) @ design.X @ design.whiten
        lean = np.linalg.lstsq(weights.apply(on_fit, rows).T @ on_fit, -score, rcond=None)[0]
        psi[rows] = psi_on_fit(on_fit @ lean, self.q)
        return psi

    def bread(self) -> Bread:
        if self.options.kind.density is not kinds.Density.QUOTIENTS:
            return super().bread()
        design = self.design
        h = bandwidth_in_range(design.effective_n, self.q, self.options.bandwidth)
        gap = neighbours_gap(design, self.solved.solution, self.resid, h, self.neighbours(h))
        if gap.all():
            density = 2 * h / gap
        else:
            density = np.divide(2 * h, gap, out=np.zeros(len(gap)), where=gap > 0)
        return Bread.of(design, *invert_density(design, density))

    def neighbours(self, h: float) -> Sequence[Solution]:
        """Return the fits at q - h and q + h, unless they are to be found from this one."""
        return self.fit.scratch if isinstance(self.fit.scratch, _Neighbours) else ()

    def meat(self, each: Sequence[Equations]) -> Array:
        """Clusters and strata are summed before whitening, so that no case's score is formed."""
        design, options = self.design, self.options
        if options.groups is None and options.survey is not None and len(each) == 1:
            psi, strata = design.weights.apply(self.psi), options.strata_of_units(len(design.y))
            found = options.survey.variance_from_totals(design, psi, strata)
            return super().meat(each) if found is None else found
        if options.groups is None or options.second is not None or len(each) > 1:
            return super().meat(each)
        adder = summing(options.groups, design.weights.apply(self.psi))
        return variance_of_units(adder @ design.X @ design.whiten, options)

    def misfit(self, bse: Array) -> Misfit | None:
        return check_ald(self.design, self.solved, bse)


@dataclass(frozen=True)
class LinearEquations(VertexEquations):
    X: Array  # the user's

    def information(self) -> Array:
        if self.design.weights.case is not None:
            return super().information()
        return information_at_vertex(self.design.X, self.design.gram, self.solved)

    def information_in_params(self) -> Array:
        weights = self.design.weights
        X = weights.scale(self.X)
        if weights.case is not None:
            return ScoreSums.of(X, self.resid, self.q, weights).information(self.q, self.n)
        return information_at_vertex(X, gram(X), Solved(self.fit.at_vertex, self.resid))

    def resampler(self) -> Resampler:
        return partial(refit_resamples, neighbourhood(self.design, self.fit.at_vertex))


class LinearMeasures(Measures):
    def _delete(self, report: Report) -> Deletions:
        vertex = self.equations.fit.at_vertex
        if self.units.codes is None:
            return delete_each(self.design, vertex, report)
        return delete_groups(self.design, vertex, self.units.codes, report)

    def probe(self, column: int, sign: float, distance: float) -> DenseProbe:
        vertex = self.equations.fit.at_vertex
        return DenseProbe(self.units, column, sign, distance, self.design, vertex)


class LinearEstimator(IndexEstimator):
    name = "ALDQuantReg"
    capabilities = Capabilities(
        covariances=kinds.by_name(
            kinds.EMPIRICAL,
            kinds.NID,
            kinds.ROBUST,
            kinds.IID,
            kinds.CLUSTER,
            kinds.HAC,
            kinds.BOOTSTRAP,
            kinds.REPLICATE,
        ),
        features=frozenset(Feature),
    )
    measures = LinearMeasures

    def solve(self, q: float, controls: Controls) -> Fit:
        start = None if controls.start is None else self.sample.coef_of(controls.start)
        solved = solve(self.design, q, controls.method, start, controls.maxiter, controls.tol)
        return self._record(solved)

    def solve_grid(self, qs: Sequence[float], controls: Controls) -> Iterator[Fit]:
        if controls.method != "auto":
            return super().solve_grid(qs, controls)
        return map(self._record, solve_grid(self.design, qs))

    def solve_from(self, fit: Fit) -> Fit:
        """Start afresh, which costs little and leaves the record of the user's own refit."""
        return self.solve(fit.q, Controls())

    def _record(self, solved: Solved) -> Fit:
        fit = self.record_vertex(solved.solution, scratch=solved)
        if not solved.path:
            return fit
        # An EM step that matches the maximum to rounding is the last entry, not one before it.
        jacobian = self.log_jacobian
        path = [step for step in solved.path if step.llf + jacobian < fit.llf]
        history = {
            "llf": [*(step.llf + jacobian for step in path), fit.llf],
            "params": [*(self.design.params(step.coef) for step in path), fit.params.copy()],
            "scale": [*(step.scale for step in path), fit.scale],
        }
        return replace(fit, history=fit.history | history)

    def resid(self, fit: Fit) -> Array:
        return self.design.weights.unscale(fit.at_vertex.resid(self.design))

    def prepared(self, fits: Sequence[Fit], options: CovOptions) -> Sequence[Fit]:
        """Solve the neighbours that "nid" needs along one grid."""
        if len(fits) < _MANY_QUANTILES or options.kind.density is not kinds.Density.QUOTIENTS:
            return fits
        qs, n = np.array([fit.q for fit in fits]), self.design.effective_n
        h = np.array([bandwidth_in_range(n, q, options.bandwidth) for q in qs])
        grid, places = np.unique(np.append(qs - h, qs + h), return_inverse=True)
        found = []
        with progress(len(grid), "Neighbouring quantiles") as report:
            for solved in solve_grid(self.design, grid.tolist()):
                found.append(solved.solution)
                report(1)
        return [
            replace(fit, scratch=_Neighbours(found[lower], found[upper]))
            for fit, lower, upper in zip(fits, *np.split(places, 2), strict=True)
        ]

    def equations(self, fit: Fit, options: CovOptions) -> LinearEquations:
        return LinearEquations(self, fit, options, self.sample.cases.X)
