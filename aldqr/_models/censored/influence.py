"""The measures of a censored fit. W is that of the response before censoring."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from aldqr._base.linalg import Array, gram
from aldqr._base.loss import check_loss
from aldqr._base.progress import Report
from aldqr._influence.measures import Measures
from aldqr._solvers.censored.descent import polish
from aldqr._solvers.censored.loss import Powell
from aldqr._solvers.censored.resolving import delete_units
from aldqr._solvers.censored.search import refit_inside
from aldqr._solvers.design import Design
from aldqr._solvers.resolving.deletion import Deletions

from .equations import CensoredEquations
from .probe import CensoredProbe

_ROUNDING = 1e-10  # of the scale: a smaller residual of a censored case is zero


def _whitened_inside(design: Design, inside: Array) -> Design:
    """Whiten by the cases fitted inside their limits, which alone carry information."""
    values, vectors = np.linalg.eigh(
        gram(design.X @ design.whiten * np.sqrt(design.weights.apply(inside * 1.0))[:, None])
    )
    return replace(
        design, whiten=design.whiten @ (vectors / np.sqrt(np.where(values > 1e-10, values, 1.0)))
    )


@dataclass(frozen=True)
class LatentW:
    """The law of each W given what was seen, if the uncensored errors follow the ALD."""

    problem: Powell
    coef: Array
    case_weights: Array

    @cached_property
    def _parts(self) -> tuple[Array, Array, Array]:
        """Each case's check loss, the chance of its censored tail, and if the fit lies there."""
        problem = self.problem
        resid, low = problem.y - problem.X @ self.coef, problem.y == problem.lower
        beyond = problem.censored & np.where(low, resid > 0, resid < 0)
        return check_loss(resid, problem.q), np.where(low, problem.q, 1 - problem.q), beyond

    def _mean(self, sigma: float) -> Array:
        loss, tail, beyond = self._parts
        w, mean = loss / sigma, loss / sigma + self.problem.censored
        w, tail = w[beyond], tail[beyond]
        unseen = (1 - tail) * np.exp(-w)
        mean[beyond] = 1 - unseen * w / (1 - unseen)
        return mean

    @cached_property
    def sigma(self) -> float:
        """The censored likelihood's estimate, at which the expected W average one."""
        start = np.log(np.average(self._parts[0], weights=self.case_weights))

        def excess(log_sigma: float) -> float:
            return float(np.average(self._mean(np.exp(log_sigma)), weights=self.case_weights)) - 1

        low, high = start - 30, start + 30
        return float(np.exp(brentq(excess, low, high, xtol=1e-14) if excess(low) > 0 else start))

    def expected(self) -> Array:
        return self._mean(self.sigma)

    def drawn(self, rng: np.random.Generator) -> Array:
        loss, tail, beyond = self._parts
        w, u = loss / self.sigma, 1 - rng.random(len(loss))
        drawn = w - np.log(u) * self.problem.censored
        tail = tail[beyond]
        u = u[beyond] * (1 - (1 - tail) * np.exp(-w[beyond]))
        drawn[beyond] = -np.log(np.where(u <= tail, u / tail, (1 - u) / (1 - tail)))
        return drawn


@dataclass(frozen=True)
class CensoredMeasures(Measures):
    has_clean_count = False  # deletions change which cases are inside the limits, and so count

    equations: CensoredEquations

    @cached_property
    def resid(self) -> Array:
        """A fit that meets a limit at a censored case may round to just inside it."""
        resid = self.equations.resid
        is_rounding = self.problem.censored & (np.abs(resid) <= _ROUNDING * self.scale)
        return np.where(is_rounding, 0.0, resid)

    @cached_property
    def design(self) -> Design:
        return _whitened_inside(self.equations.design, self.equations.inside)

    @cached_property
    def problem(self) -> Powell:
        return Powell.of(self.design, self.equations.room, self.q)

    @cached_property
    def _coef(self) -> Array:
        return np.linalg.solve(self.design.whiten, self.equations.fit.at_vertex.coef)

    @cached_property
    def _case_weights(self) -> Array:
        return self.design.weights.apply(np.ones(self.units.n))

    @cached_property
    def _latent(self) -> LatentW:
        return LatentW(self.problem, self._coef, self._case_weights)

    @cached_property
    def case_w(self) -> Array:
        return self._latent.expected() + 0.0

    @cached_property
    def qq_w(self) -> Array:
        return self.as_exponential(self._latent.drawn(np.random.default_rng(0)))

    def simulate_w(self, rng: np.random.Generator) -> Array:
        up, down = self._latent.sigma * rng.exponential(size=(2, self.units.n))
        latent = self.problem.X @ self._coef + up / self.q - down / (1 - self.q)
        problem = replace(self.problem, y=np.clip(latent, self.problem.lower, self.problem.upper))
        coef = polish(problem, refit_inside(problem, self._coef)).coef
        return self.as_exponential(LatentW(problem, coef, self._case_weights).drawn(rng))

    @cached_property
    def case_hat(self) -> Array:
        return np.minimum(self.design.leverage * self.sampled, 1.0) * self.equations.inside

    @cached_property
    def _sparsity(self) -> float:
        total = self._case_weights @ self.equations.density()
        return float(self._case_weights @ self.equations.inside / total) if total else 0.0

    def probe(self, column: int, sign: float, distance: float) -> CensoredProbe:
        return CensoredProbe(self.units, column, sign, distance, self.equations)

    def _delete(self, report: Report) -> Deletions:
        one_copy = self.design.weights.frequencies is not None and self.units.codes is None
        removed = np.ones(self.units.n) if one_copy else self._case_weights
        return delete_units(
            self.problem, self._case_weights, removed, self.units.codes, self._coef, report
        )
