"""The EM algorithm of Benites, Lachos and Vilca, and its method-of-moments start."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

from aldqr._base.linalg import Array, gram, order_statistic
from aldqr._base.loss import check_loss, log_likelihood, mixture_constants

from ..design import Design
from ..solution import Iterate


def moment_estimates(design: Design, q: float) -> tuple[Array, float] | None:
    """Solve ``b = OLS(y - sigma theta)`` and ``sigma = mean check loss`` together.

    Returns None if they have no solution, which takes a model without an intercept
    or with uneven weights.
    """
    theta, _ = mixture_constants(q)
    ols = design.least_squares
    shift = theta * design.coef(np.ones(len(design.y)))
    resid, moved = design.y - design.X @ ols, design.X @ shift
    start = design.mean(check_loss(resid, q))
    if start == 0:
        return ols, 0.0

    def surplus(multiple: float) -> float:
        return design.mean(check_loss(resid / start + multiple * moved, q)) - multiple

    for upper in 2.0 ** np.arange(40):
        if surplus(upper) <= 0:
            scale = start * brentq(surplus, 0, upper, xtol=1e-14)
            return ols - scale * shift, scale
    return None


def expectation_maximisation(
    design: Design, q: float, start: Array, maxiter: int, tol: float
) -> list[Iterate]:
    """Return the start and each EM step that raised the likelihood.

    Stops when a step gains less than `tol` per case. That proves nothing about
    optimality, since EM sticks wherever a residual reaches zero.
    """
    theta, tau2 = mixture_constants(q)
    whitened, y = design.X @ design.whiten, design.y
    n = design.n
    resid = y - design.X @ start
    scale = design.mean(check_loss(resid, q))
    path = [Iterate(start, scale, log_likelihood(n * scale, n, q, scale))]
    while len(path) <= maxiter and scale > 0:
        size = np.abs(resid)
        size = np.maximum(size, 1e-10 * (order_statistic(size, 0.5) or scale))
        inverse_u = tau2 / (2 * size)
        mean_u = (2 * size + 4 * scale) / tau2

        normal = gram(whitened * np.sqrt(design.weights.apply(inverse_u))[:, None])
        move = np.linalg.lstsq(
            normal, design.weights.apply(inverse_u * resid - theta) @ whitened, rcond=None
        )[0]
        coef = path[-1].coef + design.whiten @ move
        resid = y - design.X @ coef
        spread = inverse_u * resid * resid - 2 * theta * resid + tau2**2 / 4 * mean_u
        scale = design.mean(spread) / (3 * tau2)

        llf = log_likelihood(float(design.weights.apply(check_loss(resid, q)).sum()), n, q, scale)
        gain = llf - path[-1].llf
        if gain > 0:
            path.append(Iterate(coef, scale, llf))
        if not gain > tol * n:
            break
    return path
