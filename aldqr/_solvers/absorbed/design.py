"""Slopes within absorbed factors, in working coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from aldqr._base.linalg import Array, gram, null_space
from aldqr._base.loss import check_loss
from aldqr._base.weights import Weights

from ..design import Design, prepare
from ..solution import Solution
from .matrix import Absorbing, absorb
from .panel import KeyedVertex, Panel

_ABSORBED = 1e-10  # a column that keeps less of its length within the factors is rounding error


@dataclass(frozen=True)
class AbsorbedDesign:
    within: Design  # the user's columns and response, less their least squares fit on the factors
    matrix: Absorbing
    factors: Sequence[Array]
    main: int  # which factor is the largest
    spread: csr_array  # from the minor coefficients to their factors' effects
    gauge: float  # a slope of `matrix` times this is a whitened coefficient of `within`
    X: Array  # the user's

    @property
    def parameters(self) -> int:
        return self.matrix.levels.count + self.matrix.width

    @cached_property
    def loss_weights(self) -> Array:
        """Each row's factor in the loss."""
        values = self.within.weights.values
        return np.ones(len(self.X)) if values is None else values

    def panel(self, q: float, y: Array | None = None) -> Panel:
        """Pose the problem, for the response less a typical value in each level."""
        y, levels = self.within.response if y is None else y, self.matrix.levels
        centre = y[levels.keys(y, np.ones(len(y)), 0.5)][levels.codes]
        terms = np.abs(self.X) @ np.abs(self.within.params(self.within.least_squares))
        return Panel(
            self.matrix,
            y - centre,
            self.loss_weights / self.loss_weights.mean(),
            q,
            np.abs(centre) + terms,
        )

    def describe(self, vertex: KeyedVertex, q: float) -> Solution:
        rows, weights = np.flatnonzero(vertex.resid == 0), self.loss_weights
        coef = self.within.whiten @ vertex.coef[: self.matrix.k] * self.gauge
        dual = np.clip(vertex.dual[rows] * weights.mean() / weights[rows], 0, 1)
        loss, basis = weights @ check_loss(vertex.resid, q), np.append(vertex.basis, vertex.keys)
        return Solution(
            q, coef, float(loss), basis, rows, dual, vertex.optimal, vertex.unique,
            "interior point", vertex.steps, vertex.pivots,
        )  # fmt: skip

    def vertex(self, solution: Solution, params: Array, effects: Sequence[Array]) -> KeyedVertex:
        """Undo `describe`."""
        matrix, weights = self.matrix, self.loss_weights / self.loss_weights.mean()
        absorbed = sum(effect[codes] for effect, codes in zip(effects, self.factors, strict=True))
        resid = self.within.response - self.X @ params - absorbed
        resid[solution.interpolated] = 0.0
        dual = weights * (resid < 0)
        dual[solution.interpolated] = weights[solution.interpolated] * solution.dual
        basis, keys = np.split(solution.basis, [matrix.width])
        coef = matrix.project((self.within.response - resid)[:, None], np.ones(len(resid)))[1]
        return KeyedVertex(
            coef[matrix.levels.count :, 0], keys, basis, resid, dual, solution.converged
        )

    def effects(self, params: Array, resid: Array) -> list[Array]:
        """Return each factor's effects. The first level of every factor but the first has none."""
        return self.split(self.within.response - resid - self.X @ params)

    def free_effects(self) -> list[Array]:
        """Return a random change of the effects that leaves every row's fit as it is."""
        rng = np.random.default_rng(0)
        drawn = [rng.standard_normal(codes.max() + 1) for codes in self.factors]
        sums = np.sum([each[codes] for each, codes in zip(drawn, self.factors, strict=True)], 0)
        return [one - other for one, other in zip(drawn, self.split(sums), strict=True)]

    def split(self, fitted: Array) -> list[Array]:
        """Return effects that add up to `fitted`, or come nearest to it."""
        coef = self.matrix.without_slopes().project(fitted[:, None], np.ones(len(fitted)))[1][:, 0]
        main, minor = np.split(coef, [self.matrix.levels.count])
        counts = np.delete([codes.max() + 1 for codes in self.factors], self.main)
        effects = np.split(self.spread @ minor, counts.cumsum())[:-1]
        effects.insert(self.main, main)
        return [effects[0] + sum(e[0] for e in effects[1:]), *(e - e[0] for e in effects[1:])]

    def unseen_by(self, rows: Array) -> Array:
        """Return the whitened directions of the slopes that only `rows` determine."""
        weights = np.ones(len(self.X))
        weights[rows] = 1e-14
        slopes = self.matrix.slopes
        left = self.matrix.without_slopes().project(slopes, weights)[0] * np.sqrt(weights)[:, None]
        values, vectors = np.linalg.eigh(gram(left))
        return vectors[:, values < 1e-11 * (slopes**2).sum(axis=0).max()]


