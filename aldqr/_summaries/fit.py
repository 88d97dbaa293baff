"""Summaries of one fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._inference.doubts import thin_tail
from .._linalg import Array
from .._options import counted
from .tables import Summary, Summary2, facts_table, number, numbered, table

if TYPE_CHECKING:
    from .._regularized import RegularizedResults
    from .._results import ALDQuantRegResults

_TITLE = "ALD Quantile Regression Results"
_ASSUMPTIONS = {
    "empirical": "assume independent errors from the asymmetric Laplace distribution (ALD)",
    "nid": "allow for heteroscedasticity (Hendricks-Koenker sandwich, {bandwidth} bandwidth)",
    "iid": "assume identically distributed errors ({kernel} kernel, {bandwidth} bandwidth)",
    "robust": "use one density for all cases, as QuantReg's do ({kernel} kernel, {bandwidth} "
    "bandwidth)",
    "cluster": "allow for correlation within each of {n_groups:,} clusters",
    "HAC": "allow for heteroscedasticity and for autocorrelation up to lag {maxlags}",
    "bootstrap": "come from {reps:,} resamples of {units}",
}
_FEW_CLUSTERS = 30
TIED = (
    "Many cases are tied on the fit, which no continuous distribution allows, so do not trust "
    "these standard errors."
)


def fit_summary(
    res: ALDQuantRegResults,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
) -> Summary:
    headers = ["coef", "std err", *_test_headers(res, alpha)]
    rows = [
        [
            number(coef, se),
            number(se),
            f"{t:.3f}" if not abs(t) > 1e5 else f"{t:.2e}",
            f"{p:.3f}",
            number(low),
            number(high),
        ]
        for coef, se, t, p, low, high in _coefficients(res, alpha)
    ]
    top = facts_table(*_facts(res, yname), _TITLE if title is None else title)
    return Summary([top, table(rows, headers, _names(res, xname))], numbered(notes(res)))


def fit_summary2(
    res: ALDQuantRegResults,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    float_format: str,
) -> Summary2:
    headers = ["Coef.", "Std.Err.", *_test_headers(res, alpha)]
    summary = Summary2()
    summary.add_title(_TITLE if title is None else title)
    summary.add_dict({f"{k}:": v for facts in _facts(res, yname) for k, v in facts.items()})
    frame = pd.DataFrame(_coefficients(res, alpha), _names(res, xname), headers)
    summary.add_df(frame, float_format=float_format)
    for paragraph in numbered(notes(res)):
        summary.add_text(paragraph)
    return summary


def _test_headers(res: ALDQuantRegResults, alpha: float) -> list[str]:
    letter = "t" if res.use_t else "z"
    return [letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _coefficients(res: ALDQuantRegResults, alpha: float) -> Any:
    return np.column_stack([res.params, res.bse, res.tvalues, res.pvalues, res.conf_int(alpha)])


def _names(res: ALDQuantRegResults, xname: Sequence[str] | None) -> list[Any]:
    if xname is not None and len(xname) != len(res.params):
        raise ValueError(f"xname must have one name for each of {len(res.params)} coefficients.")
    return list(res.model.exog_names if xname is None else xname)


def _facts(res: ALDQuantRegResults, yname: str | None) -> tuple[dict[str, str], dict[str, str]]:
    left = {
        "Dep. Variable": str(res.model.endog_names if yname is None else yname),
        "Model": "ALDQuantReg",
        "Method": "EM, then pivots" if res.method == "EM" else res.method,
        "Converged": str(res.converged),
        "No. Observations": f"{res.nobs:.0f}",
        "Df Residuals": f"{res.df_resid:.0f}",
        "Df Model": f"{res.df_model:.0f}",
        "Covariance Type": res.cov_type,
    }
    right = {
        "Quantile": f"{res.q:g}",
        "Scale (sigma)": number(res.scale),
        "Std. err. of scale": number(res.bse_scale),
        "Pseudo R-squared": f"{round(res.prsquared, 4) + 0.0:.4f}",
        "Log-Likelihood": f"{res.llf:.2f}",
        "AIC": f"{res.aic:.2f}",
        "BIC": f"{res.bic:.2f}",
        "Unique optimum": str(res.is_unique),
    }
    return left, right


def assumption(res: ALDQuantRegResults) -> str:
    """Say what the standard errors rest on."""
    clusters = res.cov_kwds.get("n_groups")
    units = "the cases" if clusters is None else f"{clusters:,} clusters"
    text = f"Standard errors {_ASSUMPTIONS[res.cov_type].format(units=units, **res.cov_kwds)}."
    if clusters is not None and clusters < _FEW_CLUSTERS:
        text += f" With under {_FEW_CLUSTERS} clusters they tend to be too small."
    return text


def misfit(factors: Array, names: Sequence[Any]) -> str:
    """Put into words by how much errors are off: all alike, or else the worst of them."""

    def times(factor: float) -> str:
        return f"{max(factor, 1 / factor):.1f} times too {'small' if factor >= 1 else 'large'}"

    low, high = int(np.nanargmin(factors)), int(np.nanargmax(factors))
    if factors[high] < 1.5 * factors[low]:
        return f"about {times(float(np.sqrt(factors[low] * factors[high])))}"
    worst, other = (high, low) if factors[high] > 1.25 else (low, high)  # too small harms more
    rest = "about right" if 0.8 < factors[other] < 1.25 else times(factors[other])
    return f"about {times(factors[worst])} for {names[worst]!r} ({rest} for {names[other]!r})"


def cautions(res: ALDQuantRegResults) -> list[str]:
    """Word the doubts about the standard errors."""
    thin = thin_tail(int(res.nobs), res.q)
    doubts = [*res._covariance.doubts, *([] if thin is None else [thin])]
    return list(dict.fromkeys(each.worded(res.model.exog_names) for each in doubts))


def notes(res: ALDQuantRegResults) -> list[str]:
    found = [] if res.scale == 0 else [assumption(res)]
    if res._misfit is not None and res._misfit.ties is not None:
        found.append(f"{TIED} {res._misfit.ties}")
    elif res._misfit is not None:
        found.append(
            "The residuals do not follow the ALD: these standard errors are probably "
            f'{misfit(res._misfit.factors, res.model.exog_names)}. Use cov_type="nid" (or '
            '"bootstrap") for inference.'
        )
    found += cautions(res)
    if not res.converged:
        found.append("The optimum is not verified. If you set maxiter, raise it or leave it out.")
    if not res.is_unique:
        found.append("The optimum is not unique: other coefficients have the same check loss.")
    if res.nobs - res.df_resid < len(res.params):
        found.append("Some columns are collinear; their coefficients are the minimum-norm choice.")
    if res.method == "EM" and len(res.history["llf"]) > 1:
        found.append(
            f"EM stopped after {counted(res.iterations, 'step')}, "
            f"{res.llf - res.history['llf'][-2]:.2g} below the maximum log-likelihood; "
            "exact pivots finished the fit."
        )
    return found


def lasso_summary(res: RegularizedResults) -> Summary:
    params, alpha, names = np.asarray(res.params), np.asarray(res.alpha), res.model.exog_names
    kept = np.flatnonzero(params)
    left = {
        "Dep. Variable": str(res.model.endog_names),
        "Model": "ALDQuantReg",
        "Method": "lasso",
        "Converged": str(res.converged),
        "No. Observations": f"{res.nobs:.0f}",
    }
    right = {
        "Quantile": f"{res.q:g}",
        "Mean check loss": number(res.scale),
        "Objective": number(res.objective),
        "Non-zero coefficients": f"{len(kept)} of {len(params)}",
    }
    tables = [facts_table(left, right, "Lasso Quantile Regression Results")]
    shown = np.arange(len(params)) if len(params) <= 30 else kept
    if len(shown):
        rows = [[number(params[j]) if params[j] else "0", f"{alpha[j]:.4g}"] for j in shown]
        tables.append(table(rows, ["coef", "alpha"], [names[j] for j in shown]))
    found = ["There are no standard errors: the usual ones are not valid after selection."]
    if len(shown) < len(params):
        found.append(f"{counted(len(params) - len(shown), 'coefficient')} at zero not shown.")
    return Summary(tables, numbered(found))
