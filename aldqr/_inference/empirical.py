"""The paper's covariance: Meilijson's empirical information under the ALD."""

from __future__ import annotations

import math

import numpy as np

from .._linalg import Array, gram, take_rows
from .._solvers.design import Design
from .._solvers.solve import Solution
from .covariance import Covariance
from .density import bandwidth_in_range


def information(X: Array, cross: Array, total: Array, resid: Array, solution: Solution) -> Array:
    """Return sigma squared times the empirical information, with sigma last.

    `cross` is X'X and `total` is X'1. An interpolated case has psi = 0 in its score,
    and its variance q (1 - q) x x' is added to the coefficients' block.
    """
    n, k = X.shape
    q, scale = solution.q, solution.loss / n
    # psi takes one value on most rows, so only the others need a pass of their own.
    common, other = (q, q - 1) if q < 0.5 else (q - 1, q)
    rows = np.flatnonzero(resid < 0 if q < 0.5 else resid > 0)
    minority, on_fit = take_rows(X, rows), take_rows(X, solution.interpolated)
    minority_w = resid[rows] * (other / scale)
    minority_total, minority_weighted = np.array([np.ones(len(rows)), minority_w]) @ minority
    w = resid * (common / scale)
    w[rows] = 0.0

    matrix = np.empty((k + 1, k + 1))
    matrix[:k, :k] = common**2 * cross + (q * (1 - q) - common**2) * gram(on_fit)
    if q != 0.5:
        matrix[:k, :k] += (other**2 - common**2) * gram(minority)
    score = common * (total - np.ones(len(on_fit)) @ on_fit) + (other - common) * minority_total
    matrix[:k, :k] -= score[:, None] * score / n
    matrix[k, :k] = matrix[:k, k] = common * (w @ X) + other * minority_weighted - score
    matrix[k, k] = w @ w + minority_w @ minority_w - n  # W has mean one
    return matrix


def empirical(design: Design, solution: Solution, resid: Array) -> Covariance:
    """Invert the whole information matrix, and keep the coefficients' block."""
    n, k = design.X.shape
    whiten = np.eye(k + 1)
    whiten[:k, :k] = design.whiten
    matrix = information(design.X, design.gram, design.total, resid, solution)
    root = np.linalg.inv(np.linalg.cholesky(whiten.T @ matrix @ whiten)).T * (solution.loss / n)
    undefined = np.zeros(len(design.offset), bool)
    return Covariance(design.whitened_to_params @ root[:k], float(root[k, k]), undefined)


def misfit_factor(resid: Array, solution: Solution) -> float | None:
    """Return by what factor the ALD understates standard errors; None if it seems right.

    Errors are proportional to the spacing of the residuals around the fit, which the
    ALD ties to sigma. The test compares the two over a window of 2 n h cases, whose
    log spacing has variance 1 / (2 n h), at the 2% level. Misfits within 15% pass.
    """
    q, scale = solution.q, solution.loss / len(resid)
    resid = np.delete(resid, solution.basis[1:])  # fitting forced these to zero
    h = bandwidth_in_range(len(resid), q, margin=0.9)
    low, high = np.quantile(resid, [q - h, q + h])
    if high == low:
        return 0.0
    expected = -scale * (math.log1p(-h / q) / (1 - q) + math.log1p(-h / (1 - q)) / q)
    if abs(math.log((high - low) / expected)) < max(2.33 / math.sqrt(2 * len(resid) * h), 0.14):
        return None
    return float((high - low) / (2 * h) * q * (1 - q) / scale)
