"""The measures of a fit to counts.

A count's spread grows with its size. So residuals are divided by a power of the fitted quantile,
and rows are weighted by what they then tell of the index, as in a generalised linear model. The
"iid" errors that shifts are measured in take those scaled residuals to have one law.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from aldqr._base.linalg import Array, weighted_quantile
from aldqr._base.progress import Report
from aldqr._inference.density import bandwidth_in_range
from aldqr._inference.fit import Fit
from aldqr._influence.measures import Measures
from aldqr._influence.tails import LEVELS, Tails
from aldqr._solvers.design import Design, prepare
from aldqr._solvers.jitter.noise import uniform_quantiles
from aldqr._solvers.jitter.resolving import Optima
from aldqr._solvers.resolving.deletion import Deletions, lost_without
from aldqr._solvers.solve import solve

from .equations import CountEquations, excess_at
from .probe import CountProbe
from .rounded import RoundedLoss

# Of the fit, in the spread: a Poisson law's, and the limit of a negative binomial's.
_POWERS = 0.5, 1.0
_SPREAD_LEVEL = 0.75  # the quantile of the absolute residuals that shows the power
_BULK = [0.05, 0.95]  # fits beyond these quantiles count as if at them, so that no far case rules
_LIGHTEST = 1e-3  # of the heaviest row's weight, which keeps the rank of a level of zeros


@dataclass(frozen=True)
class CountMeasures(Measures):
    equations: CountEquations

    @cached_property
    def _case_weights(self) -> Array:
        return self.equations.design.weights.apply(np.ones(self.units.n))

    @cached_property
    def _excess_fitted(self) -> Array:
        cases = self.equations.sample.cases
        return excess_at(cases.X, cases.extras["exposure"], self.equations.fit.params)

    @cached_property
    def _latent(self) -> Array:
        return self.q + self._excess_fitted

    @cached_property
    def _middle(self) -> Array:
        """Each count with its mean noise."""
        return self.equations.sample.cases.y + 0.5

    def _bulk(self, values: Array) -> Array:
        return weighted_quantile(values, _BULK, self.equations.design.weights.case)

    @cached_property
    def _power(self) -> float:
        size = np.log(self._latent.clip(*self._bulk(self._latent)))
        if np.ptp(size) < 1e-6:
            return _POWERS[0]
        # Noise leaves a count a quarter from the fit on average, at the least.
        spread = np.log(np.maximum(np.abs(self._middle - self._latent), 0.25))
        X = np.column_stack([np.ones(len(size)), size])
        design = prepare(X, spread, self.equations.design.weights, 0)
        slope = design.params(solve(design, _SPREAD_LEVEL).solution.coef)[1]
        return float(np.clip(slope, *_POWERS))

    def _scaled(self, latent: Array) -> Array:
        return np.asarray((self._middle - latent) / latent**self._power)

    @cached_property
    def resid(self) -> Array:
        return self._scaled(self._latent)

    def _resid_quantiles(self, levels: list[float]) -> Array:
        """Over all possible noise, so that small counts have no ties."""
        widths = self._latent**-self._power
        return uniform_quantiles(self.resid - widths / 2, widths, self._case_weights, levels)

    @cached_property
    def tails(self) -> Tails:
        return Tails(self._resid_quantiles(LEVELS))

    @cached_property
    def _row_weights(self) -> Array:
        """The scaled residual's slope in the index; more where zeros leave little noise."""
        weights = np.sqrt(self._excess_fitted * self._latent) / self._latent**self._power
        heaviest = self._bulk(weights)[1]
        return weights.clip(_LIGHTEST * heaviest, heaviest)

    @cached_property
    def design(self) -> Design:
        sample = self.equations.sample
        return prepare(sample.cases.X * self._row_weights[:, None], self.resid, sample.weights)

    @cached_property
    def ties_hide_density(self) -> bool:
        return False

    @cached_property
    def _sparsity(self) -> float:
        """Less the part of the scores' spread that averaging over the noise takes away."""
        q, case = self.q, self._case_weights
        h = bandwidth_in_range(self.design.effective_n, q, "hsheather")
        low, high = self._resid_quantiles([q - h, q + h])
        psi = self.equations.psi_at(self.equations.fit.params)
        averaged = np.average(psi**2, weights=case) / (q * (1 - q))
        averaged = max(averaged, self.equations.jitters.reps**-2)  # the noise that always remains
        # The square of a scaled residual's slope in the index, over that of its row's weight.
        slopes = np.average(self._excess_fitted / self._latent, weights=case)
        return float((high - low) / (2 * h) * np.sqrt(averaged / slopes))

    def is_as_good(self, refit: Fit, rows: Array) -> bool:
        return False  # an average of optima minimises no loss of its own

    @cached_property
    def _optima(self) -> Optima:
        return Optima.of(self.equations.problems)

    def probe(self, column: int, sign: float, distance: float) -> CountProbe:
        return CountProbe(self.units, column, sign, distance, self.equations, self._optima)

    @property
    def _unit_of(self) -> Array:
        return self.units.per_row(np.arange(self.units.count))

    def _delete(self, report: Report) -> Deletions:
        equations, units, design, optima = self.equations, self.units, self.design, self._optima
        taken, kind = self._taken()
        # Each jitter settles a part of every unit's deletion.
        portions = iter(np.diff(np.linspace(0, units.count, len(optima.solutions) + 1).round()))
        step = optima.without(taken, lambda _: report(int(next(portions))))
        step = (
            step[kind] @ optima.problems.design.whitened_to_params.T @ design.params_to_whitened.T
        )
        lost = lost_without(design, self._unit_of)
        if units.repeats is not None:  # the other copies stay
            lost = {unit: lost[unit] for unit in lost if units.repeats[unit] == 1}
        for unit, directions in lost.items():  # where the pivots left these is arbitrary
            step[unit] -= directions @ (step[unit] @ directions)
        cases, change = equations.sample.cases, self._index_change(step)
        index = (cases.X @ equations.fit.params + change)[:, None]
        resid = self._scaled(self.q + excess_at(index, cases.extras["exposure"], np.ones(1)))
        return Deletions(step, np.full(units.count, np.nan), resid, lost)

    def _taken(self) -> tuple[csr_array, Array]:
        """Return the share of each distinct row that each kind of unit takes, and each one's kind.

        Equal cases are one kind.
        """
        units, of_row, shares = self.units, self.equations.distinct.of_row, self.equations.shares
        if units.codes is not None:
            return self.equations.shares_of(units.codes, np.arange(units.n)), np.arange(units.count)
        if units.frequencies is not None:
            shares = 1 / np.bincount(of_row, units.frequencies)[of_row]
        _, first, kind = np.unique(of_row + 1j * shares, return_index=True, return_inverse=True)
        return csr_array((shares[first], (np.arange(len(first)), of_row[first]))), kind

    def _index_change(self, step: Array) -> Array:
        """Return how the step of each case's unit changes its x'b."""
        changes = self.units.per_row(self.design.whitened_to_params @ step.T)
        return np.asarray(np.einsum("ij,ji->i", self.equations.sample.cases.X, changes))

    @property
    def _own_pull(self) -> Array:
        return -self._index_change(self.deletions.step) * self._row_weights

    @cached_property
    def scale_without(self) -> Array:
        design, units, weights = self.design, self.units, self._case_weights
        rows = design.X @ design.whiten / self._row_weights[:, None]
        counts, index = self.equations.sample.cases.y, np.log(self._excess_fitted)
        removed = weights if units.repeats is None else np.ones(units.n)
        loss = RoundedLoss(counts, index, rows, weights, self.q)
        left = loss.without(self._unit_of, removed, self.deletions.step)
        return np.asarray(left / (self.n - self._removed))
