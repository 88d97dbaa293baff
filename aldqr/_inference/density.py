"""Estimates of the errors' density at the fitted quantile."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from aldqr._base.linalg import (
    EPS,
    Array,
    gram,
    null_space,
    order_statistic,
    triangular_factor,
    weighted_gram,
    weighted_quantile,
    weighted_std,
)
from aldqr._solvers.design import Design
from aldqr._solvers.resolving.nearby import nearby_residuals
from aldqr._solvers.solution import Solution

KERNELS = ("epa", "gau", "biw", "cos", "par")
BANDWIDTHS = ("hsheather", "bofinger", "chamberlain")
# Under sampling weights the fit passes through heavy cases, which would swell the density.
# They keep this part of their say, so that a small factor level still has one.
FORCED = 0.25
_MANY_ROWS = 5_000


def _estimators() -> Any:
    # Imported on use: only some covariances need statsmodels' regression package.
    from statsmodels.regression import quantile_regression

    return quantile_regression


def half_width(n: float, q: float, rule: str) -> float:
    z = ndtri(q)
    if rule == "bofinger":
        return float((4.5 * (np.exp(-z * z) / (2 * np.pi)) ** 2 / (2 * z * z + 1) ** 2 / n) ** 0.2)
    if rule == "hsheather":  # statsmodels' calls of scipy.stats take as long as a small fit
        shape = 1.5 * (np.exp(-z * z / 2) / np.sqrt(2 * np.pi)) ** 2 / (2 * z * z + 1)
        return float(n ** (-1 / 3) * ndtri(0.975) ** (2 / 3) * shape ** (1 / 3))
    # statsmodels' own "bofinger" has the normal density at 2 z where Bofinger has it at z.
    return float(getattr(_estimators(), rule.removeprefix("statsmodels "))(n, q))


def bandwidth_in_range(n: float, q: float, rule: str = "hsheather", margin: float = 1.0) -> float:
    """Return a half-width in quantile units, halved until it fits inside (0, 1), as R does."""
    h = half_width(n, q, rule)
    while h >= margin * min(q, 1 - q):
        h /= 2
    return h


def window_of(sd: float, quartile_range: float, q: float, h: float) -> float:
    """Turn a half-width `h` in quantile units into one in the residuals' units."""
    return float(min(sd, quartile_range / 1.34) * (ndtri(q + h) - ndtri(q - h)))


def residual_window(design: Design, resid: Array, spread: Array, q: float, rule: str) -> float:
    """Return a half-width in the residuals' units, from their quartiles or the sd of `spread`."""
    h = bandwidth_in_range(design.effective_n, q, rule)
    low, high = weighted_quantile(resid, [0.25, 0.75], design.weights.case)
    return window_of(weighted_std(spread, design.weights.case), high - low, q, h)


def sparsity(
    design: Design, resid: Array, q: float, kernel: str = "epa", bandwidth: str = "hsheather"
) -> float:
    """Return one over the density at zero, as statsmodels' QuantReg estimates it.

    Zero means that there is no estimate: ties fill the window, or no case lies in it.
    """
    rule = "statsmodels bofinger" if bandwidth == "bofinger" else bandwidth
    window = residual_window(design, resid, design.y, q, rule)
    if window == 0:
        return 0.0
    weigh: Callable[[Array], Array] = _estimators().kernels[kernel]
    near = design.weights.apply(weigh(np.clip(resid / window, -50, 50))).sum()
    return float(design.n * window / near) if near > 1e-100 else 0.0


def invert_density(design: Design, density: Array) -> tuple[Array, Array]:
    """Invert the whitened sum of f_i x_i x_i'; also return the directions without density."""
    k = design.rank
    if len(density) > _MANY_ROWS:  # one pass, where that keeps the digits
        values, vectors = np.linalg.eigh(_hessian(design, design.weights.apply(density)))
        if values[0] > 1e-4 * values[-1]:
            return (vectors / values) @ vectors.T, np.empty((k, 0))
    rows = np.flatnonzero(density)
    whitened = design.whitened_rows(rows)
    null = null_space(gram(whitened))[1] if len(rows) else np.eye(k)
    span = np.linalg.qr(null, mode="complete")[0][:, null.shape[1] :] if null.size else np.eye(k)
    if not span.size:
        return np.zeros((k, k)), null
    # QR, since densities can differ by many orders where two nearby fits almost meet.
    factor = triangular_factor(
        (whitened @ span) * np.sqrt(design.weights.apply(density)[rows])[:, None]
    )
    root = span @ np.linalg.inv(factor)
    return root @ root.T, null


def _hessian(design: Design, density: Array) -> Array:
    rows = np.flatnonzero(density > 0)
    if len(rows) > len(density) / 4:
        return design.whitened_gram(density)
    return weighted_gram(design.whitened_rows(rows), density[rows])


def gap_floor(resid: Array, h: float) -> float:
    """Return the gap between the fits at q - h and q + h below which they count as meeting.

    R cuts at an absolute 1.5e-8, which would tie the result to the response's unit. The gaps
    themselves are no yardstick: the two fits may agree on most cases.
    """
    sample = resid[:: len(resid) // 20_000 + 1]
    sample = sample if sample.any() else resid
    return np.sqrt(EPS) * 2 * h * order_statistic(np.abs(sample[sample != 0]), 0.5)


def neighbours_gap(
    design: Design, solution: Solution, resid: Array, h: float, known: Sequence[Solution] = ()
) -> Array:
    """Return how far the fit at q + h lies above that at q - h, which may be `known`.

    The gap is zero where the two cross, or differ by rounding error alone.
    """
    sides = [each.resid(design) for each in known]
    gap, upper = sides or nearby_residuals(design, solution, resid, h)
    gap -= upper
    floor = gap_floor(resid, h)
    small = np.flatnonzero(gap <= floor + 16 * EPS * max(design.y.max(), -design.y.min()))
    gap[small[gap[small] <= floor + 16 * EPS * np.abs(design.y[small])]] = 0.0
    return gap


def sandwich_bse(design: Design, q: float, density: Array) -> Array:
    """Return the standard errors of independent cases that have these densities."""
    hessian = design.whitened_gram(design.weights.apply(density))
    hessian += 1e-12 * design.mean(density) * np.eye(design.rank)
    bread = np.linalg.solve(hessian, design.whitened_to_params.T)
    return np.sqrt(q * (1 - q) * design.n / design.effective_n) * np.linalg.norm(bread, axis=0)


def bell(u: Array) -> Array:
    """Return a Gaussian kernel with the height and area of the box on [-1, 1]."""
    return np.exp(-np.pi / 4 * np.minimum(np.abs(u), 10) ** 2)


def normal_kernel(resid: Array, width: Array) -> Array:
    """Return the normal density of standard deviation `width`, but never quite zero."""
    return np.exp(-0.5 * np.minimum(np.abs(resid / width), 7) ** 2) / (width * np.sqrt(2 * np.pi))


def gap_noise(design: Design, gap: Array, h: float) -> Array:
    """Return the sampling error of each case's gap between the fits at q - h and q + h."""
    weights = 1.0 if design.weights.precision is None else design.weights.precision
    plain = (gap / weights)[gap > 0]
    return (
        np.sqrt(design.leverage / (2 * h))
        * order_statistic(plain[:: len(plain) // 20_000 + 1], 0.5)
        * weights
    )
