"""The record of one fit, whatever its model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aldqr._base.linalg import Array
from aldqr._solvers.solution import Solution

from .covariance import moved


@dataclass(frozen=True, kw_only=True)
class Fit:
    """An estimate, without its covariance. `Estimator.record` builds it."""

    q: float
    params: Array
    loss: float  # the weighted sum of check losses
    scale: float
    llf: float  # NaN if the model has no likelihood
    method: str
    converged: bool
    unique: bool
    iterations: int
    history: dict[str, Any]  # for users to read
    vertex: Solution | None = None  # the certificate, if the solver ends at one
    own: Mapping[str, Any] = field(default_factory=dict)  # the model's; saved, so plain containers
    lost: Array | None = None  # its columns span the directions that the data leave open
    scratch: Any = None  # what solving left that spares the covariance some work; never saved

    @property
    def at_vertex(self) -> Solution:
        """`vertex`, for code that only runs where there is one."""
        if self.vertex is None:
            raise TypeError(f"A fit by {self.method} has no vertex.")
        return self.vertex

    @property
    def open_directions(self) -> Array:
        """`lost`, with no columns in place of None."""
        return np.empty((len(self.params), 0)) if self.lost is None else self.lost

    @property
    def shown(self) -> Array:
        """The coefficients, with NaN for those that were lost."""
        if self.lost is None:
            return self.params.copy()
        return np.where(moved(self.lost), np.nan, self.params)
