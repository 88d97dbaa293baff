"""The summary of prediction intervals."""

from __future__ import annotations

import numpy as np

from aldqr._core.interval import FittedInterval

from .layout import Summary, facts_table, number, numbered, table


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def interval_summary(interval: FittedInterval) -> Summary:
    schema, coverage, margin = interval.estimator.schema, interval.coverage, interval.margin
    left = {"Dep. Variable": str(schema.response), "No. Observations": f"{interval.nobs}"}
    right = {"Coverage": percent(coverage), "Method": "jackknife+"}
    lines = np.column_stack([-interval.lower.params, interval.upper.params])
    headers = [f"q={(1 + sign * coverage) / 2:g}" for sign in (-1, 1)]
    tables = [
        facts_table(left, right, "Prediction Intervals"),
        table([list(map(number, line)) for line in lines], headers, schema.names),
    ]
    if np.isinf(margin):
        return Summary(
            tables, ["The bounds are infinite: too few cases can be predicted from the others."]
        )
    verdict = (
        f"An interval runs between these two fits, each moved {'in' if margin < 0 else 'out'}ward "
        f"by about {abs(margin):.3g}. predict() gives the exact bounds."
    )
    promise = f"about {percent(coverage)} of the time"
    if coverage > 0.5:
        promise += f", and at least {percent(2 * coverage - 1)} even if the model is wrong"
    note = (
        f"If new cases are drawn like the fit's, intervals hold their responses {promise}. That "
        "is an average over cases, not a promise at each value of the predictors."
    )
    return Summary(tables, [verdict, "", *numbered([note])])
