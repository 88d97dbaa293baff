"""The rows around an optimum, on which slightly changed data can be solved again."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.weights import Weights

from ..design import Design, prepare
from ..kernel.pivot import Pivoted, pivot
from ..kernel.problem import dual_tolerance
from ..kernel.simplex import dither, noise
from ..solution import Solution
from ..solve import solve

_PIVOTS, _PIVOTS_PER_COLUMN = 1_000, 100  # far more than any lane needs, short of cycling


@dataclass(frozen=True)
class Band:
    """Some rows of a `Neighbourhood`, at an optimal vertex that has no ties."""

    rows: Array
    X: Array
    resid: Array
    working: Array  # dithered residuals
    basis: Array  # positions in the band
    globbed: Array  # dual values of the rows left out, and zero for the band's own
    limit: float  # no shorter step changes the sign of an untied row left out
    tolerance: float

    def solve(self, linear: Array, weights: Array | None = None) -> Pivoted:
        return pivot(
            self.X, self.working, self.basis, linear, weights=weights,
            tolerance=self.tolerance, max_pivots=_PIVOTS + _PIVOTS_PER_COLUMN * len(self.basis),
        )  # fmt: skip


@dataclass(frozen=True)
class Neighbourhood:
    """A solved problem in orthonormal coordinates, with the optimum at the origin."""

    q: float
    X: Array
    resid: Array
    dual: Array
    basis: Array
    tied: Array  # rows on the fit outside the basis; high leverage tends to come first
    nearest: Array  # the other rows, by the shortest step that reaches them
    reach: Array  # that step's length
    bands: dict[int, Band] = field(default_factory=dict)  # those with all tied rows, by size

    def solve_afresh(self, weights: Array) -> Array:
        """Return the step to the optimum of the weighted rows, found without a band."""
        rows = np.flatnonzero(weights)
        design = prepare(self.X[rows], self.resid[rows], Weights(precision=weights[rows]))
        return design.params(solve(design, self.q).solution.coef)

    def band(self, size: int, tied_size: int | None = None) -> Band:
        """Take the basis, the `size` nearest rows and `tied_size` tied ones (or all)."""
        k = len(self.basis)
        tied = self.tied[:tied_size]
        rows = np.concatenate([self.basis, tied, self.nearest[:size]])
        X, resid, basis = self.X[rows], self.resid[rows], np.arange(k)
        tolerance = 10 * dual_tolerance(len(self.X))
        on_fit = np.arange(k + len(tied))
        below = np.zeros(len(on_fit), bool)
        if len(tied):
            # The dual values certify the optimum. Pivots among the tied rows, which leave the
            # fit in place, turn them into a side for each row.
            linear = self.dual[rows[on_fit]] @ X[on_fit]
            end = pivot(
                X[on_fit], noise(len(on_fit)) - 1, basis, linear[None],
                tolerance=tolerance, max_pivots=_PIVOTS + _PIVOTS_PER_COLUMN * k,
            )  # fmt: skip
            basis, below = end.basis[0], end.below[0]
        globbed = self.dual.copy()
        globbed[rows] = 0.0
        limit = float(self.reach[size]) if size < len(self.reach) else np.inf
        return Band(rows, X, resid, dither(resid, on_fit, below), basis, globbed, limit, tolerance)


def neighbourhood(design: Design, solution: Solution) -> Neighbourhood:
    """Rank the rows of `design` by how soon a move from `solution` reaches them."""
    resid = solution.resid(design)
    dual = (resid < 0).astype(float)
    dual[solution.interpolated] = solution.dual
    return rank_rows(
        solution.q,
        design.weights.apply(design.X @ design.whiten),
        design.weights.apply(resid),
        dual,
        solution.basis,
    )


def rank_rows(q: float, X: Array, resid: Array, dual: Array, basis: Array) -> Neighbourhood:
    length = np.sqrt(np.einsum("ij,ij->i", X, X)) + 1e-150
    tied = resid == 0
    others = np.flatnonzero(~tied)
    reach = np.abs(resid[others]) / length[others]
    order = reach.argsort()
    tied[basis] = False
    rows = np.flatnonzero(tied)
    rows = rows[((noise(len(rows)) - 0.5) / length[rows] ** 2).argsort()]
    return Neighbourhood(q, X, resid, dual, basis, rows, others[order], reach[order])
