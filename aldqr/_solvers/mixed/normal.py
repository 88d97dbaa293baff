"""The same model with normal errors, from sums by group. It gives a start, and a yardstick."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aldqr._base.linalg import Array, matrix_power
from aldqr._base.loss import check_loss, loss_quantile

from .grouped import Grouped
from .marginal import Point

MOST_RATIO = 1e6  # of an effect's deviation to the errors'; beyond, no digits are left
_ROUNDS = 5
_LEAST_RELIABILITY = 0.5  # at the start, a variance times the mean size of a group


class NoSpreadError(ArithmeticError):
    """The effects and predictors fit every row, so the likelihood has no maximum."""


@dataclass(frozen=True)
class Normal:
    """Errors of variance one, and effects with the covariance ``root @ root.T``."""

    data: Grouped
    root: Array

    @cached_property
    def _products(self) -> Array:
        """Each group's, of the loadings with the features."""
        return np.einsum("ia,gic->gac", self.root, self.data.by_group)

    @cached_property
    def variances(self) -> Array:
        """Each group's posterior covariance of v."""
        d = self.data.effects
        precision = np.einsum("gai,ib->gab", self._products[..., -d:], self.root) + np.eye(d)
        if d == 1:
            return 1 / precision
        (a, b), (_, c) = precision.transpose(1, 2, 0)
        return (np.array([[c, -b], [-b, a]]) / np.maximum(a * c - b * b, 1.0)).transpose(2, 0, 1)

    @cached_property
    def following(self) -> Array:
        """Each group's posterior mean of v, if each feature in turn were the residual."""
        return np.einsum("gab,gbc->gac", self.variances, self._products[..., : -self.data.effects])

    @cached_property
    def information(self) -> Array:
        """The features' cross-products, less what the effects take of them."""
        p = self.following.shape[-1]
        weighted = self._products[..., :p] * self.data.weights[:, None, None]
        return self.data.cross - weighted.reshape(-1, p).T @ self.following.reshape(-1, p)

    @cached_property
    def decorrelated(self) -> Array:
        """The features times the inverse square root of their group's covariance."""
        data, d = self.data, self.data.effects
        root = self.variances  # becomes its own square root, in closed form
        level = np.sqrt(np.maximum(np.linalg.det(root), 0))[:, None, None] if d == 2 else 0.0
        size = np.sqrt(np.trace(root, axis1=1, axis2=2)[:, None, None] + 2 * level)
        taken = np.linalg.solve(np.eye(d) + (root + level * np.eye(d)) / size, self.following)
        found = data.features.copy()
        for loadings, part in zip((data.z @ self.root).T, taken.swapaxes(0, 1), strict=True):
            found -= part[data.codes] * loadings[:, None]
        return found


def starting_point(data: Grouped, q: float) -> Point:
    """Fit the normal model roughly, from large variances down, and shift it to the quantile."""
    d, count = data.effects, data.weights.sum()
    root = 10 * np.eye(d)
    for _ in range(_ROUNDS):
        normal = Normal(data, root)
        information = normal.information
        linear = np.append(np.linalg.solve(information[:-1, :-1], -information[:-1, -1]), 1.0)
        effects = -normal.following @ linear
        squares = effects.T @ (effects * data.weights[:, None])
        told = count * np.eye(d) - np.tensordot(data.weights, normal.variances, 1)
        left = linear @ information @ linear - squares.trace()
        variance = max(left / max(data.n - told.trace(), 1.0), 1e-16 * data.cross[-1, -1] / data.n)
        spread = root @ matrix_power(told, -0.5)  # MacKay's update, far faster than EM's
        values, vectors = np.linalg.eigh(spread @ squares @ spread.T / variance)
        least = _LEAST_RELIABILITY * count / data.n
        root = vectors * np.sqrt(np.clip(values, least, MOST_RATIO**2))
    resid = -(data.features @ linear)
    resid -= np.einsum("ij,ij->i", data.z, (effects @ normal.root.T)[data.codes])
    if data.case @ resid**2 * MOST_RATIO**2 < data.cross[-1, -1]:
        raise NoSpreadError
    resid *= np.sqrt(variance * data.n / (data.case @ resid**2))
    shift = loss_quantile(resid, q, None if (data.case == 1).all() else data.case)
    sigma = data.case @ check_loss(resid - shift, q) / data.n
    linear[:-1] += shift * np.linalg.solve(data.cross[:-1, :-1], data.case @ data.features[:, :-1])
    return Point(linear / sigma, root * np.sqrt(variance) / sigma)


def unshrunk_point(data: Grouped, q: float, near: Point) -> Point | None:
    """Estimate sigma and one effect's deviation as if each group had its own quantile."""
    effects, loss = np.empty(len(data.weights)), 0.0
    for block in data.blocks:
        resid, z = -(block.columns[..., :-1] @ near.linear), block.columns[..., -1]
        knots = np.divide(resid, z, out=np.zeros(z.shape), where=z != 0)
        order, jumps = knots.argsort(axis=0), block.copies * np.abs(z)
        wanted = (jumps * np.where(z > 0, q, 1 - q)).sum(axis=0) * (1 - 1e-9)
        place = (np.take_along_axis(jumps, order, 0).cumsum(axis=0) < wanted).sum(axis=0)
        lanes = np.arange(len(place))
        effects[block.groups] = own = knots[order[place, lanes], lanes]
        loss += (block.copies * check_loss(resid - z * own, q)).sum(0) @ data.weights[block.groups]
    sigma = loss / data.n
    deviation = np.sqrt(np.average(effects**2, weights=data.weights))
    if not 0 < deviation < MOST_RATIO * sigma:
        return None
    return Point(near.linear / sigma, np.array([[deviation / sigma]]))
