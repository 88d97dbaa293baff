"""The marginal log-likelihood and its two derivatives, from the posteriors of the effects.

The parameters are `linear` and then `root`, column by column. Given the effects, a group's score
is the sum of psi times each row's derivative. Its posterior mean is the marginal score. Its
posterior variance, less the density of errors at zero, is the Hessian (Louis, 1982).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aldqr._base.linalg import Array

from .grouped import Block, Grouped
from .pieces import Pieces, running_sums
from .quadrature import COUNTS, Guide, rule

_LEAST_LOADING = 1e-30
_PLACINGS = 40  # of the nodes, before a group counts as lost
_OFF_CENTRE, _OFF_SCALE = 1.0, 1.6  # the nodes are placed again past these
_NORMAL = 500  # rows, from which a posterior is so nearly normal that few nodes do


@dataclass(frozen=True)
class Posterior:
    """That of the effects in one block's groups. Without a second effect there is one node."""

    block: Block
    q: float
    root: Array
    resid: Array  # by row, node and group, with the first effect at zero
    loadings: Array  # of the first effect
    nodes: Array
    pieces: Pieces
    log_integral: Array  # by group
    shares: Array  # of each node in it

    @classmethod
    def of(
        cls, block: Block, q: float, linear: Array, root: Array, count: int, guess: Array | None
    ) -> Posterior:
        """`guess` holds the second effect's mean and deviation in each group."""
        resid = -(block.columns[..., : len(linear)] @ linear)[:, None]
        first, *second = np.moveaxis(block.columns[..., len(linear) :] @ root, -1, 0)
        first = np.where(np.abs(first) < _LEAST_LOADING, _LEAST_LOADING, first)
        if guess is None:
            pieces, ones = Pieces.of(resid, first, block.copies, q), np.ones(resid.shape[1:])
            return cls(block, q, root, resid, first, ones, pieces, pieces.log_integral[0], ones)
        centre, spread = guess
        standard, log_weights = rule(min(count, COUNTS[1]) if len(resid) >= _NORMAL else count)
        for _ in range(_PLACINGS):
            nodes = centre + spread * standard[:, None]
            given = resid - second[0][:, None] * nodes
            pieces = Pieces.of(given, first, block.copies, q)
            logs = pieces.log_integral - nodes**2 / 2 + log_weights[:, None]
            top = logs.max(axis=0)
            shares = np.exp(logs - top)
            total = shares.sum(axis=0)
            shares /= total
            mean = standard @ shares
            ratio = np.sqrt(((standard[:, None] - mean) ** 2 * shares).sum(axis=0))
            astray = (np.abs(mean) > _OFF_CENTRE) | (ratio > _OFF_SCALE) | (ratio < 1 / _OFF_SCALE)
            if not astray.any():
                log_integral = top + np.log(total * spread)
                return cls(block, q, root, given, first, nodes, pieces, log_integral, shares)
            # A posterior that lies beyond the nodes shows nothing of its width.
            beyond = shares[0] + shares[-1] > 0.5
            centre = centre + spread * mean * astray
            spread = spread * np.where(beyond, 3.0, np.maximum(ratio, 0.25)) ** astray
        raise FloatingPointError("The nodes found no posterior.")

    @property
    def is_exact(self) -> bool:
        return len(self.root) == 1

    @cached_property
    def psi(self) -> Array:
        """Each row's mean psi, at each node."""
        before = self.pieces.before(self.pieces.mass)
        return (self.q - (self.loadings > 0))[:, None] + np.sign(self.loadings)[:, None] * before

    @cached_property
    def sums(self) -> Array:
        """The mean sum of psi times each column, by node and group."""
        psi = self.psi * self.block.copies[:, None]
        if self.is_exact:
            return np.einsum("ig,igc->gc", psi[:, 0], self.block.columns)[None]
        return (psi.transpose(2, 1, 0) @ self.block.columns.swapaxes(0, 1)).swapaxes(0, 1)

    @cached_property
    def offsets(self) -> Array:
        """The nodes, less their mean."""
        return self.nodes - (self.shares * self.nodes).sum(axis=0)

    @cached_property
    def weights(self) -> Array:
        """The shares, tilted so that the log density's slope has mean zero, as it must.

        An error in that mean would reach the scores of whatever is constant within groups,
        magnified by the ratio of the prior's deviation to the posterior's.
        """
        if self.is_exact:
            return self.shares
        slope = self.shares * (self.sums[..., -2:] @ self.root[:, 1] - self.nodes)
        tilt = -slope.sum(axis=0) / np.minimum((slope * self.offsets).sum(axis=0), -0.1)
        most = 0.9 / np.abs(self.offsets).max(axis=0)
        return self.shares * (1 + np.clip(tilt, -most, most) * self.offsets)

    def mean(self, values: Array) -> Array:
        """Average over the nodes, which are the first axis; the groups are the second."""
        return values[0] if self.is_exact else np.einsum("tg,tg...->g...", self.weights, values)

    @cached_property
    def effects(self) -> Array:
        """The mean of the effects, by node and group."""
        first = self.pieces.mode + self.pieces.first.sum(axis=0)
        return np.stack([first, self.nodes][: len(self.root)], axis=-1)

    def placing(self) -> Array:
        """Return what a `Guide` learns from."""
        deviations = np.sqrt(self.mean(self.offsets**2))
        return np.c_[self.mean(self.effects), self.mean(self.sums[..., -2:]), deviations]

    def derivatives(self, counts: Array) -> tuple[Array, Array]:
        """Return each group's score, and the Hessian of groups that have these `counts`."""
        pieces, d, block = self.pieces, len(self.root), self.block
        p = block.columns.shape[-1] - d
        signed = block.columns * np.copysign(block.copies, self.loadings)[..., None]
        steps = signed.reshape(-1, p + d).take(pieces.order[pieces.window], axis=0)
        # The sums on each piece. Their level follows from their mean, as some knots were dropped.
        sums = np.zeros((len(steps) + 1, *steps.shape[1:]))
        running_sums(steps, sums[1:])
        np.subtract(self.sums + np.einsum("ktg,ktgc->tgc", pieces.mass, sums), sums, out=sums)
        z = sums[..., p:].copy()

        at_nodes = self._times_effects(self.sums.copy(), pieces.mode)
        at_nodes[..., p : p + d] += np.einsum("ktg,ktgc->tgc", pieces.first, z)
        scores = self.mean(at_nodes)
        on_pieces = self._times_effects(sums, pieces.mode)
        on_pieces -= scores
        at_knots = self._times_effects(steps, pieces.mode + pieces.knots)
        density = pieces.density / np.where(pieces.jumps > 0, pieces.jumps, np.inf)

        weights, first = self.weights * counts, slice(p, p + d)
        hessian = _products(on_pieces, pieces.mass * weights, on_pieces)
        hessian -= _products(at_knots, density * weights, at_knots)
        cross = _products(z, pieces.first * weights, on_pieces)
        hessian[first] += cross
        hessian[:, first] += cross.T
        hessian[first, first] += _products(z, pieces.second * weights, z)
        if self.is_exact:
            return scores, hessian

        # The nodes follow each posterior as the parameters change. The exact integral does not
        # see a shift of the nodes, so these terms only take out most of the rule's error.
        follow = self.mean((at_nodes - scores) * self.offsets[..., None])
        slope, kink = z @ self.root[:, 1] - self.nodes, steps[..., p:] @ self.root[:, 1]
        varied, dense = slope * self.weights, kink * density * self.weights
        mixed = np.einsum("ktg,ktgc->gc", varied * pieces.mass, on_pieces)
        mixed -= np.einsum("ktg,ktgc->gc", dense, at_knots)
        mixed[:, first] += np.einsum("ktg,ktgc->gc", varied * pieces.first, z)
        mixed[:, -2:] += self.mean(self.sums[..., p:])
        own = (varied * pieces.mass * slope).sum(axis=(0, 1)) - (dense * kink).sum(axis=(0, 1)) - 1
        half = _products(follow, counts, mixed + follow * own[:, None] / 2)
        return scores, hessian + half + half.T

    def _times_effects(self, values: Array, first: Array) -> Array:
        """Turn the columns into derivatives: those of z go with each effect. It may overwrite."""
        if self.is_exact:
            values[..., -1] *= first
            return values
        found = np.empty((*values.shape[:-1], values.shape[-1] + 2))
        found[..., :-2] = values
        for column in (-2, -1):
            found[..., column - 2] *= first
            np.multiply(values[..., column], self.nodes, out=found[..., column])
        return found


