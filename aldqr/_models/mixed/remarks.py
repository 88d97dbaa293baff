"""What the summary of a mixed fit has to say."""

from __future__ import annotations

from aldqr._inference.fit import Fit

_ROWS_BEYOND = 2.5  # with more, simulated intercepts were off by at most 0.05 deviations


def remarks(fit: Fit, rows: float) -> list[str]:
    """`rows` is the mean size of a group."""
    if not fit.own["cov_re"].any():
        text = (
            "The likelihood is highest with no variance between groups, so this is the plain fit."
        )
        return [text] if fit.loss else []
    found = [
        "The quantile is that within a group, not the population's. The groups' effects are taken "
        "to be normal, and unrelated to the predictors."
    ]
    if rows * min(fit.q, 1 - fit.q) < _ROWS_BEYOND - 1e-9 and fit.q != 0.5:
        found.append(
            f"With {rows:.3g} rows in an average group, few lie beyond the quantile. Unless the "
            "errors follow the ALD, the intercept and predictions are then biased, and the "
            "variances may be too large."
        )
    if fit.own["singular"]:
        found.append(
            "The covariance of the effects is singular: they are perfectly correlated, or one has "
            "no variance."
        )
    return found
