"""The linear program that solvers pass among themselves, and its vertices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aldqr._base.linalg import EPS, Array, row_blocks, take_rows

from ..design import Design


@dataclass(frozen=True)
class Problem:
    """Minimise ``sum(max(X b - y, 0)) - linear'b``; `pivot` explains the form."""

    X: Array
    y: Array
    linear: Array
    whiten: Array
    tolerance: float  # on dual values
    tiebreak: Array | None  # among several optima, take the one lowest in this direction
    tie_prone: bool = False  # whether a large part of the rows may lie on the fit

    def restrict(self, rows: Array, dual: Array, imbalance: Array) -> Problem:
        """Keep `rows`, and glob the others into the linear term at their `dual`.

        `imbalance` is ``linear - dual @ X``. The globbed loss is a lower bound, and exact
        wherever those dual values are right.
        """
        X = take_rows(self.X, rows)
        linear = imbalance + dual[rows] @ X
        return Problem(
            X, self.y[rows], linear, self.whiten, self.tolerance, self.tiebreak, self.tie_prone
        )


def dual_tolerance(n: int) -> float:
    """Return how far outside [0, 1] rounding in sums over `n` rows may push a dual value."""
    return 1e-11 * n**0.5


def quantile_problem(design: Design, q: float, tilt: Array | None = None) -> Problem:
    """Pose the check loss at `q`, less ``tilt'b``.

    A tilted problem has no preference among its optima.
    """
    linear, tiebreak = q * design.total, None
    if tilt is None:
        tiebreak = design.tiebreak
    else:
        linear += tilt
    tolerance = dual_tolerance(len(design.y))
    return Problem(design.X, design.y, linear, design.whiten, tolerance, tiebreak)


@dataclass(frozen=True)
class Vertex:
    """A fit through k rows, with the dual values that certify it if it is optimal."""

    coef: Array
    basis: Array
    resid: Array
    dual: Array  # 1 below the fit, 0 above, and in between only on it
    optimal: bool
    pivots: int
    flat: Array | None = None  # a move whose first part keeps the loss level, if there is one


@dataclass(frozen=True)
class Ray:
    """The loss falls without end from `coef` along `direction`."""

    coef: Array
    direction: Array
    pivots: int


def bounded(end: Vertex | Ray) -> Vertex:
    """Return the vertex of a whole check loss, which cannot fall without end."""
    if isinstance(end, Ray):
        raise np.linalg.LinAlgError(
            "Rounding error made the check loss look unbounded. Rescale the weights or "
            "drop nearly collinear columns."
        )
    return end


def on_fit(problem: Problem, vertex: Vertex, rows: Array, carried: Array | None = None) -> Array:
    """Tell which of `rows` have residuals that rounding error explains.

    The bound follows each row's own terms and those of the basic rows it is a
    combination of, so it has no unit and one wild response does not widen it.
    `carried` is the size of anything removed from each row beforehand.
    """
    size = np.abs(vertex.resid[rows])
    if not size.any():
        return np.ones(len(rows), bool)
    zero = size <= 2 * EPS * np.abs(problem.y[rows])
    doubtful = np.flatnonzero(~zero)
    if not len(doubtful):
        return zero
    coef, basic = np.abs(vertex.coef), problem.X[vertex.basis]
    inverse = np.linalg.inv(basic)
    basic_terms = np.abs(basic) @ coef
    if carried is not None:
        basic_terms += carried[vertex.basis]
    X = take_rows(problem.X, rows[doubtful])
    bound = np.full(len(X), 1e-6 * basic_terms.max())
    for block in row_blocks(X):
        bound[block] += np.abs(X[block]) @ coef + np.abs(X[block] @ inverse) @ basic_terms
    if carried is not None:
        bound += carried[rows[doubtful]]
    zero[doubtful] = size[doubtful] <= 4 * EPS * bound
    return zero


def misplaced(problem: Problem, vertex: Vertex) -> Array:
    """Return the rows whose dual value contradicts the sign of their residual."""
    suspect = (vertex.resid < 0) != vertex.dual
    suspect[vertex.basis] = False
    rows = suspect.nonzero()[0]
    return rows[~on_fit(problem, vertex, rows)] if len(rows) else rows