def _products(left: Array, weights: Array, right: Array) -> Array:
    weighted = left * weights[..., None]
    return weighted.reshape(-1, left.shape[-1]).T @ right.reshape(-1, right.shape[-1])


@dataclass(frozen=True)
class Point:
    """Parameters, and how the second effect is to be integrated at them."""

    linear: Array
    root: Array
    count: int = 1  # of nodes
    guide: Guide | None = None
    placed: Array | None = None  # `Marginal.placed`, which repeats that evaluation

    def moved(self, step: Array) -> Point:
        """`step` is in the order of the gradient: `linear`, and then `root` column by column."""
        linear, root = np.split(step, [len(self.linear)])
        root = self.root + root.reshape(self.root.shape).T
        return replace(self, linear=self.linear + linear, root=root)

    def posteriors(self, data: Grouped, q: float) -> Iterator[Posterior]:
        guess = self.placed
        if data.effects == 2 and guess is None:
            guide = self.guide or Guide.blind(data, q)
            guess = np.array(guide.guess(data, q, self.linear, self.root))
        for block in data.blocks:
            own = None if guess is None else guess[:, block.groups]
            yield Posterior.of(block, q, self.linear, self.root, self.count, own)

    def settled(self, data: Grouped, q: float) -> Point:
        """Learn where a slope's nodes belong, as `Marginal.at` does, without the derivatives."""
        found = np.empty((len(data.weights), 5))
        for posterior in self.posteriors(data, q):
            found[posterior.block.groups] = posterior.placing()
        return replace(self, guide=Guide.learnt(data, q, self.linear, self.root, found))

    def log_likelihood(self, data: Grouped, q: float) -> Array:
        """Return each group's."""
        found = data.sizes * np.log(q * (1 - q) * self.linear[-1])
        for posterior in self.posteriors(data, q):
            found[posterior.block.groups] += posterior.log_integral
        return found


