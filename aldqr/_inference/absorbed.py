"""Covariances of slopes within absorbed factors.

A kernel estimate of the density fails in short panels, where fitting puts a residual of
every level at zero. The sandwich here takes its bread from the loss with the largest
factor's effects profiled out, by differencing that loss's exact gradient.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from aldqr._base.linalg import Array, null_space, order_statistic, triangular_factor
from aldqr._base.loss import check_loss
from aldqr._solvers.absorbed.design import AbsorbedDesign
from aldqr._solvers.absorbed.solve import KeyedVertex, Panel, solve_panel

from .bootstrap import run
from .covariance import Covariance, CovOptions, Doubt, square_root
from .density import bandwidth_in_range
from .doubts import bell, design_doubts, thin_tail
from .meat import variance_of_sums
from .ties import ties_advice

_WINDOW = 0.8  # times n ** (-1/5) of the residuals: wider is steadier, and flattens the density
_PRIOR_ROWS = 10  # in smaller levels the density's weights count for little, being mostly noise


def density_weights(panel: Panel, resid: Array) -> tuple[Array, float]:
    """Return weights that favour the rows near the fit, and the window that they have."""
    size, q, levels = np.abs(resid), panel.q, panel.matrix.levels
    free = size[size > 0]
    width = (
        order_statistic(free, _WINDOW * len(free) ** -0.2 * (4 * q * (1 - q)) ** 0.5)
        if len(free)
        else 1.0
    )
    return panel.positive_weights * (
        bell(size / width) + _PRIOR_ROWS / levels.sizes[levels.codes]
    ), width


def linearise(panel: Panel, vertex: KeyedVertex) -> tuple[Array, Array, Array]:
    """Return the inverse Hessian in the slopes, its null space, and the slopes' own columns."""
    matrix, (near, width) = panel.matrix, density_weights(panel, vertex.resid)
    columns = matrix.without_slopes().project(matrix.slopes, near)[0]
    hessian = np.empty((matrix.k, matrix.k))
    for j, column in enumerate(columns.T):
        squares = column * column
        step = width * np.sqrt(
            3 * (panel.positive_weights @ squares) / (panel.positive_weights @ squares**2)
        )
        up, down = (
            matrix.levels.quantiles(vertex.resid - side * column, panel.positive_weights, panel.q)[
                1
            ]
            for side in (step, -step)
        )
        hessian[j] = (up - down) @ columns / (2 * step)
    return *null_space((hessian + hessian.T) / 2), columns


def absorbed_covariance(
    design: AbsorbedDesign,
    panels: Sequence[Panel],
    vertices: Sequence[KeyedVertex],
    options: CovOptions,
) -> Covariance:
    """Return the sandwich of the slopes at one quantile, or of several stacked."""
    within, levels = design.within, design.matrix.levels
    breads, nulls, scores = [], [], []
    for panel, vertex in zip(panels, vertices, strict=True):
        inverse, null, columns = linearise(panel, vertex)
        breads.append(within.whitened_to_params @ inverse * design.gauge)
        nulls.append(within.in_params(null))
        scores.append(columns * (panel.q - vertex.dual / panel.positive_weights)[:, None])
    weights, stacked = panels[0].positive_weights, np.hstack(scores)
    if options.groups is None:  # each level's effect takes one row's worth of variance
        sizes = (
            levels.sizes
            if within.weights.frequencies is None
            else levels.sum(within.weights.frequencies)
        )
        stacked *= np.sqrt(sizes / np.maximum(sizes - 1, 1))[levels.codes, None]
    meat = (
        variance_of_sums(within.weights.scale(stacked), options, within.weights)
        * (weights[0] / design.loss_weights[0]) ** 2
    )
    if options.groups is not None and options.strata is None:
        meat *= (options.groups.max() + 1) / options.groups.max()
    return Covariance(block_diag(*breads) @ square_root(meat), np.nan, block_diag(*nulls))


def estimate_absorbed(
    design: AbsorbedDesign, panel: Panel, vertex: KeyedVertex, options: CovOptions
) -> Covariance:
    within = design.within
    if options.kind == "bootstrap":
        covariance = _bootstrap(design, panel, vertex, options)
    else:
        covariance = absorbed_covariance(design, [panel], [vertex], options)
    loss = check_loss(
        vertex.resid
        if within.weights.precision is None
        else vertex.resid * within.weights.precision,
        panel.q,
    )
    variance = variance_of_sums((loss - within.mean(loss))[:, None], options, within.weights)
    doubts = [
        *design_doubts(within, options, options.kind != "bootstrap"),
        thin_tail(within.n, panel.q),
    ]
    if heavily_tied(design, vertex, panel.q):
        advice = ties_advice(
            within.response, np.flatnonzero(vertex.resid == 0), within.weights.case
        )
        doubts = [
            Doubt(f"Many cases are tied on the fit, so standard errors are unreliable. {advice}")
        ]
    elif covariance.undefined.any():
        text = "The standard errors of {columns} are undefined (NaN): too few levels inform them."
        doubts.append(Doubt(text, covariance.undefined))
    scale_se = float(np.sqrt(max(variance[0, 0], 0))) / within.n
    return replace(covariance, scale_se=scale_se, doubts=tuple(filter(None, doubts)))


def heavily_tied(design: AbsorbedDesign, vertex: KeyedVertex, q: float) -> bool:
    n, extra = len(vertex.resid), np.count_nonzero(vertex.resid == 0) - design.parameters
    return bool(extra > max(2 * n * bandwidth_in_range(n, q) / 3, 5))


def _bootstrap(
    design: AbsorbedDesign, panel: Panel, vertex: KeyedVertex, options: CovOptions
) -> Covariance:
    """Give each cluster an exponential weight, so that no resample loses a level."""
    refit = partial(_reweighted, panel, vertex.coef, np.asarray(options.groups))
    steps = run(refit, 50 * len(panel.y), panel.q, options)[0] * design.gauge
    draws = (
        (steps - steps.mean(axis=0)) @ design.within.whitened_to_params.T / (len(steps) - 1) ** 0.5
    )
    root = triangular_factor(draws).T
    frozen = (
        np.linalg.norm(root, axis=1) < 1e-9 * np.abs(vertex.resid).mean() * design.within.unit_bse
    )
    return Covariance(root, np.nan, np.eye(len(root))[:, frozen], draws=draws)


def _reweighted(
    panel: Panel, start: Array, groups: Array, seeds: Sequence[Any]
) -> tuple[Array, list[Array | None]]:
    factors = (np.random.default_rng(seed).exponential(size=groups.max() + 1) for seed in seeds)
    ends = [
        solve_panel(replace(panel, weights=panel.weights * f[groups]), start).coef for f in factors
    ]
    return (np.array(ends) - start)[:, : panel.matrix.k], [None] * len(seeds)
