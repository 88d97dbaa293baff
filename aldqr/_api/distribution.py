"""The asymmetric Laplace distribution in its quantile regression form."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.stats.distributions import rv_frozen

from aldqr._base.options import check_quantile
from aldqr._base.warnings import InferenceWarning, warn
from aldqr._core.fitted import Fitted
from aldqr._inference.law import contradiction, contradiction_in_misfit

# With fewer, as in a short panel, fitted values follow the errors and so seem to predict spread.
_CASES_PER_COEFFICIENT = 8
_INSTEAD = (
    "For ranges, fit the quantiles that you need with the model's fit_process(), and call its "
    "predict(rearrange=True); its centile() places a response."
)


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


def warn_unless_ald(fitted: Fitted) -> None:
    """Warn if one ALD of one scale misdescribes the fit's residuals, or may do so unseen."""
    estimator, fit = fitted.estimator, fitted.fit
    if estimator.data is not None:
        sample, columns = estimator.data, estimator.schema.columns
        steady = estimator.nobs >= _CASES_PER_COEFFICIENT * estimator.rank
        along = {"the fitted value": estimator.fitted(fit)} if steady else {}
        along |= {repr(name): x for name, x in zip(columns, sample.cases.X.T, strict=True)}
        if sample.weights.precision is not None:
            along["the weight"] = sample.weights.precision
        found = contradiction(fit.q, estimator.resid(fit), sample.weights, estimator.rank, along)
    elif fitted.options.kind.trusts_ald:
        found = contradiction_in_misfit(fitted.misfit)
    elif estimator.has_cases:
        found = contradiction_in_misfit(fitted.equations.misfit(fitted.covariance.bse))
    else:
        warn(
            "get_distribution() assumes that the errors follow one ALD of one scale, which cannot "
            "be checked without the data. Call it once on a fit that has them, which warns if not.",
            InferenceWarning,
        )
        return
    if found is not None:
        warn(
            f"get_distribution() assumes that the errors follow one ALD of one scale, but {found}. "
            f"Quantiles other than q={fit.q:g}, and probabilities, will mislead. {_INSTEAD}",
            InferenceWarning,
        )
