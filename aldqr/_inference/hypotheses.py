"""Linear hypotheses, when the data leave some directions of the coefficients open."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from aldqr._base.linalg import Array, triangular_factor
from aldqr._base.options import check_fraction, counted

from .freedom import Freedom

_FEWEST_DENOMINATOR = 1 - 1e-9  # degrees of freedom, below which a joint test is in doubt
_NO_VARIANCE = 1e-11  # a singular value of constraints that have errors of one
# A coefficient's part, in standard errors, of a direction such as the intercept's. Sums over
# partitions leave rounding error of 3e-4 where a column's mean is a million times its spread.
_UNMIXED = 1e-3
_MANY = 100  # constraints; so many are sparse, and their singular values are dear


@dataclass(frozen=True)
class WaldStatistic:
    """A test of as much of a hypothesis as can be tested."""

    chi2: float
    df: int
    untestable: int  # constraints that involve an open direction
    singular: int  # others for which the covariance has no variance left
    tested: Array  # the rows of all but the untestable


@dataclass(frozen=True)
class FTest:
    """The F distribution of `factor` times a Wald statistic."""

    factor: float
    df_num: float
    df_denom: float
    caution: str | None = None


@dataclass(frozen=True)
class Reference:
    """The degrees of freedom of a fit's t and F tests."""

    most: float  # those of the design
    freedom: tuple[Freedom, ...] = ()

    @property
    def is_even(self) -> bool:
        """Whether all contrasts have the same."""
        return all(factor.is_even for factor in self.freedom)

    def each(self, contrasts: Array) -> Array:
        """Return those of each row of `contrasts`."""
        found = np.full(len(contrasts), float(self.most))
        for factor in self.freedom:
            found = np.minimum(found, np.maximum(factor.each(contrasts), 1.0))
        return found

    def f_test(self, contrasts: Array, count: float, copies: int = 1) -> FTest:
        """Refer `count` constraints to Hotelling's distribution (Pustejovsky and Tipton's HTZ).

        The clusters bear on them as they do on so many `copies` of `contrasts`.
        """
        if not (self.freedom and count):
            return FTest(1 / max(count, 1), count, self.most)
        found, ranks = zip(
            *(factor.joint(contrasts, copies) for factor in self.freedom), strict=True
        )
        eta, constraints = min(max(min(found), 1.0), self.most), max(count, *ranks)
        if eta - constraints + 1 >= _FEWEST_DENOMINATOR:
            return FTest((eta - count + 1) / (eta * count), count, eta - count + 1)
        caution = (
            "The clusters bear so unevenly on this hypothesis that in effect it rests on about "
            f"{counted(round(eta), 'cluster')}. That is too few for {constraints:.0f} constraints, "
            "so the p-value says little. Test fewer constraints, or their average."
        )
        return FTest(1 / count**2, count, 1.0, caution)


def critical_value(alpha: float, df: Array | float | None) -> Any:
    """Return the two-sided critical value of Student's t, or of the normal if `df` is None."""
    tail = check_fraction(alpha, "alpha") / 2
    return -ndtri(tail) if df is None else -stdtrit(df, tail)


def p_value(t: Array | float, df: Array | float | None) -> Any:
    """Return the two-sided p-value under the same distribution."""
    return 2 * (ndtr(-np.abs(t)) if df is None else stdtr(df, -np.abs(t)))


def involves(contrasts: Array, directions: Array) -> Array:
    """Mark the rows of `contrasts` that change along any of `directions` (columns)."""
    if not directions.size:
        return np.zeros(len(contrasts), bool)
    change = np.linalg.norm(contrasts @ directions, axis=1)
    return change > 1e-7 * np.linalg.norm(np.abs(contrasts) @ np.abs(directions), axis=1)


def rank_of(contrasts: Array) -> int:
    """Count the independent rows, whatever the coefficients' units."""
    used = contrasts[:, contrasts.any(axis=0)]
    return int(np.linalg.matrix_rank(used / np.linalg.norm(used, axis=0))) if used.size else 0


def within_span(contrasts: Array, chosen: Array, se: Array) -> Array:
    """Return the combinations of independent `contrasts` that involve only `chosen` columns.

    The coefficients' rough standard errors `se` tell rounding error from small units.
    """
    se, units = np.where(se > 0, se, 1.0), np.eye(contrasts.shape[1])[chosen]
    unseen = np.linalg.svd(contrasts * se)[2][len(contrasts) :, chosen]
    mixed = np.linalg.norm(unseen, axis=0) > _UNMIXED  # the other coefficients qualify as they are
    if not mixed.any():
        return units
    _, values, right = np.linalg.svd(unseen[:, mixed])
    combinations = right[np.count_nonzero(values > _UNMIXED) :] / se[chosen[mixed]]
    return np.vstack([units[~mixed], combinations @ units[mixed]])


def wald_statistic(contrasts: Array, excess: Array, root: Array, null: Array) -> WaldStatistic:
    """Test that `excess`, an estimate of ``contrasts @ params`` less its target, is zero.

    The coefficients' covariance is ``root @ root.T``, except along the columns of `null`.
    """
    count = len(contrasts)
    spread = (csr_array(contrasts) if count > _MANY else contrasts) @ root
    open_rows = involves(contrasts, null)
    if open_rows.any():  # keep the combinations of these in which the open directions cancel
        rows = contrasts[open_rows]
        terms = np.abs(rows) @ np.abs(null)
        change = np.where(np.abs(rows @ null) > 1e-9 * terms, rows @ null, 0.0)
        change /= np.linalg.norm(change, axis=0) + 1e-300
        size = np.linalg.norm(change, axis=1)
        left, values, _ = np.linalg.svd(change / size[:, None])
        steady = np.linalg.qr(left[:, np.count_nonzero(values > 1e-7) :] / size[:, None])[0].T
        spread = np.vstack([spread[~open_rows], steady @ spread[open_rows]])
        contrasts = np.vstack([contrasts[~open_rows], steady @ rows])
        excess = np.concatenate([excess[~open_rows], steady @ excess[open_rows]])
    size = np.linalg.norm(spread, axis=1)
    size[size == 0] = 1.0
    spread /= size[:, None]
    standard = _standardised(excess / size, spread)
    df = len(standard)
    chi2 = float(np.sum(standard**2)) if df else np.nan
    return WaldStatistic(chi2, df, count - len(spread), len(spread) - df, contrasts)


def _standardised(excess: Array, spread: Array) -> Array:
    """Return `excess` in uncorrelated units, one for each direction in which it has variance."""
    if _MANY < len(spread) <= spread.shape[1]:
        upper = triangular_factor(spread.T)
        inverse, singular = lapack.dtrtri(upper.T, lower=True, overwrite_c=True)
        with np.errstate(all="ignore"):  # the norm's inverse bounds the least singular value
            if not singular and np.linalg.norm(inverse) < 1 / _NO_VARIANCE:
                return np.asarray(inverse @ excess)
    left, values, _ = np.linalg.svd(spread, full_matrices=False)
    df = np.count_nonzero(values > _NO_VARIANCE)
    return np.asarray(excess @ left[:, :df] / values[:df])
