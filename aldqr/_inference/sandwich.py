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

from aldqr._base.linalg import (
    EPS,
    Array,
    gram,
    null_space,
    order_statistic,
    row_blocks,
    triangular_factor,
)
from aldqr._base.loss import check_loss
from aldqr._solvers.design import Design
from aldqr._solvers.resolving.nearby import nearby_residuals
from aldqr._solvers.solution import Solution

from .covariance import Covariance, CovOptions, Doubt, square_root
from .density import bandwidth_in_range, residual_window, sparsity
from .doubts import collapsed_density, design_doubts, dominant_case, thin_tail
from .meat import variance_of_sums
from .ties import heavily_tied, tied_sentence, ties_advice

# Under sampling weights the fit passes through heavy cases, which would swell the density.
# They keep this part of their say, so that a small factor level still has one.
FORCED = 0.25
_MANY_ROWS = 5_000


def sandwich(design: Design, solution: Solution, resid: Array, options: CovOptions) -> Covariance:
    """Estimate one of the covariances in this module's table."""
    q, k, kind, rule = solution.q, design.rank, options.kind, options.settings["bandwidth"]
    if kind in ("iid", "robust"):
        level = sparsity(design, resid, q, options.settings["kernel"], rule)
        inverse, null = level * np.eye(k), np.eye(k)[:, : 0 if level else k]
    elif kind == "nid":  # Hendricks and Koenker's difference quotients
        h = bandwidth_in_range(design.effective_n, q, rule)
        gap = neighbours_gap(design, solution, resid, h)
        inverse, null = invert_density(design, _quotients(2 * h, gap))
    else:
        window = residual_window(design, resid, resid, q, rule)
        density = (np.abs(resid) < window) / (2 * window or 1.0)
        if design.weights.sampled:
            density[solution.basis] *= FORCED
        inverse, null = invert_density(design, density)
    bread = design.whitened_to_params @ inverse
    root = bread @ square_root(meat(design, [solution], options))
    undefined = design.moved_by(null)

    doubts: list[Doubt | None] = [_without_density(design, solution, kind, undefined)]
    if not heavily_tied(design, solution):
        if options.groups is not None:
            doubts += design_doubts(design, options)
        elif kind != "iid" and thin_tail(design.n, q) is None:
            doubts.append(dominant_case(design, undefined))
        if kind == "nid" and thin_tail(design.n, q) is None:
            cleared = undefined if doubts[-1] is None else undefined | doubts[-1].columns
            se = np.where(cleared, np.nan, np.linalg.norm(root, axis=1))
            doubts.append(collapsed_density(design, q, resid, gap, h, se))
    return Covariance(
        root, scale_se(design, resid, solution, options), design.in_params(null),
        tuple(filter(None, doubts)), bread,
    )  # fmt: skip


def _quotients(width: float, gap: Array) -> Array:
    return (
        width / gap if gap.all() else np.divide(width, gap, out=np.zeros(len(gap)), where=gap > 0)
    )


def _without_density(
    design: Design, solution: Solution, kind: str, undefined: Array
) -> Doubt | None:
    if heavily_tied(design, solution):
        verdict = "undefined (NaN) for {columns}" if undefined.any() else "unreliable"
        return Doubt(
            f"{tied_sentence(design, solution)} Ties "
            f"leave the response without a density there, so {kind} standard errors are "
            f"{verdict}. "
            + ties_advice(design.response, solution.interpolated, design.weights.case),
            undefined,
        )
    if not undefined.any():
        return None
    return Doubt(
        f"The {kind} standard errors of {{columns}} are undefined (NaN): too few cases, or only "
        "tied ones, lie near the fit there, as in a small factor level or at an extreme "
        "quantile. Merge rare levels, or use a less extreme q or more data.",
        undefined,
    )


