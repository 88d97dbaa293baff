"""What every covariance estimator takes and returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from .._linalg import Array

CovType = Literal["empirical", "nid", "robust", "iid", "cluster", "HAC", "bootstrap"]


@dataclass(frozen=True)
class CovOptions:
    """A covariance type with its options checked and its defaults filled in."""

    kind: str = "empirical"
    settings: dict[str, Any] = field(default_factory=dict)
    groups: Array | None = None  # each case's cluster, numbered from zero


@dataclass(frozen=True)
class Covariance:
    """An estimated covariance of the user's coefficients."""

    # The covariance is root @ root.T. Predictions' errors need the root: forming the
    # product first would cancel their digits when columns are nearly collinear.
    root: Array
    scale_se: float
    undefined: Array  # marks the coefficients that have no standard error
    doubt: str | None = None  # "{columns}" in it stands for the names of `suspect`
    suspect: Array | None = None
    bread: Array | None = None  # of a sandwich: from whitened scores to coefficients
    draws: Array | None = None  # of the bootstrap: standardised deviations, by resample

    @property
    def matrix(self) -> Array:
        return blank(self.root @ self.root.T, self.undefined)


def blank(matrix: Array, undefined: Array) -> Array:
    """Set the `undefined` rows and columns of `matrix` to NaN."""
    if undefined.any():
        matrix[undefined] = matrix[:, undefined] = np.nan
    return matrix


def undefined_covariance(k: int, doubt: str) -> Covariance:
    return Covariance(np.zeros((k, 1)), np.nan, np.ones(k, bool), doubt)


def square_root(matrix: Array) -> Array:
    """Return R with ``R R' = matrix`` for a positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0.0))
