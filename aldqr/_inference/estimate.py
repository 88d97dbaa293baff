"""One door to all covariances, for one quantile or several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from aldqr._solvers.design import Design
from aldqr._solvers.solution import Solution, Solved

from .bootstrap import RESAMPLED, bootstrap, joint_draws
from .covariance import Covariance, CovOptions, square_root, undefined_covariance
from .doubts import thin_tail
from .empirical import empirical
from .sandwich import meat, sandwich

PERFECT_FIT = (
    "The fit passes through every case (the response is constant, or an exact function of the "
    "predictors), so scale is 0 and standard errors, tests and influence are undefined."
)


def without_errors(solution: Solution, options: CovOptions, k: int) -> Covariance | None:
    """Return an undefined covariance if the fit is perfect, or nobody will read its errors."""
    if solution.loss > 0 and options.kind != "none":
        return None
    return undefined_covariance(k, PERFECT_FIT)


def estimate(design: Design, solved: Solved, options: CovOptions) -> Covariance:
    """Estimate the covariance that `options` asks for."""
    solution, resid = solved.solution, solved.resid
    none = without_errors(solution, options, len(design.offset))
    if none is not None:
        return none
    if options.kind == "empirical":
        return empirical(design, solved)
    estimator = bootstrap if options.kind in RESAMPLED else sandwich
    covariance = estimator(design, solution, resid, options)
    thin = thin_tail(design.n, solution.q)
    return covariance if thin is None else replace(covariance, doubts=(*covariance.doubts, thin))


def joint_covariance(
    design: Design,
    solutions: Sequence[Solution],
    covariances: Sequence[Covariance],
    options: CovOptions,
) -> Covariance:
    """Return the covariance of the coefficients of all `solutions`, stacked.

    `covariances` are theirs under `options`, which must not be the empirical type.
    """
    k = len(design.offset)
    if options.kind in RESAMPLED:
        return joint_draws(covariances)
    absent = np.zeros((k, design.rank))
    bread = block_diag(*(absent if c.bread is None else c.bread for c in covariances))
    root = bread @ square_root(meat(design, solutions, options))
    return Covariance(root, np.nan, block_diag(*(c.null for c in covariances)))