def prepare_absorbed(
    X: Array, y: Array, factors: Sequence[Array], weights: Weights
) -> AbsorbedDesign:
    """Columns that the factors absorb are left in `within` as empty ones."""
    matrix, main, spread = absorb(factors)
    # What the factors determine is decided without the weights, which would cost it its digits.
    rest, size = (
        matrix.project(np.column_stack([X, y]), np.ones(len(y)))[0],
        np.linalg.norm(X, axis=0),
    )
    empty = np.linalg.norm(rest[:, :-1], axis=0) <= np.maximum(
        _ABSORBED * X.std(axis=0) * len(y) ** 0.5, 1e-14 * size
    )
    rest[:, np.flatnonzero(empty)] = 0.0
    if empty.all():
        raise ValueError(
            "No predictor varies within the absorbed factors. Add one that does, or absorb less."
        )
    dependent = _dependent(rest[:, :-1], size)
    squares = weights.apply(weights.scale(np.ones(len(y))) ** 2)
    if np.ptp(squares) > 0:
        rest = matrix.project(rest, squares)[0]
    slopes = rest[:, :-1]
    for j, earlier, coef in dependent:
        slopes[:, j] = slopes[:, earlier] @ coef
    within = replace(prepare(slopes, rest[:, -1], weights), response=y)
    whitened = weights.unscale(within.X) @ within.whiten
    gauge = float(within.rank**0.5 / np.linalg.norm(whitened))
    matrix = replace(matrix, slopes=np.asfortranarray(whitened * gauge))
    design = AbsorbedDesign(within, matrix, factors, main, spread, gauge, X)
    if design.parameters >= within.n:
        raise ValueError(
            f"The slopes and absorbed effects number {design.parameters:,}, for {within.n:,.0f} "
            "rows. A level needs several rows: is an absorbed factor an identifier?"
        )
    return design


def _dependent(slopes: Array, size: Array) -> list[tuple[int, Array, Array]]:
    """Find the columns that earlier ones determine, up to the rounding error of their full size.

    Each comes with those columns and their coefficients.
    """
    length = np.linalg.norm(slopes, axis=0)
    used, found = np.flatnonzero(length), []
    correlation = gram(slopes)[np.ix_(used, used)] / length[used] / length[used, None]
    free = used[:1]
    for j in used[1:] if null_space(correlation, 1e-12)[1].size else ():
        earlier = slopes[:, free] / length[free]
        coef = np.linalg.lstsq(earlier, slopes[:, j], rcond=1e-12)[0]
        coef[np.abs(coef) < 1e-9 * length[j]] = 0.0
        terms = size[j] + np.abs(coef) @ (size[free] / length[free])
        left = np.linalg.norm(slopes[:, j] - earlier @ coef)
        if left < max(1e-14 * terms, _ABSORBED * length[j]):
            found.append((j, free, coef / length[free]))
        else:
            free = np.append(free, j)
    return found
