"""Fits to changed data: without some cases, or with one response moved."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from .._distribution import check_loss
from .._fit import Fit, record
from .._inference.covariance import CovOptions
from .._linalg import Array
from .._solvers.design import Design
from .._solvers.solve import solve

if TYPE_CHECKING:
    from .._model import ALDQuantReg


def fit_without(
    model: ALDQuantReg,
    positions: Array,
    options: CovOptions,
    use_t: bool,
    lost: Array | None = None,
) -> tuple[ALDQuantReg, Fit]:
    """Fit the other cases; coefficients that they do not determine are marked as lost."""
    cases, full = model._sample.cases, model._sample.design
    kept = np.delete(np.arange(len(cases.y)), positions)
    if len(kept) <= cases.X.shape[1]:
        raise ValueError(
            f"Deleting these cases leaves {len(kept)} rows for {cases.X.shape[1]} columns. "
            "Delete fewer."
        )
    rest = replace(cases.keep(kept), response=model.endog_names, columns=model.exog_names)
    smaller = model._from_cases(rest, model.q, model.hasconst, model._formula)
    smaller._named = model._named
    if options.groups is not None:
        clusters, groups = np.unique(options.groups[kept], return_inverse=True)
        settings = options.settings | {"n_groups": len(clusters)}
        options = replace(options, groups=groups, settings=settings)
    design = smaller._sample.design
    fit = record(design, solve(design, model.q), options, use_t)
    if design.rank < full.rank:
        # The remaining rows' least determined directions are the ones that were lost.
        whitened = full.X[kept] @ full.whiten
        directions = np.linalg.eigh(whitened.T @ whitened)[1][:, : full.rank - design.rank]
        lost = np.hstack([full.in_params(directions), *([] if lost is None else [lost])])
    return smaller, replace(fit, lost=lost)


def params_without(model: ALDQuantReg, params: Array, resid: Array, positions: Array) -> Array:
    """Return the coefficients without some cases: `params`, where those are still optimal."""
    _, fit = fit_without(model, positions, CovOptions(), use_t=False)
    loss = check_loss(np.delete(resid, positions), model.q).sum()
    after = params if loss <= fit.solution.loss * (1 + 1e-12) else fit.params
    return after if fit.lost is None else np.where(fit.lost.any(axis=1), np.nan, after)


def contaminate(
    design: Design, q: float, params: Array, position: int, shifts: Array
) -> tuple[Array, Array]:
    """Add each of `shifts` to one response.

    Returns the relative changes in the quantile's and in least squares' coefficients.
    """
    weight = 1.0 if design.weights is None else design.weights[position]
    ols = design.params(design.least_squares)
    pull = design.whitened_to_params @ (design.X[position] @ design.whiten)
    moved = []
    for shift in shifts:
        y = design.y.copy()
        y[position] += weight * shift
        moved.append(design.params(solve(design.with_response(y), q).solution.coef) - params)
    return _relative(np.array(moved), params), _relative(np.outer(weight * shifts, pull), ols)


def _relative(change: Array, base: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.abs(change / base)
    return np.where((change == 0) | (ratio < 1e-11), 0.0, ratio)
