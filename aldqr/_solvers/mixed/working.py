"""Between the user's coefficients, sigma and covariance, and the solver's parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aldqr._base.linalg import Array, gram, inverse_root, row_blocks, triangular_factor

from ..design import Design
from .grouped import Grouped
from .marginal import Point


@dataclass(frozen=True)
class Working:
    """All columns are orthogonal with a mean square of one; the response is what they leave."""

    design: Design
    data: Grouped
    unit: float  # of the response
    to_effects: Array  # from the coefficients of the working z to those of the user's

    @classmethod
    def of(cls, design: Design, Z: Array, codes: Array, weights: Array) -> Working:
        """`weights` are the groups'. The rest of a row's case weight is its copies."""
        case, k = design.weights.apply(np.ones(len(Z))), design.rank
        root, resid = design.n**0.5, design.y - design.X @ design.least_squares
        unit = float(np.sqrt(case @ resid**2)) / root or 1.0
        Z = design.weights.scale(Z)
        rooted = Z * np.sqrt(case)[:, None] / root
        to_effects = np.linalg.inv(triangular_factor(rooted))
        to_effects = to_effects @ inverse_root(gram(rooted @ to_effects))
        columns = np.empty((len(Z), k + 1 + Z.shape[1]))
        for block in row_blocks(columns):
            columns[block, :k] = design.X[block] @ (design.whiten * root)
        columns[:, k], columns[:, k + 1 :] = resid / -unit, Z @ to_effects
        data = Grouped(columns, Z.shape[1], codes, case / weights[codes], weights)
        return cls(design, data, unit, to_effects)

    def sigma(self, point: Point) -> float:
        return self.unit / point.linear[-1]

    def params(self, point: Point) -> Array:
        design, step = self.design, point.linear[:-1] * self.sigma(point) * self.design.n**0.5
        return design.params(design.least_squares + design.whiten @ step)

    def root(self, point: Point) -> Array:
        """Return the matrix that turns standard effects into the user's."""
        return self.to_effects @ point.root * self.sigma(point)

    def point(self, coef: Array, sigma: float, root: Array) -> Point:
        """Go back from the design's `coef`, `sigma` and `root`."""
        design = self.design
        step = np.linalg.solve(design.whiten, coef - design.least_squares) / design.n**0.5
        linear = np.append(step, self.unit) / sigma
        return Point(linear, np.linalg.solve(self.to_effects, root) / sigma)

    def jacobian(self, point: Point) -> Array:
        """Return the derivative of the whitened coefficients and, last, sigma in `linear`."""
        *coef, inverse = point.linear
        found = np.eye(len(point.linear)) * self.design.n**0.5
        found[:, -1] = -np.append(np.multiply(coef, self.design.n**0.5), 1.0) / inverse
        return found * self.sigma(point)
