"""The trials of a search for the cases that overturn a censored fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from aldqr._base.linalg import Array
from aldqr._base.loss import check_loss
from aldqr._influence.probe import RefitProbe
from aldqr._solvers.censored.descent import polish
from aldqr._solvers.censored.loss import Powell

from .equations import CensoredEquations

_WORK_PER_ROW, _FEWEST_ROWS = 20, 500  # of a descent; on fewer rows it takes no less time
_RECENT = 30  # optima of earlier trials, the best of which starts the next


@dataclass(frozen=True)
class CensoredProbe(RefitProbe):
    """Descends from the optima met so far, which costs a small part of a fit's search."""

    is_exact = False

    equations: CensoredEquations

    @property
    def rows(self) -> int:
        return _WORK_PER_ROW * max(self.units.n, _FEWEST_ROWS)

    @property
    def refit_rows(self) -> int:
        return self.equations.refit_cost * max(self.units.n, _FEWEST_ROWS)

    @cached_property
    def _met(self) -> list[Array]:
        return []

    def _weights(self, deleted: Array) -> Array:
        return self.equations.design.weights.without(self.units.rows(deleted), self.units.n)

    def _without(self, deleted: Array) -> Powell:
        return self.equations.problem.times(self._weights(deleted)).anchored(self.equations.coef)

    def _params(self, coef: Array) -> Array:
        equations = self.equations
        return equations.fit.params + equations.design.whitened_to_params @ (coef - equations.coef)

    def refits(self, sets: Sequence[Array]) -> list[Array]:
        found = []
        for deleted in sets:
            problem = self._without(deleted)
            start = min([self.equations.coef, *self._met[-_RECENT:]], key=problem.loss)
            self._met.append(polish(problem, start).coef)
            found.append(self._params(self._met[-1]))
        return found

    def at_target(self, deleted: Array) -> Array:
        """Descend in the other coefficients from the linear guess."""
        problem, guess = self._without(deleted), self.equations.coef_at(super().at_target(deleted))
        others = null_space(self.equations.design.whitened_to_params[[self.column]])
        if others.size:
            fitted, origin = problem.X @ guess, np.zeros(others.shape[1])
            y, lower, upper = np.array([problem.y, problem.lower, problem.upper]) - fitted
            held = Powell(problem.X @ others, y, lower, upper, problem.q, origin)
            guess = guess + others @ polish(held, origin).coef
        self._met.append(guess)
        return self._params(guess)

    def drops(self, deleted: Array) -> Array:
        """Rank by how much worse each unit fares at the target, as the fit may jump there."""
        equations, problem = self.equations, self.equations.problem
        ends = self.at_target(deleted), self.params_without([deleted])[0]
        there, here = (check_loss(problem.resid(equations.coef_at(b)), problem.q) for b in ends)
        return self.units.total(equations.design.weights.apply(there - here))
