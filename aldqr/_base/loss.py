"""The check loss, and the asymmetric Laplace likelihood that it implies."""

from __future__ import annotations

import math

import numpy as np

from .linalg import Array


def check_loss(resid: Array, q: float) -> Array:
    """Return rho(r) for each residual."""
    return resid * (q - (resid < 0))


def loss_quantile(values: Array, q: float, weights: Array | None) -> float:
    """Return the constant with the least weighted check loss."""
    if weights is None:
        return float(np.quantile(values, q, method="inverted_cdf"))
    order = values.argsort()
    total = weights[order].cumsum()
    return float(values[order[total.searchsorted(q * total[-1])]])


def constant_loss(values: Array, q: float, weights: Array | None) -> float:
    """Return that least loss."""
    loss = check_loss(values - loss_quantile(values, q, weights), q)
    return float(loss.sum() if weights is None else loss @ weights)


def mixture_constants(q: float) -> tuple[float, float]:
    """Return theta and tau squared of the ALD's normal-exponential mixture."""
    return (1 - 2 * q) / (q * (1 - q)), 2 / (q * (1 - q))


def log_likelihood(loss: float, n: float, q: float, scale: float) -> float:
    """Return the log-likelihood of `n` unweighted cases with total check loss `loss`."""
    if scale == 0:
        return math.inf if loss == 0 else -math.inf
    return n * (math.log(q * (1 - q)) - math.log(scale)) - loss / scale
