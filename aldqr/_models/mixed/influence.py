"""The measures of a mixed fit, whose effects are among the missing data.

One step has three blocks. Sigma and the effects' covariance follow the paper's Q-function. In the
coefficients Q has infinite curvature, since every error has a density at zero, and with only the
effects missing it has far too much in whatever is constant within groups. So their step is
Newton's, on the marginal likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import orth
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from aldqr._base.linalg import Array, gram, group_sums, null_space
from aldqr._base.loss import check_loss
from aldqr._base.options import counted
from aldqr._base.progress import Report, progress
from aldqr._base.warnings import warn
from aldqr._inference.equations import Equations
from aldqr._inference.fit import Fit
from aldqr._influence import onestep
from aldqr._influence.effects import Effects
from aldqr._influence.flags import GROUP_LOSS
from aldqr._influence.measures import Measures, gamma_as_exponential
from aldqr._influence.tails import CHANCE
from aldqr._influence.units import Units
from aldqr._solvers.design import Design
from aldqr._solvers.mixed.normal import Normal
from aldqr._solvers.mixed.quadrature import COUNTS, rotation
from aldqr._solvers.resolving.deletion import Deletions

from .deletion import Refits
from .equations import ByGroup, MixedEquations
from .probe import MixedProbe
from .pulls import matched_normal, pulls_of_rows

_HIDDEN = 0.7  # of a case's W, which each effect that is well determined replaces by its mean
_ANY_CASE = 0.05  # the chance, under the ALD, that some case of a sample stands out


class _Estimates(NamedTuple):
    params: Array
    scale: float
    root: Array


@dataclass(frozen=True)
class _Deletions(Deletions):
    """Where a whole group is gone, its `resid` are from a typical group's quantile."""

    estimates: list[_Estimates | None]  # None where too little is left
    spread: Array  # the standard deviation that goes with each of `resid`


