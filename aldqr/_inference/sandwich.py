"""Covariances of the form bread @ meat @ bread', which do not trust the ALD.

========== ======================================== ==============================
type       density in the bread                     meat
========== ======================================== ==============================
nid        each case's own, from two nearby fits    q (1 - q) X'X
iid        one kernel estimate                      q (1 - q) X'X
robust     one kernel estimate                      scores, case by case
cluster    each case's own, by a uniform kernel     scores summed in each cluster
HAC        each case's own, by a uniform kernel     scores with Bartlett weights
========== ======================================== ==============================
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np

from .._linalg import EPS, Array, gram, null_space, row_blocks, take_rows, triangular_factor
from .._solvers.design import Design
from .._solvers.solution import Solution
from .._solvers.solve import solve
from .covariance import Covariance, CovOptions, square_root
from .density import bandwidth_in_range, residual_window, sparsity

TIES_ADVICE = (
    "Add uniform noise narrower than the spacing of the response's values (jittering), "
    "and fit again."
)


def sandwich(design: Design, solution: Solution, resid: Array, options: CovOptions) -> Covariance:
    """Estimate one of the covariances in this module's table."""
    inverse, null = _inverse_density(design, solution, resid, options)
    bread = design.whitened_to_params @ inverse
    root = bread @ square_root(meat(design, [solution], options))
    undefined = design.moved_by(null)

    doubt = None
    n = len(resid)
    if heavily_tied(design, solution):
        doubt = (
            f"{len(solution.interpolated):,} of {n:,} cases are tied on the fit. Ties leave the "
            f"response without a density there, so {options.kind} standard errors are "
            f"{'undefined (NaN) for {columns}' if undefined.any() else 'unreliable'}. {TIES_ADVICE}"
        )
    elif undefined.any():
        doubt = (
            f"The {options.kind} standard errors of {{columns}} are undefined (NaN): the fitted "
            "quantile does not move with q there, because of ties or too few cases (in a "
            'factor level, or beyond the quantile). Use cov_type="iid", a less extreme q or '
            "more data; jitter a response with ties."
        )
    return Covariance(root, scale_se(resid, solution, options), undefined, doubt, undefined, bread)


def heavily_tied(design: Design, solution: Solution) -> bool:
    """Tell whether ties on the fit fill much of the window that a density is taken over."""
    n, k = design.X.shape
    rows = solution.interpolated
    if len(rows) <= 2 * k:
        return False
    window = 2 * n * bandwidth_in_range(n, solution.q)
    return len(rows) - k > max(window / 3, 5)


def _inverse_density(
    design: Design, solution: Solution, resid: Array, options: CovOptions
) -> tuple[Array, Array]:
    """Invert the whitened sum of f_i x_i x_i'; also return the directions without density."""
    q, k, settings = solution.q, design.rank, options.settings
    if options.kind in ("iid", "robust"):
        level = sparsity(resid, design.y, q, settings["kernel"], settings["bandwidth"])
        return level * np.eye(k), np.eye(k)[:, : 0 if level else k]
    if options.kind == "nid":
        density = _difference_quotients(design, solution, settings["bandwidth"])
    else:
        window = residual_window(resid, float(np.std(resid)), q, settings["bandwidth"])
        density = (np.abs(resid) < window) / (2 * window or 1.0)
    rows = np.flatnonzero(density)
    whitened = take_rows(design.X, rows) @ design.whiten
    null = null_space(gram(whitened))[1] if len(rows) else np.eye(k)
    span = np.linalg.qr(null, mode="complete")[0][:, null.shape[1] :] if null.size else np.eye(k)
    if not span.size:
        return np.zeros((k, k)), null
    # QR, since densities can differ by many orders where two nearby fits almost meet.
    factor = triangular_factor((whitened @ span) * np.sqrt(density[rows])[:, None])
    root = span @ np.linalg.inv(factor)
    return root @ root.T, null


def _difference_quotients(design: Design, solution: Solution, rule: str) -> Array:
    """Estimate each case's density from the fits at q - h and q + h (Hendricks and Koenker)."""
    q = solution.q
    h = bandwidth_in_range(len(design.y), q, rule)
    gap = solve(design, q - h).resid - solve(design, q + h).resid
    # R cuts at an absolute 1.5e-8, which would tie the result to the response's unit.
    positive = gap > np.sqrt(EPS) * np.median(np.abs(gap)) + 16 * EPS * np.abs(design.y)
    return np.divide(2 * h, gap, out=np.zeros(len(gap)), where=positive)


def meat(design: Design, solutions: Sequence[Solution], options: CovOptions) -> Array:
    """Return the covariance of the whitened score sums, stacked over `solutions`."""
    if options.kind in ("nid", "iid"):
        qs = np.array([solution.q for solution in solutions])
        return np.kron(np.minimum.outer(qs, qs) - np.outer(qs, qs), np.eye(design.rank))
    whitened = design.X @ design.whiten
    psi = np.array([_psi(whitened, s.resid(design), s) for s in solutions]).T

    def scores(rows: slice) -> Array:
        return (psi[rows, :, None] * whitened[rows, None, :]).reshape(len(psi[rows]), -1)

    if options.kind == "robust":
        return reduce(np.add, (gram(scores(block)) for block in row_blocks(whitened)))
    return _variance_of_sums(scores(slice(None)), options)


def _psi(whitened: Array, resid: Array, solution: Solution) -> Array:
    """Return q - [r < 0], with each interpolated case on the side that it leans to.

    That side is the sign of its least-norm dual value. statsmodels' iterations leave
    tiny residuals with these same signs, so its tables carry over.
    """
    q, rows = solution.q, solution.interpolated
    psi = q - (resid < 0)
    psi[rows] = 0.0
    on_fit = whitened[rows]
    dual = on_fit @ np.linalg.lstsq(gram(on_fit), -(psi @ whitened), rcond=None)[0]
    psi[rows] = np.where(np.abs(dual) < 1e-9, q - (q < 0.5), q - (dual < 0))
    return psi


def _variance_of_sums(scores: Array, options: CovOptions) -> Array:
    if options.groups is not None:
        return gram(np.array([np.bincount(options.groups, column) for column in scores.T]).T)
    if options.kind == "HAC":
        from statsmodels.stats.sandwich_covariance import S_hac_simple

        return S_hac_simple(scores, nlags=options.settings["maxlags"])
    return gram(scores)


def scale_se(resid: Array, solution: Solution, options: CovOptions) -> float:
    """Return the standard error of sigma as a mean of check losses, whatever their law."""
    n = len(resid)
    scale = solution.loss / n
    centred = resid * (solution.q - (resid < 0)) / scale - 1
    return scale * float(np.sqrt(max(_variance_of_sums(centred[:, None], options)[0, 0], 0))) / n
