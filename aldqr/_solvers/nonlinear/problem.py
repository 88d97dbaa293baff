"""Cases, a curve and bounds, and the curve's value at some coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from aldqr._base.linalg import EPS, Array, take_rows
from aldqr._base.loss import check_loss
from aldqr._base.weights import Weights

from ..design import Design, prepare
from .differences import partial_derivative

# A combination of the derivatives' unit columns that is this short is their rounding error.
_BY_RULE, _BY_DIFFERENCES = 1e-12, 2e-8
_BLOCK = 16_000
_VANISHING = 1e-100  # of the response: a derivative beyond this, or its inverse, is out of range


class Function(Protocol):
    """It gives NaN outside its domain. So may `jacobian`, where its rule fails."""

    @property
    def lower(self) -> Array: ...
    @property
    def upper(self) -> Array: ...
    @property
    def has_jacobian(self) -> bool: ...
    def values(self, X: Array, params: Array) -> Array: ...
    def jacobian(self, X: Array, params: Array) -> Array: ...


def values_of(curve: Function, X: Array, params: Array) -> Array:
    """Evaluate it in blocks, whose temporaries stay in the processor's cache."""
    if len(X) <= _BLOCK:
        return curve.values(X, params)
    return np.concatenate([curve.values(X[block], params) for block in _blocks(len(X))])


@np.errstate(all="ignore")
def derivatives(curve: Function, X: Array, params: Array, fitted: Array) -> Array:
    """Return the Jacobian, which is finite wherever the curve's values `fitted` are."""
    if len(X) > _BLOCK:
        found = np.empty((len(X), len(params)), order="F")
        for block in _blocks(len(X)):
            found[block] = derivatives(curve, X[block], params, fitted[block])
        return found
    if not curve.has_jacobian:
        return by_differences(curve, X, params, fitted)
    found = curve.jacobian(X, params)
    if np.isfinite(found.sum()):
        return found
    found, rows = np.array(found, order="F"), np.flatnonzero(~np.isfinite(found).all(axis=1))
    known = found[rows]
    found[rows] = np.where(
        np.isfinite(known), known, by_differences(curve, X[rows], params, fitted[rows])
    )
    return found


@np.errstate(all="ignore")
def by_differences(curve: Function, X: Array, params: Array, fitted: Array) -> Array:
    found = np.full((len(X), len(params)), np.nan, order="F")
    rows: Array | slice = slice(None)
    if not np.isfinite(fitted.sum()):
        rows = np.flatnonzero(np.isfinite(fitted))
        X, fitted = X[rows], fitted[rows]
    values = partial(curve.values, X)
    for j in range(len(params) if len(X) else 0):
        found[rows, j] = partial_derivative(
            values, params, fitted, j, curve.lower[j], curve.upper[j]
        )
    return found


def _blocks(n: int) -> list[slice]:
    return [slice(start, start + _BLOCK) for start in range(0, n, _BLOCK)]


@dataclass(frozen=True)
class Point:
    params: Array
    fitted: Array
    resid: Array  # unweighted
    # The loss less that of a curve at zero, so that a wild response does not cost it any digits.
    # It is infinite outside the curve's domain.
    height: float


@dataclass(frozen=True)
class CurveProblem:
    curve: Function
    X: Array
    y: Array
    weights: Weights
    q: float

    @cached_property
    def factors(self) -> Array:
        """What multiplies each row's check loss."""
        values = self.weights.values
        return np.ones(len(self.y)) if values is None else values

    @cached_property
    def count(self) -> float:
        """The number of cases."""
        return len(self.y) if self.weights.case is None else float(self.weights.case.sum())

    def design(self, jacobian: Array, resid: Array) -> Design:
        """Return the linear model of `resid`, whose rank allows for the derivatives' noise."""
        tolerance = _BY_RULE if self.curve.has_jacobian else _BY_DIFFERENCES
        return prepare(jacobian, resid, self.weights, tolerance=tolerance)

    def within_bounds(self, params: Array) -> Array:
        return np.minimum(np.maximum(params, self.curve.lower), self.curve.upper)

    def at(self, params: Array) -> Point:
        """Evaluate the curve, at the nearest coefficients that the bounds allow."""
        params = self.within_bounds(params)
        fitted = values_of(self.curve, self.X, params)
        heights = np.maximum(fitted, self.y)
        heights -= self._positive_part
        heights -= self.q * fitted
        height = float(heights @ self.factors)
        is_finite = abs(height + params.sum()) < np.inf
        return Point(params, fitted, self.y - fitted, height if is_finite else np.inf)

    @cached_property
    def _positive_part(self) -> Array:
        return np.maximum(self.y, 0.0)

    def loss(self, resid: Array) -> float:
        return float(check_loss(resid, self.q) @ self.factors)

    def jacobian(self, point: Point) -> Array:
        found = derivatives(self.curve, self.X, point.params, point.fitted)
        size = np.abs(found).sum(axis=0) / self._largest_response
        usable = (size > _VANISHING) & (size < 1 / _VANISHING)
        return found if usable.all() else np.where(usable, found, 0.0)

    @cached_property
    def _largest_response(self) -> float:
        return float(np.abs(self.y).max() or 1.0)

    def rounding(self, point: Point, jacobian: Array) -> Array:
        """Return the size up to which rounding explains each residual."""
        return 8 * EPS * (np.abs(point.fitted) + np.abs(jacobian) @ np.abs(point.params))

    def on_rows(self, rows: Array) -> CurveProblem:
        X, weights = take_rows(self.X, rows), self.weights.take(rows)
        return replace(self, X=X, y=self.y[rows], weights=weights)