@dataclass(frozen=True)
class GroupedMeasures(Measures):
    """Deletions are refits of the mixed model. The rest suits a fit without effects."""

    probes_frequencies = True

    equations: ByGroup

    @classmethod
    def of(cls, equations: Equations, units: Units, *more: Any) -> Measures:
        assert isinstance(equations, ByGroup)
        if isinstance(equations, MixedEquations):
            return MixedMeasures(equations, units, *more)
        return GroupedMeasures(equations, units, *more)

    @cached_property
    def _refits(self) -> Refits:
        return Refits(self.equations, self.units, None)

    @cached_property
    def _Z(self) -> Array:
        return self.design.weights.scale(self._refits.estimator.Z)

    def is_as_good(self, refit: Fit, rows: Array) -> bool:
        plain = refit.vertex is not None and self.equations.fit.vertex is not None
        return plain and super().is_as_good(refit, rows)

    def _delete(self, report: Report) -> _Deletions:
        design, units, full = self.design, self.units, self.equations.fit
        steps, scales = np.zeros((units.count, self.rank)), np.full(units.count, np.nan)
        resid, spread = np.full((2, units.n), np.nan)
        estimates: list[_Estimates | None] = [None] * units.count
        lost, unsettled, unit_of = {}, 0, units.per_row(np.arange(units.count))
        members = np.split(unit_of.argsort(kind="stable"), np.bincount(unit_of).cumsum()[:-1])
        for unit, rows in enumerate(members):
            fit = self._refits.without(unit)
            report(1)
            if fit is None:
                lost[unit] = np.eye(self.rank)
                continue
            if fit.vertex is not None and self.is_as_good(fit, units.rows(np.array([unit]))):
                fit = replace(fit, params=full.params)
            steps[unit] = design.params_to_whitened @ (fit.params - full.params)
            if fit.lost is not None and (unseen := self._unseen(unit_of != unit)).size:
                lost[unit] = unseen
                steps[unit] -= unseen @ (steps[unit] @ unseen)
            resid[rows], spread[rows] = self._predicted_by(fit, rows)
            estimates[unit] = _Estimates(fit.params, fit.scale, fit.own["root"])
            scales[unit], unsettled = fit.scale, unsettled + (not fit.converged)
        if unsettled:
            warn(
                f"{counted(unsettled, 'deletion')} did not converge, so the measures of exact "
                "deletion are approximate there.",
                ConvergenceWarning,
            )
        return _Deletions(steps, scales * (self.n - self._removed), resid, lost, estimates, spread)

    def _unseen(self, kept: Array) -> Array:
        """Return the whitened directions that the `kept` rows leave open."""
        plain = self.equations.design
        unseen = null_space(gram(plain.whitened_rows(np.flatnonzero(kept))))[1]
        if not unseen.size:
            return unseen
        return np.asarray(orth(np.linalg.solve(self.design.whiten, plain.whiten @ unseen)))

    def _typical_resid(self, params: Array, rows: Array | slice = slice(None)) -> Array:
        cases = self._refits.estimator.sample.cases
        return self.design.weights.take(rows).scale(cases.y[rows] - cases.X[rows] @ params)

    def _predicted_by(self, fit: Fit, rows: Array) -> tuple[Array, Array]:
        """Return the residuals of deleted `rows`, and their deviation if `fit` were the truth."""
        resid, Z = self._typical_resid(fit.params, rows), self._Z[rows]
        variance = ((Z @ fit.own["root"]) ** 2).sum(axis=1)
        if self._refits.unit_of is None:  # the rest of a group tells its effects
            codes = self.equations.data.codes
            present = np.bincount(codes) > np.bincount(codes[rows], minlength=codes.max() + 1)
            known = present[codes[rows]]
            effects = fit.own["effects"][(present.cumsum() - 1)[codes[rows]]]
            resid -= known * np.einsum("ij,ij->i", Z, effects)
            variance *= ~known
        return resid, np.sqrt(variance + (fit.scale * self.ald_sd) ** 2)

    @property
    def _deleted(self) -> _Deletions:
        assert isinstance(self.deletions, _Deletions)
        return self.deletions

    @property
    def _fitted_share(self) -> Array:
        """The part of each residual's variance that fitting takes away."""
        return self.case_hat

    @cached_property
    def studentized_external(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = self._deleted.resid * np.sqrt(1 - self._fitted_share) / self._deleted.spread
        return self.unless_essential(self.units.mean(ratio))

    @property
    def _own_pull(self) -> Array:
        """On a typical group's quantile."""
        changes = self.units.per_row(self.design.whiten @ self.deletions.step.T)
        return -np.einsum("ij,ji->i", self.design.X, changes)

    def _log_likelihood(self, params: Array, scale: float, root: Array) -> float:
        """Return the full data's, but for a constant."""
        estimator, data, q = self._refits.estimator, self.equations.data, self.q
        if scale == 0:
            return -np.inf
        if not root.any():
            loss = data.case @ check_loss(self._typical_resid(params), q) / scale
            return float(data.n * np.log(q * (1 - q) * estimator.working.unit / scale) - loss)
        point = estimator.working.point(estimator.sample.coef_of(params), scale, root)
        if data.effects == 2:
            count = 2 * max(self.equations.fit.own["nodes"], COUNTS[1]) - 1
            point = replace(point, root=point.root @ rotation(data, point.root, q), count=count)
        try:
            return float(data.weights @ point.log_likelihood(data, q))
        except FloatingPointError:
            return np.nan

    @cached_property
    def displacement(self) -> Array:
        fit, estimates = self.equations.fit, self._deleted.estimates
        fall = np.full(len(estimates), np.nan)
        top = self._log_likelihood(fit.params, fit.scale, fit.own["root"])
        with progress(len(estimates), "Likelihood displacement") as report:
            for unit, each in enumerate(estimates):
                if each is not None:
                    fall[unit] = self._refits.fall(unit) or top - self._log_likelihood(*each)
                report(1)
        return self.unless_essential(2 * np.maximum(fall, 0.0))


@dataclass(frozen=True)
class MixedMeasures(GroupedMeasures):
    """Those of a fit whose groups vary."""

    is_smooth = True

    equations: MixedEquations

    @cached_property
    def _refits(self) -> Refits:
        return Refits(self.equations, self.units, self.equations.marginal)

    def probe(self, column: int, sign: float, distance: float) -> MixedProbe:
        parts = self.equations, self._refits, self._normal
        return MixedProbe(self.units, column, sign, distance, *parts)

    # The errors that shifts are measured in

    @cached_property
    def _root(self) -> Array:
        """Of the inverse information, in the plain design's whitened coordinates."""
        values, vectors = np.linalg.eigh(self.equations.inverse_slope * self.scale)
        return np.asarray(vectors * np.sqrt(np.abs(values)))

    @cached_property
    def design(self) -> Design:
        """Its whitened coefficients have the identity for their information."""
        plain = self.equations.design
        return replace(plain, whiten=plain.whiten @ self._root)

    @cached_property
    def _group_pulls(self) -> Array:
        pulls = self.equations.pulls[:, :-1] * self.equations.data.weights[:, None]
        return np.linalg.solve(self._root, pulls.T).T

    @cached_property
    def _sandwich_size(self) -> float | None:
        """The root of the sandwich's mean variance here, unless groups are too few to tell it."""
        count = len(self._group_pulls)
        size = (self._group_pulls**2).sum() / self.rank * count / (count - 1)
        return float(size**0.5) if count > self.rank and size > 1e-6 else None

    @cached_property
    def unit(self) -> float:
        return self._sandwich_size or 1.0

    @property
    def se_name(self) -> str:
        name = "the mixed model's own"
        return name if self._sandwich_size is None else f"{name}, scaled to the sandwich by group"

    @property
    def independent(self) -> float:
        return len(self._group_pulls)

    # Leverage and residuals

    @cached_property
    def case_hat(self) -> Array:
        return np.minimum(self.equations.bearing.leverage * self.sampled, 1.0)

    @cached_property
    def _normal(self) -> Normal:
        return matched_normal(self.equations)

    @cached_property
    def _effect_hat(self) -> Array:
        """Each case's leverage on its group's effects."""
        data, normal = self.equations.data, self._normal
        loadings = data.z @ normal.root
        hat = np.einsum("ia,iab,ib->i", loadings, normal.variances[data.codes], loadings)
        return np.clip(hat, 0.0, 1.0)

    @cached_property
    def effects(self) -> Effects:
        """A group's own posterior variance would not do here.

        If its rows all lie on one side, that is nearly the prior's, and an ordinary effect would
        be divided by nearly nothing.
        """
        variances, root = self._normal.variances, self.equations.fit.own["root"]
        told = np.eye(len(root)) - variances
        return Effects(self.equations.conditional.effects, told, root, self._refits.unit_of)

    @cached_property
    def _variance(self) -> Array:
        """Of a case about a typical group's quantile."""
        of_effects = ((self._Z @ self.equations.fit.own["root"]) ** 2).sum(axis=1)
        return np.asarray(of_effects + (self.scale * self.ald_sd) ** 2)

    @cached_property
    def _fitted_share(self) -> Array:
        if self._refits.unit_of is None:
            return np.asarray(1 - (1 - self.case_hat) * (1 - self._effect_hat))
        return np.minimum(self.design.leverage * self.sampled / self._variance, 1.0)

    @cached_property
    def studentized(self) -> Array:
        """A whole group's are from a typical group's quantile, as its own would average out."""
        resid, spread = self.resid, self.scale * self.ald_sd * np.sqrt(1 - self._fitted_share)
        if self._refits.unit_of is not None:
            resid = self._typical_resid(self.equations.fit.params)
            spread = np.sqrt(self._variance * (1 - self._fitted_share))
        return self.units.mean(np.divide(resid, spread, out=np.zeros(len(resid)), where=spread > 0))

    @cached_property
    def dffits(self) -> Array:
        spread = self.unit * np.sqrt(self.design.leverage)
        pull = np.divide(self._own_pull, spread, out=np.zeros(len(spread)), where=spread > 0)
        return self.unless_essential(self.units.mean(pull))

    @cached_property
    def case_w(self) -> Array:
        return np.maximum(self.equations.conditional.w, 0.0)

    def as_exponential(self, case_w: Array) -> Array:
        hidden = _HIDDEN * self.units.total(self._effect_hat)
        total = np.maximum(self.units.total(case_w) - hidden, 0.0)
        return gamma_as_exponential(total, self.units.sizes - hidden)

    @cached_property
    def residual_score(self) -> Array:
        """A group stands out as a whole, or by one case that its mean would hide."""
        units, w = self.units, self.case_w
        worst = np.zeros(units.count)
        np.maximum.at(worst, units.per_row(np.arange(units.count)), w)
        whole = np.minimum(self.w / -np.log(CHANCE), units.mean(w) / GROUP_LOSS)
        return np.maximum(whole, worst / np.log(self.n / _ANY_CASE))

    # One step

    @cached_property
    def _excess(self) -> Array:
        return self.units.total((self.case_w - 1) * self.sampled)

    @cached_property
    def step_one(self) -> Array:
        unit_of, equations = self._refits.unit_of, self.equations
        if unit_of is not None:
            return -group_sums(self._group_pulls, unit_of)
        pulls = pulls_of_rows(equations, self._normal, equations.conditional.psi, self.units)
        return -np.linalg.solve(self._root, pulls.T).T

    @cached_property
    def _effects_drop(self) -> Array:
        """The eigenvalues of the fraction by which one step lowers the effects' covariance."""
        posterior, weights = self.equations.conditional, self.equations.data.weights
        unit_of, d = self._refits.unit_of, self.equations.data.effects
        if unit_of is None:
            return np.zeros((self.units.count, d))
        excess = posterior.variances + np.einsum("ga,gb->gab", *[posterior.effects] * 2) - np.eye(d)
        sums = group_sums(excess.reshape(-1, d * d) * weights[:, None], unit_of)
        return np.linalg.eigvalsh(sums.reshape(-1, d, d)) / weights.sum()

    @cached_property
    def gd1_effects(self) -> Array:
        return onestep.effects_distance(self._effects_drop, self.equations.data.weights.sum())

    @cached_property
    def qd1(self) -> Array:
        effects = onestep.effects_q_distance(self._effects_drop, self.equations.data.weights.sum())
        return np.asarray(self.gd1_beta + onestep.q_distance(self.scale_drop, self.n) + effects)
