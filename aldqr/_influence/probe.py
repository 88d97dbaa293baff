"""The refits that the search for overturning units asks for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from aldqr._base.linalg import Array, order_statistic, weighted_gram
from aldqr._inference.density import bell
from aldqr._inference.equations import Equations, TooLittleLeftError
from aldqr._solvers.design import Design, prepare
from aldqr._solvers.resolving.deletion import delete_each, delete_groups
from aldqr._solvers.resolving.neighbourhood import Neighbourhood, neighbourhood
from aldqr._solvers.resolving.resampling import refit_weighted
from aldqr._solvers.solution import Solution
from aldqr._solvers.solve import solve

from .overturn import Probe

_CELLS = 1_000_000  # weights built at a time
_WORK_PER_ROW = 100  # of a whole refit, beside a lane of pivots
_FEWEST_ROWS = 200  # a refit of fewer takes no less time
_PRUNING = (
    200_000_000  # see `Probe.pruning`; the ranking here is rough, and leaves more to put back
)
_TILT = 1e-6  # of the loss towards the target, so that a flat optimum shows its best end


@dataclass(frozen=True)
class RefitProbe(Probe):
    """For any model: each trial is a refit, and units are ranked by their scores near it."""

    pruning = _PRUNING

    equations: Equations

    @property
    def rows(self) -> int:
        return _WORK_PER_ROW * max(self.units.n, _FEWEST_ROWS)

    @cached_property
    def _linearised(self) -> tuple[Array, Array]:
        """By how much each row's psi raises the coefficient; and how all follow a rise of one."""
        design, bread = self.equations.design, self.equations.bread().matrix
        follow = bread @ design.whitened_to_params[self.column]
        if not follow[self.column] > 0:  # no density there, so take it for the same in all cases
            bread = design.whitened_to_params * self.distance / design.unit_bse[self.column]
            follow = bread @ design.whitened_to_params[self.column]
        rises, sampling = design.X @ (design.whiten @ bread[self.column]), design.weights.sampling
        if sampling is not None:
            rises *= sampling
        return self.sign * rises, self.sign * follow / follow[self.column]

    def refits(self, sets: Sequence[Array]) -> list[Array]:
        """Return the coefficients without each set."""
        equations, units, found = self.equations, self.units, []
        for each in sets:
            left = equations.design.weights.without(units.rows(each), units.n)
            try:
                found.append(equations.estimator.refit(equations.fit, left)[1].params)
            except TooLittleLeftError:  # such a set gets no nearer to the target
                found.append(equations.fit.params)
        return found

    @cached_property
    def _known(self) -> dict[bytes, Array]:
        """The coefficients without each set so far, as the search comes back to many."""
        return {b"": self.equations.fit.params}

    def params_without(self, sets: Sequence[Array] | Array) -> Array:
        keys, known = [np.sort(each).tobytes() for each in sets], self._known
        new = {key: each for key, each in zip(keys, sets, strict=True) if key not in known}
        if new:
            known.update(zip(new, self.refits(list(new.values())), strict=True))
        return np.array([known[key] for key in keys])

    def at_target(self, deleted: Array) -> Array:
        """Return about the coefficients without `deleted`, if this one is held at its target."""
        excess = self.excess([deleted])[0]
        return np.asarray(self.params_without([deleted])[0] - excess * self._linearised[1])

    def scores(self, deleted: Array) -> tuple[Array, float]:
        rises = self._linearised[0] * self.equations.psi_at(self.at_target(deleted))
        return self.units.total(rises), float(self.excess([deleted])[0])

    def excess(self, sets: Sequence[Array] | Array) -> Array:
        moved = self.params_without(sets)[:, self.column] - self.equations.fit.params[self.column]
        return np.asarray(self.sign * moved + self.distance * (1 - 1e-9))


@dataclass(frozen=True)
class DenseProbe(Probe):
    """For a linear model on a dense design, by batches of pivots."""

    design: Design
    solution: Solution

    @property
    def rows(self) -> int:
        return self.units.n

    @cached_property
    def _near(self) -> Neighbourhood:
        return neighbourhood(self.design, self.solution)

    @cached_property
    def _gradient(self) -> Array:
        """The coefficient's change for a whitened step."""
        return self.sign * self.design.whitened_to_params[self.column]

    @cached_property
    def _held(self) -> tuple[Array, Array, Array]:
        """The coefficient's own column, the others, and the residuals with it at its target."""
        gradient, X = self._gradient, self._near.X
        own = X @ gradient / (gradient @ gradient)
        return own, X @ null_space(gradient[None]), self._near.resid + self.distance * own

    def _kept(self, deleted: Array) -> Array:
        return np.delete(np.arange(self.rows), self.units.rows(deleted))

    def scores(self, deleted: Array) -> tuple[Array, float]:
        (own, others, resid), kept, q = self._held, self._kept(deleted), self.solution.q
        psi = q - (resid < 0)
        if others[kept].any():
            design = prepare(others[kept], resid[kept])
            solution = solve(design, q).solution
            resid = resid - others @ design.params(solution.coef)
            psi = q - (resid < 0)
            psi[kept[solution.interpolated]] = q - solution.dual
            # The other coefficients follow this one as the cases near the fit dictate.
            size = np.abs(resid[kept])
            width = order_statistic(
                size, min(4 * len(kept) ** -0.4 + others.shape[1] / len(kept), 1)
            )
            near = np.zeros(self.rows)
            near[kept] = bell(size / (width + 1e-150)) + 1e-3
            moments = weighted_gram(others, near), (near * own) @ others
            own = own - others @ np.linalg.lstsq(*moments, rcond=1e-10)[0]
        return self.units.total(psi * own), float(psi[kept] @ own[kept])

    def drops(self, deleted: Array) -> Array | None:
        kept = self._kept(deleted)
        design = prepare(self._near.X[kept], self._near.resid[kept])
        solution = solve(design, self.solution.q).solution
        if solution.loss == 0:
            return None
        if self.units.codes is None:
            present, step = kept, delete_each(design, solution).step
        else:
            present, codes = np.unique(self.units.codes[kept], return_inverse=True)
            step = delete_groups(design, solution, codes).step
        drops = np.zeros(self.units.count)
        drops[present] = -step @ (self._gradient @ design.whitened_to_params)
        return (drops / self.distance).round(9)

    def excess(self, sets: Sequence[Array] | Array) -> Array:
        gradient, found = self._gradient, []
        tilt = -_TILT * gradient / np.linalg.norm(gradient) / self.rows**0.5
        batch = max(_CELLS // self.rows, 1)
        for start in range(0, len(sets), batch):
            part = sets[start : start + batch]
            weights = np.ones((len(part), self.units.count))
            if isinstance(part, np.ndarray):
                np.put_along_axis(weights, part, 0.0, axis=1)
            else:
                for lane, deleted in zip(weights, part, strict=True):
                    lane[deleted] = 0.0
            found.append(
                refit_weighted(self._near, self.units.per_row(weights), tilt)[0] @ gradient
            )
        return np.concatenate(found) + self.distance * (1 - 1e-9)
