"""Where a lower minimum may lie, within a few standard errors of a verified one.

The tangent's loss is convex, so only the curve's bend can make a second minimum, and only in a
direction in which it bends the loss down.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from aldqr._base.linalg import Array

from ..kernel.problem import quantile_problem
from ..kernel.simplex import simplex
from .face import bends
from .outcome import Descent

_DISTANCE = 2.0  # typical residuals, which on whitened axes make about a standard error
# Second minima in public data came with twice these or more: the downward bend, per typical
# residual, and the share of the distance to which its tilt moves the tangent's own fit.
_BENT, _FOLLOWS = 0.02, 0.2


def rival_starts(found: Descent) -> Iterator[Array]:
    """Yield starts from which the tangent may lead elsewhere than back."""
    tangent, step = found.tangent, found.step
    if step is None or not tangent.typical:
        return
    problem, design = tangent.problem, tangent.design
    axes = design.whitened_to_params
    curvature = bends(tangent, step.psi * problem.factors, axes) @ axes
    if not np.isfinite(curvature).all():
        return
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    for j in np.flatnonzero(values * tangent.typical < -_BENT):
        for move in np.outer([-1, 1], _DISTANCE * tangent.typical * vectors[:, j]):
            tilt = np.linalg.solve(design.whiten.T, -values[j] * move)
            end = simplex(quantile_problem(design, problem.q, tilt), np.zeros(len(move)))
            followed = np.linalg.solve(design.whiten, end.coef) @ move > _FOLLOWS * (move @ move)
            start = found.params + axes @ move
            if (followed or len(step.walls)) and problem.at(start).height < np.inf:
                yield start
