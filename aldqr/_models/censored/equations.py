"""Powell's scores: only the cases fitted inside their limits have one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from scipy.linalg import orth

from aldqr._base.linalg import Array, Spectrum, null_space, weighted_quantile
from aldqr._inference.covariance import Covariance, Doubt, moved
from aldqr._inference.density import FORCED, bandwidth_in_range, invert_density
from aldqr._inference.equations import Bread, Equations, Resampler
from aldqr._inference.fit import Fit
from aldqr._inference.surroundings import Surroundings
from aldqr._solvers.censored.loss import Powell
from aldqr._solvers.censored.resolving import refit_resamples
from aldqr._solvers.design import Design

SMALL_SHARE = 0.1  # of the cases: with fewer inside the limits, chance may have put them there
_FAR_APART = 1.5  # standard errors between a coefficient and a rival optimum's


@dataclass(frozen=True, kw_only=True)
class _Surroundings(Surroundings):
    """A case's score also changes where its fit passes a limit."""

    problem: Powell
    fitted: Array
    inside: Array

    def psi(self, shifts: Array) -> Array:
        return self.problem.slopes(self.fitted + shifts) * -self.weights

    @property
    def mass(self) -> Array:
        return np.asarray(super().mass * (self.inside & ~self.problem.censored))


@dataclass(frozen=True)
class CensoredEquations(Equations):
    refit_cost = 200
    why_absent: ClassVar[str] = (
        "had no case fitted inside the limits to determine {columns}. Those standard errors come "
        "from the other resamples and may be too small. Choose a q further from the limit, or "
        "merge any rare levels."
    )

    room: tuple[Array, Array]  # each limit less the response

    @cached_property
    def problem(self) -> Powell:
        """The loss of one case for each row, whitened."""
        return self.fit.scratch or Powell.of(self.design, self.room, self.q)

    @cached_property
    def coef(self) -> Array:
        return np.linalg.solve(self.design.whiten, self.fit.at_vertex.coef)

    @cached_property
    def inside(self) -> Array:
        return self.problem.inside(self.coef)

    @cached_property
    def bearing(self) -> Design:
        """The design with zeros for the cases that are fitted beyond their limits."""
        design = self.design
        inverse = null_space(design.whitened_gram(design.weights.apply(1.0 * self.inside)))[0]
        whiten = design.whiten @ Spectrum.of(inverse).root
        return replace(design, X=design.X * self.inside[:, None], whiten=whiten)

    @property
    def informative(self) -> float:
        return self.fit.own["inside"]

    @cached_property
    def resid(self) -> Array:
        resid = self.problem.resid(self.coef)
        resid[self.on_fit] = resid[self.fit.at_vertex.basis] = 0.0
        return resid

    @cached_property
    def psi(self) -> Array:
        q, resid = self.q, self.resid
        return np.where(resid == 0, (q * (1 - q)) ** 0.5, q - (resid < 0)) * self.inside

    def coef_at(self, params: Array) -> Array:
        """Return the coefficients of `problem` that have the fit of `params`."""
        return np.asarray(self.coef + self.design.params_to_whitened @ (params - self.fit.params))

    def psi_at(self, params: Array) -> Array:
        return -self.problem.slopes(self.problem.X @ self.coef_at(params))

    def density(self) -> Array:
        """Return each case's, from a window that is cut off at its limits."""
        design, problem, q = self.design, self.problem, self.q
        inside, resid = self.inside, self.resid
        case = design.weights.apply(np.ones(len(resid)))
        n = design.effective_n * case[inside].sum() / case.sum()
        h = bandwidth_in_range(n, q, self.options.bandwidth)
        low, high = weighted_quantile(resid[inside], [q - h, q + h], case[inside])
        half, fitted = (high - low) / 2, problem.X @ self.coef
        width = np.minimum(half, fitted - problem.lower) + np.minimum(half, problem.upper - fitted)
        near = inside & ~problem.censored & (np.abs(resid) < half * (1 - 1e-9))  # ties stay out
        density = np.divide(1.0, width, out=np.zeros(len(resid)), where=near)
        basis, copies = self.fit.at_vertex.basis, design.weights.frequencies
        density[basis] *= 1 - (1 - FORCED) / (1 if copies is None else copies[basis])  # one copy
        return density

    def bread(self) -> Bread:
        return Bread.of(self.design, *invert_density(self.design, self.density()))

    def surroundings(self, meat: Array, reach: float) -> Surroundings:
        problem, design = self.problem, self.design
        fitted = problem.X @ self.coef
        to_kink = np.abs([problem.y - fitted, problem.lower - fitted, problem.upper - fitted])
        rows = np.flatnonzero(to_kink.min(axis=0) / reach <= np.sqrt(design.leverage))
        near = problem.take(rows)
        return _Surroundings(
            q=self.q,
            rows=near.X,
            resid=self.resid[rows],
            weights=design.weights.apply(np.ones(len(rows)), rows),
            to_params=design.whitened_to_params,
            meat=meat,
            reach=reach if len(rows) < len(fitted) else np.inf,
            problem=near,
            fitted=fitted[rows],
            inside=self.inside[rows],
        )

    def step_under(self, case_weights: Array) -> tuple[Fit, Array, Array | None]:
        """Open are the directions that no case inside its limits sees."""
        refit, step, _ = super().step_under(case_weights)
        if refit.lost is None:
            return refit, step, None
        return refit, step, orth(self.design.params_to_whitened @ refit.lost)

    def resampler(self) -> Resampler:
        """A survey's replicates are few, and each gets a fit's whole search."""
        if self.options.replicates is not None:
            return super().resampler()
        return partial(refit_resamples, self.problem.times(self.design.weights.case), self.coef)

    def why_undefined(self) -> str | None:
        hidden = None if self.informative else "The limit hides the quantile."
        return super().why_undefined() or hidden

    def doubts(self, covariance: Covariance) -> list[Doubt]:
        return [*self._few_inside(), *self._far_rival(covariance)]

    def _far_rival(self, covariance: Covariance) -> list[Doubt]:
        """Resamples range over the rivals by themselves; a sandwich sees one optimum."""
        rivals = self.fit.own.get("rivals")
        if rivals is None or self.options.kind.resamples:
            return []
        se = covariance.bse
        defined = (se > 0) & ~moved(self.fit.open_directions)
        gaps = np.abs(rivals - self.fit.params) / np.where(defined, se, np.inf)
        if gaps.max() < _FAR_APART:
            return []
        text = (
            f"Another optimum has nearly the same loss, yet differs in {{columns}} by up to "
            f"{gaps.max():,.1f} standard errors. The data hardly choose between the two, and these "
            'errors describe only one. Use cov_type="bootstrap", which searches each resample.'
        )
        return [Doubt(text, gaps[gaps.max(axis=1).argmax()] >= _FAR_APART)]

    def _few_inside(self) -> list[Doubt]:
        if self.informative >= SMALL_SHARE * self.n:
            return []
        text = (
            f"Only {self.informative:,} of {self.n:,.0f} cases are fitted inside the limits, which "
            "can happen by chance, or follow a few outliers. Choose a q further from the limit."
        )
        return [Doubt(text)]
