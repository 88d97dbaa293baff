"""The one way from a fit's equations to its covariance, for one quantile or several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from aldqr._base.linalg import Array, inverse_root
from aldqr._solvers.design import Design

from .bootstrap import resample
from .covariance import Covariance, square_root, undefined_covariance
from .doubts import general_doubts, resampling_doubts, sandwich_doubts
from .equations import Equations
from .freedom import Freedom
from .kinds import Family


def estimate(equations: Equations, freedom: tuple[Freedom, ...] = ()) -> Covariance:
    """Estimate the covariance that the equations' options ask for, with all its doubts.

    `freedom` is that of another fit with the same rows and options, if there is one.
    """
    reason = equations.why_undefined()
    if reason is not None:
        return undefined_covariance(len(equations.fit.params), reason)
    covariance = _BY_FAMILY[equations.options.kind.family](equations)
    return replace(covariance, freedom=freedom or equations.freedom())


def joint_sandwich(each: Sequence[Equations], covariances: Sequence[Covariance]) -> Covariance:
    """Stack the sandwiches of fits at several quantiles."""
    absent = np.zeros(each[0].design.to_params.shape)
    bread = block_diag(*(absent if c.bread is None else c.bread for c in covariances))
    root = bread @ square_root(each[0].meat(each))
    return Covariance(root, np.nan, block_diag(*(c.null for c in covariances)))


def inverse_information(design: Design, information: Array, scale: float) -> Covariance:
    """Invert the whole of `Equations.information`, and keep the coefficients' block."""
    root, nothing = inverse_root(information) * scale, np.empty((len(design.offset), 0))
    return Covariance(design.to_params @ root[:-1], float(root[-1, -1]), nothing)


def _information(equations: Equations) -> Covariance:
    """It has no doubts, as checking the ALD costs more than a fit; the summary does that."""
    return inverse_information(equations.design, equations.information(), equations.fit.scale)


def _sandwich(equations: Equations) -> Covariance:
    bread = equations.bread()
    root = bread.matrix @ square_root(equations.meat([equations]))
    covariance = Covariance(root, equations.scale_se(), bread.null, bread=bread.matrix)
    doubts = sandwich_doubts(equations, covariance, bread)
    doubts += general_doubts(equations, covariance)
    return replace(covariance, doubts=tuple(doubts))


def _resampling(equations: Equations) -> Covariance:
    covariance, absences = resample(equations)
    doubts = resampling_doubts(equations, covariance, absences)
    doubts += general_doubts(equations, covariance)
    return replace(covariance, doubts=tuple(doubts))


_BY_FAMILY = {
    Family.INFORMATION: _information,
    Family.SANDWICH: _sandwich,
    Family.RESAMPLING: _resampling,
}
