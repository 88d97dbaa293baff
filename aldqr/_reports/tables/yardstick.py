"""The standard errors that an influence report tells shifts in.

The flags use "iid" errors. Where the spread varies, those can be many times too small for the
cases at the wide end, and a report in them would raise an alarm over an ordinary shift.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aldqr._base.linalg import Array
from aldqr._core.fitted import Fitted
from aldqr._core.scope import Scope
from aldqr._inference.equations import TooLittleLeftError
from aldqr._inference.kinds import CovKind, Density, Family

_MUCH_SMALLER = 2.5  # times, than a shift in iid errors
_GROSS = 3  # mean absolute residuals, by which a gross outlier drags the fit
_WILD = 10  # of them; with a residual this large, dragging it by one is enough


@dataclass(frozen=True)
class Yardstick:
    """The errors of the coefficients in focus, from a covariance that lets the spread vary."""

    name: str
    root: Array

    @classmethod
    def of(cls, fitted: Fitted, columns: Array) -> Yardstick | None:
        covariance = fitted.covariance
        root = covariance.root[columns]
        if covariance.undefined[columns].any() or not np.isfinite(root).all() or not root.any():
            return None
        return cls(fitted.options.kind.name, root)

    @property
    def se(self) -> Array:
        """NaN for an empty column."""
        length = np.linalg.norm(self.root, axis=1)
        return np.where(length > 0, length, np.nan)

    def shift(self, changes: Array) -> Array:
        """Return the most errors by which each row of `changes` moves any combination."""
        moves, root = np.nan_to_num(changes / self.se), np.nan_to_num(self.root / self.se[:, None])
        joint = np.linalg.norm(np.linalg.lstsq(root, moves.T, rcond=1e-9)[0], axis=0)
        return np.maximum(joint, np.abs(moves).max(axis=1))  # few clusters span few directions


def wider_yardstick(scope: Scope, units: Array, changes: Array, shifts: Array) -> Yardstick | None:
    """Return a yardstick in which some of the iid `shifts` of `units` are much smaller, if any is.

    `changes` are those of all coefficients. A gross outlier is about one error away in any
    sandwich that it is part of, so it counts for nothing here and is left out of the errors.
    """
    if scope.measures.is_smooth:  # its errors have a sandwich's size already
        return None
    gross = np.array([_is_gross(scope, *each) for each in zip(units, changes, strict=True)], bool)
    if gross.all():
        return None
    own, columns = scope.fitted, scope.measures.columns
    fitted = own if _lets_spread_vary(own.options.kind) else _sandwich(own)
    if fitted is not None and gross.any():
        try:
            fitted = fitted.without(scope.units.rows(units[gross]))
        except TooLittleLeftError:
            return None
    found = None if fitted is None else Yardstick.of(fitted, columns)
    if found is None:
        return None
    smaller = _MUCH_SMALLER * found.shift(changes[:, columns]) < shifts
    return found if smaller[~gross].any() else None


def _is_gross(scope: Scope, unit: int, change: Array) -> bool:
    """Tell whether a unit drags its own fit far beyond the residuals of the cases that follow."""
    design, rows = scope.measures.design, scope.units.rows(np.array([unit]))
    moved = design.times(design.whiten @ (design.params_to_whitened @ np.nan_to_num(change)))
    near = design.weights.without(rows, len(moved)) * moved**2
    after = np.abs(scope.measures.resid - moved)
    if not near.any():
        return True
    spread, drag = np.average(after, weights=near), np.abs(moved[rows]).max()
    return bool(drag >= (1 if after[rows].max() > _WILD * spread else _GROSS) * spread)


def _lets_spread_vary(kind: CovKind) -> bool:
    return not kind.trusts_ald and kind.density is not Density.POOLED


def _sandwich(fitted: Fitted) -> Fitted | None:
    """Return the fit with its model's first sandwich that lets the spread vary."""
    estimator = fitted.estimator
    for kind in estimator.capabilities.covariances.values():
        if kind.family is Family.SANDWICH and _lets_spread_vary(kind):
            try:
                options = estimator.read_options(kind.name, None)
            except ValueError:  # it needs groups, or does not suit the weights
                continue
            return Fitted.of(estimator, fitted.fit, options, fitted.asked_t)
    return None
