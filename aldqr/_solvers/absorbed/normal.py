"""Weighted normal equations of the other columns, once the largest factor is eliminated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
from scipy.linalg import cho_solve, lapack
from scipy.sparse import csc_array, csr_array, dia_array
from scipy.sparse.linalg import splu

from aldqr._base.linalg import Array, gram, inverse_root
from aldqr._base.progress import Report

from .minor import Minor
from .network import Network

Solver: TypeAlias = Callable[[Array], Array]

_DENSE_WIDTH = 500  # beyond so many columns, iterating costs less than factorising
_DENSE_SHARE = 0.05  # of its cells filled, from which a sparse product is slower than a dense one
_RIDGE = 1e-13  # of the diagonal: what rounding in the elimination may lose
_SINGULAR = (
    "Rounding error made the equations of the absorbed effects singular. Cap the weights, or "
    "leave out a factor that the others nearly determine."
)
_BLOCK_CELLS = 2_000_000
_LOOPS = 50  # kept beside the tree and one for each dense column: more fill in, fewer iterate


@dataclass(frozen=True)
class Normal:
    minor: Minor
    slopes: Array
    weights: Array

    @cached_property
    def totals(self) -> Array:
        """The weight of each level of the largest factor."""
        return self.minor.levels.sum(self.weights)

    @cached_property
    def _root(self) -> Array:
        return np.sqrt(self.weights)

    @cached_property
    def _centred(self) -> tuple[Array, Array]:
        """The slopes' means in each level, and their deviations times the root of the weights."""
        levels, root = self.minor.levels, self._root
        means = np.empty((levels.count, self.slopes.shape[1]), order="F")
        centred = np.empty(self.slopes.shape, order="F")
        for j, column in enumerate(self.slopes.T):
            means[:, j] = mean = levels.sum(self.weights * column) / self.totals
            np.multiply(column - mean.take(levels.codes), root, out=centred[:, j])
        return means, centred

    @cached_property
    def sums(self) -> csr_array:
        return self.minor.sums(self.weights)

    @cached_property
    def _of_slopes(self) -> Array:
        return gram(self._centred[1])

    @cached_property
    def _of_minor(self) -> csr_array:
        return self.minor.gram(self.weights)

    def _mixed(self, root: Array) -> Array:
        """Return the cross-products of the minor columns with the centred slopes."""
        products = [self.minor.transposed @ (column * root) for column in self._centred[1].T]
        return np.reshape(products, (-1, self.minor.width)).T

    def dense(self) -> Array:
        slopes = self._of_slopes
        if not self.minor.width:
            return slopes
        mixed, own = self._mixed(self._root), self._of_minor.toarray()
        own += 1e-15 * np.diag(own.diagonal())  # what the subtraction may lose
        if self.sums.nnz > _DENSE_SHARE * self.sums.shape[0] * self.sums.shape[1]:
            own -= gram(self.sums.toarray() / np.sqrt(self.totals)[:, None])
        else:
            own -= _between(self.sums, self.totals).toarray()
        return np.block([[slopes, mixed.T], [mixed, own]])

    def solver(self, tolerance: float) -> Solver:
        """Return what solves for all coefficients, to `tolerance` at least."""
        k, width, network = self.slopes.shape[1], self.minor.width, self.minor.network
        inner = (
            _cholesky(self.dense())
            if network is None or width <= _DENSE_WIDTH
            else self._iterative(network, tolerance)
        )
        means, totals = self._centred[0], self.totals
        sums = self.sums if width else None

        def solve(side: Array) -> Array:
            own, rest = np.split(side, [len(totals)])
            others = inner(
                rest - np.append(own @ means, [] if sums is None else (own / totals) @ sums)
            )
            own = own if sums is None else own - sums @ others[k:]
            return np.append(own / totals - means @ others[:k], others)

        return solve

    def _iterative(self, network: Network, tolerance: float) -> Solver:
        """A network of movers has no sparse factor, but a product costs only its pairs."""
        k, slopes, own = self.slopes.shape[1], self._of_slopes, self._of_minor
        mixed = self._mixed(self._root)
        # A level that lies in one column adds to the diagonal alone.
        moves = np.diff(self.sums.indptr) > 1
        sums, totals = self.sums[np.flatnonzero(moves)], self.totals[moves]
        stays = _between(self.sums[np.flatnonzero(~moves)], self.totals[~moves])
        within, back = own - stays + _on_diagonal(_RIDGE * own.diagonal()), sums.T

        def times(coef: Array) -> Array:
            first, rest = coef[:k], coef[k:]
            return np.concatenate(
                [
                    slopes @ first + rest @ mixed,
                    mixed @ first + within @ rest - back @ (sums @ rest / totals),
                ]
            )

        guide = self._guide(network)
        return lambda side: _conjugate_gradients(times, guide, side, tolerance)

    def _guide(self, network: Network) -> Solver:
        """Solve as if only the heaviest rows tied their columns together, and the rest stood alone.

        Those rows are nearly a tree, whose factor is sparse. Near an optimum they are all that
        counts, and far from it the diagonal is a good guide.
        """
        k, count, levels = self.slopes.shape[1], network.count, self.minor.levels
        kept = network.backbone(self.weights, k + self.minor.width - count + _LOOPS)
        weights, root = self.weights * kept, self._root * kept
        sums, own = self.minor.sums(weights).copy(), self.minor.gram(weights)
        sums.eliminate_zeros()
        own = own + _on_diagonal((1 + _RIDGE) * self._of_minor.diagonal() - own.diagonal())
        own = csc_array(own - _between(sums, self.totals))
        left = levels.sum(self._centred[1] * root[:, None])
        means = left / self.totals[:, None]
        mixed = self._mixed(root) - sums.T @ means

        try:
            tree = splu(
                own[:count, :count],
                "COLAMD",
                0.0,
                options={"SymmetricMode": True},
                relax=1,
                panel_size=1,
            )
        except RuntimeError as error:
            raise np.linalg.LinAlgError(_SINGULAR) from error
        border = np.hstack([mixed[:count], own[:count, count:].toarray()])
        corner = np.block(
            [
                [self._of_slopes - left.T @ means, mixed[count:].T],
                [mixed[count:], own[count:, count:].toarray()],
            ]
        )
        through = tree.solve(border) if border.size else border
        last = _cholesky(corner + _RIDGE * np.diag(corner.diagonal()) - border.T @ through)

        def guide(side: Array) -> Array:
            nodes = side[k : k + count]
            dense = last(np.concatenate([side[:k], side[k + count :]]) - nodes @ through)
            return np.concatenate([dense[:k], tree.solve(nodes) - through @ dense, dense[k:]])

        return guide


