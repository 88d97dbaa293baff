"""Where a panel's own cases lie beside its fit, and what its effects take from their tally."""

from __future__ import annotations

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

_PRIOR_ROWS = 4  # in smaller levels a kernel counts for little, being mostly noise
_MANY_LEVELS = 30  # so many serve as clusters; fewer would leave the check little power


@dataclass(frozen=True, kw_only=True)
class PanelSides(Sides):
    by_coin = False  # each effect puts exactly a share q of its level below

    levels: Levels  # of the largest factor
    sizes: Array  # of each row's level
    widths: Array  # of each row's kernel, from its level's own spread

    def for_drawing(self, dependence: Dependence) -> tuple[Dependence, Array | float]:
        """An effect ties its rows together, and takes one row's worth of their variance."""
        levels = self.levels
        if not dependence.clusters and levels.count >= _MANY_LEVELS:
            return replace(dependence, clusters=(levels.codes,)), 1.0
        for codes in dependence.clusters:
            if (codes == codes[levels.first_rows][levels.codes]).all():
                return dependence, 1.0
        return dependence, np.sqrt(self.sizes / np.maximum(self.sizes - 1, 1))

    def density(self, coefficients: int) -> Array:
        prior = _PRIOR_ROWS / self.sizes * normal_kernel(0 * self.widths, self.widths)
        return np.asarray(normal_kernel(self.resid, self.widths) + prior)


def tally_within(matrix: Absorbing, weights: Weights, cells: csc_array, density: Array) -> Tally:
    """Do as `tally_after_fitting` does, with the effects among the coefficients."""
    mass = weights.apply(weights.scale(density))
    mass /= mass.mean()
    solve, levels, minor = (
        matrix.weighted_solver(weights.scale(mass), 1e-8),
        matrix.levels,
        matrix.minor,
    )
    by_level = cells @ summing(levels.codes, mass).T
    by_slope = pull_on(cells, mass, matrix.slopes)
    by_minor = cells @ csr_array(minor.dummies.multiply(mass[:, None]))

    precision = weights.scale(np.ones(len(mass)))[:, None]

    def tally(excess: Array | csc_array) -> Array:
        scores = excess if weights.precision is None else excess * precision
        sums = (levels.members @ scores, (scores.T @ matrix.slopes).T, minor.transposed @ scores)
        steps = np.column_stack([solve(column) for column in np.vstack([*map(dense, sums)]).T])
        main, slopes, rest = np.split(steps, [levels.count, levels.count + matrix.k])
        return dense(cells @ excess) - by_level @ main - by_slope @ slopes - by_minor @ rest

    return tally
