"""The scores of slopes within absorbed factors.

A kernel estimate of the density fails in short panels, where fitting puts a residual of
every level at zero. The sandwich here takes its bread from the loss with the largest
factor's effects profiled out, by differencing that loss's exact gradient.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from aldqr._base.linalg import Array, null_space, order_statistic, weighted_gram
from aldqr._inference.check.chance import Tally
from aldqr._inference.check.sides import Sides
from aldqr._inference.covariance import Doubt, moved, variance_of_sums
from aldqr._inference.density import FORCED, bandwidth_in_range, bell, half_width, normal_kernel
from aldqr._inference.equations import Bread, Draw, Equations, Refits, Resampler
from aldqr._inference.fit import Fit
from aldqr._inference.surroundings import Surroundings
from aldqr._solvers.absorbed.design import AbsorbedDesign
from aldqr._solvers.absorbed.levels import Levels
from aldqr._solvers.absorbed.panel import KeyedVertex, Panel
from aldqr._solvers.absorbed.solve import solve_panel

from .sides import PanelSides, tally_within

_WINDOW = 0.8  # times n ** (-1/5) of the residuals: wider is steadier, and flattens the density
_APART = 1e-7
_PRIOR_ROWS = 10  # in smaller levels the density's weights count for little, being mostly noise
_PRIOR_SPREAD = 0.01  # rows of the typical size, for a level that has no residual of its own


def density_weights(
    panel: Panel, resid: Array, copies: Array | None = None, rule: str = "hsheather"
) -> tuple[Array, float]:
    """Return weights that favour the rows near the fit, and the window that they have."""
    size, q, levels = np.abs(resid), panel.q, panel.matrix.levels
    sizes = levels.sizes if copies is None else levels.sum(copies)
    free, width = np.flatnonzero(size), 1.0
    if len(free):
        counts = None if copies is None else copies[free]
        n = len(free) if counts is None else counts.sum()
        share = _WINDOW * n**-0.2 * (4 * q * (1 - q)) ** 0.5
        if rule != "hsheather":
            share *= half_width(n, q, rule) / half_width(n, q, "hsheather")
        width = order_statistic(size[free], share, counts)
    return panel.positive_weights * (bell(size / width) + _PRIOR_ROWS / sizes[levels.codes]), width


def width_by_level(levels: Levels, resid: Array, copies: Array | None) -> Array:
    """Return that of each row's kernel, from the spread of its own level's residuals."""
    size, copies = np.abs(resid), np.ones(len(resid)) if copies is None else copies
    free = np.flatnonzero(size)
    prior = _PRIOR_SPREAD * (size[free] @ copies[free]) / copies[free].sum()
    spread = (levels.sum(size * copies) + prior) / (levels.sum((size > 0) * copies) + _PRIOR_SPREAD)
    return np.asarray(spread / np.cbrt(levels.sum(copies)))[levels.codes]


@dataclass(frozen=True, kw_only=True)
class _Surroundings(Surroundings):
    """The largest factor's effects follow each step exactly, and the others to first order.

    A kernel's density is off by a factor in short levels, so it only shows which way to step.
    """

    smooths, steady, lean = False, False, 0.75

    levels: Levels

    def psi(self, shifts: Array) -> Array:
        weights = np.broadcast_to(self.weights, shifts.shape)
        return -self.levels.duals(self.resid - shifts, weights, self.q)

    def inverse_hessian(self, first: Array) -> Array:
        density = self.mass * normal_kernel(self.resid, np.asarray(self.least_width))
        return super().inverse_hessian(null_space(weighted_gram(self.rows, density))[0])


@dataclass(frozen=True)
class AbsorbedEquations(Equations):
    """Those of the slopes, in the design of the columns within the factors."""

    keeps_levels = True
    refit_cost = 50

    absorbed: AbsorbedDesign

    @cached_property
    def panel(self) -> Panel:
        return self.absorbed.panel(self.q) if self.fit.scratch is None else self.fit.scratch[0]

    @cached_property
    def keyed(self) -> KeyedVertex:
        return (
            keyed_vertex(self.absorbed, self.fit)
            if self.fit.scratch is None
            else self.fit.scratch[1]
        )

    @cached_property
    def resid(self) -> Array:
        return self.design.weights.scale(self.keyed.resid)

    @property
    def gauge(self) -> float:
        return self.absorbed.gauge

    @cached_property
    def profiled(self) -> tuple[Array, float]:
        """The slopes' columns, less what the effects follow near the fit; and that window."""
        matrix, copies = self.panel.matrix, self.design.weights.frequencies
        near, width = density_weights(self.panel, self.keyed.resid, copies, self.options.bandwidth)
        return matrix.without_slopes().project(matrix.slopes, near)[0], width

    def inverse_hessian(self) -> tuple[Array, Array]:
        """Return it in the panel's own slopes, with its null space."""
        panel, (columns, width) = self.panel, self.profiled
        levels, weights = panel.matrix.levels, panel.positive_weights
        hessian = np.empty((panel.matrix.k,) * 2)
        # Rows that tie along one column are told apart by the others, and not by their order.
        mixed = columns @ np.cos(np.arange(len(hessian)))
        resid = self.keyed.resid + _APART * width * mixed / np.abs(mixed).max()
        for j, column in enumerate(columns.T):
            squares = column * column
            step = width * np.sqrt(3 * (weights @ squares) / (weights @ squares**2))
            up, down = (
                levels.duals(resid - side * column, weights, self.q) for side in (step, -step)
            )
            hessian[j] = (up - down) @ columns / (2 * step)
        return null_space((hessian + hessian.T) / 2)

    def bread(self) -> Bread:
        inverse, null = self.inverse_hessian()
        unit = self.absorbed.gauge / self.absorbed.loss_weights.mean()  # the panel's average one
        bread = Bread.of(self.design, inverse * unit, null)
        text = (
            f"The {self.options.kind.name} standard errors of {{columns}} are undefined (NaN): too "
            "few cases lie near the fit to measure its density along every predictor, as with "
            'many predictors or at an extreme quantile. Use cov_type="bootstrap", or leave out '
            "widen=False."
        )
        return replace(bread, why_null=Doubt(text, moved(bread.null))) if null.size else bread

    @cached_property
    def psi(self) -> Array:
        weights, levels = self.design.weights, self.panel.matrix.levels
        psi = weights.scale(self.q - self.keyed.dual / self.panel.positive_weights)
        if self.options.groups is not None:
            return psi
        # Each level's effect takes one row's worth of variance.
        sizes = levels.sizes if weights.frequencies is None else levels.sum(weights.frequencies)
        return psi * np.sqrt(sizes / np.maximum(sizes - 1, 1))[levels.codes]

    def scores(self, rows: slice = slice(None)) -> Array:
        return self.profiled[0][rows] * self.psi[rows, None]

    def meat(self, each: Sequence[Equations]) -> Array:
        return super().meat(each) * self._small_sample

    @property
    def _small_sample(self) -> float:
        count = self.options.settings.get("n_groups")
        return 1.0 if count is None or self.options.survey else count / max(count - 1, 1)

    def surroundings(self, meat: Array, reach: float) -> Surroundings:
        """Units differ in size, so the columns are profiled anew, and have their own `meat`."""
        matrix, weights, unit = self.panel.matrix, self.design.weights, self.absorbed.loss_weights
        resid, factors = self.keyed.resid, self.panel.positive_weights * unit.mean()
        width = width_by_level(matrix.levels, resid, weights.frequencies)
        density = factors * normal_kernel(resid, width) * np.where(resid == 0, FORCED, 1.0)
        columns = matrix.without_slopes().project(matrix.slopes, density)[0]
        variance = variance_of_sums(columns * self.psi[:, None], self.options, weights)
        return _Surroundings(
            q=self.q,
            rows=columns,
            resid=resid,
            weights=factors,
            to_params=self.design.whitened_to_params * self.absorbed.gauge,
            meat=variance * self._small_sample,
            least_width=width,
            levels=matrix.levels,
        )

    def resampler(self) -> Resampler:
        return partial(_refit_resamples, self.panel, self.keyed.coef, self.absorbed.gauge)

    def own_sides(self, sides: Sides) -> Sides:
        levels, copies = self.panel.matrix.levels, self.design.weights.frequencies
        return PanelSides(
            q=self.q,
            resid=sides.resid,
            vertex=self.fit.vertex,
            levels=levels,
            sizes=(levels.sizes if copies is None else levels.sum(copies))[levels.codes],
            widths=width_by_level(levels, sides.resid, copies),
            precision=self.design.weights.precision,
        )

    def tally(self, cells: csc_array, density: Array) -> Tally:
        return tally_within(self.panel.matrix, cells, self.absorbed.loss_weights * density)

    def heavily_tied(self, count: int) -> bool:
        """Every effect puts a row on the fit, so only the rows beyond those count."""
        n, extra = self.n, count - self.absorbed.parameters
        return bool(extra > max(2 * n * bandwidth_in_range(n, self.q) / 3, 5))


def keyed_vertex(absorbed: AbsorbedDesign, fit: Fit) -> KeyedVertex:
    return absorbed.vertex(fit.at_vertex, fit.params, fit.own["effects"])


def _refit_resamples(
    panel: Panel, start: Array, gauge: float, draw: Draw, seeds: Sequence[Any]
) -> Refits:
    panels = (replace(panel, weights=panel.weights * draw(seed)) for seed in seeds)
    ends = np.array([solve_panel(each, start).coef for each in panels])
    return (ends - start)[:, : panel.matrix.k] * gauge, [None] * len(seeds)
