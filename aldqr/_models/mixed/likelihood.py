"""The marginal likelihood at any coefficients, maximised over the variances."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.optimize import minimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from aldqr._base.linalg import Array, group_sums
from aldqr._base.progress import Report, progress
from aldqr._base.warnings import warn
from aldqr._core.likelihood import CaseLikelihood, Likelihood
from aldqr._solvers.mixed.grouped import Grouped
from aldqr._solvers.mixed.marginal import Marginal, Point
from aldqr._solvers.mixed.newton import Climb, Floor, free_directions
from aldqr._solvers.mixed.normal import NoSpreadError, starting_point
from aldqr._solvers.mixed.peaks import highest
from aldqr._solvers.mixed.quadrature import COUNTS, rotation

_NODES = COUNTS[3]  # for a slope, if sigma is given
_NEGLIGIBLE = 0.01  # a further rise; the quadrature's error hides smaller ones


def marginal_likelihood(plain: CaseLikelihood, data: Grouped) -> Likelihood:
    """`plain` is that without effects. Of `data`, the features are not used."""
    floor, unit = _WithoutEffects(plain, data.codes), plain.loss / plain.nobs
    if not 0 < unit < np.inf:
        return floor
    # With the coefficients fixed, the only feature is the residual.
    data = replace(data, columns=np.column_stack([plain.resid / -unit, data.z]))
    with progress(None, "Maximising over the variances") as report:
        try:
            if plain.given_scale is None:
                point, converged = _peak(data, plain.q, report)
            else:
                point, converged = _peak_given(data, plain.q, unit / plain.given_scale, report)
        except NoSpreadError:
            raise ValueError(
                "params and the groups' effects fit every case exactly, so there is no spread "
                "within groups and no likelihood."
            ) from None
    if not converged:
        message = "The variances did not converge at these params, so the likelihood is too low."
        warn(message, ConvergenceWarning)
    if point is None:
        return floor
    found = _WithEffects(plain, data, unit, point)
    return found if found.total() > floor.total() else floor


def _peak(data: Grouped, q: float, report: Report) -> tuple[Point | None, bool]:
    """Return the best sigma and variances unless these are zero, and whether that is verified."""
    psi = data.copies * (q - (data.features[:, 0] > 0))
    rise = (group_sums(data.z * psi[:, None], data.codes) ** 2).sum(axis=1) @ data.weights / 2
    floor = Floor(data.n * (np.log(q * (1 - q)) - 1), float(rise))
    level = data.case @ data.z if data.effects == 2 else np.ones(1)
    peak = highest(Climb(data, q, floor, report), level if level.any() else np.eye(2)[0])
    return (None, True) if peak is None else (peak.marginal.point, peak.converged)


def _peak_given(data: Grouped, q: float, inverse: float, report: Report) -> tuple[Point, bool]:
    """Do the same with one over sigma held at `inverse`."""
    start = _peak(data, q, report)[0] or starting_point(data, q)
    point, rise = Point(np.array([inverse]), start.root * inverse / start.linear[0]), np.inf
    for _ in range(data.effects):  # a slope's nodes are placed again near the peak
        if data.effects == 2:
            point = replace(point, root=point.root @ rotation(data, point.root, q), count=_NODES)
            point = Marginal.at(point, data, q).point
        point, rise = _best_root(data, q, point, report)
    return point, rise < _NEGLIGIBLE


def _best_root(data: Grouped, q: float, start: Point, report: Report) -> tuple[Point, float]:
    """Also return the rise that one more step promises."""
    free = free_directions(start)[1:, 1:] * np.linalg.norm(start.root)

    @lru_cache(maxsize=1)
    def at(*step: float) -> Marginal:
        report(1)
        root = start.root + (free @ step).reshape(start.root.shape).T
        return Marginal.at(replace(start, root=root), data, q)

    found = minimize(
        lambda step: -at(*step).value,
        np.zeros(free.shape[1]),
        jac=lambda step: -at(*step).gradient[1:] @ free,
        hess=lambda step: -free.T @ at(*step).hessian[1:, 1:] @ free,
        method="trust-exact",
        options={"initial_trust_radius": 0.3, "gtol": 1e-8, "maxiter": 100},
    )
    values, vectors = np.linalg.eigh(found.hess)
    return at(*found.x).point, float(((found.jac @ vectors) ** 2 / (np.abs(values) + 1)).sum() / 2)


@dataclass(frozen=True)
class _WithoutEffects:
    plain: CaseLikelihood
    codes: Array

    def total(self) -> float:
        return self.plain.total()

    def by_unit(self) -> Array:
        return np.bincount(self.codes, self.plain.by_unit())

    def scores(self) -> Array:
        return group_sums(self.plain.scores(), self.codes)

    def information(self) -> Array:
        return self.plain.information()


@dataclass(frozen=True)
class _WithEffects:
    plain: CaseLikelihood
    data: Grouped
    unit: float  # of its one feature
    point: Point

    @cached_property
    def _by_group(self) -> Array:
        """A slope gets twice the nodes, as in the fit's ``llf``."""
        data, finer = self.data, replace(self.point, count=2 * self.point.count - 1)
        logs = np.log(self.plain.weights.scale(np.full(len(data.codes), 1 / self.unit)))
        jacobian = np.bincount(data.codes, data.copies * logs)
        return np.asarray(data.weights * (finer.log_likelihood(data, self.plain.q) + jacobian))

    def total(self) -> float:
        return float(self._by_group.sum())

    def by_unit(self) -> Array:
        return self._by_group

    @cached_property
    def _marginal(self) -> Marginal:
        """That with the predictors as features. Their parameters change the coefficients."""
        X, point = self.plain.gradient * (self.point.linear[0] / self.unit), self.point
        data = replace(self.data, columns=np.hstack([X, self.data.columns]))
        point = replace(point, linear=np.append(np.zeros(X.shape[1]), point.linear))
        return Marginal.at(point, data, self.plain.q)

    def scores(self) -> Array:
        return self._marginal.scores[:, : self.plain.gradient.shape[1]] * self.data.weights[:, None]

    def information(self) -> Array:
        k, marginal = self.plain.gradient.shape[1], self._marginal
        hessian, free = marginal.hessian, free_directions(self.point)
        cross = hessian[:k, k:].copy()
        # The solver's parameters are the changes over sigma, so they move with it.
        cross[:, 0] += marginal.gradient[:k] / self.point.linear[0]
        free = free if self.plain.given_scale is None else free[:, 1:]
        following = np.linalg.solve(free.T @ hessian[k:, k:] @ free, (cross @ free).T)
        return np.asarray(cross @ free @ following - hessian[:k, :k])
