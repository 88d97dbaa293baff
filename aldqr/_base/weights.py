"""The three kinds of weights, as one object."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .linalg import Array

Weighting = Literal["weights", "freq_weights", "sampling_weights"]


@dataclass(frozen=True)
class Weights:
    """Users give one kind at most. A resample of weighted rows has both fields."""

    precision: Array | None = None  # inverse scales, which multiply the rows: ``weights=``
    case: Array | None = None  # how many cases each row stands for
    sampled: bool = False  # whether the row was sampled from those cases, or all were observed

    @classmethod
    def of(cls, kind: Weighting | None, values: Array | None) -> Weights:
        if values is None or kind == "weights":
            return cls(precision=values)
        return cls(case=values, sampled=kind == "sampling_weights")

    @property
    def kind(self) -> Weighting | None:
        """The argument that these came from."""
        if self.case is None:
            return None if self.precision is None else "weights"
        return "sampling_weights" if self.sampled else "freq_weights"

    @property
    def frequencies(self) -> Array | None:
        return None if self.sampled else self.case

    @property
    def sampling(self) -> Array | None:
        return self.case if self.sampled else None

    @property
    def values(self) -> Array | None:
        """What multiplies each row's check loss, whatever the kind."""
        return self.case if self.precision is None else self.apply(self.precision)

    @property
    def log_jacobian(self) -> float:
        """The precision weights' term in the log-likelihood."""
        return 0.0 if self.precision is None else float(self.apply(np.log(self.precision)).sum())

    def normalised(self, cases: int | None = None) -> Weights:
        """Sampling weights have no unit, so make them average one over the rows, or `cases`."""
        sampling = self.sampling
        if sampling is None:
            return self
        return replace(self, case=sampling / (sampling.sum() / (cases or len(sampling))))

    def times(self, factors: Array | float) -> Weights:
        """Multiply the case weights; rows without any have a weight of one."""
        return replace(self, case=np.asarray(factors if self.case is None else self.case * factors))

    def take(self, rows: Array | slice) -> Weights:
        precision = None if self.precision is None else self.precision[rows]
        return Weights(precision, None if self.case is None else self.case[rows], self.sampled)

    def apply(self, values: Array, rows: Array | slice = slice(None)) -> Array:
        """Multiply the values of some rows by their case weights."""
        return values if self.case is None else (values.T * self.case[rows]).T

    def scale(self, values: Array) -> Array:
        """Multiply the rows by their precision weights."""
        return values if self.precision is None else (values.T * self.precision).T

    def unscale(self, values: Array) -> Array:
        return values if self.precision is None else (values.T / self.precision).T

    def without(self, rows: Array, n: int) -> Array:
        """Return the case weights of all `n` rows, less a case, or one copy, for each of `rows`."""
        taken = np.bincount(rows, minlength=n)
        if self.frequencies is not None:
            return np.maximum(self.frequencies - taken, 0)
        return self.apply(1.0 * (taken == 0))

    def count(self, rows: Array) -> int:
        """Return how many observed cases some rows hold."""
        return len(rows) if self.frequencies is None else int(self.frequencies[rows].sum())


UNWEIGHTED = Weights()
