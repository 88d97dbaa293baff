"""The side-by-side table of a quantile process."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aldqr._base.options import listing
from aldqr._base.progress import progress
from aldqr._core.fitted import FittedProcess
from aldqr._inference.misfit import Misfit

from .fit import (
    SOUND_ERRORS,
    TIED,
    assumption,
    deal_out,
    few_df,
    fewest_df,
    heading,
    misfit,
    scale_label,
    widened,
)
from .layout import WIDTH, Summary, facts_table, number, numbered, table

_STARS = (0.1, 0.05, 0.01)
_MOST_DOUBTS = 4
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?")


@dataclass(frozen=True)
class Style:
    rows: Sequence[int]  # the coefficients to show
    names: Sequence[Any]
    digits: int | None
    stars: bool

    def number(self, value: float, noise: float = 0.0) -> str:
        if np.isnan(value):
            return "n/a"
        if self.digits is None:
            return number(value, noise)
        # Rounded data give slopes such as 0.1705, whose last bit differs between processors.
        value = float(f"{value:.14g}")
        return f"{round(value, self.digits) + 0.0:.{self.digits}f}"

    def pad(self, mark: str = "") -> str:
        """Fill what follows a number, so that the decimal points line up."""
        return mark.ljust(len(_STARS) if self.stars else 1)


def process_summary(
    results: Iterable[Any], process: FittedProcess, title: str | None, style: Style
) -> Summary:
    """`results` yields those at each quantile."""
    estimator, first, fits = process.estimator, process.each[0], list(results)
    left = {"Dep. Variable": str(fits[0].model.endog_names), "Model": estimator.name}
    right = {"No. Observations": f"{fits[0].nobs:.0f}", "Covariance Type": fits[0].cov_type}
    deal_out(estimator.summary_rows(), left, right)
    tables = [facts_table(left, right, heading(first, "Process") if title is None else title)]

    stubs = [stub for name in style.names for stub in (str(name), "")]
    stubs += [scale_label(first), "Pseudo R-squared"]
    columns, misfits = [], []
    with progress(len(fits), "Summary") as report:
        for res, fitted in zip(fits, process.each, strict=True):
            columns.append(_column(res, style))
            misfits.append(fitted.misfit)
            report(1)
    cell = max(len(text) for column in columns for text in column) + 2
    # Many quantiles continue in further blocks, rather than run off the page.
    blocks = -(-len(fits) // max((WIDTH - max(map(len, stubs))) // cell, 5))
    for block in np.array_split(np.arange(len(fits)), blocks):
        rows = list(zip(*(columns[i] for i in block), strict=True))
        tables.append(table(rows, [f"q={fits[i].q:g}{style.pad()}" for i in block], stubs))
    notes = _notes(process, misfits, fits[0].model.exog_names)
    if style.stars:
        notes[0] += " " + ", ".join(f"{'*' * i} p<{p}" for i, p in enumerate(_STARS, 1)) + "."
    return Summary(tables, numbered(notes))


def _column(res: Any, style: Style) -> list[str]:
    cells, estimates = [], np.column_stack([res.params, res.bse, res.pvalues])
    for coef, se, p in estimates[list(style.rows)]:
        stars = "*" * sum(p < level for level in _STARS) if style.stars else ""
        cells.append(style.number(coef, se) + style.pad(stars))
        cells.append(f"({style.number(se)}{style.pad(')')}")
    digits = 4 if style.digits is None else style.digits
    fit = "n/a" if np.isnan(res.prsquared) else f"{round(res.prsquared, digits) + 0.0:.{digits}f}"
    return [*cells, style.number(res.scale) + style.pad(), fit + style.pad()]


def _once_each(
    qs: Sequence[float], texts: Sequence[Sequence[str]], figures: bool = False
) -> list[str]:
    """Print each note once, with the quantiles that have it or one like it but for numbers.

    With `figures`, each of the latter is followed by its own numbers.
    """
    kinds: dict[str, dict[float, str]] = {}
    for q, own in zip(qs, texts, strict=True):
        for text in own:
            kinds.setdefault(_NUMBER.sub("#", text), {})[q] = text
    found = []
    for by_q in kinds.values():
        first = next(iter(by_q.values()))
        same, alike = ([f"{q:g}" for q in by_q if (by_q[q] == first) == it] for it in (True, False))
        text = first if len(same) == len(qs) > 1 else f"At q={listing(same)}: {first}"
        if alike and figures:
            text += f" {_own_figures(first, by_q)}"
        elif alike:
            text += f" Likewise at q={listing(alike)}."
        found.append(text)
    return found


def _own_figures(first: str, by_q: dict[float, str]) -> str:
    numbers = np.array([_NUMBER.findall(text) for text in by_q.values()])
    differing = numbers[:, (numbers != numbers[0]).any(axis=0)]
    others = [
        f"{' and '.join(own)} at q={q:g}"
        for (q, text), own in zip(by_q.items(), differing, strict=True)
        if text != first
    ]
    return f"In place of {' and '.join(differing[0])}, read {'; '.join(others)}."


def _notes(
    process: FittedProcess, misfits: Sequence[Misfit | None], names: Sequence[Any]
) -> list[str]:
    def where(qs: Iterable[float]) -> str:
        return "q=" + listing(f"{q:g}" for q in qs)

    found = [assumption(process.each[0]) + " They are in parentheses."]
    fewest = min(fewest_df(fitted, fitted.df_params) for fitted in process.each)
    found += few_df(process.each[0], fewest, f"as few as {fewest:.1f}")
    off, by_quantile = {}, []
    for fitted, check in zip(process.each, misfits, strict=True):
        own = fitted.doubts(names)
        if check is not None and check.ties:
            own.insert(0, f"{TIED} {check.ties}")
        elif check is not None:
            off[fitted.fit.q] = check.factors
        by_quantile.append(own)
    if off:
        worst = max(off.values(), key=lambda factors: np.nanmax(np.abs(np.log(factors))))
        found.append(
            f"The residuals do not follow the ALD at {where(off)}: at worst, "
            f"the standard errors are {misfit(worst, names)}. {SOUND_ERRORS}"
        )
    factors = {each.fit.q: each.covariance.widened for each in process.each}
    grown = {q: each for q, each in factors.items() if each is not None}
    if grown:
        found.append(widened(f"the errors at {where(grown)}", np.hstack(list(grown.values()))))
    doubts = _once_each(process.qs, by_quantile)
    found += doubts[:_MOST_DOUBTS]
    if doubts[_MOST_DOUBTS:]:
        found.append("There are more doubts; see the summaries of single quantiles.")
    remarks = [process.estimator.remarks(fit) for fit in process.fits]
    found += _once_each(process.qs, remarks, figures=True)
    flat = [fit.q for fit in process.fits if not fit.unique]
    if flat:
        found.append(f"The optimum is not unique at {where(flat)}.")
    crossed = process.crossed
    if crossed:
        found.append(
            f"Fitted quantiles cross at {crossed:,} of the cases. See crossings(); "
            "predict(rearrange=True) repairs them."
        )
    return found
