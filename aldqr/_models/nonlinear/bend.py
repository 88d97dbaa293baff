"""How far a curve leaves its tangent, on which all standard errors rest."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aldqr._base.linalg import Array, null_space
from aldqr._solvers.design import Design
from aldqr._solvers.nonlinear.problem import CurveProblem

_ROWS = 2_000  # enough to tell
# In standard errors: to an interval's end, and to where the bend is measured. At the end itself, a
# straight step may have left the valley of good fits, or met a pole.
_END, _PROBE = 2.0, 0.5
_NO_ROOM = 1e-2  # of a probe: if the bounds leave less, rounding would pass for a bend


@dataclass(frozen=True)
class Bend:
    problem: CurveProblem  # on some of the rows
    params: Array
    design: Design  # of all
    tangent: Array  # its whitened rows, for those of the `problem`

    @classmethod
    def of(cls, problem: CurveProblem, params: Array, design: Design) -> Bend:
        rows = np.arange(n := len(problem.y))
        if n > _ROWS:
            rows = np.random.default_rng(0).choice(n, _ROWS, replace=False)
            problem = problem.on_rows(rows)
        return cls(problem, params, design, design.whitened_rows(rows))

    @cached_property
    def _fitted(self) -> Array:
        return self.problem.curve.values(self.problem.X, self.params)

    def _rise(self, step: Array) -> Array:
        problem = self.problem
        moved = problem.within_bounds(self.params + step)
        return problem.curve.values(problem.X, moved) - self._fitted

    @np.errstate(all="ignore")
    def is_flat(self, resid: float) -> bool:
        """Tell whether the curve is linear in its coefficients; `resid` is a typical residual."""
        params, curve = self.params, self.problem.curve
        up, down = curve.upper - params, params - curve.lower
        size = np.minimum(np.abs(params) + resid * self.design.unit_bse, np.maximum(up, down))
        step = np.where(up >= down, size, -size) / (5 + np.cos(np.arange(len(params))))
        once, twice = self._rise(step), self._rise(2 * step)
        scale = np.abs(once).max() + np.abs(self._fitted).max()
        return bool(np.abs(twice - 2 * once).max() <= 1e-11 * scale < np.inf)

    @np.errstate(all="ignore")
    def displacements(self, se: Array, root: Array) -> Array:
        """Return by how many of its errors `se` the bend displaces the ends of each interval.

        A coefficient moves both ways, and the others go along as they do under the covariance
        ``root @ root.T``. What the curve gains on its tangent is then fitted by that tangent. This
        is the marginal curvature of Clarke (1987).
        """
        design, curve, weights = self.design, self.problem.curve, self.problem.weights
        steps = np.nan_to_num(root * (_PROBE * se / (root**2).sum(axis=1))[:, None]) @ root.T
        steps = np.vstack([-steps, steps])
        room = np.where(steps > 0, curve.upper - self.params, self.params - curve.lower)
        shares = np.fmin(room / np.abs(steps), 1.0).min(axis=1)
        steps *= shares[:, None]
        gains = weights.scale(np.column_stack([self._rise(step) for step in steps]))
        gains -= self.tangent @ (design.params_to_whitened @ steps.T)
        weighted = weights.apply(self.tangent)
        pull = design.whitened_to_params @ null_space(weighted.T @ self.tangent)[0]
        shifts = np.abs((np.vstack([pull, pull]) * (gains.T @ weighted)).sum(axis=1))
        shifts, squares = shifts.reshape(2, -1), ((_PROBE * shares / _END) ** 2).reshape(2, -1)
        # A side that leaves the curve's domain counts only if the other does too.
        inside = np.isfinite(shifts)
        found = np.where(inside, shifts, 0).sum(axis=0) / (inside * squares).sum(axis=0) / se
        found[~inside.any(axis=0)] = np.inf
        return np.where((se > 0) & (shares.reshape(2, -1).max(axis=0) > _NO_ROOM), found, 0.0)
