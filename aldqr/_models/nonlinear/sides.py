"""Where cases lie beside a curve that some of them cannot move."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aldqr._base.linalg import Array
from aldqr._inference.check.sides import Sides


@dataclass(frozen=True, kw_only=True)
class CurveSides(Sides):
    """A response of zero at a dose of zero is on the curve at every quantile, not by chance."""

    pinned: Array  # marks the cases on the curve where no coefficient changes it

    @cached_property
    def at_limit(self) -> Array:
        return -self.pinned.astype(np.int8)

    @cached_property
    def below(self) -> Array:
        """Any part of a pinned case balances the fit, so the certificate's means nothing."""
        return np.where(self.pinned, self.q, super().below)

    def notes(self, case_weights: Array) -> list[str]:
        if not self.pinned.any():
            return []
        share = case_weights @ self.pinned / case_weights.sum()
        return [
            f"The shares leave out the {share:.1%} of the cases that lie on the curve whatever its "
            "coefficients."
        ]
