"""The exact lasso: a quantile regression with two extra rows for each penalty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from aldqr._base.linalg import Array, gram
from aldqr._base.progress import progress

from .design import Design, prepare
from .kernel.problem import bounded, quantile_problem
from .kernel.simplex import simplex
from .routes.interior import interior_point
from .routes.screening import worth_smoothing
from .solution import Solved, describe
from .solve import solve

_FEW_COLUMNS = 50  # so many start together, as adding them in rounds would cost more
_LEAST_ADDED = 20  # columns in a round: more mean fewer rounds, each of them larger
_STEPS, _HANDOVER = 25, 1e-6  # of the interior point method, which only has to tell the zeros


@dataclass(frozen=True)
class Lasso:
    params: Array
    resid: Array  # weighted
    converged: bool


def lasso(X: Array, y: Array, q: float, penalty: Array, start: Array | None = None) -> Lasso:
    """Minimise the total check loss plus ``penalty @ abs(b)``, from coefficients near `start`.

    Most coefficients of a wide problem stay zero, so columns join only once the dual
    solution shows that they would lower the objective. If many want to, interior point
    steps on all columns first find out which will stay.
    """
    n, k = X.shape
    free = penalty == 0
    # The loss cannot fall faster than this along a column, so a larger penalty holds it at 0.
    usable = max(q, 1 - q) * np.abs(X).sum(axis=0) > penalty
    active = usable & (free | (k <= min(n // 4, _FEW_COLUMNS)) | (start is not None and start != 0))
    approached = worth_smoothing(n, k)  # on many rows, screening makes each round cheap
    with progress(None, "Lasso rounds") as report:
        while True:
            fit, psi = _solve_columns(X, y, q, penalty, np.flatnonzero(active), start)
            report(1)
            pressure = np.divide(np.abs(psi @ X), penalty, out=np.zeros(k), where=usable & ~active)
            wanted = np.flatnonzero(pressure > 1 + 1e-10)
            if not len(wanted):
                return fit
            start, most = fit.params, max(int(active.sum()) // 2, _LEAST_ADDED)
            if len(wanted) > _LEAST_ADDED and not approached:
                start, approached = _approach(X, y, q, penalty, usable, start), True
                active = usable & (free | (start != 0))
            else:
                active[wanted[pressure[wanted].argsort()[-most:]]] = True


@dataclass(frozen=True)
class _Penalised:
    """The rows of X, and then ``penalty`` and ``-penalty`` on the diagonal of its last columns."""

    X: Array
    penalty: Array

    def times(self, coef: Array) -> Array:
        own = self.penalty * coef[len(coef) - len(self.penalty) :]
        return np.concatenate([self.X @ coef, own, -own])

    def transposed_times(self, values: Array) -> Array:
        product, (plus, minus) = (
            values[: len(self.X)] @ self.X,
            values[len(self.X) :].reshape(2, -1),
        )
        product[len(product) - len(plus) :] += self.penalty * (plus - minus)
        return product

    def weighted_solver(self, weights: Array) -> Callable[[Array], Array]:
        (n, k), count = self.X.shape, len(self.penalty)
        ridge = self.penalty**2 * weights[n:].reshape(2, -1).sum(axis=0)
        if k <= n:
            normal = gram(self.X * np.sqrt(weights[:n, None])) + np.diag(
                np.pad(ridge, (k - count, 0))
            )
            factor = cho_factor(normal, check_finite=False)
            return lambda side: cho_solve(factor, side, check_finite=False)
        # Woodbury's identity leaves a system with a row for each case.
        free, rest = np.split(self.X, [k - count], axis=1)
        factor = cho_factor(
            gram((rest / np.sqrt(ridge)).T) + np.diag(1 / weights[:n]), check_finite=False
        )
        spread = cho_solve(factor, free, check_finite=False) if free.size else free
        inverse = np.linalg.pinv(free.T @ spread, hermitian=True)

        def solver(side: Array) -> Array:
            loose = side[k - count :] / ridge
            pull = cho_solve(factor, rest @ loose, check_finite=False)
            own = inverse @ (side[: k - count] - pull @ free)
            return np.append(own, loose - (pull + spread @ own) @ rest / ridge)

        def refined(side: Array) -> Array:  # the identity cancels digits as the weights diverge
            coef = solver(side)
            return coef + solver(side - self.transposed_times(weights * self.times(coef)))

        return refined


def _approach(X: Array, y: Array, q: float, penalty: Array, usable: Array, start: Array) -> Array:
    """Return coefficients near the optimum, with zeros for those that seem to vanish."""
    columns = np.flatnonzero(usable)
    columns = columns[np.argsort(penalty[columns] > 0, kind="stable")]
    size = np.linalg.norm(X[:, columns], axis=0)
    matrix = _Penalised(X[:, columns] / size, (penalty[columns] / size)[penalty[columns] > 0])
    padded, resid = np.pad(y, (0, 2 * len(matrix.penalty))), np.abs(y - X @ start)
    unit = float(np.median(resid[resid > 0])) if resid.any() else 1.0
    coef = interior_point(matrix, padded, q, start[columns] * size, _STEPS, _HANDOVER, unit)[0]
    params = np.zeros(len(start))
    # At most one coefficient for each case is needed.
    least = max(
        1e-6 * unit, np.sort(np.abs(coef))[::-1][min(len(y), len(coef) - 1)] * (len(coef) > len(y))
    )
    params[columns] = np.where((np.abs(coef) > least) | (penalty[columns] == 0), coef / size, 0.0)
    return params


def _solve_columns(
    X: Array, y: Array, q: float, penalty: Array, columns: Array, start: Array | None
) -> tuple[Lasso, Array]:
    """Solve with the other coefficients at zero; also return each row's dual value."""
    n = len(y)
    params = np.zeros(X.shape[1])
    if not len(columns):
        return Lasso(params, y, True), np.where(y == 0, 0.0, q - (y < 0))
    penalised = np.flatnonzero(penalty[columns])
    rows = np.diag(penalty[columns])[penalised]  # rho(t) + rho(-t) = |t|
    stacked = np.vstack([X[:, columns], rows, -rows])
    design = prepare(stacked, np.pad(y, (0, 2 * len(rows))))
    if start is None or worth_smoothing(*design.X.shape):
        solved = solve(design, q)
    else:
        solved = _solve_from(design, q, design.coef(stacked @ start[columns]), n + len(rows))
    solution, resid = solved.solution, solved.resid
    params[columns] = design.params(solution.coef)
    params[columns[penalised[(resid[n:].reshape(2, -1) == 0).any(axis=0)]]] = 0.0
    psi = q - (resid < 0)
    psi[solution.interpolated] = q - solution.dual
    return Lasso(params, resid[:n], solution.converged), psi[:n]


def _solve_from(design: Design, q: float, coef: Array, distinct: int) -> Solved:
    """Pivot from `coef`, with its nearest rows (of the first `distinct`) as basis if possible."""
    problem = quantile_problem(design, q)
    distance = np.abs(design.y - design.times(coef))[:distinct] / (
        np.sqrt(design.leverage[:distinct]) + 1e-150
    )
    basis = distance.argsort()[: design.rank]
    with np.errstate(all="ignore"):
        try:
            inverse = np.linalg.inv(design.whitened_rows(basis))
        except np.linalg.LinAlgError:
            inverse = np.array(np.inf)
    if np.abs(inverse).max() < 1e7:
        end = simplex(problem, design.whiten @ (inverse @ design.y[basis]), basis)
    else:
        end = simplex(problem, coef)
    return describe(design, problem, q, bounded(end), "simplex")
