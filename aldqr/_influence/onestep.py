"""The one-step measures of Benites, Lachos and Vilca, in closed form.

The Hessian of Q has the blocks ``-X' diag(E[1/U]) X / (sigma tau2)`` and
``-3 n / (2 sigma**2)``. E[1/U] is infinite on interpolated cases, so the inverse of the
first block lives on the null space of their rows. Every fit here is a vertex, whose k
basic rows leave that space empty: one step moves sigma alone.
"""

from __future__ import annotations

import numpy as np

from aldqr._base.linalg import Array


def scale_drop(excess: Array, n: float) -> Array:
    """Return the fraction by which one step lowers sigma; `excess` sums W - 1 over the deleted."""
    return excess * (2 / (3 * n))


def cook_distance(excess: Array, n: float) -> Array:
    """Return GD1, the step's squared length in the metric of Q's Hessian."""
    return excess**2 * (2 / (3 * n))


def q_distance(drop: Array, n: float) -> Array:
    """Return QD1, twice the fall in Q over a step that lowers sigma by `drop`."""
    return 3 * n * (np.log1p(-drop) + drop / (1 - drop))


def effects_distance(drops: Array, groups: float) -> Array:
    """Return GD1 of a step that lowers the effects' variances by the fractions `drops`.

    These are the eigenvalues of B / G, where B is the deleted groups' ``E[vv'] - I``.
    """
    return np.asarray(groups / 2 * (drops**2).sum(axis=1))


def effects_q_distance(drops: Array, groups: float) -> Array:
    """Return QD1 of the same step."""
    return np.asarray(groups * (np.log1p(-drops) + drops / (1 - drops)).sum(axis=1))
