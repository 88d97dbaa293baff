"""The fit of the mixed model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.progress import progress
from aldqr._core.capabilities import Capabilities
from aldqr._core.estimator import Controls
from aldqr._core.likelihood import Likelihood
from aldqr._core.sample import Sample
from aldqr._inference import kinds
from aldqr._inference.covariance import CovOptions
from aldqr._inference.equations import Equations, TooLittleLeftError
from aldqr._inference.fit import Fit
from aldqr._input.per_case import Grouping
from aldqr._solvers.mixed.marginal import Point
from aldqr._solvers.mixed.newton import Climb, Floor, Peak
from aldqr._solvers.mixed.normal import NoSpreadError
from aldqr._solvers.mixed.peaks import has_two_peaks, highest
from aldqr._solvers.mixed.working import Working
from aldqr._solvers.solution import Solved
from aldqr._solvers.solve import solve

from .equations import MixedEquations, WithoutEffects
from .grouped import GroupedEstimator
from .influence import GroupedMeasures
from .likelihood import marginal_likelihood
from .remarks import remarks

_BY_GROUP = replace(kinds.CLUSTER, defaults={"groups": None, **dict.fromkeys(kinds.UNSET)})
_NO_VARIANCE = 1e-3  # a deviation, beside sigma and beside the other effect's


@dataclass(frozen=True)
class MixedEstimator(GroupedEstimator):
    """A fit also has the ``root`` of ``cov_re``, and whether that is ``singular``.

    A slope adds the number of its ``nodes``, where they were ``placed``, and their ``error``.
    If the groups do not vary it is the plain fit, and only then has a vertex.
    """

    capabilities = Capabilities(
        covariances=kinds.by_name(_BY_GROUP, kinds.BOOTSTRAP, kinds.REPLICATE, nid=_BY_GROUP),
        other_covariances="is not available for MixedQuantReg, whose groups are the units",
        random_effects=True,
    )
    obstacle = (
        "A likelihood that is nearly flat, or nearly has kinks,",
        "Leave out any random slope, and rows whose values are huge beside the rest.",
    )
    same_rows = False
    measures = GroupedMeasures

    draws: Array | None = None  # in a resample: how often each row's group was drawn

    @cached_property
    def working(self) -> Working:
        design, codes = self.design, self.grouping.codes
        weights = np.ones(len(self.grouping.levels))
        if design.weights.sampling is not None:
            weights[codes] = design.weights.sampling
        elif self.draws is not None:
            weights[codes] = self.draws
        return Working.of(design, self.Z, codes, weights)

    def has_two_peaks(self, q: float) -> bool:
        plain = solve(self.design, q)
        floor = self._floor(self._without_effects(plain), plain)
        return has_two_peaks(Climb(self.working.data, q, floor, lambda _: None))

    def point_of(self, fit: Fit) -> Point:
        """Return the solver's parameters for a fit with effects, to these data or to others."""
        point = self.working.point(self.sample.coef_of(fit.params), fit.scale, fit.own["root"])
        return replace(point, count=fit.own["nodes"])

    def solve(self, q: float, controls: Controls) -> Fit:
        """It takes no start, so that a refit ends on the same peak as a new fit."""
        plain = solve(self.design, q)
        floor = self._without_effects(plain)
        if floor.loss == 0:
            return floor
        level = np.argmin(np.ptp(self.Z, axis=0) > 0)  # the intercept's column, or else the first
        with progress(None, f"Fitting q={q:g}") as report:
            climb = Climb(self.working.data, q, self._floor(floor, plain), report)
            try:
                peak = highest(climb, np.linalg.inv(self.working.to_effects)[:, level])
            except NoSpreadError:
                raise TooLittleLeftError(
                    "The predictors and the groups' effects fit every row, to six digits, so there "
                    "is no spread within groups to take a quantile of. If the response is the same "
                    "throughout each group, keep one row of each and use ALDQuantReg."
                ) from None
            except FloatingPointError:
                raise TooLittleLeftError(
                    f"The random slope could not be integrated. {self.obstacle[1]}"
                ) from None
        if peak is None or peak.value <= climb.floor.value:
            return replace(floor, converged=floor.converged and (peak is None or peak.converged))
        return self._with_effects(q, peak)

    @property
    def _constant(self) -> float:
        """What the log-likelihood has beyond the solver's."""
        return self.log_jacobian - self.working.data.n * float(np.log(self.working.unit))

    def _floor(self, fit: Fit, plain: Solved) -> Floor:
        """The loss is convex, so the psi that certifies the plain fit bounds what effects gain."""
        data, psi = self.working.data, fit.q - (plain.resid < 0)
        psi[fit.at_vertex.interpolated] = fit.q - fit.at_vertex.dual
        sums = np.array([np.bincount(data.codes, data.copies * psi * z) for z in data.z.T])
        return Floor(fit.llf - self._constant, float((sums**2 @ data.weights).sum() / 2))

    def _without_effects(self, plain: Solved) -> Fit:
        d, groups = self.Z.shape[1], len(self.grouping.levels)
        zeros = {name: np.zeros((d, d)) for name in ("cov_re", "root")}
        own = zeros | {"effects": np.zeros((groups, d)), "nodes": 0, "error": 0.0}
        return self.record_vertex(plain.solution, own=own, scratch=plain)

    def _with_effects(self, q: float, peak: Peak) -> Fit:
        working, marginal = self.working, peak.marginal
        point, llf = marginal.point, peak.value + self._constant
        root, sigma, params = working.root(point), working.sigma(point), working.params(point)
        own = {
            "cov_re": root @ root.T,
            "effects": marginal.effects @ root.T,
            "root": root,
            "singular": _is_singular(point),
            "nodes": point.count,
            "placed": marginal.placed,
            "error": peak.error,
        }
        return Fit(
            q=q,
            params=params,
            loss=sigma * self.nobs,  # the posterior's mean
            scale=sigma,
            llf=llf,
            method="Newton",
            converged=peak.converged,
            unique=True,
            iterations=peak.steps,
            history={"llf": [llf], "params": [params.copy()], "scale": [sigma], "pivots": 0},
            own=own,
            scratch=marginal,
        )

    def resid(self, fit: Fit) -> Array:
        if fit.vertex is None:
            return super().resid(fit)
        return self.design.weights.unscale(fit.vertex.resid(self.design))

    def likelihood(self, q: float, params: Array, scale: float | None) -> Likelihood:
        return marginal_likelihood(self.likelihood_of_cases(q, params, scale), self.working.data)

    def equations(self, fit: Fit, options: CovOptions) -> Equations:
        if fit.vertex is not None:
            return WithoutEffects(self, fit, options, self.sample.cases.X)
        return MixedEquations(self, fit, options)

    def least_squares(self) -> None:
        """It would pool the groups, so its line is no typical group's."""
        return None

    def why_widened(self, fits: Sequence[Fit]) -> str | None:
        varying = any(fit.vertex is None for fit in fits)
        return "the groups' leverage or the likelihood's curvature" if varying else None

    def remarks(self, fit: Fit) -> list[str]:
        return remarks(fit, self.group_sizes[1])

    @property
    def deleted_groups(self) -> Grouping:
        return self.grouping

    def refit_groups(self, fit: Fit, factors: Array) -> Fit:
        """Fit again with each row's group counted `factors` times, as so many groups."""
        draws = factors if self.draws is None else factors * self.draws
        return replace(self, draws=draws).refit(fit, self.sample.weights.apply(factors))[1]

    def on_rows(self, fit: Fit, rows: Array, sample: Sample) -> MixedEstimator:
        draws = None if self.draws is None else self.draws[rows]
        return replace(super().on_rows(fit, rows, sample), draws=draws)


def _is_singular(point: Point) -> bool:
    sizes = np.linalg.svd(point.root, compute_uv=False)
    return bool(sizes[-1] < _NO_VARIANCE * min(sizes[0], 1.0))
