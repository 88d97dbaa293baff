"""Summaries of one fit."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from aldqr._base.linalg import Array
from aldqr._base.options import counted
from aldqr._core.capabilities import Feature
from aldqr._core.fitted import Fitted
from aldqr._core.lasso import FittedLasso
from aldqr._inference.kinds import SANDWICH

from .effects import effects_cells, effects_tables
from .layout import Summary, Summary2, facts_table, number, numbered, table

_TWO_WAY = "allow for correlation within two factors, of {n_groups:,} clusters or more"
_WEIGHTS = {"freq_weights": "frequency", "sampling_weights": "sampling"}
_SINGLE = {
    "center": " (a stratum's only unit is centred on all)",
    "certainty": " (a stratum's only unit adds no variance)",
}
FEW_DF = 30  # with more, a t interval is under 5% wider than the normal's
SOUND_ERRORS = 'Use cov_type="nid" (or, for data in memory, "bootstrap") for inference.'
TIED = (
    "Many cases are tied on the fit, which no continuous distribution allows, so do not trust "
    "these standard errors."
)


def fit_summary(
    res: LikelihoodModelResults,
    fitted: Fitted,
    df: Array,
    alpha: float,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
) -> Summary:
    """Names and tests come from `res`, on which statsmodels lets users set them."""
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
    title = heading(fitted, "Regression") if title is None else title
    top = facts_table(*_facts(res, fitted, yname), title)
    headers = ["coef", "std err", *_test_headers(res, alpha)]
    if _shows_df(fitted, df):
        headers.append("df")
        rows = [
            [*row, f"{own:.1f}"] for row, own in zip(rows, _where_tested(fitted, df), strict=True)
        ]
    coefficients = table(rows, headers, _names(res, xname))
    tables = [top, coefficients, *effects_tables(fitted)]
    return Summary(tables, numbered(_notes(fitted, df, res.model.exog_names)))


def fit_summary2(
    res: LikelihoodModelResults,
    fitted: Fitted,
    df: Array,
    alpha: float,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    float_format: str,
) -> Summary2:
    values, headers = _coefficients(res, alpha), ["Coef.", "Std.Err.", *_test_headers(res, alpha)]
    if _shows_df(fitted, df):
        values, headers = np.column_stack([values, _where_tested(fitted, df)]), [*headers, "df"]
    summary = Summary2()
    summary.add_title(heading(fitted, "Regression") if title is None else title)
    summary.add_dict({f"{k}:": v for facts in _facts(res, fitted, yname) for k, v in facts.items()})
    summary.add_df(pd.DataFrame(values, _names(res, xname), headers), float_format=float_format)
    if fitted.estimator.effect_names:
        # statsmodels pads a narrow table too far if it has an index.
        summary.add_df(effects_cells(fitted).reset_index(names=""), index=False, align="l")
    for paragraph in numbered(_notes(fitted, df, res.model.exog_names)):
        summary.add_text(paragraph)
    return summary


def heading(fitted: Fitted, what: str) -> str:
    return f"{fitted.estimator.title} Quantile {what} Results"


def scale_label(fitted: Fitted) -> str:
    return "Scale (sigma)" if fitted.estimator.capabilities.likelihood else "Mean check loss"


def deal_out(rows: Mapping[str, str], first: dict[str, str], second: dict[str, str]) -> None:
    """Add the model's own rows to the two sides of a table in turn."""
    for side, (label, value) in zip(cycle((first, second)), rows.items()):
        side[label] = value


