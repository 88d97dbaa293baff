"""The one-step measures of Benites, Lachos and Vilca, in closed form.

The Hessian of Q has the blocks ``-X' diag(E[1/U]) X / (sigma tau2)`` and
``-3 n / (2 sigma**2)``. E[1/U] is infinite on interpolated cases, so the inverse of the
first block lives on the null space of their rows. Every fit here is a vertex, whose k
basic rows leave that space empty: one step moves sigma alone.
"""

from __future__ import annotations

import numpy as np

from aldqr._base.linalg import Array


def scale_drop(w: Array) -> Array:
    """Return the fraction by which one step lowers sigma when each case is deleted."""
    return (w - 1) * (2 / (3 * len(w)))


def cook_distance(w: Array) -> Array:
    """Return GD1, the step's squared length in the metric of Q's Hessian."""
    return (w - 1) ** 2 * (2 / (3 * len(w)))


def q_distance(w: Array) -> Array:
    """Return QD1, twice the fall in Q over the step."""
    drop = scale_drop(w)
    return 3 * len(w) * (np.log1p(-drop) + drop / (1 - drop))
