"""Bands that hold a coefficient's whole path across the quantiles (sup-t)."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from aldqr._base.linalg import Array, matrix_power, triangular_factor
from aldqr._base.progress import progress

from .covariance import Covariance
from .hypotheses import critical_value

_DRAWS, _BATCH = 20_000, 1_000  # so many leave an error of about 0.01 at the usual levels
_FEWEST_BEYOND = 20  # draws; a point further out cannot be simulated
_ROUNDING = 1e-10  # of a correlation matrix's largest eigenvalue


@dataclass(frozen=True)
class Paths:
    """What bands need of the joint covariance: each coefficient's own block."""

    bse: Array  # by quantile and coefficient; NaN where undefined
    # For each coefficient, F such that F'F is its correlation across the quantiles with errors.
    factors: Sequence[Array]

    @classmethod
    def of_blocks(cls, blocks: Array, bse: Array) -> Paths:
        """Each block may be off by a factor.

        The symmetric root depends on the correlations alone, and so then do the critical values.
        """
        factors = []
        for block, known in zip(blocks, bse.T > 0, strict=True):
            block = block[np.ix_(known, known)]
            size = np.sqrt(np.where(block.diagonal() > 0, block.diagonal(), np.inf))
            correlation = block / size / size[:, None]
            np.fill_diagonal(correlation, 1.0)
            factors.append(matrix_power(correlation, 0.5, _ROUNDING) if known.any() else block)
        return cls(bse, factors)

    @classmethod
    def of_root(cls, joint: Covariance, quantiles: int) -> Paths:
        roots = joint.root.reshape(quantiles, -1, joint.root.shape[1]).transpose(1, 0, 2)
        blocks = np.array([root @ root.T for root in roots])
        bse = np.sqrt(blocks.diagonal(axis1=1, axis2=2)).T
        return cls.of_blocks(blocks, np.where(joint.undefined.reshape(bse.shape), np.nan, bse))

    @classmethod
    def of_draws(cls, each: Sequence[Covariance]) -> Paths:
        """The fits have the same resamples."""
        bse, factors = errors_of(each), []
        for j, known in enumerate(bse.T > 0):
            draws = [
                np.asarray(each[i].draws)[:, j] / bse[i, j] for i in np.flatnonzero(known).tolist()
            ]
            factors.append(triangular_factor(np.transpose(draws)) if draws else np.empty((0, 0)))
        return cls(bse, factors)

    def critical_values(self, alpha: float, df: Sequence[float | None]) -> Array:
        """Return the upper `alpha` point of each coefficient's largest absolute t.

        The simulation has a fixed seed. Factors of the same height share its draws.
        """
        counts = np.array([max(factor.shape[1], 1) for factor in self.factors])
        pointwise = np.array([critical_value(alpha, own) for own in df])
        found = np.array([critical_value(alpha / m, d) for m, d in zip(counts, df, strict=True)])
        if alpha * _DRAWS < _FEWEST_BEYOND:
            return found  # Bonferroni's
        heights = np.array([len(factor) for factor in self.factors])
        for height in np.unique(heights[counts > 1]):
            chosen, rng = (
                np.flatnonzero((heights == height) & (counts > 1)),
                np.random.default_rng(0),
            )
            for j, largest in zip(chosen.tolist(), self._largest(chosen, rng), strict=True):
                if (own := df[j]) is not None:
                    largest /= np.sqrt(deepcopy(rng).chisquare(own, _DRAWS) / own)
                found[j] = np.clip(np.quantile(largest, 1 - alpha), pointwise[j], found[j])
        return found

    def _largest(self, chosen: Array, rng: np.random.Generator) -> Array:
        """Draw the largest absolute value along each of the `chosen` paths."""
        largest = np.empty((len(chosen), _DRAWS))
        with progress(_DRAWS, "Bands") as report:
            for start in range(0, _DRAWS, _BATCH):
                normal = rng.standard_normal((_BATCH, len(self.factors[chosen[0]])))
                for row, j in zip(largest, chosen, strict=True):
                    paths = self.factors[j].T @ normal.T
                    row[start : start + _BATCH] = np.abs(paths, out=paths).max(axis=0)
                report(_BATCH)
        return largest


def errors_of(each: Sequence[Covariance]) -> Array:
    return np.array([one.bse for one in each])
