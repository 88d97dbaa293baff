"""The summary of a check of the model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.options import listing, short
from aldqr._core.check.record import Along, Checked

from .layout import Summary, facts_table, numbered, table

_MOST_ROWS = 15


def check_summary(checked: Checked) -> Summary:
    tested = [each for each in checked.along if each.is_tested]
    left = {
        "Dep. Variable": short(str(checked.response), 24),
        "New Cases" if checked.is_backtest else "No. Observations": f"{checked.nobs:,}",
        "P (all variables)": _p(checked.pvalue),
    }
    right = {"Should be below": target(checked.q)}
    if tested and tested[0].heights is None:
        right |= {"Below in worst range": _percent(tested[0].worst_share, checked.q)}
    elif tested:
        right |= {"Fit in worst range": _height(tested[0])}
    right |= {"Below overall": _percent(checked.share, checked.q)}
    title = "Backtest of the Fit" if checked.is_backtest else "Check of the Fit"
    tables, shown = [facts_table(left, right, title)], tested[:_MOST_ROWS]
    if shown:
        headers = ["worst range or level", "of cases", "below", "P", "P adj."]
        lines = [
            [
                short(span_text(each), 26),
                _percent(each.worst_weight),
                _size(each, checked.q),
                _p(each.pvalue),
                _p(each.pvalue_adjusted),
            ]
            for each in shown
        ]
        tables.append(table(lines, headers, [short(str(each.name), 22) for each in shown], "", [0]))
    verdict = f"{headline(checked)} {checked.advice}".rstrip()
    return Summary(tables, [verdict, "", *numbered(_notes(checked, len(tested)))])


def headline(checked: Checked) -> str:
    first, q = checked.along[0], checked.q
    if not first.is_tested:
        return "Nothing could be checked."
    cases = "new cases" if checked.is_backtest else "cases"
    cases = cases if checked.counts_all else f"counted {cases}"
    share, p = _percent(first.worst_share, q), f"p = {_p(checked.pvalue)}"
    miss = f"{_where(first)}, {share} of the {cases} lie below the fit, not {target(q)}"
    if first.heights is not None:
        miss = f"{_where(first)}, the fit for a typical group is about {_height(first)}"
    elif first.role != "all" and any(each.role == "all" for each in checked.along):
        miss += f"; overall {_percent(checked.share, q)} do"
    if checked.is_rejected:
        return f"{miss[0].upper()}{miss[1:]} ({p})."
    return f"No miss is beyond chance ({p}). The clearest: {miss}."


def _size(along: Along, q: float) -> str:
    if along.heights is None:
        return _percent(along.worst_share, q)
    return _height(along).replace(" too", "")


def _height(along: Along) -> str:
    height = along.worst_height
    return f"{value_text(abs(height), 2)} too {'high' if height > 0 else 'low'}"


def _where(along: Along) -> str:
    if along.role == "all":
        return "overall"
    name = "the fitted value" if along.role == "fitted" else str(along.name)
    low, high = along.worst_ends
    if isinstance(low, str):
        return f"where {name} is {low!r}"
    return f"where {name} is {'from ' if along.ordered and low != high else ''}{span_text(along)}"


def _notes(checked: Checked, tested: int) -> list[str]:
    notes = [] if checked.doubt is None else [checked.doubt]
    if tested:
        error = ", with the error of its coefficients" if checked.is_backtest else ""
        notes.append(
            f"P compares each variable with {checked.reps:,} simulations of a true model{error}. "
            "P adj. allows for having looked at them all. On large data a small miss is "
            "significant too, so judge it by its size."
        )
    hidden = [short(str(each.name)) for each in checked.along if each.heights is not None]
    if hidden:
        notes.append(
            f"The groups' effects keep the share below near {target(checked.q)} whatever the miss "
            f"along: {listing(hidden)}. In its place stands how far the fit is too high or low, "
            "in the units of the response."
        )
    if tested > 1 and any(each.role == "all" for each in checked.along):
        notes.append("A miss that all cases share counts against that row alone.")
    if checked.is_rejected and not checked.along[0].is_rejected:
        notes.append(
            f"The fitted value has the smallest P, but it may only follow "
            f"{checked.along[0].name}, which misses nearly as clearly."
        )
    if tested > _MOST_ROWS:
        notes.append(f"The table attribute has all {tested:,} variables.")
    untested = [
        short(str(each.name))
        for each in checked.along
        if not each.is_tested and each.role != "fitted"
    ]
    if untested and tested:
        notes.append(
            "Not tested, as the fit has a coefficient for each level, or the levels are too small: "
            f"{listing(untested)}."
        )
    return [*notes, *checked.notes]


def span_text(along: Along) -> str:
    """Name the worst range or level."""
    low, high = along.worst_ends
    if along.role == "all":
        return ""
    if not along.ordered or low == high:
        return value_text(low)
    digits = 3
    while digits < 17 and value_text(low, digits) == value_text(high, digits):
        digits += 1
    return f"{value_text(low, digits)} to {value_text(high, digits)}"


def value_text(value: Any, digits: int = 4) -> str:
    if isinstance(value, pd.Timestamp):
        return f"{value:%Y-%m-%d}" if value == value.normalize() else f"{value:%Y-%m-%d %H:%M}"
    if isinstance(value, pd.Timedelta):
        return str(value).removesuffix(" 00:00:00").removeprefix("0 days ")
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if 10**digits <= abs(value) + 0.5 < 1e9 else f"{value + 0.0:.{digits}g}"


def target(q: float) -> str:
    return f"{100 * q:g}%"


def _percent(share: float, q: float = 0.5) -> str:
    """Show enough decimals to tell shares near `q` apart."""
    return f"{share:.{max(1, int(np.ceil(-np.log10(min(q, 1 - q)) - 1.001)))}%}"


def _p(value: float) -> str:
    return f"{value:.3f}" if not value < 0.0005 else f"{value:.1g}"
