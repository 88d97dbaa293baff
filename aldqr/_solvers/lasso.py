"""The exact lasso: a quantile regression with two extra rows for each penalty."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aldqr._base.linalg import Array

from .design import prepare
from .solve import solve

_FEW_COLUMNS = 50  # so many start together, as adding them in rounds would cost more
_LEAST_ADDED = 20  # columns in a round: more mean fewer rounds, each of them larger


@dataclass(frozen=True)
class Lasso:
    params: Array
    resid: Array  # weighted
    converged: bool


def lasso(X: Array, y: Array, q: float, penalty: Array) -> Lasso:
    """Minimise the total check loss plus ``penalty @ abs(b)``.

    Most coefficients of a wide problem stay zero, so columns join only once the dual
    solution shows that they would lower the objective.
    """
    n, k = X.shape
    free = penalty == 0
    # The loss cannot fall faster than this along a column, so a larger penalty holds it at 0.
    usable = max(q, 1 - q) * np.abs(X).sum(axis=0) > penalty
    active = usable & (free | (k <= min(n // 4, _FEW_COLUMNS)))
    while True:
        fit, psi = _solve_columns(X, y, q, penalty, np.flatnonzero(active))
        pressure = np.divide(np.abs(psi @ X), penalty, out=np.zeros(k), where=usable & ~active)
        wanted = np.flatnonzero(pressure > 1 + 1e-10)
        if not len(wanted):
            return fit
        most = max(int(active.sum()) // 2, _LEAST_ADDED)
        active[wanted[pressure[wanted].argsort()[-most:]]] = True


def _solve_columns(
    X: Array, y: Array, q: float, penalty: Array, columns: Array
) -> tuple[Lasso, Array]:
    """Solve with the other coefficients at zero; also return each row's dual value."""
    n = len(y)
    params = np.zeros(X.shape[1])
    if not len(columns):
        return Lasso(params, y, True), np.where(y == 0, 0.0, q - (y < 0))
    penalised = np.flatnonzero(penalty[columns])
    rows = np.diag(penalty[columns])[penalised]  # rho(t) + rho(-t) = |t|
    design = prepare(np.vstack([X[:, columns], rows, -rows]), np.pad(y, (0, 2 * len(rows))))
    solved = solve(design, q)
    solution, resid = solved.solution, solved.resid
    params[columns] = design.params(solution.coef)
    params[columns[penalised[(resid[n:].reshape(2, -1) == 0).any(axis=0)]]] = 0.0
    psi = q - (resid < 0)
    psi[solution.interpolated] = q - solution.dual
    return Lasso(params, resid[:n], solution.converged), psi[:n]
