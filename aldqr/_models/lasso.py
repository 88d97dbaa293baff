"""The lasso on a model's data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.loss import check_loss
from aldqr._solvers.design import far_centre
from aldqr._solvers.lasso import lasso

from .estimator import Estimator


@dataclass(frozen=True)
class FittedLasso:
    estimator: Estimator
    q: float
    params: Array
    alpha: Array
    scale: float
    converged: bool


def fit_lasso(estimator: Estimator, q: float, alpha: Array) -> FittedLasso:
    sample = estimator.sample
    y, weights = sample.cases.y, sample.scales if sample.mass is None else sample.mass
    if not alpha.any():
        sample.warn_of_redundancy()
    if np.count_nonzero(alpha == 0) >= len(y):
        raise ValueError("alpha must be positive on all but fewer columns than there are rows.")
    constant, centre = sample.constant, 0.0
    if constant is not None and alpha[constant] == 0:
        centre = far_centre(y)
        y = y - centre
    X, y = (
        (sample.cases.X, y) if weights is None else (sample.cases.X * weights[:, None], y * weights)
    )
    fit = lasso(X, y, q, sample.nobs * alpha)
    if centre:
        fit.params[constant] += centre / sample.cases.X[0, constant]
    scale = float(check_loss(fit.resid, q).sum()) / sample.nobs
    return FittedLasso(estimator, q, fit.params, alpha, scale, fit.converged)
