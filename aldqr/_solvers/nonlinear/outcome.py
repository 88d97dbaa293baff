"""Where a descent ended, and what that says of the coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aldqr._base.linalg import Array

from ..solution import Solution
from .tangent import Step, Tangent

# What the tangent may still gain, in typical residuals, once the curve's noise stops the steps.
VERIFIED = 1e-6
# A coefficient's own effect, as a share of the loss; and the factor by which the others inflate its
# error. Beyond either, a descent that fails is put down to it.
_UNFELT, _INFLATED = 1e-3, 300.0
_NEAR, _FURTHER = 1e-7, (-0.1, -1e-3, 1e-3, 0.1)  # of a coefficient
_FIRM = 3.0  # standard deviations of a score


@dataclass(frozen=True)
class Descent:
    tangent: Tangent  # at the last point
    step: Step | None  # from there, without a box
    verified: bool
    unique: bool
    steps: int

    @property
    def height(self) -> float:
        return self.tangent.point.height

    @property
    def loss(self) -> float:
        return self.tangent.problem.loss(self.tangent.resid)

    @property
    def params(self) -> Array:
        return self.tangent.point.params

    @property
    def undetermined(self) -> Array:
        """The directions (columns) in which the coefficients do not change the curve."""
        tangent = self.tangent
        return tangent.design.redundant if tangent.sensitivity.any() else np.eye(len(self.params))

    @property
    def is_regular(self) -> bool:
        return self.verified and not self.undetermined.size

    @property
    def drifting(self) -> Array:
        """Marks the coefficients that the curve had all but ceased to feel, if the steps failed."""
        tangent, size = self.tangent, np.abs(self.params)
        if self.verified or not tangent.sensitivity.any():
            return np.zeros(len(size), bool)
        with np.errstate(all="ignore"):
            lengths = np.linalg.norm(tangent.problem.weights.scale(tangent.jacobian), axis=0)
            weak = tangent.design.unit_bse * lengths > _INFLATED
            weak |= (size > 0) & (tangent.sensitivity * size < _UNFELT * self.loss)
        return np.asarray((weak | self.undetermined.any(axis=1)) & ~self.at_edge & ~self.stuck)

    @property
    def stuck(self) -> Array:
        """Marks those whose derivative is zero although they move the curve a little further on."""
        tangent, marked = self.tangent, np.zeros(len(self.params), bool)
        with np.errstate(all="ignore"):
            for j in np.flatnonzero(tangent.sensitivity == 0):
                moves = np.outer(_FURTHER, np.eye(len(marked))[j]) * (self.params[j] or 1.0)
                ends = (tangent.problem.at(self.params + move).fitted for move in moves)
                change = np.fmax.reduce([np.abs(end - tangent.point.fitted).max() for end in ends])
                marked[j] = change > _UNFELT * tangent.typical
        return marked

    @property
    def firmly_held(self) -> Array:
        """Marks those that press on their bounds harder than chance could undo."""
        tangent, problem = self.tangent, self.tangent.problem
        held = np.zeros(len(self.params), bool)
        if self.verified and self.step is not None and len(self.step.walls):
            design = problem.design(tangent.jacobian, tangent.resid)
            score = (self.step.psi * problem.factors) @ tangent.jacobian * design.unit_bse
            chance = (problem.q * (1 - problem.q) * design.n / design.effective_n) ** 0.5
            held = np.abs(score) > _FIRM * chance
        return held & ((self.params == problem.curve.lower) | (self.params == problem.curve.upper))

    @property
    def at_edge(self) -> Array:
        """Marks those that the curve's domain stopped, if the steps failed."""
        problem, marked = self.tangent.problem, np.zeros(len(self.params), bool)
        with np.errstate(all="ignore"):
            for j, move in enumerate(() if self.verified else np.diag(self.params * _NEAR)):
                move[j] = move[j] if abs(move[j]) > _NEAR**2 else _NEAR**2
                ends = (problem.at(self.params + side * move) for side in (-1, 1))
                marked[j] = any(end.height == np.inf for end in ends)
        return marked

    def solution(self) -> Solution:
        """Return the certificate. Its basis is short on a face, and it has no working `coef`."""
        tangent, problem = self.tangent, self.tangent.problem
        resid, basis = tangent.resid.copy(), np.empty(0, int)
        dual = np.full(len(resid), problem.q)
        if self.step is not None:
            cases, dual = self.step.cases, np.clip(problem.q - self.step.psi, 0.0, 1.0)
            size = np.abs(resid[cases]) * problem.factors[cases]
            basis = cases[size <= VERIFIED * tangent.typical]
            resid[basis] = 0.0
        rows = np.flatnonzero(resid == 0)
        return Solution(
            problem.q, np.empty(0), problem.loss(resid), basis, rows, dual[rows], self.verified,
            self.unique, "exact tangent steps", self.steps, 0,
        )  # fmt: skip
