"""Summaries of one fit."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import counted

from ..records import Estimates, FitRecord, LassoRecord
from .layout import Summary, Summary2, facts_table, number, numbered, short, table

_FAMILIES = {"ALDQuantReg": "ALD", "CensoredQuantReg": "Censored", "CountQuantReg": "Count"}
_ASSUMPTIONS = {
    "empirical": "assume independent errors from the asymmetric Laplace distribution (ALD)",
    "nid": "allow for heteroscedasticity (Hendricks-Koenker sandwich, {bandwidth} bandwidth)",
    "sandwich": "assume independent cases, whose spread may vary",
    "iid": "assume identically distributed errors ({kernel} kernel, {bandwidth} bandwidth)",
    "robust": "use one density for all cases, as QuantReg's do ({kernel} kernel, {bandwidth} "
    "bandwidth)",
    "cluster": "allow for correlation within each of {n_groups:,} clusters",
    "HAC": "allow for heteroscedasticity and for autocorrelation up to lag {maxlags}",
    "bootstrap": "come from {reps:,} resamples of {units}",
    "replicate": "come from {n_replicates:,} sets of replicate weights",
    "two-way": "allow for correlation within two factors, of {n_groups:,} clusters or more",
}
_FEW_CLUSTERS = 30
TIED = (
    "Many cases are tied on the fit, which no continuous distribution allows, so do not trust "
    "these standard errors."
)


def fit_summary(
    res: FitRecord,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
) -> Summary:
    headers = ["coef", "std err", *_test_headers(res.estimates)]
    rows = [
        [
            number(coef, se),
            number(se),
            f"{t:.3f}" if not abs(t) > 1e5 else f"{t:.2e}",
            f"{p:.3f}",
            number(low),
            number(high),
        ]
        for coef, se, t, p, low, high in _coefficients(res.estimates)
    ]
    top = facts_table(*_facts(res, yname), heading(res, "Regression") if title is None else title)
    return Summary([top, table(rows, headers, _names(res, xname))], numbered(notes(res)))


def fit_summary2(
    res: FitRecord,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    float_format: str,
) -> Summary2:
    headers = ["Coef.", "Std.Err.", *_test_headers(res.estimates)]
    summary = Summary2()
    summary.add_title(heading(res, "Regression") if title is None else title)
    summary.add_dict({f"{k}:": v for facts in _facts(res, yname) for k, v in facts.items()})
    frame = pd.DataFrame(_coefficients(res.estimates), _names(res, xname), headers)
    summary.add_df(frame, float_format=float_format)
    for paragraph in numbered(notes(res)):
        summary.add_text(paragraph)
    return summary


def heading(res: FitRecord, what: str) -> str:
    return f"{_FAMILIES[res.model]} Quantile {what} Results"


def _test_headers(estimates: Estimates) -> list[str]:
    letter, alpha = "t" if estimates.use_t else "z", estimates.alpha
    return [letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _coefficients(each: Estimates) -> Array:
    return np.column_stack([each.params, each.bse, each.tvalues, each.pvalues, each.bounds])


def _names(res: FitRecord, xname: Sequence[str] | None) -> list[Any]:
    names = res.estimates.names
    if xname is not None and len(xname) != len(names):
        raise ValueError(f"xname must have one name for each of {len(names)} coefficients.")
    return list(names if xname is None else xname)


def _facts(res: FitRecord, yname: str | None) -> tuple[dict[str, str], dict[str, str]]:
    left = {
        "Dep. Variable": str(res.response if yname is None else yname),
        "Model": res.model,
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
        "Unique optimum": str(res.unique),
    }
    if res.model == "CensoredQuantReg":
        del right["Unique optimum"]
        right["Optimum"] = "local"
    if res.model == "CountQuantReg":  # it has no likelihood
        kept = {name: right[name] for name in ("Quantile", "Pseudo R-squared")}
        moved = ("No. Observations", "Df Residuals")
        right = kept | {"Mean check loss": number(res.scale)} | {k: left.pop(k) for k in moved}
    if res.weighting is not None and res.weighting != "weights":
        left["Weights"] = "frequency" if res.weighting == "freq_weights" else "sampling"
    if res.absorbed:
        right["Unique slopes"] = right.pop("Unique optimum")
    for side, (name, levels) in zip(cycle((right, left)), res.absorbed):
        side[f"Absorbed {short(name, 20)}"] = counted(levels, "level")
    return left, right


def assumption(res: FitRecord) -> str:
    """Say what the standard errors rest on."""
    settings, clusters = res.cov_settings, res.cov_settings.get("n_groups")
    units = "the cases" if clusters is None else f"{clusters:,} clusters"
    kind = "nid" if res.cov_type == "cluster" and clusters is None else res.cov_type
    kind = "two-way" if res.two_way else kind
    kind = "sandwich" if kind == "nid" and (res.absorbed or res.cov_type != kind) else kind
    text = f"Standard errors {_ASSUMPTIONS[kind].format(units=units, **settings)}"
    text += (
        f", in {counted(settings['n_strata'], 'stratum').replace('ums', 'a')}"
        if "n_strata" in settings
        else ""
    )
    text += ", with the sampling weights." if res.weighting == "sampling_weights" else "."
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


def notes(res: FitRecord) -> list[str]:
    found = [] if res.scale == 0 else [assumption(res)]
    if res.ties is not None:
        found.append(f"{TIED} {res.ties}")
    elif res.misfit is not None:
        found.append(
            "The residuals do not follow the ALD: these standard errors are probably "
            f'{misfit(res.misfit, res.estimates.names)}. Use cov_type="nid" (or '
            '"bootstrap") for inference.'
        )
    found += res.doubts
    if not res.converged:
        found.append("The optimum is not verified. If you set maxiter, raise it or leave it out.")
    if not res.unique:
        found.append("The optimum is not unique: other coefficients have the same check loss.")
    found += res.remarks
    if res.nobs - res.df_resid < len(res.estimates.names) and not res.absorbed:
        found.append("Some columns are collinear; their coefficients are the minimum-norm choice.")
    if res.method == "EM" and len(res.llf_path) > 1:
        found.append(
            f"EM stopped after {counted(res.iterations, 'step')}, "
            f"{res.llf - res.llf_path[-2]:.2g} below the maximum log-likelihood; "
            "exact pivots finished the fit."
        )
    return found


def lasso_summary(res: LassoRecord) -> Summary:
    params, alpha, names = res.params, res.alpha, res.names
    kept = np.flatnonzero(params)
    left = {
        "Dep. Variable": res.response,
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
        tables.append(table(rows, ["coef", "alpha"], [names[j] for j in shown.tolist()]))
    found = ["There are no standard errors: the usual ones are not valid after selection."]
    if len(shown) < len(params):
        found.append(f"{counted(len(params) - len(shown), 'coefficient')} at zero not shown.")
    return Summary(tables, numbered(found))
