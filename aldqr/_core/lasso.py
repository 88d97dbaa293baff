"""The lasso on a model's data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.loss import check_loss, loss_quantile
from aldqr._base.progress import Report, progress
from aldqr._solvers.design import far_centre
from aldqr._solvers.lasso import lasso

from .estimator import Estimator
from .sample import Sample

_ALPHAS = 30


@dataclass(frozen=True)
class FittedLasso:
    estimator: Estimator
    q: float
    params: Array
    alpha: Array
    scale: float
    converged: bool

    @property
    def objective(self) -> float:
        return self.scale + float(self.alpha @ np.abs(self.params))


def fit_lasso(
    estimator: Estimator, q: float, alpha: Array, start: Array | None = None
) -> FittedLasso:
    sample = estimator.sample
    y, weights = sample.cases.y, sample.weights
    if not alpha.any():
        estimator.warn_of_redundancy()
    if np.count_nonzero(alpha == 0) >= len(y):
        raise ValueError("alpha must be positive on all but fewer columns than there are rows.")
    constant, centre = sample.constant, 0.0
    if constant is not None and alpha[constant] == 0:
        centre = far_centre(y)
        y = y - centre
    X, y = weights.apply(weights.scale(sample.cases.X)), weights.apply(weights.scale(y))
    if centre and start is not None:
        start = start.copy()
        start[constant] -= centre / sample.cases.X[0, constant]
    fit = lasso(X, y, q, sample.nobs * alpha, start)
    if centre:
        fit.params[constant] += centre / sample.cases.X[0, constant]
    scale = float(check_loss(fit.resid, q).sum()) / sample.nobs
    return FittedLasso(estimator, q, fit.params, alpha, scale, fit.converged)


@dataclass(frozen=True)
class LassoPath:
    alphas: Array
    fits: list[FittedLasso]
    cv_loss: Array

    @property
    def chosen(self) -> int:
        return int(np.argmax(self.cv_loss <= self.cv_loss.min() * (1 + 1e-12)))


def fit_path(
    estimator: Estimator, q: float, alphas: Array | None, folds: int, rng: np.random.Generator
) -> LassoPath:
    """Fit at each of the decreasing `alphas`, on all cases and without each fold of rows."""
    sample = estimator.sample
    cases, n = sample.cases, len(sample.cases.y)
    penalised = 1.0 * (np.arange(cases.X.shape[1]) != sample.constant)
    if not penalised.any():
        raise ValueError("The path needs a predictor besides the intercept.")
    weights = np.ones(n) if cases.weights.values is None else cases.weights.values
    alphas = _default_alphas(sample, q, weights, penalised) if alphas is None else alphas

    def follow(on: Estimator, report: Report) -> list[FittedLasso]:
        fits: list[FittedLasso] = []
        for alpha in alphas:
            fits.append(fit_lasso(on, q, alpha * penalised, fits[-1].params if fits else None))
            report(1)
        return fits

    fold, total = rng.permutation(n) % folds, np.zeros(len(alphas))
    with progress((folds + 1) * len(alphas), "Lasso path") as report:
        for held in (fold == each for each in range(folds)):
            rest = replace(estimator, data=Sample(cases.keep(np.flatnonzero(~held))))
            params = np.array([fit.params for fit in follow(rest, report)])
            total += check_loss(cases.y[held] - params @ cases.X[held].T, q) @ weights[held]
        return LassoPath(alphas, follow(estimator, report), total / weights.sum())


def _default_alphas(sample: Sample, q: float, weights: Array, penalised: Array) -> Array:
    """Start from a penalty at which every slope is zero."""
    X, resid = sample.cases.X, sample.cases.y
    if sample.constant is not None:
        resid = resid - loss_quantile(resid, q, sample.weights.values)
    pull = weights * (q - (resid < 0)) * (resid != 0)
    if sample.constant is not None:  # the cases on the fit balance the others
        pull[resid == 0] = -pull.sum() * weights[resid == 0] / weights[resid == 0].sum()
    unit = len(weights) if sample.weights.precision is not None else weights.sum()
    largest = 1.001 * float((np.abs(pull @ X) * penalised).max()) / unit or 1.0
    return largest * np.geomspace(1, 1e-3 if len(X) > X.shape[1] else 1e-2, _ALPHAS)
