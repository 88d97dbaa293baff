"""One door to all covariances, for one quantile or several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from aldqr._solvers.design import Design
from aldqr._solvers.solution import Solution, Solved

from .bootstrap import bootstrap
from .covariance import Covariance, CovOptions, square_root, undefined_covariance
from .doubts import thin_tail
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
    thin = thin_tail(len(resid), solution.q)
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
    if options.kind == "bootstrap":
        absent = np.zeros((options.settings["reps"], k))
        root = np.hstack([absent if c.draws is None else c.draws for c in covariances]).T
    else:
        absent = np.zeros((k, design.rank))
        bread = block_diag(*(absent if c.bread is None else c.bread for c in covariances))
        root = bread @ square_root(meat(design, solutions, options))
    return Covariance(root, np.nan, block_diag(*(c.null for c in covariances)))
