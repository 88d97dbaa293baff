"""The paper's covariance: Meilijson's empirical information under the ALD."""

from __future__ import annotations

import numpy as np

from aldqr._base.linalg import Array, gram, inverse_root, row_blocks, take_rows, weighted_gram
from aldqr._solvers.design import Design
from aldqr._solvers.solution import Solved

from .covariance import Covariance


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
        score += (solution.dual[block] - q) @ on_fit  # by optimality, the sum of psi x
    matrix = solved.score_gram
    matrix = _score_gram(X, cross, on_fit_gram, solved) if matrix is None else matrix.copy()
    matrix[:k, :k] += q * (1 - 2 * q) * on_fit_gram - score[:, None] * score / n
    matrix[k, :k] = matrix[:k, k] = matrix[k, :k] / scale - score
    matrix[k, k] = matrix[k, k] / scale**2 - n  # W has mean one
    return matrix


def weighted_information(X: Array, case_weights: Array, solved: Solved) -> Array:
    """Return `information` for rows that each stand for `case_weights` cases."""
    (q, resid), n = (solved.solution.q, solved.resid), case_weights.sum()
    psi = np.where(resid == 0, 0.0, q - (resid < 0))
    scores = np.column_stack([X * psi[:, None], psi * resid * (n / solved.solution.loss) - 1])
    total = case_weights @ scores
    matrix = weighted_gram(scores, case_weights) - np.outer(total, total) / n
    matrix[:-1, :-1] += q * (1 - q) * weighted_gram(X, case_weights * (resid == 0))
    return matrix


def _score_gram(X: Array, cross: Array, on_fit_gram: Array, solved: Solved) -> Array:
    """Compute ``Solved.score_gram`` in one pass."""
    q, k = solved.solution.q, X.shape[1]
    # psi takes one value on most rows, so only the others need their own X'X.
    minority = np.zeros((k, k)) if q < 0.5 else on_fit_gram.copy()
    matrix = np.zeros((k + 1, k + 1))
    for block in row_blocks(X):
        resid = solved.resid[block]
        below = resid < 0
        psi = q - below
        loss = psi * resid
        matrix[k, k] += loss @ loss
        matrix[k, :k] += (psi * loss) @ X[block]
        if q != 0.5:
            minority += gram(take_rows(X[block], (below if q < 0.5 else resid > 0).nonzero()[0]))
    matrix[:k, :k] = min(q, 1 - q) ** 2 * cross + abs(1 - 2 * q) * minority
    return matrix


def empirical(design: Design, solved: Solved) -> Covariance:
    """Invert the whole information matrix, and keep the coefficients' block."""
    if design.weights.case is None:
        matrix = information(design.X, design.gram, solved)
    else:
        matrix = weighted_information(design.X, design.weights.case, solved)
    k, root = design.rank, inverse_root(matrix) * (solved.solution.loss / design.n)
    return Covariance(
        design.to_params @ root[:k], float(root[k, k]), np.empty((len(design.offset), 0))
    )
