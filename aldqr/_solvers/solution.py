"""What solvers hand to the rest of the package."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aldqr._base.linalg import EPS, Array, row_blocks

from .design import Design
from .kernel.problem import Problem, Vertex, on_fit


@dataclass(frozen=True)
class Solution:
    """A fit and its certificate. It holds nothing per case, so many can be kept."""

    q: float
    coef: Array
    loss: float
    basis: Array
    interpolated: Array  # all rows with a zero residual, the basis among them
    dual: Array  # of the interpolated rows; q - dual is the psi that certifies the fit
    converged: bool
    unique: bool
    route: str
    steps: int  # of EM or the interior point method
    pivots: int

    def resid(self, design: Design) -> Array:
        """Return the weighted residuals, exactly zero for the interpolated rows."""
        resid = design.y - design.times(self.coef)
        resid[self.interpolated] = 0.0
        return resid


@dataclass(frozen=True)
class Iterate:
    """Coefficients and scale, with their log-likelihood apart from the weights' term."""

    coef: Array
    scale: float
    llf: float


@dataclass(frozen=True)
class Solved:
    """A solution with the by-products that callers would otherwise compute again."""

    solution: Solution
    resid: Array
    path: tuple[Iterate, ...] = ()  # EM's iterates
    score_gram: Array | None = None  # the sum of psi**2 (x, r)'(x, r), with psi(0) = q


def describe(
    design: Design, problem: Problem, q: float, end: Vertex, route: str, steps: int = 0
) -> Solved:
    """Find the interpolated rows and the loss of a solver's last vertex."""
    resid = end.resid
    carried = None
    removed = design.removed(end.coef)
    if removed:
        carried = removed / 4 * design.weights.scale(np.ones(len(resid)))
    # No row's own bound comes near this one, which spares computing it for all rows.
    ceiling = np.sqrt(design.gram.diagonal()) @ np.abs(end.coef)
    ceiling = 1e5 * EPS * (ceiling + (0.0 if carried is None else carried.max()))
    resid[end.basis] = 0.0
    rows = ((resid <= ceiling) & (resid >= -ceiling)).nonzero()[0]
    if len(rows) > len(end.basis):
        rows = rows[on_fit(problem, end, rows, carried)]
        resid[rows] = 0.0
    loss = sum(float(resid[part] @ (q - (resid[part] < 0))) for part in row_blocks(resid))
    solution = Solution(
        q, end.coef, loss, end.basis, rows, end.dual[rows], end.optimal,
        end.flat is None or loss == 0, route, steps, end.pivots,
    )  # fmt: skip
    return Solved(solution, resid)
