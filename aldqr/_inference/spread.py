"""Each case's density at the fit, from a window that follows the spread along a curve.

A curve's spread often grows a hundredfold with its height. One window for all would then hold
every low case and hardly a high one. As with any window, the estimate is consistent whether or not
the spread is modelled well (Powell, 1991).
"""

from __future__ import annotations

import numpy as np

from aldqr._base.linalg import Array, weighted_gram, weighted_quantile

_DEGREE, _CASES_PER_TERM = 3, 15  # of the polynomial that the spread follows
_ROUNDS, _WILD = 2, 4.0  # no residual counts as more than so many times its spread
_SAME = 1e-12  # of the largest fit: two that differ by less have one rank


def local_density(fitted: Array, resid: Array, counts: Array, h: float) -> Array:
    """Return the densities, from the share `2 h` of cases whose scaled residuals surround zero.

    Each row stands for `counts` cases. All densities are zero if ties fill the window.
    """
    spread = spread_along(fitted, resid, counts)
    scaled = resid / spread
    # Unless the curve can move up and down as a whole, the share below it need not be q.
    below = counts @ (1 - np.sign(resid)) / (2 * counts.sum())
    levels = np.clip([below - h, below + h], 0, 1)
    low, high = weighted_quantile(scaled, levels, None if (counts == 1).all() else counts)
    low, high = min(low, 0.0), max(high, 0.0)
    return ((low <= scaled) & (scaled <= high)) / (spread * (high - low or np.inf))


def spread_along(fitted: Array, resid: Array, counts: Array) -> Array:
    """Return the residuals' size, up to a factor, as a smooth function of the fit's rank."""
    off = counts * (resid != 0)
    terms = min(_DEGREE, int(off.sum() + 1e-6) // _CASES_PER_TERM) + 1
    if terms == 1:
        return np.ones(len(resid))
    order, level = fitted.argsort(), np.zeros(len(fitted), int)
    level[order[1:]] = (np.diff(fitted[order]) > _SAME * np.abs(fitted).max()).cumsum()
    sizes = np.bincount(level, counts)
    basis = np.vander((2 * sizes.cumsum() - sizes) / sizes.sum() - 1, terms)
    inverse = np.linalg.pinv(weighted_gram(basis, np.bincount(level, off)), 1e-10, hermitian=True)

    def smoothed(values: Array) -> Array:
        return np.asarray((basis @ (inverse @ (np.bincount(level, off * values) @ basis)))[level])

    # Logs withstand any start, but follow the smallest residuals; scoring steps mend that.
    size = np.abs(resid)
    spread = np.exp(smoothed(np.log(np.where(off > 0, size, 1.0))))
    for _ in range(_ROUNDS):
        ratio = np.minimum(size / spread, _WILD)
        spread *= np.exp(smoothed(ratio * (off.sum() / (off @ ratio)) - 1))
    return np.asarray(spread)
