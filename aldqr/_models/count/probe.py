"""The trials of a search for the cases that overturn a fit to counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aldqr._base.linalg import Array
from aldqr._influence.probe import RefitProbe
from aldqr._solvers.jitter.resolving import Optima

from .equations import CountEquations

_FEWEST_ROWS, _FEWEST_SOLVED = 100, 2_000  # on fewer, pivots and whole fits take no less time


@dataclass(frozen=True)
class CountProbe(RefitProbe):
    """Finds the same refits by pivots, many sets at a time."""

    equations: CountEquations
    optima: Optima

    @property
    def rows(self) -> int:
        return self.equations.jitters.reps * max(self.units.n, _FEWEST_ROWS)

    @property
    def refit_rows(self) -> int:
        return self.equations.jitters.reps * max(self.units.n, _FEWEST_SOLVED)

    def refits(self, sets: Sequence[Array]) -> list[Array]:
        rows = [self.units.rows(each) for each in sets]
        numbers = np.arange(len(sets)).repeat([len(each) for each in rows])
        steps = self.optima.without(self.equations.shares_of(numbers, np.concatenate(rows)))
        to_params = self.optima.problems.design.whitened_to_params
        return list(self.equations.fit.params + steps @ to_params.T)
