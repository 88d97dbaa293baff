"""Estimates of the errors' density at the fitted quantile."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri

from aldqr._base.linalg import Array, weighted_quantile, weighted_std
from aldqr._solvers.design import Design

KERNELS = ("epa", "gau", "biw", "cos", "par")
BANDWIDTHS = ("hsheather", "bofinger", "chamberlain")


def _estimators() -> Any:
    # Imported on use: only some covariances need statsmodels' regression package.
    from statsmodels.regression import quantile_regression

    return quantile_regression


def _half_width(n: float, q: float, rule: str) -> float:
    if rule == "bofinger":
        z = ndtri(q)
        return float((4.5 * (np.exp(-z * z) / (2 * np.pi)) ** 2 / (2 * z * z + 1) ** 2 / n) ** 0.2)
    # statsmodels' own "bofinger" has the normal density at 2 z where Bofinger has it at z.
    name = {"hsheather": "hall_sheather", "statsmodels bofinger": "bofinger"}.get(rule, rule)
    return float(getattr(_estimators(), name)(n, q))


def bandwidth_in_range(n: float, q: float, rule: str = "hsheather", margin: float = 1.0) -> float:
    """Return a half-width in quantile units, halved until it fits inside (0, 1), as R does."""
    h = _half_width(n, q, rule)
    while h >= margin * min(q, 1 - q):
        h /= 2
    return h


def residual_window(design: Design, resid: Array, spread: Array, q: float, rule: str) -> float:
    """Return a half-width in the residuals' units, from their quartiles or the sd of `spread`."""
    h = bandwidth_in_range(design.effective_n, q, rule)
    low, high = weighted_quantile(resid, [0.25, 0.75], design.weights.case)
    scale = min(weighted_std(spread, design.weights.case), (high - low) / 1.34)
    return float(scale * (ndtri(q + h) - ndtri(q - h)))


def sparsity(
    design: Design, resid: Array, q: float, kernel: str = "epa", bandwidth: str = "hsheather"
) -> float:
    """Return one over the density at zero, as statsmodels' QuantReg estimates it.

    Zero means that ties leave no estimate.
    """
    rule = "statsmodels bofinger" if bandwidth == "bofinger" else bandwidth
    window = residual_window(design, resid, design.y, q, rule)
    if window == 0:
        return 0.0
    weigh: Callable[[Array], Array] = _estimators().kernels[kernel]
    return float(
        design.n * window / design.weights.apply(weigh(np.clip(resid / window, -50, 50))).sum()
    )
