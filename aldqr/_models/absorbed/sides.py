"""Where a panel's own cases lie beside its fit, and what its effects take from their tally."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csc_array, csr_array

from aldqr._base.linalg import Array, summing
from aldqr._base.weights import Weights
from aldqr._inference.check.chance import Dependence, Tally, dense, pull_on
from aldqr._inference.check.sides import Sides
from aldqr._inference.density import normal_kernel
from aldqr._solvers.absorbed.levels import Levels
from aldqr._solvers.absorbed.matrix import Absorbing

from .short import may_bias

_PRIOR_ROWS = 4  # in smaller levels a kernel counts for little, being mostly noise
_NOTICEABLE = 0.02  # a share of cases on the fit
_TOLERANCE = 1e-8  # of a solve: what it leaves of a saturated factor must look like rounding
_MANY_LEVELS = 30  # so many serve as clusters; fewer would leave the check little power


@dataclass(frozen=True, kw_only=True)
class PanelSides(Sides):
    by_coin = False  # each effect puts exactly a share q of its level below

    levels: Levels  # of the largest factor
    sizes: Array  # of each row's level
    widths: Array  # of each row's kernel, from its level's own spread
    precision: Array | None

    @property
    def rate(self) -> Array | float:
        return 1.0 if self.precision is None else self.precision

    def counting(self, weights: Weights) -> Weights:
        """An effect puts a share q of its level's weight below, not of its rows."""
        if weights.precision is None:
            return weights
        return Weights(case=weights.precision, sampled=True).normalised()

    def for_drawing(self, dependence: Dependence) -> tuple[Dependence, Array]:
        """An effect ties its rows together, and takes one row's worth of their variance."""
        levels, excess = self.levels, self.below - self.q
        if not dependence.clusters and levels.count >= _MANY_LEVELS:
            return replace(dependence, clusters=(levels.codes,)), excess
        for codes in dependence.clusters:
            if (codes == codes[levels.first_rows][levels.codes]).all():
                return dependence, excess
        return dependence, excess * np.sqrt(self.sizes / np.maximum(self.sizes - 1, 1))

    def notes(self, case_weights: Array) -> list[str]:
        on_fit = case_weights @ (self.resid == 0) / case_weights.sum()
        text = f"The effects put {on_fit:.0%} of the cases on the fit. These lie below it in part."
        notes = [text] if on_fit > _NOTICEABLE else []
        return notes if self.precision is None else [*notes, "Cases count by their weights."]

    def doubt_of_a_miss(self) -> str | None:
        rows = self.sizes[self.levels.first_rows].mean()
        if not may_bias(rows, self.q):
            return None
        return (
            f"With {rows:.3g} rows in an average level, a spread that varies with a predictor "
            "biases the fit. On many levels that gives a miss even if the model is right."
        )

    def density(self, coefficients: int, scores: Sequence[Array]) -> Array:
        prior = _PRIOR_ROWS / self.sizes * normal_kernel(np.zeros(1), self.widths)
        return np.asarray(normal_kernel(self.resid, self.widths) + prior)


def tally_within(matrix: Absorbing, cells: csc_array, mass: Array) -> Tally:
    """Do as `tally_after_fitting` does, with effects too; `mass` is each weight times density."""
    levels, minor, mass = matrix.levels, matrix.minor, mass / mass.mean()
    solve = matrix.weighted_solver(mass, _TOLERANCE)
    by_level = cells @ summing(levels.codes, mass).T
    by_slope = pull_on(cells, mass, matrix.slopes)
    by_minor = cells @ csr_array(minor.dummies.multiply(mass[:, None]))

    def tally(excess: Array | csc_array) -> Array:
        sums = (levels.members @ excess, (excess.T @ matrix.slopes).T, minor.transposed @ excess)
        steps = np.column_stack([solve(column) for column in np.vstack([*map(dense, sums)]).T])
        main, slopes, rest = np.split(steps, [levels.count, levels.count + matrix.k])
        return dense(cells @ excess) - by_level @ main - by_slope @ slopes - by_minor @ rest

    return tally