def _test_headers(res: LikelihoodModelResults, alpha: float) -> list[str]:
    letter = "t" if res.use_t else "z"
    return [letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _coefficients(res: LikelihoodModelResults, alpha: float) -> Array:
    return np.column_stack([res.params, res.bse, res.tvalues, res.pvalues, res.conf_int(alpha)])


def _names(res: LikelihoodModelResults, xname: Sequence[str] | None) -> list[Any]:
    names = res.model.exog_names
    if xname is not None and len(xname) != len(names):
        raise ValueError(f"xname must have one name for each of {len(names)} coefficients.")
    return list(names if xname is None else xname)


def _facts(
    res: LikelihoodModelResults, fitted: Fitted, yname: str | None
) -> tuple[dict[str, str], dict[str, str]]:
    estimator = fitted.estimator
    left = {
        "Dep. Variable": str(res.model.endog_names if yname is None else yname),
        "Model": estimator.name,
        "Method": "EM, then pivots" if res.method == "EM" else res.method,
        "Converged": str(res.converged),
        "No. Observations": f"{res.nobs:.0f}",
        "Df Residuals": f"{res.df_resid:.0f}",
        "Df Model": f"{res.df_model:.0f}",
        "Covariance Type": res.cov_type,
    }
    scale = {scale_label(fitted): number(res.scale)}
    prsquared = {"Pseudo R-squared": f"{round(fitted.prsquared, 4) + 0.0:.4f}"}
    right = {"Quantile": f"{res.q:g}"}
    if estimator.capabilities.likelihood:
        right |= scale | {"Std. err. of scale": number(res.bse_scale)} | prsquared
        right |= {
            "Log-Likelihood": f"{res.llf:.2f}",
            "AIC": f"{res.aic:.2f}",
            "BIC": f"{res.bic:.2f}",
        }
        right |= estimator.optimum_row(fitted.fit)
    else:
        right |= prsquared | scale
        right |= {label: left.pop(label) for label in ("No. Observations", "Df Residuals")}
    if estimator.schema.weighting in _WEIGHTS:
        left["Weights"] = _WEIGHTS[estimator.schema.weighting]
    # Rows on groups are in reading order; a single row of another kind has more room on the right.
    deal_out(
        estimator.summary_rows(), *((left, right) if estimator.effect_names else (right, left))
    )
    return left, right


def assumption(fitted: Fitted, how: str | None = None) -> str:
    """Say what the standard errors rest on. `how` replaces their kind's own words."""
    kind, settings = fitted.options.kind, fitted.options.settings
    clusters, strata = settings.get("n_groups"), settings.get("n_strata")
    text = kind.assumption
    if how is not None:
        text = how
    elif settings.get("two_way"):
        text = _TWO_WAY
    elif kind.needs_groups and clusters is None:  # there are strata alone
        text = SANDWICH.assumption
    units = "the cases" if clusters is None else f"{clusters:,} clusters"
    text = f"Standard errors {text.format(units=units, **settings)}"
    if strata is not None:
        text += f", in {strata:,} {'stratum' if strata == 1 else 'strata'}"
    if settings.get("finite"):
        text += ", from a finite population"
    if settings.get("single_cluster") in _SINGLE:
        text += _SINGLE[settings["single_cluster"]]
    sampled = fitted.estimator.schema.weighting == "sampling_weights"
    return text + (", with the sampling weights." if sampled else ".")


def _where_tested(fitted: Fitted, df: Array) -> Array:
    return np.where(fitted.covariance.undefined, np.nan, df)


def fewest_df(fitted: Fitted, df: Array) -> float:
    """Return the least of the coefficients' `df` that clusters, strata or replicates leave."""
    if not fitted.options.has_design:
        return np.inf
    return float(df.min(where=~fitted.covariance.undefined, initial=np.inf))


def _shows_df(fitted: Fitted, df: Array) -> bool:
    return fitted.use_t and fewest_df(fitted, df) < FEW_DF


def few_df(fitted: Fitted, fewest: float, where: str) -> list[str]:
    """Return the note on few degrees of freedom, if it is due. `where` says where to see them."""
    if fewest >= FEW_DF:
        return []
    settings = fitted.options.settings
    units = "replicates" if "n_replicates" in settings else "cases"
    text = f"Few {'clusters' if 'n_groups' in settings else units} carry some estimates"
    if fitted.use_t:
        return [f"{text}, so their t tests and intervals have few degrees of freedom ({where})."]
    return [
        f"{text} (degrees of freedom: as few as {fewest:.1f}), so z overstates their "
        "significance. Use use_t=True."
    ]


def widened(which: str, factors: Array, why: str | None) -> str:
    """Say that a sandwich was not kept; `why` is `Estimator.why_widened`."""
    text = f"The density at the fit misjudges the loss around it, so {which} come from that loss"
    if why is not None:
        text = f"The plain sandwich misjudges {why}, so {which} are raised"
    known = factors[~np.isnan(factors)]
    if not len(known):
        return f"{text}."
    span = dict.fromkeys(
        f"{each:,.{1 if each >= 0.1 else 2}f}" for each in (known.min(), known.max())
    )
    return f"{text}. They are {' to '.join(span)} times the plain sandwich's."


def worst_misfit(each: Iterable[Array]) -> Array:
    """Return the factors of the quantile at which a standard error is furthest off, either way."""
    return max(each, key=lambda factors: np.nanmax(np.abs(np.log(factors))))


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


def _notes(fitted: Fitted, df: Array, names: Sequence[Any]) -> list[str]:
    fit, off = fitted.fit, fitted.misfit
    found = [] if fit.scale == 0 else [assumption(fitted)]
    found += few_df(fitted, fewest_df(fitted, df), "df")
    if off is not None and off.ties:
        found.append(f"{TIED} {off.ties}")
    elif off is not None:
        found.append(
            "The residuals do not follow the ALD: these standard errors are probably "
            f"{misfit(off.factors, names)}. {SOUND_ERRORS}"
        )
    if fitted.covariance.notably_widened is not None:
        why = fitted.estimator.why_widened([fit])
        found.append(widened("these errors", fitted.covariance.notably_widened, why))
    found += fitted.doubts(names)
    if not fit.converged:
        advice = fitted.estimator.why_unverified([fit])[1]
        if fitted.estimator.offers(Feature.SOLVER_CONTROLS):
            advice = "If you set maxiter, raise it or leave it out."
        found.append(f"The optimum is not verified. {advice}")
    if not fit.unique:
        found.append("The optimum is not unique: other coefficients have the same check loss.")
    found += fitted.estimator.remarks(fit)
    if fitted.estimator.is_minimum_norm:
        found.append("Some columns are collinear; their coefficients are the minimum-norm choice.")
    if len(fit.history["llf"]) > 1:
        found.append(
            f"EM stopped after {counted(fit.iterations, 'step')}, "
            f"{fit.llf - fit.history['llf'][-2]:.2g} below the maximum log-likelihood; "
            "exact pivots finished the fit."
        )
    return found


def lasso_summary(res: FittedLasso) -> Summary:
    params, alpha, names = res.params, res.alpha, res.estimator.schema.names
    kept = np.flatnonzero(params)
    left = {
        "Dep. Variable": str(res.estimator.schema.response),
        "Model": res.estimator.name,
        "Method": "lasso",
        "Converged": str(res.converged),
        "No. Observations": f"{res.estimator.nobs:.0f}",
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
