"""How rows pull on a mixed fit, when the rest of their group stays."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

from aldqr._base.linalg import Array, group_sums
from aldqr._influence.units import Units
from aldqr._solvers.mixed.normal import Normal

from .equations import MixedEquations

_RANGE = 5.0  # in the log of the errors' deviation, about that with the ALD's information


def matched_normal(equations: MixedEquations) -> Normal:
    """Return the normal errors that leave the effects as uncertain as they are, on average."""
    data, root = equations.data, equations.marginal.point.root
    wanted = data.weights @ np.einsum("gaa->g", equations.conditional.variances)

    def gap(log: float) -> float:
        variances = Normal(data, root * np.exp(log)).variances
        return float(data.weights @ np.einsum("gaa->g", variances) - wanted)

    log = np.log(equations.q * (1 - equations.q)) / 2
    if gap(log - _RANGE) > 0 > gap(log + _RANGE):
        log = brentq(gap, log - _RANGE, log + _RANGE, xtol=1e-10)
    return Normal(data, root * np.exp(log))


def pulls_of_rows(equations: MixedEquations, normal: Normal, psi: Array, units: Units) -> Array:
    """Return by how much units that cut across groups raise the whitened coefficients.

    A row pulls with its psi, on the part of its predictors that the effects would not take up if
    the rest of its group determined them. For a whole group, that gives its score.
    """
    data, d = equations.data, equations.data.effects
    unit_of = units.per_row(np.arange(units.count))
    cells, cell = np.unique(data.codes * units.count + unit_of, return_inverse=True)
    X, loadings = data.features[:, :-1], data.z @ normal.root
    columns, group = np.hstack([X, loadings]), cells // units.count
    own = np.stack([group_sums(columns * (data.copies * z)[:, None], cell) for z in loadings.T], 1)
    rest = group_sums(own.reshape(len(own), -1), group)[group].reshape(own.shape) - own
    following = np.linalg.solve(np.eye(d) + rest[..., -d:], rest[..., :-d])
    sums = group_sums(columns * (psi * data.case)[:, None], cell)
    scores = sums[:, :-d] - np.einsum("ca,cak->ck", sums[:, -d:], following)
    return group_sums(scores, cells % units.count) @ equations.inverse_slope / equations.n**0.5
