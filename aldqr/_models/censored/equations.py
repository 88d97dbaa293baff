"""Powell's scores: only the cases fitted inside their limits have one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from aldqr._base.linalg import Array, weighted_quantile
from aldqr._inference.covariance import Doubt
from aldqr._inference.density import FORCED, bandwidth_in_range, invert_density
from aldqr._inference.equations import Bread, Equations, Resampler
from aldqr._solvers.censored.loss import Powell
from aldqr._solvers.censored.resolving import refit_resamples

SMALL_SHARE = 0.1  # of the cases: with fewer inside the limits, chance may have put them there


@dataclass(frozen=True)
class CensoredEquations(Equations):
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
        near = inside & ~problem.censored & (np.abs(resid) < half)
        density = np.divide(1.0, width, out=np.zeros(len(resid)), where=near)
        density[self.fit.at_vertex.basis] *= FORCED
        return density

    def bread(self) -> Bread:
        return Bread.of(self.design, *invert_density(self.design, self.density()))

    def resampler(self) -> Resampler:
        return partial(refit_resamples, self.problem.times(self.design.weights.case), self.coef)

    def why_undefined(self) -> str | None:
        hidden = None if self.informative else "The limit hides the quantile."
        return super().why_undefined() or hidden

    def doubts(self) -> list[Doubt]:
        if self.informative >= SMALL_SHARE * self.n:
            return []
        text = (
            f"Only {self.informative:,} of {self.n:,.0f} cases are fitted inside the limits, which "
            "can happen by chance, or follow a few outliers. Choose a q further from the limit."
        )
        return [Doubt(text)]
