"""The one way from a fit's equations to its covariance, for one quantile or several."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from aldqr._base.linalg import Array, Spectrum, inverse_root
from aldqr._solvers.design import Design

from .bootstrap import resample
from .covariance import Covariance, Doubt, undefined_covariance
from .doubts import general_doubts, resampling_doubts, sandwich_doubts
from .equations import Equations
from .freedom import Freedom
from .kinds import Family
from .widening import widen

_SINGULAR = (
    "The empirical information is singular, as when all cases lie on one side of the fit, so the "
    "standard errors are undefined (NaN)."
)
_UNSEEN = (
    "Fewer than two resamples determine {columns}, so these standard errors are undefined (NaN)."
)


def estimate(equations: Equations, freedom: tuple[Freedom, ...] = ()) -> Covariance:
    """Estimate the covariance that the equations' options ask for, with all its doubts.

    `freedom` is that of another fit with the same rows and options, if there is one.
    """
    reason = equations.why_undefined()
    if reason is not None:
        return undefined_covariance(len(equations.fit.params), reason)
    freedom, family = freedom or equations.freedom(), equations.options.kind.family
    if family is Family.SANDWICH:
        return _sandwich(equations, freedom)
    found = _resampling(equations) if family is Family.RESAMPLING else _information(equations)
    return replace(found, freedom=freedom)


def with_bread(covariance: Covariance, equations: Equations) -> Covariance:
    """Complete a sandwich that was loaded, as its bread is not saved.

    It is scaled to give the saved errors, which an earlier release may have estimated.
    """
    if covariance.bread is not None or equations.why_undefined() is not None:
        return covariance
    bread, meat = equations.bread(), Spectrum.of(equations.meat([equations]))
    if covariance.widened is not None:
        found = widen(equations, bread, meat, covariance.freedom or equations.freedom())
        bread = bread if found is None else found.bread
    roots = bread.matrix @ meat.root, covariance.root
    now, then = (np.linalg.norm(root, axis=1) for root in roots)
    factors = np.divide(then, now, out=np.ones(len(now)), where=now > 0)[:, None]
    return replace(
        covariance, root=roots[0] * factors, null=bread.null, bread=bread.matrix * factors
    )


def inverse_information(design: Design, information: Array, scale: float) -> Covariance:
    """Invert the whole of `Equations.information`, and keep the coefficients' block."""
    root, nothing = inverse_root(information) * scale, np.empty((len(design.offset), 0))
    return Covariance(design.to_params @ root[:-1], float(root[-1, -1]), nothing)


def _information(equations: Equations) -> Covariance:
    """It has no doubts, as checking the ALD costs more than a fit; the summary does that."""
    try:
        return inverse_information(equations.design, equations.information(), equations.fit.scale)
    except np.linalg.LinAlgError:
        return undefined_covariance(len(equations.fit.params), _SINGULAR)


def _sandwich(equations: Equations, freedom: tuple[Freedom, ...]) -> Covariance:
    bread, options = equations.bread(), equations.options
    meat = Spectrum.of(equations.meat([equations]))
    ties, found, widened = equations.ties(), None, None
    if options.kind.is_checked and ties is None:
        found = widen(equations, bread, meat, freedom)
    if found is not None and options.widens:
        bread, widened = found.bread, found.factors
    root, scale_se = bread.matrix @ meat.root, equations.scale_se()
    covariance = Covariance(root, scale_se, bread.null, bread=bread.matrix, widened=widened)
    doubts = sandwich_doubts(equations, covariance, bread, ties, found)
    doubts += general_doubts(equations, covariance)
    return replace(covariance, doubts=tuple(doubts), freedom=freedom)


def _resampling(equations: Equations) -> Covariance:
    covariance, absences = resample(equations)
    # These have no variance for want of resamples, and not because those agree.
    unseen = absences > len(np.asarray(covariance.draws)) - 2
    seen = replace(covariance, null=covariance.null * ~unseen[:, None])
    doubts = resampling_doubts(equations, seen, absences * ~unseen)
    doubts += general_doubts(equations, covariance)
    told = any(each.columns is not None and (each.columns == unseen).all() for each in doubts)
    if unseen.any() and not told:
        doubts.insert(0, Doubt(f"{_UNSEEN} {equations.simplifying}, or use more data.", unseen))
    return replace(covariance, doubts=tuple(doubts))