def invert_density(design: Design, density: Array) -> tuple[Array, Array]:
    """Invert the whitened sum of f_i x_i x_i'; also return the directions without density."""
    k = design.rank
    if len(density) > _MANY_ROWS:  # one pass, where that keeps the digits
        values, vectors = np.linalg.eigh(design.whitened_gram(design.weights.apply(density)))
        if values[0] > 1e-4 * values[-1]:
            return (vectors / values) @ vectors.T, np.empty((k, 0))
    rows = np.flatnonzero(density)
    whitened = design.whitened_rows(rows)
    null = null_space(gram(whitened))[1] if len(rows) else np.eye(k)
    span = np.linalg.qr(null, mode="complete")[0][:, null.shape[1] :] if null.size else np.eye(k)
    if not span.size:
        return np.zeros((k, k)), null
    # QR, since densities can differ by many orders where two nearby fits almost meet.
    factor = triangular_factor(
        (whitened @ span) * np.sqrt(design.weights.apply(density)[rows])[:, None]
    )
    root = span @ np.linalg.inv(factor)
    return root @ root.T, null


def typical_residual(resid: Array) -> float:
    sample = resid[:: len(resid) // 20_000 + 1]
    sample = sample if sample.any() else resid
    return order_statistic(np.abs(sample[sample != 0]), 0.5)


def neighbours_gap(design: Design, solution: Solution, resid: Array, h: float) -> Array:
    """Return how far the fit at q + h lies above that at q - h.

    The gap is zero where the two cross, or differ by rounding error alone.
    """
    gap, upper = nearby_residuals(design, solution, resid, h)
    gap -= upper
    # R cuts at an absolute 1.5e-8, which would tie the result to the response's unit.
    # The gaps themselves are no yardstick: the two fits may agree on most cases.
    floor = np.sqrt(EPS) * 2 * h * typical_residual(resid)
    small = np.flatnonzero(gap <= floor + 16 * EPS * max(design.y.max(), -design.y.min()))
    gap[small[gap[small] <= floor + 16 * EPS * np.abs(design.y[small])]] = 0.0
    return gap


def meat(design: Design, solutions: Sequence[Solution], options: CovOptions) -> Array:
    """Return the covariance of the whitened score sums, stacked over `solutions`."""
    sampled = options.strata is not None or design.weights.sampled
    if options.kind in ("nid", "iid") and not sampled:  # weights may depend on the response
        qs = np.array([solution.q for solution in solutions])
        return np.kron(np.minimum.outer(qs, qs) - np.outer(qs, qs), np.eye(design.rank))
    whitened = design.X @ design.whiten
    psi = np.array([_psi(design, whitened, s) for s in solutions]).T

    def scores(rows: slice) -> Array:
        return (psi[rows, :, None] * whitened[rows, None, :]).reshape(len(psi[rows]), -1)

    if options.kind == "robust" and design.weights.case is None:
        return reduce(np.add, (gram(scores(block)) for block in row_blocks(whitened)))
    return variance_of_sums(scores(slice(None)), options, design.weights)


def _psi(design: Design, whitened: Array, solution: Solution) -> Array:
    """Return q - [r < 0], with each interpolated case on the side that it leans to.

    That side is the sign of its least-norm dual value. statsmodels' iterations leave
    tiny residuals with these same signs, so its tables carry over.
    """
    q, rows = solution.q, solution.interpolated
    psi = q - (solution.resid(design) < 0)
    psi[rows] = 0.0
    on_fit = whitened[rows]
    dual = (
        on_fit
        @ np.linalg.lstsq(
            design.weights.apply(on_fit, rows).T @ on_fit,
            -(design.weights.apply(psi) @ whitened),
            rcond=None,
        )[0]
    )
    psi[rows] = np.where(np.abs(dual) < 1e-9, q - (q < 0.5), q - (dual < 0))
    return psi


def scale_se(design: Design, resid: Array, solution: Solution, options: CovOptions) -> float:
    """Return the standard error of sigma as a mean of check losses, whatever their law."""
    scale = solution.loss / design.n
    if options.kind != "HAC" and all(
        x is None for x in (options.groups, options.strata, design.weights.case)
    ):
        losses = (check_loss(resid[block], solution.q) / scale - 1 for block in row_blocks(resid))
        return scale * float(np.sqrt(sum(part @ part for part in losses))) / design.n
    centred = check_loss(resid, solution.q) / scale - 1
    variance = variance_of_sums(centred[:, None], options, design.weights)[0, 0]
    return scale * float(np.sqrt(max(variance, 0))) / design.n
