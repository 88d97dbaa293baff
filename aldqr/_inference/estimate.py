"""One door to all covariances, for one quantile or several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from .._linalg import Array
from .._solvers.design import Design
from .._solvers.solution import Solution, Solved
from .bootstrap import bootstrap
from .covariance import Covariance, CovOptions, blank, undefined_covariance
from .empirical import empirical
from .sandwich import meat, sandwich


def estimate(design: Design, solved: Solved, options: CovOptions) -> Covariance:
    """Estimate the covariance that `options` asks for."""
    solution, resid = solved.solution, solved.resid
    if solution.loss == 0:
        return undefined_covariance(
            len(design.offset),
            "The fit passes through every case (the response is constant, or an exact function "
            "of the predictors), so scale is 0 and standard errors, tests and influence are "
            "undefined.",
        )
    if options.kind == "empirical":
        return empirical(design, solved)
    estimator = bootstrap if options.kind == "bootstrap" else sandwich
    covariance = estimator(design, solution, resid, options)
    doubt = (
        covariance.doubt
        or _too_few_clusters(options.groups, design.rank)
        or thin_tail(len(resid), solution.q)
    )
    return replace(covariance, doubt=doubt)


def _too_few_clusters(groups: Array | None, k: int) -> str | None:
    if groups is None or groups.max() >= k:
        return None
    return (
        f"groups has only {groups.max() + 1} clusters for {k} coefficients, so the covariance "
        "is singular and the standard errors are too small. Cluster at a finer level."
    )


def thin_tail(n: int, q: float) -> str | None:
    """Say so if too few cases lie beyond the quantile for large-sample theory."""
    expected = n * min(q, 1 - q)
    if expected >= 5 - 1e-9:
        return None
    return (
        f"Too few cases lie {'below' if q < 0.5 else 'above'} this quantile (about "
        f"{expected:.2g} of {n:,}) for standard errors to be reliable. Use a less extreme q "
        "or more data."
    )


def joint_covariance(
    design: Design,
    solutions: Sequence[Solution],
    covariances: Sequence[Covariance],
    options: CovOptions,
) -> Array:
    """Return the covariance of the coefficients of all `solutions`, stacked.

    `covariances` are theirs under `options`, which must not be the empirical type.
    """
    k = len(design.offset)
    if options.kind == "bootstrap":
        absent = np.zeros((options.settings["reps"], k))
        draws = np.hstack([absent if c.draws is None else c.draws for c in covariances])
        matrix = draws.T @ draws
    else:
        absent = np.zeros((k, design.rank))
        bread = block_diag(*(absent if c.bread is None else c.bread for c in covariances))
        matrix = bread @ meat(design, solutions, options) @ bread.T
    return blank(matrix, np.concatenate([c.undefined for c in covariances]))
