"""The ALD likelihood of any model at any coefficients. Case i has scale sigma / weight i."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.loss import check_loss, log_likelihood
from aldqr._base.weights import Weights


class Likelihood(Protocol):
    """At some coefficients. Its units are the independent ones: cases, or groups."""

    def total(self) -> float: ...
    def by_unit(self) -> Array: ...
    def scores(self) -> Array: ...
    def information(self) -> Array: ...


@dataclass(frozen=True)
class CaseLikelihood:
    q: float
    resid: Array  # this and the gradient are times the precision weights
    gradient: Array
    weights: Weights
    nobs: float
    given_scale: float | None

    @property
    def loss(self) -> float:
        return float(self.weights.apply(check_loss(self.resid, self.q)).sum())

    @property
    def scale(self) -> float:
        """Sigma as given, or else profiled out."""
        scale = self.given_scale or self.loss / self.nobs
        if scale == 0:
            raise ValueError("params fit every case exactly, so sigma is 0. Pass a scale.")
        return scale

    def total(self) -> float:
        loss = self.loss
        scale = self.given_scale or loss / self.nobs  # a perfect fit has an infinite likelihood
        return log_likelihood(loss, self.nobs, self.q, scale) + self.weights.log_jacobian

    def by_unit(self) -> Array:
        q, scale = self.q, self.scale
        height = np.log(self.weights.scale(np.full(len(self.resid), q * (1 - q) / scale)))
        return self.weights.apply(height - check_loss(self.resid, q) / scale)

    def scores(self) -> Array:
        psi = np.where(self.resid == 0, 0.0, self.q - (self.resid < 0))
        return self.gradient * (self.weights.apply(psi) / self.scale)[:, None]

    def information(self) -> Array:
        rows = self.gradient / self.scale
        return self.q * (1 - self.q) * (self.weights.apply(rows).T @ rows)
