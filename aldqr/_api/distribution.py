"""The asymmetric Laplace distribution in its quantile regression form."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.stats.distributions import rv_frozen

from aldqr._base.options import check_quantile


def ald(q: float, loc: ArrayLike = 0, scale: ArrayLike = 1) -> rv_frozen:
    """Return the asymmetric Laplace distribution whose `q`-th quantile is `loc`.

    Its density is ``q (1 - q) / scale * exp(-rho((y - loc) / scale))``, with the
    check loss ``rho(r) = r (q - [r < 0])``.

    Parameters
    ----------
    q : float
        The skewness parameter, strictly between 0 and 1.
    loc : array_like, default 0
        The mode, which is also the `q`-th quantile.
    scale : array_like, default 1
        Sigma, the expected check loss. Positive.

    Returns
    -------
    frozen distribution
        A frozen ``scipy.stats.laplace_asymmetric``.

    Examples
    --------
    >>> import aldqr
    >>> print(f"{aldqr.ald(0.9, loc=3).cdf(3):.2f}")
    0.90
    """
    q = check_quantile(q)
    sigma = np.asarray(scale, dtype=float)
    if not np.all((sigma > 0) & np.isfinite(sigma)):
        raise ValueError("scale must be positive and finite.")
    return stats.laplace_asymmetric(math.sqrt(q / (1 - q)), loc, sigma / math.sqrt(q * (1 - q)))
