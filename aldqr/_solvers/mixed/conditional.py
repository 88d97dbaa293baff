"""What the posteriors say of each row and group, for diagnostics."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aldqr._base.linalg import Array

from .grouped import Grouped
from .marginal import Point, Posterior


@dataclass(frozen=True)
class Conditional:
    """Posterior means. Errors are in units of sigma, and the effects are the standard ones."""

    psi: Array  # of each row: q less the chance that it lies below its group's quantile
    density: Array  # of its error, at zero
    w: Array  # its check loss
    effects: Array  # by group
    variances: Array  # their posterior covariance

    @classmethod
    def at(cls, point: Point, data: Grouped, q: float) -> Conditional:
        d, groups = data.effects, len(data.weights)
        rows = np.empty((3, len(data.codes)))
        effects, variances = np.empty((groups, d)), np.empty((groups, d, d))
        for posterior in point.posteriors(data, q):
            block, real = posterior.block, posterior.block.copies > 0
            for found, values in zip(rows, _of_rows(posterior), strict=True):
                found[block.rows[real]] = (values * posterior.weights).sum(axis=1)[real]
            effects[block.groups] = posterior.mean(posterior.effects)
            variances[block.groups] = _variances(posterior)
        return cls(rows[0], rows[1], rows[2], effects, variances)


def _of_rows(posterior: Posterior) -> tuple[Array, Array, Array]:
    """Return psi, the density and the check loss, by row, node and group."""
    pieces, loadings = posterior.pieces, posterior.loadings[:, None]
    # The loss is psi times the error, and psi is higher by one on one side of the knot.
    first = (posterior.q - (loadings > 0)) * pieces.first.sum(axis=0)
    first += np.sign(loadings) * pieces.before(pieces.first)
    loss = posterior.psi * (posterior.resid - loadings * pieces.mode) - loadings * first
    return posterior.psi, pieces.by_row(pieces.density) / np.abs(loadings), loss


def _variances(posterior: Posterior) -> Array:
    apart, pieces = posterior.effects - posterior.mean(posterior.effects), posterior.pieces
    products = apart[..., None] * apart[..., None, :]
    products[..., 0, 0] += pieces.second.sum(axis=0) - pieces.first.sum(axis=0) ** 2
    return posterior.mean(products)