def leverage(minor: Minor, weights: Array, report: Report) -> Array:
    """Return each row's leverage in least squares on the factors alone, over its weight."""
    n, codes = len(weights), minor.levels.codes
    normal = Normal(minor, np.empty((n, 0)), weights)
    found = 1 / normal.totals[codes]
    if minor.width:
        root, means = (
            np.ascontiguousarray(inverse_root(normal.dense())),
            _means(normal.sums, normal.totals),
        )
        for rows in np.array_split(np.arange(n), n * minor.width // _BLOCK_CELLS + 1):
            centred = (minor.dummies[rows] - means[codes[rows]]) @ root
            found[rows] += np.einsum("ij,ij->i", centred, centred)
            report(len(rows))
    return found


def _means(sums: csr_array, totals: Array) -> csr_array:
    scale = np.repeat(totals, np.diff(sums.indptr))
    return csr_array((sums.data / scale, sums.indices, sums.indptr), sums.shape)


def _between(sums: csr_array, totals: Array) -> csr_array:
    """Return the cross-products of the levels' means."""
    return sums.T @ _means(sums, totals)


def _on_diagonal(values: Array) -> dia_array:
    return dia_array((values, 0), (len(values),) * 2)


def _cholesky(matrix: Array) -> Solver:
    if not len(matrix):
        return lambda side: side
    ridged = matrix + np.diag(_RIDGE * matrix.diagonal() + 1e-300)
    factor, failed = lapack.dpotrf(ridged, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError(_SINGULAR)
    return partial(cho_solve, (factor, False), check_finite=False)


def _conjugate_gradients(times: Solver, guide: Solver, side: Array, tolerance: float) -> Array:
    """SciPy's stops by the plain residual, which the heaviest rows would decide alone."""
    solution, resid = np.zeros(len(side)), side.copy()
    direction = guide(resid)
    size = first = resid @ direction
    for _ in range(2 * len(side)):
        if size <= tolerance**2 * first:
            return solution
        product = times(direction)
        curvature = direction @ product
        if not curvature > 0:
            break
        solution += size / curvature * direction
        resid -= size / curvature * product
        guided = guide(resid)
        before, size = size, resid @ guided
        direction = guided + size / before * direction
    raise np.linalg.LinAlgError(_SINGULAR)
