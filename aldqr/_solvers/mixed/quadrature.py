"""Nodes for the second effect, placed on each group's posterior.

Once the first effect is integrated out, what is left is log-concave but has exponential tails and
only two derivatives. Gauss-Hermite nodes suit neither. These are a trapezoid rule, stretched by a
hyperbolic sine.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from aldqr._base.linalg import Array

from .grouped import Grouped

COUNTS = (9, 17, 33, 65, 129, 257)
_STRETCH = 1.5  # deviations, beyond which the nodes spread out
_SLOPE_FIRST = 0.05  # the slope is the exact effect if the level's reliability is below this part


@cache
def rule(count: int) -> tuple[Array, Array]:
    """Return nodes, and the logs of weights that are exact for a standard normal's kernel."""
    reach = 4 * np.log2(count - 1) - 7
    angles = np.linspace(-1, 1, count) * np.arcsinh(reach / _STRETCH)
    nodes, weights = _STRETCH * np.sinh(angles), np.cosh(angles)
    return nodes, np.log(weights / (weights @ np.exp(-(nodes**2) / 2)))


def rotation(data: Grouped, root: Array, q: float) -> Array:
    """Turn the two effects, which changes no likelihood, so that the rest is smoothest.

    The exact effect should move all rows of a group by much: it is mostly the group's level, but
    if the two are perfectly correlated it is the only one that there is.
    """
    level = data.case @ data.z / data.n
    seen = root.T @ (np.outer(level, level) + _SLOPE_FIRST * np.eye(2)) @ root
    precision = np.eye(2) + q * (1 - q) * data.n / data.weights.sum() * root.T @ root
    inverse = np.linalg.inv(np.linalg.cholesky(precision))
    a, b = inverse.T @ np.linalg.eigh(inverse @ seen @ inverse.T)[1][:, -1]
    return np.array([[a, -b], [b, a]]) / np.hypot(a, b)


@dataclass(frozen=True)
class Guide:
    """Predicts the second effect's posterior at any parameters, as if the errors were normal.

    Its fields correct that guess by what an earlier evaluation found.
    """

    pull: Array  # by group and column of z
    stretch: Array  # of each group's deviation

    @classmethod
    def blind(cls, data: Grouped, q: float) -> Guide:
        """The mean of an ALD error is not zero."""
        sums = [np.bincount(data.codes, data.copies * z) for z in data.z.T]
        return cls((2 * q - 1) * np.transpose(sums), np.ones(len(data.weights)))

    @classmethod
    def learnt(
        cls, data: Grouped, q: float, at: tuple[Array, Array], found: tuple[Array, Array, Array]
    ) -> Guide:
        """`found` are each group's mean effects, mean sum of psi times z, and second deviation."""
        (linear, root), (means, psi_z, deviations) = at, found
        errors = data.by_group @ np.append(linear, np.zeros(2))
        errors += np.einsum("gij,gj->gi", data.by_group[..., -2:], means @ root.T)
        plain = cls(psi_z + q * (1 - q) * errors, np.ones(len(means)))
        return cls(plain.pull, deviations / plain.guess(data, q, linear, root)[1])

    def guess(self, data: Grouped, q: float, linear: Array, root: Array) -> tuple[Array, Array]:
        """Return each group's mean and deviation."""
        products = q * (1 - q) * data.by_group
        first, second = ((self.pull - products[..., :-2] @ linear) @ root).T
        (a, b), (_, c) = np.einsum("gij,ia,jb->abg", products[..., -2:], root, root, optimize=True)
        share = b / (a + 1)
        precision = np.maximum(c + 1 - share * b, 1.0)
        return (second - share * first) / precision, self.stretch / np.sqrt(precision)
