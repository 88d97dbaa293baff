"""A curve as the solver and the estimator see it, whether a function or a formula gave it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.options import listing

from .compiler import compiled, with_own
from .integration import failing_aloud, uses_odeint
from .layouts import Layout

# How a function says that it has no value here; math's domain error is a ValueError.
OUTSIDE_DOMAIN = (ArithmeticError, ValueError)
_Errors = tuple[type[Exception], ...]


class ResultError(ValueError):
    """A function returned something other than a number for each case."""


class Calls(NamedTuple):
    """Functions of the rows and each coefficient."""

    values: Callable[..., Any]
    jacobian: Callable[..., Any] | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Curve:
    """A function of rows and coefficients, with the coefficients' names, start and bounds."""

    names: list[Any]
    start: Array
    lower: Array
    upper: Array
    label: str  # for a summary: the formula's right side, or the function's name
    text: str | None = None  # the user's formula
    arithmetic: str | None = None  # its right side, as the compiler reads it
    plain: bool = False  # whether that has only known functions, which keep to their row
    layout: Layout = field(default_factory=Layout)  # how a function takes the rows
    objects: Mapping[str, Any] = field(default_factory=dict)  # func and jac, or a formula's names
    levels: Mapping[str, list[Any]] = field(default_factory=dict)  # of a formula's text columns
    lost: Mapping[str, str] = field(default_factory=dict)  # the names of those not saved

    @property
    def own_jacobian(self) -> bool:
        """Whether the derivatives are the user's `jac`."""
        return self.text is None and "jac" in self.objects

    @property
    def has_jacobian(self) -> bool:
        return not self.lost and self.calls.jacobian is not None

    @cached_property
    def calls(self) -> Calls:
        """The curve without its guards."""
        if self.lost:
            raise ValueError(
                f"The curve needs {listing(self.lost.values())}, which could not be saved with the "
                "results. Define it under this name in your script, and load them again."
            )
        if self.arithmetic is None:
            func, jac = self.objects["func"], self.objects.get("jac")
        elif self.plain:
            return Calls(*compiled(self.arithmetic, len(self.names)))
        else:
            func, jac = with_own(self.arithmetic, len(self.names), self.objects), None
        if uses_odeint(self.objects.values()):
            func, jac = failing_aloud(func), jac and failing_aloud(jac)
        return Calls(self.layout.feeding(func), None if jac is None else self.layout.feeding(jac))

    def values(self, X: Array, params: Array, catching: _Errors = OUTSIDE_DOMAIN) -> Array:
        """Return a new array of the curve's value in each row; NaN outside its domain."""
        call = self.calls.values
        with np.errstate(all="ignore"):
            try:
                found = call(X, *np.asarray(params, dtype=float))
            except catching:
                return np.full(len(X), np.nan)
        if type(found) is np.ndarray and found.shape == (len(X),) and found.dtype == float:
            return found if self.plain else found.copy()  # a function may use its buffer again
        return self._as_column(_as_real(found, self.label), len(X))

    def jacobian(self, X: Array, params: Array, catching: _Errors = OUTSIDE_DOMAIN) -> Array:
        """Return the derivatives, a column for each coefficient; NaN or inf where a rule fails."""
        call, shape = self.calls.jacobian, (len(X), len(self.names))
        assert call is not None
        with np.errstate(all="ignore"):
            try:
                found = call(X, *np.asarray(params, dtype=float))
            except catching:
                return np.full(shape, np.nan, order="F")
        if self.plain:
            return found
        found = _as_real(found, "jac")
        if found.shape != shape and not (1 in shape and found.shape == (max(shape),)):
            raise ResultError(
                f"jac must return shape {shape}, a row for each case and a column for each of "
                f"{listing(self.names)}, not {found.shape}. Join the columns with np.column_stack."
            )
        return found.reshape(shape)

    def _as_column(self, found: Array, count: int) -> Array:
        if found.ndim == 0:
            return np.full(count, found)
        if found.shape not in ((count,), (count, 1), (1, count)):
            raise ResultError(
                f"{self.label} must give one number for each of the {count:,} cases, but gives "
                f"shape {found.shape}."
            )
        return found.reshape(count)


def _as_real(found: Any, who: str) -> Array:
    """Copy a function's result as floats, with NaN for what is complex or masked."""
    try:
        if found is None:
            raise TypeError
        if np.ma.isMaskedArray(found):
            found = np.where(np.ma.getmaskarray(found), np.nan, found.data)
        found = np.asarray(found)
        if found.dtype.kind in "cO":
            found = found.astype(complex)
            found = np.where(found.imag == 0, found.real, np.nan)
        return np.array(found, dtype=float, order="F")
    except (TypeError, ValueError):
        raise ResultError(
            f"{who} must return an array of numbers, but returns {found!r:.60}."
        ) from None
