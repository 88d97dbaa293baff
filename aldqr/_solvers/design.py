"""Turn a design matrix of any scale and rank into one that solvers can trust."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aldqr._base.linalg import (
    Array,
    gram,
    inverse_root,
    order_statistic,
    row_blocks,
    squared_row_norms,
    triangular_factor,
)
from aldqr._base.weights import UNWEIGHTED, Weights

from .matrix import Dense

# Up to this condition number of X'X (unit columns), cross-products keep nine digits.
_WELL_CONDITIONED = 1e7
# A combination of unit columns this short is rounding error.
_RANK_TOLERANCE = 2e-13
# Below these, computing every leverage is cheap or needless.
_FEW_ROWS, _EVEN_LEVERAGE = 50_000, 2e-3


@dataclass(frozen=True)
class Design(Dense):
    """Weighted data in full-rank, well-conditioned working coordinates.

    Working coefficients are called ``coef`` everywhere, and the user's ``params``.
    `X` is the user's own array whenever that is safe, so nothing may write to it.
    """

    y: Array
    gram: Array  # X'X
    total: Array  # X'1
    to_params: Array  # params = to_params @ coef + offset
    offset: Array
    # Precision weights are in the rows of X and y. Case weights are not, but every sum (X'X, X'1,
    # orthonormal columns) is over the cases.
    weights: Weights
    redundant: Array  # columns span the combinations of the user's columns that vanish
    # Working values hide the size, and so the rounding error, of the user's. These are
    # the centre taken from y, and the size of the terms behind each working column.
    removed_y: float
    removed_X: Array
    response: Array  # as the user gave it
    inherited_tiebreak: Array | None = None

    @cached_property
    def n(self) -> float:
        """The number of cases."""
        case = self.weights.case
        return len(self.y) if case is None else float(case.sum().round())

    @cached_property
    def effective_n(self) -> float:
        """The size of a plain sample that is as informative (Kish)."""
        sampling = self.weights.sampling
        return self.n if sampling is None else self.n**2 / (sampling @ sampling)

    def mean(self, values: Array) -> float:
        return float(self.weights.apply(values).mean() * (len(values) / self.n))

    @cached_property
    def tiebreak(self) -> Array:
        """Mostly the mean row, so that a flat optimum resolves to the lower quantile.

        The irregular rest settles what that leaves, whatever the units or the row order.
        """
        if self.inherited_tiebreak is not None:
            return self.inherited_tiebreak
        return self.tiebreak_for(self.total, self.n)

    def tiebreak_for(self, total: Array, n: float) -> Array:
        irregular = np.cos(np.arange(self.rank)) @ self.whiten.T @ self.gram
        return total / n**0.5 + 1e-2 / self.rank * irregular

    def level(self, cross: Array, square: float) -> Array | None:
        """Return the coefficients that raise every fit by one, if any do.

        The weighted column of ones has the products `cross` with X, and `square` with itself.
        """
        projection = cross @ self.whiten
        return self.whiten @ projection if projection @ projection > (1 - 2e-9) * square else None

    @cached_property
    def multiplied(self) -> Design:
        """The design with the case weights in its rows: the same loss and coefficients."""
        weights = self.weights
        if weights.case is None:
            return self
        X = weights.apply(self.X)
        cross = gram(X)
        return replace(
            self,
            X=X,
            y=weights.apply(self.y),
            gram=cross,
            whiten=_whiten_again(X, cross, self.whiten),
            weights=Weights(precision=weights.values),
            inherited_tiebreak=self.tiebreak,
        )

    @property
    def rank(self) -> int:
        return self.X.shape[1]

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of the hat matrix."""
        return squared_row_norms(self.X, self.whiten)

    @cached_property
    def is_uneven(self) -> bool:
        """Whether some row may have much leverage. On many rows, two projections tell.

        A row's projection on a random whitened direction has its leverage as variance. One
        of leverage 0.7 escapes both with a chance of 1 in 500.
        """
        if len(self.X) < _FEW_ROWS or self.weights.case is not None:
            return True
        probes = self.whiten @ np.random.default_rng(0).normal(size=(self.rank, 2))
        largest = max(np.abs(self.X[block] @ probes).max() for block in row_blocks(self.X))
        return bool(largest**2 > _EVEN_LEVERAGE)

    @cached_property
    def whitened_to_params(self) -> Array:
        """The map from coefficients of ``X @ whiten`` to the user's."""
        return self.to_params @ self.whiten

    @cached_property
    def unit_bse(self) -> Array:
        """The user's coefficients' standard errors if each whitened one's is one."""
        return np.linalg.norm(self.whitened_to_params, axis=1)

    @cached_property
    def params_to_whitened(self) -> Array:
        """The way back from `whitened_to_params`, whatever the columns' units."""
        size = np.where(self.unit_bse > 0, self.unit_bse, np.inf)
        return np.linalg.pinv(self.whitened_to_params / size[:, None]) / size

    @cached_property
    def least_squares(self) -> Array:
        """The working coefficients of least squares."""
        return self.coef(self.y)

    def params(self, coef: Array) -> Array:
        return self.to_params @ coef + self.offset

    def removed(self, coef: Array) -> float:
        """Return the size of the user's terms that a fit's working values no longer show."""
        return float(self.removed_y + self.removed_X @ np.abs(coef))

    def coef(self, fitted: Array) -> Array:
        """Return the coefficients that change the weighted fit by `fitted`, or nearly."""
        return self.whiten @ (self.weights.apply(fitted) @ self.X @ self.whiten)

    def moved_by(self, directions: Array) -> Array:
        """Mark the user's coefficients that change along whitened `directions` (columns)."""
        change = np.linalg.norm(self.whitened_to_params @ directions, axis=1)
        return change > 1e-7 * self.unit_bse

    def seen_by(self, groups: Array, least: float) -> Iterator[tuple[int, Array, Array]]:
        """Yield the groups whose leverages sum to over `least`, of which there are few.

        With each come its shares of X'X, and their whitened directions (columns). No other
        group sees a direction whose share is one.
        """
        heavy = np.flatnonzero(np.bincount(groups, self.weights.apply(self.leverage)) > least)
        if not len(heavy):
            return
        order, ends = groups.argsort(kind="stable"), np.append(0, np.bincount(groups).cumsum())
        for group in heavy:
            members = order[ends[group] : ends[group + 1]]
            root = np.sqrt(self.weights.apply(np.ones(len(members)), members))
            rows = self.whitened_rows(members) * root[:, None]
            _, values, vectors = np.linalg.svd(rows, full_matrices=False)
            yield int(group), values**2, vectors.T

    def in_params(self, directions: Array) -> Array:
        """Express whitened `directions` in the user's coefficients, rid of rounding error."""
        return (self.whitened_to_params @ directions) * self.moved_by(directions)[:, None]


