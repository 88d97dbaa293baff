"""A curve's scores, which are those of the linear model on its Jacobian."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import orth

from aldqr._base.linalg import Array, gram
from aldqr._inference.covariance import Covariance, Doubt, variance_of_sums
from aldqr._inference.density import (
    FORCED,
    bandwidth_in_range,
    invert_density,
    neighbours_gap,
    sandwich_bse,
)
from aldqr._inference.empirical import ScoreSums
from aldqr._inference.equations import (
    Bread,
    Equations,
    Refittable,
    has_expected_meat,
    psi_covariance,
)
from aldqr._inference.fit import Fit
from aldqr._inference.freedom import score_rows
from aldqr._inference.kinds import Density
from aldqr._inference.misfit import Misfit
from aldqr._inference.spread import local_density, spread_along
from aldqr._inference.ties import Ties
from aldqr._solvers.design import prepare
from aldqr._solvers.nonlinear.problem import CurveProblem
from aldqr._solvers.solution import Solution, Solved
from aldqr._solvers.solve import solve

from ..linear import VertexEquations
from .bend import Bend

_SPANNED = 1e-6  # a unit column that lies so near the Jacobian's span adds nothing to it
_BENT = 1.0  # standard errors, by which the bend may displace the end of an interval
_NOTABLE, _CHANCE = 1.2, 5.0  # a factor on an error; chance adds up to the latter over root n
_WEAK = (
    "The data determine {columns} only weakly, as when they stop short of an asymptote or skip a "
    "bend. Such estimates are far from normal, so their intervals and tests may mislead; those of "
    "predictions among the data hold better. Get data there, or write a known value for one of "
    "them into the curve. If the spread is proportional to the curve, fit again with weights of "
    "one over the fitted values."
)


class HasCurve(Refittable, Protocol):
    def problem(self, q: float) -> CurveProblem: ...


@dataclass(frozen=True)
class CurveEquations(VertexEquations):
    why_absent = (
        "have no minimum at which the data determine {columns}. The standard errors come from the "
        "other resamples, and are too small. Give bounds that you can defend, or use a curve with "
        "fewer coefficients."
    )
    where_scarce, simplifying = "a stretch with few cases", "Give the curve fewer coefficients"
    spreading_the_load = "More cases on that stretch of the curve would spread the load."
    refit_cost, one_design = 20, False

    estimator: HasCurve

    @cached_property
    def solved(self) -> Solved:
        design = self.design
        resid = design.weights.scale(self.estimator.resid(self.fit))
        return Solved(replace(self.fit.at_vertex, coef=design.coef(design.y - resid)), resid)

    @property
    def _is_balanced(self) -> bool:
        """Whether the fit is also the optimum of the linear model, which has no bounds."""
        return self.fit.converged and not self.estimator.on_bounds(self.fit).any()

    @cached_property
    def bend(self) -> Bend:
        return Bend.of(self.estimator.problem(self.q), self.fit.params, self.design)

    @cached_property
    def _felt(self) -> Array:
        """Marks the cases at which the curve can move. Many cannot at a dose or time of zero."""
        return self.design.leverage > 0

    @cached_property
    def _is_linear(self) -> bool:
        """If so, the errors are those of the linear model."""
        return self.bend.is_flat(self.typical_resid)

    def _felt_cases(self) -> tuple[Array, Array, Array]:
        """Return their fitted values, residuals and case weights."""
        felt = self._felt
        counts = self.design.weights.apply(np.ones(len(felt)))
        return self._fitted[felt], self.resid[felt], counts[felt]

    @cached_property
    def _fitted(self) -> Array:
        problem = self.estimator.problem(self.q)
        return problem.curve.values(problem.X, self.fit.params)

    def bread(self) -> Bread:
        density, design = self.options.kind.density, self.design
        if density is Density.POOLED or self._is_linear:
            return super().bread()
        h = bandwidth_in_range(design.effective_n, self.q, self.options.bandwidth)
        found = self._by_window(h) if density is Density.WINDOW else self._by_quotients(h)
        return Bread.of(design, *invert_density(design, found))

    def _by_window(self, h: float) -> Array:
        density = np.zeros(len(self.resid))
        density[self._felt] = local_density(*self._felt_cases(), h)
        if self.design.weights.sampled:
            density[self.on_fit] *= FORCED
        return density

    def _by_quotients(self, h: float) -> Array:
        """Let the nearby quantiles lie at a constant distance, or a constant ratio, from this one.

        They usually do, but the curve's own family may hold neither.
        """
        design, weights, felt = self.design, self.design.weights, self._felt
        rows = np.column_stack([design.X @ design.whiten, felt, self._fitted * felt])
        wider = prepare(rows, self.resid, replace(weights, precision=None), tolerance=_SPANNED)
        sides = [solve(wider, self.q + side).solution for side in (-h, h)]
        gap = neighbours_gap(wider, self.solved.solution, self.resid, h, sides)
        return np.divide(2 * h, gap, out=np.zeros(len(gap)), where=gap > 0)

    def meat(self, each: Sequence[Equations]) -> Array:
        """Each quantile has its own Jacobian, whose rank may be lower than another's."""
        if len(each) == 1:
            return super().meat(each)
        rank, weights = max(one.design.rank for one in each), self.design.weights
        expected = has_expected_meat(self.options, weights.sampled)
        rows = np.zeros((len(self.resid), len(each) * rank))
        for place, one in enumerate(each):
            own = one.design.X @ one.design.whiten if expected else one.scores()
            rows[:, place * rank : place * rank + one.design.rank] = own
        if not expected:
            return variance_of_sums(rows, self.options, weights, len(each))
        across = np.kron(psi_covariance([one.q for one in each]), np.ones((rank, rank)))
        return np.asarray(across * gram(score_rows(rows, weights)))

    def neighbours(self, h: float) -> Sequence[Solution]:
        sides = () if self._is_balanced else (-h, h)
        return [solve(self.design, self.q + side).solution for side in sides]

    def information_in_params(self) -> Array:
        design = self.design
        jacobian = design.X @ (design.whiten @ design.params_to_whitened)
        return ScoreSums.of(jacobian, self.resid, self.q, design.weights).information(
            self.q, self.n
        )

    def misfit(self, bse: Array) -> Misfit | None:
        return super().misfit(bse) if self._is_balanced else None

    def ties(self) -> Ties | None:
        """Cases at which the curve cannot move spoil only a density that is pooled with theirs."""
        ties, rows = super().ties(), self.on_fit
        if ties is None or self.options.kind.density is Density.POOLED or self._is_linear:
            return ties
        return (
            ties if self.heavily_tied(self.design.weights.count(rows[self._felt[rows]])) else None
        )

    def doubts(self, covariance: Covariance) -> list[Doubt]:
        # These have their own warning, which explains the rest.
        if not self.fit.converged or self.fit.lost is not None or self.ties() is not None:
            return []
        sound = ~(covariance.undefined | self.estimator.on_bounds(self.fit))
        if self.options.kind.density is Density.POOLED and not self._is_linear:
            unequal = self._unequal_spread(sound)
            if unequal is not None:
                return [unequal]
        # A few wild resamples blur the correlations, so take those from the tangent.
        shape = covariance.root if covariance.draws is None else self.design.whitened_to_params
        se = np.linalg.norm(covariance.root, axis=1)
        weak = sound & (self.bend.displacements(se, shape) > _BENT)
        return [Doubt(_WEAK, weak)] if weak.any() else []

    def _unequal_spread(self, sound: Array) -> Doubt | None:
        """Say so if one density for all cases makes errors too small, by more than chance."""
        design, felt, density = self.design, self._felt, np.zeros(len(self.resid))
        density[felt] = 1 / spread_along(*self._felt_cases())
        pooled = np.full(len(density), design.mean(density) / design.mean(1.0 * felt))
        own, common = (sandwich_bse(design, self.q, each) for each in (density, pooled))
        short = sound & (own > max(1 + _CHANCE / self.effective_n**0.5, _NOTABLE) * common)
        if not short.any():
            return None
        return Doubt(
            f"The spread changes along the curve, so the {self.options.kind.name} standard errors "
            f"of {{columns}} are too small, by up to {(own[short] / common[short]).max():.1f} "
            'times. Use cov_type="sandwich".',
            short,
        )

    def step_to(self, refit: Fit, rows: Array) -> tuple[Array, Array | None]:
        design = self.design
        step = design.params_to_whitened @ (refit.params - self.fit.params)
        drifting = np.eye(len(refit.params))[:, refit.own["drifting"]]
        lost = np.hstack([refit.open_directions, drifting])
        if lost.shape[1] <= self.fit.open_directions.shape[1]:
            return step, None
        # The directions were found at the refit, where the curve is another: keep only who moves.
        unseen = design.params_to_whitened[:, lost.any(axis=1)]
        unseen = orth(unseen / (np.linalg.norm(unseen, axis=0) + 1e-300))
        known = np.where(lost.any(axis=1), 0.0, refit.params - self.fit.params)
        return design.params_to_whitened @ known, unseen if unseen.size else None
