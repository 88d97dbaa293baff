"""Pivots on sparse rows less their keys, when a second factor has many levels."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from aldqr._base.linalg import Array

from ..kernel.pivot import PLACEHOLDER, search
from ..kernel.simplex import noise
from .panel import KeyedVertex, Panel

_PIVOTS_PER_ROUND = 8  # cost about as much as a round of dense ones
_OFF_ZERO = 1e-100  # a tie that rounding has made gets a side, and a place in the order
_NO_RATE = 1e-9  # of the largest; a row that moves less along an edge is held by the basis


def cross_over(panel: Panel, resid: Array, keys: Array, on_fit: float) -> Array:
    """Return basic rows for the second factor, from the residuals at a point near an optimum.

    At the median most effects are free within a range, and so are whole branches of the network.
    The loss stays level while no residual changes sign and none leaves zero. Raising every node
    as far as that allows is a shortest path problem, and its tree is a vertex.
    """
    matrix, size = panel.matrix, np.abs(resid)
    assert matrix.minor.network is not None
    # Against its sign, an edge is the last resort: for nodes that only deleted rows reach.
    against = np.where(size < on_fit, size, 2 * size.sum())
    tree = matrix.minor.network.shortest_paths(
        keys, np.where(resid > 0, size, against), np.where(resid > 0, against, size)
    )
    basis = np.full(matrix.width, PLACEHOLDER)
    basis[matrix.k : matrix.k + len(tree)] = tree
    return basis


def through(panel: Panel, y: Array, keys: Array, basis: Array) -> Array:
    """Return the coefficients through the basic rows."""
    return _Basis(panel, keys, basis).through(y, np.zeros(len(basis)))


class _Basis:
    """The factors of the basic rows. A placeholder holds the coefficient in its place."""

    def __init__(self, panel: Panel, keys: Array, basis: Array) -> None:
        self.panel, self.keys, self.basis = panel, keys, basis
        self.open = basis == PLACEHOLDER
        self.own_keys = np.where(self.open, basis, keys[panel.matrix.levels.codes[basis]])
        self.matrix = panel.matrix.sparse_differences(basis, self.own_keys)
        if self.open.any():
            at = np.flatnonzero(self.open).astype(np.int32)
            self.matrix = self.matrix + csc_array((np.ones(len(at)), (at, at)), self.matrix.shape)
        self.factors = splu(self.matrix, relax=1, panel_size=1)

    def through(self, y: Array, held: Array) -> Array:
        side = np.where(self.open, held, y[self.basis] - y[self.own_keys])
        coef = self.factors.solve(side)
        return coef + self.factors.solve(side - self.matrix @ coef)

    def duals(self, resid: Array, tilt: Array | float) -> tuple[Array, Array]:
        """Return every row's dual value, and minus the gradient along each placeholder."""
        matrix, weights, real = self.panel.matrix, self.panel.weights, ~self.open
        dual, balance = weights * (resid < 0), self.panel.q * weights
        lean = self.factors.solve(self.panel.gradient(balance - dual, self.keys) + tilt, "T")
        dual[self.basis[real]] = lean[real]
        dual[self.keys] = matrix.levels.sum(balance - dual)
        return dual, lean


def descend(
    panel: Panel, y: Array, coef: Array, keys: Array, basis: Array, tilt: Array | float, rounds: int
) -> KeyedVertex:
    """Pivot a row at a time. Deleted rows have no weight here, or each would ask for pivots.

    Residuals are carried along: computed afresh, the smallest would change sides at random.
    """
    levels, weights, keys = panel.matrix.levels, panel.weights, keys.copy()
    budget = _PIVOTS_PER_ROUND * rounds + np.count_nonzero(basis == PLACEHOLDER)
    factors, margin = _Basis(panel, keys, basis), 10 * panel.tolerance
    coef = factors.through(y, coef)
    resid = panel.resid(y, coef, keys)
    for pivots in range(budget + 1):
        panel.tick()
        basic = basis[~factors.open]
        rows, tied = np.append(basic, keys), resid == 0
        tied[rows], resid[rows] = False, 0.0
        resid[tied] = _OFF_ZERO * noise(int(tied.sum()))
        dual, lean = factors.duals(resid, tilt)
        excess = np.abs(dual[rows] - weights[rows] / 2) - weights[rows] / 2
        optimal = len(basic) == len(basis) and excess.max() <= margin
        if optimal or pivots == budget:
            break

        alone = excess[len(basic) :] > margin
        alone[levels.codes[basic]] = False
        if alone.any():  # these levels move their effects, and nothing else
            keys[alone] = levels.keys(resid, weights, panel.q)[alone]
            resid -= resid[keys][levels.codes]
            continue

        shift, held = np.zeros(len(y)), np.zeros(len(basis))
        if factors.open.any():
            place = int(factors.open.argmax())
            held[place], slope = np.copysign(1.0, lean[place]), abs(lean[place])
            leaving = PLACEHOLDER
        else:
            leaving, slope = rows[excess.argmax()], excess.max()
            shift[leaving] = np.sign(dual[leaving] - weights[leaving] / 2)
        direction = factors.through(shift, held)
        rate = panel.resid(shift, direction, keys)
        rate[rows] = 0.0
        entering = _entering(resid, rate, weights, slope - panel.tolerance)
        if entering is None:
            break
        keys, basis = keys.copy(), basis.copy()
        if leaving != PLACEHOLDER:
            level = levels.codes[leaving]
            is_key = leaving == keys[level]  # then another basic row of its level takes over
            place = int((levels.codes[basis] == level if is_key else basis == leaving).argmax())
            keys[level] = basis[place] if is_key else keys[level]
        basis[place] = entering
        try:
            factors = _Basis(panel, keys, basis)
        except RuntimeError:  # singular: rounding error passed for the entering row's rate
            keys = factors.keys
            break
        step = -resid[entering] / rate[entering]
        coef += step * direction
        resid += step * rate - step * shift
    dual = np.where(weights < panel.positive_weights, panel.positive_weights * (resid < 0), dual)
    return KeyedVertex(coef, keys, basic, resid, dual, optimal, pivots)


def _entering(resid: Array, rate: Array, weights: Array, slope: float) -> int | None:
    """Return the row at which the loss stops falling; along a level edge, the nearest one."""
    size = np.abs(rate)
    moving = np.flatnonzero(size > _NO_RATE * size.max())
    with np.errstate(over="ignore"):
        key = rate[moving] / resid[moving]
    for side in (1, -1) if slope <= 0 else (1,):
        found, stopped = search(side * key, rate[moving], weights[moving], slope)
        if not stopped:
            return int(moving[found])
    return None