@dataclass(frozen=True)
class Marginal:
    """The log-likelihood at a point."""

    point: Point  # with the guide that was learnt there
    value: float
    scores: Array  # of each group, before its weight
    gradient: Array
    hessian: Array
    effects: Array  # each group's posterior mean of v
    placed: Array | None  # the centres of the groups' nodes, and their scales

    @classmethod
    def at(cls, point: Point, data: Grouped, q: float) -> Marginal:
        groups, d, p = len(data.weights), data.effects, len(point.linear)
        value = data.n * np.log(q * (1 - q) * point.linear[-1])
        scores, hessian = np.empty((groups, p + d * d)), np.zeros((p + d * d,) * 2)
        effects, placing = np.empty((groups, d)), np.empty((groups, 5))
        placed = np.empty((2, groups)) if d == 2 else None
        for posterior in point.posteriors(data, q):
            own = posterior.block.groups
            value += data.weights[own] @ posterior.log_integral
            scores[own], part = posterior.derivatives(data.weights[own])
            hessian += part
            effects[own] = posterior.mean(posterior.effects)
            if placed is not None:
                placing[own], nodes = posterior.placing(), posterior.nodes
                placed[:, own] = (
                    nodes[len(nodes) // 2],
                    np.ptp(nodes, 0) / np.ptp(rule(len(nodes))[0]),
                )
        scores[:, p - 1] += data.sizes / point.linear[-1]
        hessian[p - 1, p - 1] -= data.n / point.linear[-1] ** 2
        if d == 2:
            guide = Guide.learnt(data, q, point.linear, point.root, placing)
            point = replace(point, guide=guide, placed=None)
        return cls(point, float(value), scores, data.weights @ scores, hessian, effects, placed)
