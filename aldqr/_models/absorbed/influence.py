"""The measures and the search's refits, when factors are absorbed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from aldqr._base.linalg import Array
from aldqr._base.progress import Report, progress
from aldqr._influence.measures import Measures
from aldqr._influence.overturn import Probe
from aldqr._solvers.absorbed.deletion import delete_units
from aldqr._solvers.absorbed.levels import Levels
from aldqr._solvers.absorbed.normal import leverage
from aldqr._solvers.absorbed.panel import Panel
from aldqr._solvers.absorbed.solve import resolve_panel, solve_panel
from aldqr._solvers.design import prepare
from aldqr._solvers.resolving.deletion import Deletions, delete_each, delete_groups

from .equations import AbsorbedEquations, density_weights

# So few long levels bend too often for `delete_units`, and cost little as columns.
_FEW_PARAMETERS = 60
# So do crossed factors of like size, up to so many parameters and cells of their dense design.
_FEW_CROSSED, _MOST_CELLS = 400, 3e7
# Leverage inverts the minor effects' cross-products, and with so many a deletion takes seconds.
_MOST_EFFECTS, _FEW_UNITS = 5_000, 100
_WORK_PER_ROW = 25  # of a refit, beside one on a dense design


@dataclass(frozen=True)
class AbsorbedMeasures(Measures):
    """`design` is that of the slopes within the factors, and shifts are of the slopes."""

    equations: AbsorbedEquations

    @property
    def parameters(self) -> int:
        return self.equations.absorbed.parameters

    def _refuse_if_too_wide(self) -> None:
        width = self.equations.absorbed.matrix.minor.width
        if width > _MOST_EFFECTS:
            raise ValueError(
                f"Leverage, reports, and the deletion of over {_FEW_UNITS} cases or groups in turn "
                f"take {_MOST_EFFECTS:,} absorbed effects beside the largest factor's; here are "
                f"{width:,}. Use gd1, qd1, overturn(), or params_not_obsi with a few large groups."
            )

    def _refit_resid(self, y: Array) -> Array:
        y = self.design.weights.unscale(y)
        return self.design.weights.scale(
            solve_panel(self.equations.absorbed.panel(self.q, y)).resid
        )

    @cached_property
    def case_hat(self) -> Array:
        """The leverage of the slopes, of the largest factor and of the minor ones."""
        design, minor = self.design, self.equations.absorbed.matrix.minor
        self._refuse_if_too_wide()
        squares = design.weights.scale(np.ones(self.units.n)) ** 2
        with progress(self.units.n, "Finding leverage") as report:
            rest = leverage(minor, design.weights.apply(squares), report)
        return np.minimum((design.leverage + rest * squares) * self.sampled, 1.0)

    @cached_property
    def ties_hide_density(self) -> bool:
        return self.equations.heavily_tied(len(self.equations.on_fit)) or self._sparsity == 0

    @cached_property
    def _sparsity(self) -> float:
        (inverse, null), columns = self.equations.inverse_hessian(), self.equations.profiled[0]
        if null.size:
            return 0.0
        cross = columns.T * self.equations.panel.positive_weights @ columns
        level = self.rank / np.trace(np.linalg.solve(cross @ inverse, np.eye(self.rank)))
        return level * float(np.mean(self.design.weights.scale(np.ones(len(columns))) ** 2) ** 0.5)

    def probe(self, column: int, sign: float, distance: float) -> AbsorbedProbe:
        return AbsorbedProbe(self.units, column, sign, distance, self.equations)

    def _delete(self, report: Report) -> Deletions:
        absorbed, keyed, units = self.equations.absorbed, self.equations.keyed, self.units
        if units.count > _FEW_UNITS:
            self._refuse_if_too_wide()
        codes = np.arange(units.n) if units.codes is None else units.codes
        crossed = min(4 * absorbed.matrix.minor.width, _FEW_CROSSED, _MOST_CELLS / units.n)
        if absorbed.parameters <= max(_FEW_PARAMETERS, crossed):
            step, loss, resid = self._delete_as_columns(report)
        else:
            panel = self.equations.panel
            taken = panel.weights if units.repeats is None else panel.weights / units.repeats
            step, loss, resid = delete_units(panel, keyed, Levels(codes), taken, report)
            loss, resid = loss * absorbed.loss_weights.mean(), self.design.weights.scale(resid)
        lost = {}
        for unit in np.flatnonzero(units.total(self.design.leverage * self.sampled) > 0.3):
            whole = units.repeats is None or units.repeats[unit] == 1
            directions = absorbed.unseen_by(np.flatnonzero(codes == unit))
            if whole and directions.size:
                lost[int(unit)] = directions
                step[unit] -= directions @ (step[unit] @ directions)
        # Nothing is left to estimate the effect of a level that goes as a whole.
        for factor in absorbed.factors if units.repeats is None else ():
            levels = Levels(factor)
            first = codes[levels.first_rows]
            resid[(levels.sum(1.0 * (codes != first[factor])) == 0)[factor]] = np.nan
        return Deletions(step * absorbed.gauge, loss, resid, lost)

    def _delete_as_columns(self, report: Report) -> tuple[Array, Array, Array]:
        matrix, within, k = self.equations.absorbed.matrix, self.design, self.rank
        rows = np.arange(self.units.n)
        X = np.hstack([matrix.other_rows(rows), np.eye(matrix.levels.count)[matrix.levels.codes]])
        design = prepare(X, self.equations.keyed.resid, within.weights)
        solution = replace(self.equations.fit.at_vertex, coef=np.zeros(design.rank))
        codes = self.units.codes
        found = (
            delete_each(design, solution, report)
            if codes is None
            else delete_groups(design, solution, codes, report)
        )
        return found.step @ design.whitened_to_params[:k].T, found.loss, found.resid


@dataclass(frozen=True)
class AbsorbedProbe(Probe):
    equations: AbsorbedEquations

    @property
    def rows(self) -> int:
        return _WORK_PER_ROW * max(self.units.n, 1_000)

    @cached_property
    def _gradient(self) -> Array:
        absorbed = self.equations.absorbed
        return self.sign * absorbed.within.whitened_to_params[self.column] * absorbed.gauge

    def _without(self, panel: Panel, deleted: Array) -> Panel:
        weights = panel.weights.copy()
        weights[self.units.rows(deleted)] = 0.0
        return replace(panel, weights=weights)

    def scores(self, deleted: Array) -> tuple[Array, float]:
        full, gradient = self.equations.panel, self._gradient
        own = full.matrix.slopes @ gradient / (gradient @ gradient)
        others = replace(
            full.matrix, slopes=np.asfortranarray(full.matrix.slopes @ null_space(gradient[None]))
        )
        y = self.equations.keyed.resid + self.distance * own
        panel = self._without(replace(full, matrix=others, y=y), deleted)
        vertex = solve_panel(panel, np.zeros(others.width))
        own = others.project(own[:, None], density_weights(panel, vertex.resid)[0])[0][:, 0]
        scores = (full.q - vertex.dual / panel.positive_weights) * own
        return self.units.total(scores * full.weights), float(scores @ panel.weights)

    def excess(self, sets: Sequence[Array] | Array) -> Array:
        panel, vertex = self.equations.panel, self.equations.keyed
        ends = [resolve_panel(self._without(panel, deleted), vertex).coef for deleted in sets]
        steps = (np.array(ends) - vertex.coef)[:, : len(self._gradient)]
        return steps @ self._gradient + self.distance * (1 - 1e-9)
