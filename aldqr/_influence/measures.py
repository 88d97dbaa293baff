"""The measures of a fit for each case or group, as plain arrays, each computed once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import orth
from scipy.special import gammaincc, gammaln

from aldqr._base.linalg import Array, weighted_quantile
from aldqr._base.loss import check_loss, mixture_constants
from aldqr._base.progress import Report, progress
from aldqr._inference.density import sparsity
from aldqr._inference.equations import Equations
from aldqr._inference.fit import Fit
from aldqr._inference.ties import too_many_ties
from aldqr._solvers.design import Design
from aldqr._solvers.resolving.deletion import Deletions
from aldqr._solvers.solve import solve

from . import onestep
from .effects import Effects
from .overturn import Probe
from .probe import RefitProbe
from .tails import LEVELS, Tails
from .units import Units


def gamma_as_exponential(total: Array, size: Array) -> Array:
    """Return the standard exponential values with the tails of gamma variables of shape `size`."""
    tail = gammaincc(size, total)
    with np.errstate(divide="ignore", invalid="ignore"):
        far = total - (size - 1) * np.log(total) + gammaln(size) + np.log1p((1 - size) / total)
        return np.where(tail > 1e-300, 0.0 - np.log(tail), far)


@dataclass(frozen=True)
class Measures:
    """With one case in each group, every measure of the groups is that of the cases.

    Deletions here are refits, one by one. A model overrides `_delete` and `probe` with faster ones.
    """

    # Whether `fragility.py` tells how many deletions a clean sample of this model needs.
    has_clean_count: ClassVar[bool] = True
    probes_frequencies: ClassVar[bool] = False  # whether `probe` takes groups of unexpanded rows
    # Whether the fit follows the data smoothly. It then has no near ties, its units pull on it
    # as normal variables do, and GD1 is more than a measure of their residuals.
    is_smooth: ClassVar[bool] = False
    why_lost: ClassVar[str] = (  # a coefficient that a deletion leaves open
        "the deleted cases are the only ones that determine it, such as all the rows of a factor "
        "level."
    )

    equations: Equations
    units: Units
    focus: Array | None = None  # the coefficients that shifts are measured in; by default all
    likelihood: bool = True  # without one, residuals are judged by their own spread

    @classmethod
    def of(cls, equations: Equations, units: Units, *more: Any) -> Measures:
        """Return the measures that suit these equations; `more` are the other fields."""
        return cls(equations, units, *more)

    @cached_property
    def design(self) -> Design:
        return self.equations.design

    @property
    def n(self) -> float:
        return self.design.n

    @property
    def independent(self) -> float:
        """The number of independent cases, or groups."""
        return self.n

    @property
    def effects(self) -> Effects | None:
        """The groups' random effects, if they vary."""
        return None

    @property
    def q(self) -> float:
        return self.equations.q

    @property
    def rank(self) -> int:
        return self.design.rank

    @property
    def scale(self) -> float:
        return self.equations.fit.scale

    @property
    def resid(self) -> Array:
        return self.equations.resid

    @property
    def columns(self) -> Array:
        return np.arange(len(self.design.offset)) if self.focus is None else self.focus

    @cached_property
    def sampled(self) -> Array:
        """Each case's sampling weight, of mean one."""
        sampling = self.design.weights.sampling
        return np.ones(1) if sampling is None else sampling

    @property
    def _removed(self) -> Array:
        """The case weight that each deletion takes away."""
        return self.units.total(self.sampled * np.ones(self.units.n))

    @property
    def parameters(self) -> int:
        """The number of coefficients and absorbed effects."""
        return self.rank

    def is_as_good(self, refit: Fit, rows: Array) -> bool:
        """Tell whether the full fit is an optimum without a case for each of `rows` too."""
        left = self.design.weights.without(rows, self.units.n)
        loss = np.average(check_loss(self.resid, self.q), weights=left) * (self.n - len(rows))
        return bool(loss <= refit.loss * (1 + 1e-12))

    @staticmethod
    def is_verified(refit: Fit) -> bool:
        """Tell whether the coefficients of a refit may be reported."""
        return True

    def bounds(self, column: int) -> tuple[float, float]:
        """Return the least and the most that a coefficient may be."""
        return -np.inf, np.inf

    def simulate_w(self, rng: np.random.Generator) -> Array:
        """Fit a sample from the ALD and return its W, which no true parameter affects."""
        up, down = rng.exponential(size=(2, self.units.n))
        loss = check_loss(self._refit_resid(up / self.q - down / (1 - self.q)), self.q)
        return self.as_exponential(loss / loss.mean())

    def _refit_resid(self, y: Array) -> Array:
        return solve(replace(self.design, y=y), self.q).resid

    @cached_property
    def case_w(self) -> Array:
        return check_loss(self.resid, self.q) / self.scale + 0.0

    @cached_property
    def w(self) -> Array:
        return self.as_exponential(self.case_w)

    @property
    def qq_w(self) -> Array:
        """W as the Q-Q plot shows it."""
        return self.w

    def as_exponential(self, case_w: Array) -> Array:
        """Turn each group's sum of W, a gamma variable, into a standard exponential one."""
        if self.units.codes is None:
            return case_w
        return gamma_as_exponential(self.units.total(case_w), self.units.sizes)

    @cached_property
    def _excess(self) -> Array:
        """Each unit's sum of W - 1, in which a sampled case counts as one of average weight.

        A few heavy cases on the fit can make sigma so small that a unit would then take away more
        loss than there is. In such a fit, light cases count for their own weight only.
        """
        excess = self.units.total(self.case_w - 1)
        if excess.max() < self.n:
            return excess
        return self.units.total((self.case_w - 1) * np.minimum(self.sampled, 1.0))

    @cached_property
    def scale_drop(self) -> Array:
        return onestep.scale_drop(self._excess, self.n)

    @property
    def step_one(self) -> Array:
        """The whitened coefficients' change in one step. A vertex does not move."""
        return np.broadcast_to(0.0, (self.units.count, self.rank))

    @property
    def gd1_beta(self) -> Array:
        return np.asarray(np.einsum("ij,ij->i", self.step_one, self.step_one))

    @cached_property
    def gd1_sigma(self) -> Array:
        return onestep.cook_distance(self._excess, self.n)

    @property
    def gd1_effects(self) -> Array:
        return np.zeros(self.units.count)

    @cached_property
    def gd1(self) -> Array:
        if not self.is_smooth:
            return self.gd1_sigma
        return np.asarray(self.gd1_beta + self.gd1_sigma + self.gd1_effects)

    @cached_property
    def qd1(self) -> Array:
        return onestep.q_distance(self.scale_drop, self.n)

    @property
    def distance(self) -> Array:
        return self.units.mean(np.abs(self.resid)) / self.scale

    @property
    def em_weights(self) -> Array:
        with np.errstate(divide="ignore"):
            return mixture_constants(self.q)[1] / (2 * self.units.mean(np.abs(self.resid)))

    @cached_property
    def case_hat(self) -> Array:
        return np.minimum(self.design.leverage * self.sampled, 1.0)

    @property
    def hat(self) -> Array:
        return self.units.total(self.case_hat)

    @property
    def ald_sd(self) -> float:
        """The ALD's standard deviation per unit of sigma."""
        q = self.q
        return (1 - 2 * q + 2 * q * q) ** 0.5 / (q * (1 - q))

    @cached_property
    def tails(self) -> Tails:
        return Tails(weighted_quantile(self.resid, LEVELS, self.design.weights.case))

    @cached_property
    def residual_score(self) -> Array:
        """How large each unit's residuals are among all others; past one, they stand out."""
        return self.tails.score(self.resid, self.units)

    def _resid_sd(self, scale: Array | float) -> Array | float:
        """Return the ALD's with this sigma, or else one that the residuals' quantiles imply."""
        return scale * self.ald_sd if self.likelihood else self.tails.sd

    @cached_property
    def studentized(self) -> Array:
        spread = self._resid_sd(self.scale) * np.sqrt(1 - self.case_hat)
        return self.units.mean(
            np.divide(self.resid, spread, out=np.zeros(self.units.n), where=spread > 0)
        )

    @cached_property
    def deletions(self) -> Deletions:
        what = "cases" if self.units.codes is None else "groups"
        with progress(self.units.count, f"Deleting {what}") as report:
            return self._delete(report)

    def _delete(self, report: Report) -> Deletions:
        weights, count = self.design.weights, self.units.count
        steps, losses, resid = np.zeros((count, self.rank)), np.zeros(count), self.resid.copy()
        lost = {}
        for unit in range(count):
            rows = self.units.rows(np.array([unit]))
            left = weights.without(rows, self.units.n)
            refit, steps[unit], unseen = self.equations.step_under(left)
            after = weights.scale(self.equations.estimator.resid_at(self.q, refit.params))
            losses[unit], resid[rows] = left @ check_loss(after, self.q), after[rows]
            if unseen is not None:
                lost[unit] = unseen
            report(1)
        return Deletions(steps, losses, resid, lost)

    def probe(self, column: int, sign: float, distance: float) -> Probe:
        """Return the refits of a search that lowers ``sign * params[column]`` by `distance`."""
        return RefitProbe(self.units, column, sign, distance, self.equations)

    def unless_essential(self, values: Array) -> Array:
        """Set to NaN what is undefined for a unit whose deletion loses a coefficient."""
        values[list(self.deletions.lost)] = np.nan
        return values

    @cached_property
    def undetermined(self) -> Array:
        """Marks the units without which a coefficient in focus cannot be estimated."""
        marked = np.zeros(self.units.count, bool)
        for unit, directions in self.deletions.lost.items():
            marked[unit] = self.design.moved_by(directions)[self.columns].any()
        return marked & ~self.astray

    @cached_property
    def ties_hide_density(self) -> bool:
        tied = self.design.weights.count(self.equations.on_fit)
        return too_many_ties(tied, self.rank, self.n, self.q) or self._sparsity == 0

    @cached_property
    def _sparsity(self) -> float:
        return sparsity(self.design, self.resid, self.q)

    @cached_property
    def unit(self) -> float:
        """The "iid" standard error of each whitened coefficient, or else the ALD's."""
        root, design = (self.q * (1 - self.q)) ** 0.5, self.design
        plain = self.scale / root if self.ties_hide_density else self._sparsity * root
        return plain * (design.n / design.effective_n) ** 0.5

    @property
    def se_name(self) -> str:
        """What kind of standard errors `se` are."""
        return (
            "the ALD's, since ties leave no density estimate" if self.ties_hide_density else "iid"
        )

    @cached_property
    def se(self) -> Array:
        """The standard errors that shifts are measured in; NaN for an empty column."""
        length = self.design.unit_bse
        return self.unit * np.where(length > 0, length, np.nan)

    def dfbeta(self, units: Array | None = None) -> Array:
        """Return full minus deleted coefficients, all of them, for all units or for some."""
        design, deletions = self.design, self.deletions
        units = np.arange(self.units.count) if units is None else units
        change = 0.0 - deletions.step[units] @ design.whitened_to_params.T
        for place in np.flatnonzero(np.isin(units, list(deletions.lost))):
            change[place, design.moved_by(deletions.lost[units[place]])] = np.nan
        return change

    def dfbetas(self, units: Array | None = None) -> Array:
        """Return `dfbeta` of the coefficients in focus, in standard errors."""
        return (self.dfbeta(units) / self.se)[:, self.columns]

    @cached_property
    def _focal_basis(self) -> Array | None:
        """Orthonormal columns that span the coefficients in focus, in whitened coordinates."""
        if self.focus is None:
            return None
        rows = self.design.whitened_to_params[self.focus]
        return orth((rows / (np.linalg.norm(rows, axis=1)[:, None] + 1e-300)).T)

    @property
    def dimension(self) -> int:
        return self.rank if self._focal_basis is None else max(self._focal_basis.shape[1], 1)

    @cached_property
    def shift(self) -> Array:
        """The most standard errors by which a deletion moves any combination of coefficients."""
        step, basis = self.deletions.step, self._focal_basis
        step = step if basis is None else step @ basis
        shift = np.sqrt(np.einsum("ij,ij->i", step, step)) / self.unit
        # A group that takes its own dummy with it still moves the rest.
        shift[self.undetermined & (self.units.sizes == 1)] = np.nan
        shift[self.indispensable] = shift[self.drifts] = np.nan
        return shift

    @property
    def indispensable(self) -> list[int]:
        """The units without which nothing can be fitted, or no fit verified."""
        return [unit for unit, lost in self.deletions.lost.items() if lost.shape[1] == self.rank]

    @cached_property
    def astray(self) -> Array:
        """Marks the units without which the steps reach no minimum."""
        return np.isin(np.arange(self.units.count), list(self.deletions.astray))

    @cached_property
    def drifts(self) -> Array:
        """Marks those of them without which a coefficient in focus drifts off."""
        marked = np.zeros(self.units.count, bool)
        for unit, drifting in self.deletions.astray.items():
            marked[unit] = drifting[self.columns].any()
        return marked

    @cached_property
    def cooks_d(self) -> Array:
        return self.shift**2 / self.dimension

    def fitted_change(self, unit: int) -> Array:
        """Return how deleting one unit changes every case's weighted fit."""
        return self.design.times(self.design.whiten @ self.deletions.step[unit])

    @cached_property
    def scale_without(self) -> Array:
        return self.deletions.loss / (self.n - self._removed)

    @cached_property
    def studentized_external(self) -> Array:
        scale = self.units.per_row(self.scale_without) if self.likelihood else self.scale
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = self.deletions.resid * np.sqrt(1 - self.case_hat) / self._resid_sd(scale)
        return self.unless_essential(self.units.mean(ratio))

    @property
    def _own_pull(self) -> Array:
        """By how much each case's fit is higher than without its unit."""
        return self.deletions.resid - self.resid

    @cached_property
    def dffits(self) -> Array:
        moved, spread = self._own_pull, self.unit * np.sqrt(self.case_hat / self.sampled)
        pull = np.divide(moved, spread, out=np.zeros(self.units.n), where=spread > 0)
        return self.unless_essential(self.units.mean(pull))

    @cached_property
    def displacement(self) -> Array:
        """Twice the fall in the full data's log-likelihood at each deleted estimate."""
        n, scale = self.n, self.scale_without
        own = self.units.total(check_loss(self.deletions.resid, self.q) * self.sampled)
        with np.errstate(divide="ignore", invalid="ignore"):
            fall = n * np.log(scale / self.scale) + own / scale - self._removed
        return self.unless_essential(np.where(scale > 0, 2 * np.maximum(fall, 0.0), np.inf))