def constant_column(X: Array) -> int | None:
    """Return the position of the first column that is constant and not zero."""
    first = X[0]
    for j in ((first == X[-1]) & (first == X[len(X) // 2]) & (first != 0)).nonzero()[0]:
        if all((X[block, j] == first[j]).all() for block in row_blocks(X)):
            return int(j)
    return None


def prepare(
    X: Array,
    y: Array,
    weights: Weights = UNWEIGHTED,
    constant: int | None = None,
    cross: Array | None = None,
    tolerance: float = _RANK_TOLERANCE,
) -> Design:
    """Build the working design from finite data.

    `constant` is the position of a constant column, and `cross` is the unweighted
    ``X'X`` if the caller has it already. Columns with more than rounding error need a larger
    `tolerance` for their rank.
    """
    k = X.shape[1]
    offset, centre, response = np.zeros(k), 0.0, y
    if constant is not None:
        centre = far_centre(y)
        if centre:
            y = y - centre
            offset[constant] = centre / X[0, constant]
    weighted, precision = X, weights.precision
    if precision is not None:
        weighted, y, cross = weights.scale(X), weights.scale(y), None
    with np.errstate(all="ignore"):
        cross = gram(weighted) if cross is None else cross
        whiten = _whitener(cross)

    to_params, redundant, removed = np.eye(k), np.empty((k, 0)), np.zeros(k)
    if whiten is None:
        del weighted
        weighted, to_params, redundant, removed = _recondition(X, precision, constant, tolerance)
        offset = _least_norm(offset, redundant)
        cross = gram(weighted)
        whiten = inverse_root(cross)
    if constant is not None and weighted is X:
        total = cross[constant] / X[0, constant]
    else:
        total = np.ones(len(y)) @ weighted
    if weights.case is not None:
        rooted = weighted * np.sqrt(weights.case)[:, None]
        cross, total = gram(rooted), weights.case @ weighted
        whiten = _whiten_again(rooted, cross, whiten)
    return Design(
        X=weighted,
        whiten=whiten,
        y=y,
        gram=cross,
        total=total,
        to_params=to_params,
        offset=offset,
        weights=weights,
        redundant=redundant,
        removed_y=abs(centre),
        removed_X=removed,
        response=response,
    )


def far_centre(y: Array) -> float:
    """Return a typical response if it dwarfs the spread, and zero otherwise."""
    sample = np.sort(y[:: max(len(y) // 128, 1)])
    low, middle, high = (sample[len(sample) * part // 10] for part in (1, 5, 9))
    return float(middle) if abs(middle) > 1e3 * (high - low) else 0.0


def _whitener(cross: Array) -> Array | None:
    """Return the inverse Cholesky factor of `cross`, or None if it is inaccurate."""
    size = np.sqrt(cross.diagonal())
    if not (size.min() > 0 and size.max() < np.inf):
        return None
    try:
        root = inverse_root(cross / size / size[:, None])
    except np.linalg.LinAlgError:
        return None
    return root / size[:, None] if np.vdot(root, root) < _WELL_CONDITIONED else None


def _whiten_again(X: Array, cross: Array, before: Array) -> Array:
    """Whiten reweighted rows from their `cross`-products, or by QR if those lose digits."""
    with np.errstate(all="ignore"):
        whiten = _whitener(cross)
    return before @ _orthonormaliser(X @ before) if whiten is None else whiten


def _orthonormaliser(X: Array) -> Array:
    """Return the inverse of QR's triangular factor, with a positive diagonal.

    QR's own signs follow the order of the rows, and ties are broken in these coordinates.
    """
    upper = triangular_factor(X)
    return np.linalg.inv(upper * np.sign(upper.diagonal())[:, None])


def _recondition(
    X: Array, weights: Array | None, constant: int | None, tolerance: float
) -> tuple[Array, Array, Array, Array]:
    """Centre the columns, drop redundant ones and orthogonalise the rest by QR.

    Returns the working matrix and the `Design` fields ``to_params``, ``redundant``
    and ``removed_X``.
    """
    n, k = X.shape
    largest = np.maximum(X.max(axis=0), -X.min(axis=0))
    unit = np.ldexp(1.0, np.frexp(largest)[1])  # powers of two divide without rounding
    sample, centre = X[:: max(n // 1000, 1)], np.zeros(k)
    uncentre = np.eye(k)  # X / unit = centred @ uncentre
    if constant is not None:
        centre = np.array([order_statistic(x, 0.5) for x in sample.T])
        centre[constant] = 0.0
        uncentre[constant] += centre / unit * (unit[constant] / X[0, constant])

    def centred(block: slice) -> Array:
        rows = (X[block] - centre) / unit
        return rows if weights is None else rows * weights[block, None]

    factor = np.zeros((k, k))
    for block in row_blocks(X):
        factor = triangular_factor(np.vstack([factor, centred(block)]))

    kept, redundant = _independent_columns(factor @ uncentre, constant, tolerance)
    redundant = redundant / unit[:, None]
    transform = np.zeros((k, len(kept)))
    transform[kept] = _orthonormaliser(factor[:, kept])
    working = np.empty((n, len(kept)))
    for block in row_blocks(X):
        working[block] = centred(block) @ transform
    to_params = (2 * np.eye(k) - uncentre) @ transform / unit[:, None]
    terms = np.abs(sample).mean(axis=0) @ np.abs(to_params)
    to_params = _least_norm(to_params, redundant)
    to_params[largest == 0] = 0.0  # rounding error there would pass for a coefficient's own error
    return working, to_params, redundant, terms


def _independent_columns(
    factor: Array, constant: int | None, tolerance: float
) -> tuple[Array, Array]:
    """Return the columns to keep and a basis of the vanishing combinations.

    Later columns go first, so that a redundant addition to a model leaves that
    model's own working design.
    """
    size = np.linalg.norm(factor, axis=0)
    size[size == 0] = 1.0
    _, values, vectors = np.linalg.svd(factor / size)
    null = vectors[values <= tolerance * values[0]].T
    dropped: list[int] = []
    remaining = null
    while remaining.shape[1]:
        weight = np.linalg.norm(remaining, axis=1)
        if constant is not None:
            weight[constant] = 0.0
        dropped.append(int(np.flatnonzero(weight > 1e-6 * weight.max())[-1]))
        rotation = np.linalg.svd(remaining[dropped[-1:]])[2]
        remaining = remaining @ rotation[1:].T
    if dropped:
        null = null @ np.linalg.inv(null[dropped])
        null[np.abs(null) < 50 * tolerance * np.abs(null).max(axis=0)] = 0.0
    return np.setdiff1d(np.arange(len(size)), dropped), null / size[:, None]


def _least_norm(params: Array, redundant: Array) -> Array:
    """Remove from `params` the part that changes no fitted value."""
    if not redundant.size:
        return params
    # Subtracting multiples of the combinations themselves, rather than of an orthonormal
    # basis, keeps the fitted values accurate when columns differ widely in size.
    basis = redundant / np.linalg.norm(redundant, axis=0)
    return params - basis @ np.linalg.lstsq(basis, params, rcond=1e-10)[0]
