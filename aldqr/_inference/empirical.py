"""The paper's covariance: Meilijson's empirical information under the ALD."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aldqr._base.linalg import Array, gram, row_blocks, take_rows, weighted_gram
from aldqr._base.weights import Weights
from aldqr._solvers.solution import Solved


@dataclass(frozen=True)
class ScoreSums:
    """The sums over cases that the information is made of. Those of partitions add up."""

    loss: float
    loss_squared: float
    score: Array
    score_by_loss: Array
    score_squared: Array
    on_fit: Array  # X'X of the interpolated cases

    @classmethod
    def of(cls, X: Array, resid: Array, q: float, weights: Weights) -> ScoreSums:
        rows, psi = np.flatnonzero(resid == 0), q - (resid < 0)
        psi[rows] = 0.0
        loss, weighted = psi * resid, weights.apply(psi)
        return cls(
            loss=float(weighted @ resid),
            loss_squared=float(weights.apply(loss) @ loss),
            score=weighted @ X,
            score_by_loss=(weighted * loss) @ X,
            score_squared=weighted_gram(X, weighted * psi),
            on_fit=weighted_gram(take_rows(X, rows), weights.apply(np.ones(len(rows)), rows)),
        )

    def __add__(self, other: ScoreSums) -> ScoreSums:
        return ScoreSums(**{name: each + vars(other)[name] for name, each in vars(self).items()})

    def information(self, q: float, n: float) -> Array:
        """Return sigma squared times the empirical information of `n` cases, with sigma last.

        An interpolated case has psi = 0 in its score, and its variance q (1 - q) x x' is
        added to the coefficients' block.
        """
        scale, score = self.loss / n, self.score
        slopes = self.score_squared + q * (1 - q) * self.on_fit - np.outer(score, score) / n
        mixed = self.score_by_loss / scale - score
        return np.block([[slopes, mixed[:, None]], [mixed, self.loss_squared / scale**2 - n]])


def information_at_vertex(X: Array, cross: Array, solved: Solved) -> Array:
    """Return `ScoreSums.information` sooner, without case weights. `cross` is X'X."""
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
