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
_FEW_ROWS, _FEW_BEYOND = 500, 1.2  # in all, and beyond the quantile in a group
_ROUNDED = 100.0  # a kink is harmless from about a tenth of its width; more changes little
_TURNS = np.pi / 90 * np.arange(-44, 46)  # from the effects' principal axes


@cache
def rule(count: int) -> tuple[Array, Array]:
    """Return nodes, and the logs of weights that are exact for a standard normal's kernel."""
    reach = 4 * np.log2(count - 1) - 7
    angles = np.linspace(-1, 1, count) * np.arcsinh(reach / _STRETCH)
    nodes, weights = _STRETCH * np.sinh(angles), np.cosh(angles)
    return nodes, np.log(weights / (weights @ np.exp(-(nodes**2) / 2)))


def counts_for(data: Grouped, q: float) -> tuple[int, ...]:
    """Return the counts to try in turn. With too few a climb wanders, and costs more.

    At an outer quantile a posterior is a plateau with cliffs. In small data nodes cost little.
    """
    tail = min(q, 1 - q)
    skipped = int(tail < 0.08) + int(tail < 0.03) + int(data.n <= _FEW_ROWS)
    if not skipped and tail * data.n < _FEW_BEYOND * data.weights.sum():
        return COUNTS[0], *COUNTS[2:]
    return COUNTS[skipped:]


def rotation(data: Grouped, root: Array, q: float) -> Array:
    """Turn the two effects, which changes no likelihood, so that the rest is smoothest.

    A row puts a kink into the second effect's posterior, which the first rounds off if it moves
    that row by enough. So the exact effect is mostly the group's level, but if the two are
    perfectly correlated it is the only one that there is.
    """
    left, sizes, axes = np.linalg.svd(root)
    cos, sin = np.cos(_TURNS), np.sin(_TURNS)
    turns = np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1)
    first, second = (data.typical_z @ (left * sizes) @ turns).T ** 2
    precisions = 1 + q * (1 - q) * data.n / data.weights.sum() * sizes**2
    given = cos**2 * precisions[0] + sin**2 * precisions[1]  # the first's, given the second
    rounding, kinks = first / given, second * given / precisions.prod()
    roughness = kinks * (kinks / (kinks + _ROUNDED * rounding + 1e-300)) ** 4
    return axes.T @ turns[roughness.sum(axis=0).argmin()]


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
    def learnt(cls, data: Grouped, q: float, linear: Array, root: Array, found: Array) -> Guide:
        """`found` has each group's mean effects, mean sum of psi times z, and second deviation."""
        means, psi_z, deviations = found[:, :2], found[:, 2:4], found[:, 4]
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
