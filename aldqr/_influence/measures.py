"""The per-case measures of a fit as plain arrays, each computed once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aldqr._base.compat import covariance_mcd
from aldqr._base.linalg import Array
from aldqr._base.loss import check_loss
from aldqr._base.progress import progress
from aldqr._inference.density import sparsity
from aldqr._inference.ties import heavily_tied
from aldqr._solvers.design import Design
from aldqr._solvers.resolving.deletion import Deletions, delete_each
from aldqr._solvers.solution import Solution

from . import onestep
from .leverage import RobustDistance, robust_distance

FLAGS = ("gd1", "qd1", "cooks_d", "leverage")


COEFFICIENT_CUTOFF = 1.8  # standard errors; under 2, as their estimate varies with the case


def shift_cutoff(n: int, k: int, q: float) -> float:
    """Return the joint shift, in standard errors, past which a case "moves the fit".

    The root is the order of an ordinary case's shift. The multiple is set by simulation,
    and ``benchmarks/calibration.py`` checks it. The floor ignores shifts too small to matter.
    """
    return max(4.5 * (k / (n * q * (1 - q))) ** 0.5, 0.5)


@dataclass(frozen=True)
class Measures:
    design: Design
    solution: Solution
    predictors: Callable[[], Array]  # built only if the robust distance is wanted

    @property
    def n(self) -> int:
        return len(self.design.y)

    @property
    def scale(self) -> float:
        return self.solution.loss / self.n

    @cached_property
    def resid(self) -> Array:
        return self.solution.resid(self.design)

    @cached_property
    def w(self) -> Array:
        return check_loss(self.resid, self.solution.q) / self.scale + 0.0

    @cached_property
    def gd1(self) -> Array:
        return onestep.cook_distance(self.w)

    @cached_property
    def qd1(self) -> Array:
        return onestep.q_distance(self.w)

    @cached_property
    def hat(self) -> Array:
        return np.minimum(self.design.leverage, 1.0)

    @cached_property
    def robust(self) -> RobustDistance | None:
        mcd = covariance_mcd()
        return None if mcd is None else robust_distance(self.predictors(), mcd)

    @property
    def why_no_distance(self) -> str | None:
        if self.robust is not None:
            return None
        reason = "it needs continuous predictors, and five cases for each, not most in one plane"
        if covariance_mcd() is None:
            reason = "it needs CovDetMCD from statsmodels 0.15"
        return (
            f"{reason}. Hat values flag leverage instead, but a group of far cases can mask them."
        )

    @property
    def ald_sd(self) -> float:
        """The ALD's standard deviation per unit of sigma."""
        q = self.solution.q
        return (1 - 2 * q + 2 * q * q) ** 0.5 / (q * (1 - q))

    @cached_property
    def studentized(self) -> Array:
        spread = self.scale * self.ald_sd * np.sqrt(1 - self.hat)
        return np.divide(self.resid, spread, out=np.zeros(self.n), where=spread > 0)

    @cached_property
    def deletions(self) -> Deletions:
        with progress(self.n, "Deleting cases") as report:
            return delete_each(self.design, self.solution, report)

    def unless_essential(self, values: Array) -> Array:
        """Set to NaN what is undefined for a case whose deletion loses a coefficient."""
        values[self.deletions.essential] = np.nan
        return values

    @cached_property
    def ties_hide_density(self) -> bool:
        return heavily_tied(self.design, self.solution) or self._sparsity == 0

    @cached_property
    def _sparsity(self) -> float:
        return sparsity(self.resid, self.design.y, self.solution.q)

    @cached_property
    def unit(self) -> float:
        """The "iid" standard error of each whitened coefficient, or else the ALD's."""
        root = (self.solution.q * (1 - self.solution.q)) ** 0.5
        return self.scale / root if self.ties_hide_density else self._sparsity * root

    @cached_property
    def se(self) -> Array:
        """The standard errors that shifts are measured in; NaN for an empty column."""
        length = self.design.unit_errors
        return self.unit * np.where(length > 0, length, np.nan)

    def dfbeta(self, rows: Array | None = None) -> Array:
        """Return full minus deleted coefficients, for all cases or for `rows`."""
        design, deletions = self.design, self.deletions
        rows = np.arange(self.n) if rows is None else rows
        change = 0.0 - deletions.step[rows] @ design.whitened_to_params.T
        for place in np.flatnonzero(np.isin(rows, deletions.essential)):
            direction = design.X[rows[place]] @ design.whiten
            change[place, design.moved_by(direction[:, None])] = np.nan
        return change

    @cached_property
    def shift(self) -> Array:
        """The most standard errors by which a deletion moves any combination of coefficients."""
        step = self.deletions.step
        return self.unless_essential(np.sqrt(np.einsum("ij,ij->i", step, step)) / self.unit)

    @cached_property
    def cooks_d(self) -> Array:
        return self.shift**2 / self.design.rank

    @cached_property
    def scale_without(self) -> Array:
        return self.deletions.loss / (self.n - 1)

    @cached_property
    def studentized_external(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = self.deletions.resid * np.sqrt(1 - self.hat) / self.scale_without
        return self.unless_essential(ratio / self.ald_sd)

    @cached_property
    def dffits(self) -> Array:
        moved, spread = self.deletions.resid - self.resid, self.unit * np.sqrt(self.hat)
        return self.unless_essential(
            np.divide(moved, spread, out=np.zeros(self.n), where=spread > 0)
        )

    @cached_property
    def displacement(self) -> Array:
        """Twice the fall in the full data's log-likelihood at each deleted estimate."""
        n, scale = self.n, self.scale_without
        own = check_loss(self.deletions.resid, self.solution.q)
        with np.errstate(divide="ignore", invalid="ignore"):
            fall = n * np.log(scale / self.scale) + own / scale - 1
        return self.unless_essential(np.where(scale > 0, 2 * np.maximum(fall, 0.0), np.inf))

    def against_cutoff(self, flag: str) -> tuple[Array, float]:
        """Return the measure behind one of `FLAGS`, and the value past which it flags."""
        n, k = self.design.X.shape
        if flag == "gd1":
            return self.gd1, 2 * (k + 1) / n
        if flag == "qd1":
            return self.qd1, float(self.qd1.mean() + 3.5 * self.qd1.std(ddof=1))
        if flag == "cooks_d":
            return self.cooks_d, shift_cutoff(n, k, self.solution.q) ** 2 / k
        if self.robust is not None:
            return self.robust.distance, self.robust.cutoff
        return self.hat, self.hat_cutoff

    @property
    def hat_cutoff(self) -> float:
        n, k = self.design.X.shape
        return min(3 * k / n, 0.99)

    def past_cutoff(self, flag: str) -> Array:
        """Mark the cases that one of `FLAGS` flags."""
        values, cutoff = self.against_cutoff(flag)
        over = values > cutoff
        if flag == "cooks_d":
            rows = np.flatnonzero(self.shift > COEFFICIENT_CUTOFF)
            over[rows] |= (np.abs(self.dfbeta(rows)) > COEFFICIENT_CUTOFF * self.se).any(axis=1)
        return over

    @cached_property
    def flags(self) -> tuple[Array, Array]:
        """The flagged cases, gravest first, and a column for each of `FLAGS`."""
        pairs = [self.against_cutoff(flag) for flag in FLAGS]
        over = np.column_stack([self.past_cutoff(flag) for flag in FLAGS])
        over[self.deletions.essential, -1] = True
        rows = np.flatnonzero(over.any(axis=1))
        ratio = np.nan_to_num([values[rows] / cutoff for values, cutoff in pairs], nan=1e300)
        gravity = np.maximum(np.sqrt(ratio[0]), ratio[3])
        moving = np.where(over[rows, 2], ratio[2], 0.0)
        essential = np.isin(rows, self.deletions.essential)
        rows = rows[np.lexsort([-gravity, ~essential, -moving])]
        return rows, over[rows]
