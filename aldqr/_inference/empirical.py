"""The paper's covariance: Meilijson's empirical information under the ALD."""

from __future__ import annotations

import math

import numpy as np

from .._linalg import Array, gram, inverse_root, row_blocks, take_rows
from .._solvers.design import Design
from .._solvers.solution import Solution, Solved
from .covariance import Covariance
from .density import bandwidth_in_range


def information(X: Array, cross: Array, solved: Solved) -> Array:
    """Return sigma squared times the empirical information, with sigma last.

    `cross` is X'X. An interpolated case has psi = 0 in its score, and its variance
    q (1 - q) x x' is added to the coefficients' block.
    """
    n, k = X.shape
    solution = solved.solution
    q, scale = solution.q, solution.loss / n
    on_fit_gram, score = np.zeros((k, k)), np.zeros(k)
    for block in row_blocks(X[: len(solution.interpolated)]):
        on_fit = take_rows(X, solution.interpolated[block])
        on_fit_gram += gram(on_fit)
        score += (solution.share[block] - q) @ on_fit  # by optimality, the sum of psi x
    # psi takes one value on most rows, so only the others need their own X'X.
    common, other = (q, q - 1) if q < 0.5 else (q - 1, q)
    minority = np.zeros((k, k))
    if solved.below_gram is not None:
        minority = solved.below_gram if q < 0.5 else cross - on_fit_gram - solved.below_gram
    mixed, w_squared = np.zeros(k), 0.0
    for block in row_blocks(X):
        resid = solved.resid[block]
        psi = q - (resid < 0)
        w = psi * resid / scale
        w_squared += w @ w
        mixed += (psi * w) @ X[block]
        if solved.below_gram is None and q != 0.5:
            rows = (resid < 0 if q < 0.5 else resid > 0).nonzero()[0]
            minority += gram(take_rows(X[block], rows))

    matrix = np.empty((k + 1, k + 1))
    matrix[:k, :k] = (
        common**2 * cross
        + (other**2 - common**2) * minority
        + (q * (1 - q) - common**2) * on_fit_gram
        - score[:, None] * score / n
    )
    matrix[k, :k] = matrix[:k, k] = mixed - score
    matrix[k, k] = w_squared - n  # W has mean one
    return matrix


def empirical(design: Design, solved: Solved) -> Covariance:
    """Invert the whole information matrix, and keep the coefficients' block."""
    n, k = design.X.shape
    root = inverse_root(information(design.X, design.gram, solved)) * (solved.solution.loss / n)
    undefined = np.zeros(len(design.offset), bool)
    return Covariance(design.to_params @ root[:k], float(root[k, k]), undefined)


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
