"""The side-by-side table of a quantile process."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aldqr._base.options import listing
from aldqr._base.progress import progress
from aldqr._core.fitted import FittedProcess
from aldqr._core.naming import Shown
from aldqr._inference.misfit import Misfit

from .effects import CORRELATION, spread_of_effects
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
    worst_misfit,
)
from .journal import STARS, Contents, ProcessSummary, Statistic
from .journal_notes import FIGURE, journal_notes
from .layout import MISSING, WIDTH, facts_table, number, numbered, table

_MOST_DOUBTS = 4


@dataclass(frozen=True)
class Style:
    shown: Sequence[Shown]
    digits: int | None
    stars: bool

    def number(self, value: float, noise: float = 0.0) -> str:
        if np.isnan(value):
            return MISSING
        if self.digits is None:
            return number(value, noise)
        # Rounded data give slopes such as 0.1705, whose last bit differs between processors.
        value = float(f"{value:.14g}")
        return f"{round(value, self.digits) + 0.0:.{self.digits}f}"

    def pad(self, mark: str = "") -> str:
        """Fill what follows a number, so that the decimal points line up."""
        return mark.ljust(len(STARS) if self.stars else 1)


def process_summary(
    results: Iterable[Any], process: FittedProcess, title: str | None, style: Style
) -> ProcessSummary:
    """`results` yields those at each quantile."""
    estimator, first, fits = process.estimator, process.each[0], list(results)
    left = {"Dep. Variable": str(fits[0].model.endog_names), "Model": estimator.name}
    right = {"No. Observations": f"{fits[0].nobs:.0f}", "Covariance Type": fits[0].cov_type}
    deal_out(estimator.summary_rows(), left, right)
    title = heading(first, "Process") if title is None else title
    tables = [facts_table(left, right, title)]

    stubs = [stub for each in style.shown for stub in (str(each.renamed), "")]
    spreads = _spreads(process, style)
    stubs += [*(each.name + each.suffix for each in spreads), scale_label(first)]
    stubs.append("Pseudo R-squared")
    columns, misfits = [], []
    with progress(len(fits), "Summary") as report:
        for res, fitted in zip(fits, process.each, strict=True):
            columns.append(_column(res, style))
            misfits.append(fitted.misfit)
            report(1)
    *coefficients, scales, prsquared = (
        [text.strip() for text in line] for line in zip(*columns, strict=True)
    )
    for i, column in enumerate(columns):
        column[-2:-2] = [each.cells[i] + style.pad() for each in spreads]
    cell = max(len(text) for column in columns for text in column) + 2
    # Many quantiles continue in further blocks, rather than run off the page.
    blocks = -(-len(fits) // max((WIDTH - max(map(len, stubs))) // cell, 5))
    for block in np.array_split(np.arange(len(fits)), blocks):
        rows = list(zip(*(columns[i] for i in block), strict=True))
        tables.append(table(rows, [f"q={fits[i].q:g}{style.pad()}" for i in block], stubs))
    crossed = process.crossed
    notes = _notes(process, misfits, fits[0].model.exog_names, crossed)
    if style.stars:
        notes[0] += " " + ", ".join(f"{'*' * i} p<{p}" for i, p in enumerate(STARS, 1)) + "."

    shown = {each.position: each.label for each in style.shown}
    contents = Contents(
        title=title,
        qs=process.qs,
        names=list(shown.values()),
        estimates=coefficients[::2],
        errors=coefficients[1::2],
        statistics=[
            *spreads,
            *_sizes(process),
            Statistic("prsquared", "Pseudo R\N{SUPERSCRIPT TWO}", prsquared),
            Statistic("scale", scale_label(first).replace("sigma", "\u03c3"), scales),
        ],
        notes=journal_notes(process, left["Dep. Variable"], shown, crossed),
        stars=style.stars,
    )
    return ProcessSummary(tables, numbered(notes), contents)


def _spreads(process: FittedProcess, style: Style) -> list[Statistic]:
    """Return the rows of the random effects' variances and correlation."""
    if not process.estimator.effect_names:
        return []
    tables = [spread_of_effects(fitted) for fitted in process.each]
    variances = np.transpose([each["Variance"] for each in tables])
    found = [
        Statistic("variances", name, [*map(style.number, row)], suffix=" variance")
        for name, row in zip(tables[0].index, variances, strict=True)
    ]
    if CORRELATION in tables[0]:
        cells = [style.number(each[CORRELATION].iloc[1]) for each in tables]
        found.append(Statistic("variances", "Correlation of effects", cells))
    return found


def _sizes(process: FittedProcess) -> list[Statistic]:
    """Return the rows of a paper's table that are the same at every quantile."""
    estimator, count = process.estimator, len(process.qs)
    settings = process.each[0].options.settings
    random = estimator.capabilities.random_effects
    key, suffix = ("groups", " random effects") if random else ("absorbed", " fixed effects")
    found = [
        Statistic(key, str(levels.name), ["Yes"] * count, suffix=suffix)
        for levels in estimator.schema.groupings
    ]
    found.append(Statistic("nobs", "Observations", [f"{estimator.nobs:,.0f}"] * count))
    groups = len(estimator.schema.groupings[0]) if random else None
    if groups and (settings.get("n_groups") != groups or settings.get("two_way")):
        found.append(Statistic("groups", "Groups", [f"{groups:,}"] * count))
    if "n_groups" in settings and not settings.get("two_way"):
        found.append(Statistic("clusters", "Clusters", [f"{settings['n_groups']:,}"] * count))
    return found


def _column(res: Any, style: Style) -> list[str]:
    cells, estimates = [], np.column_stack([res.params, res.bse, res.pvalues])
    for coef, se, p in estimates[[each.position for each in style.shown]]:
        stars = "*" * sum(p < level for level in STARS) if style.stars else ""
        cells.append(style.number(coef, se) + style.pad(stars))
        cells.append(f"({style.number(se)}{style.pad(')')}")
    digits = 4 if style.digits is None else style.digits
    fit = MISSING if np.isnan(res.prsquared) else f"{round(res.prsquared, digits) + 0.0:.{digits}f}"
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
            kinds.setdefault(FIGURE.sub("#", text), {})[q] = text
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
    numbers = np.array([FIGURE.findall(text) for text in by_q.values()])
    differing = numbers[:, (numbers != numbers[0]).any(axis=0)]
    others = [
        f"{' and '.join(own)} at q={q:g}"
        for (q, text), own in zip(by_q.items(), differing, strict=True)
        if text != first
    ]
    return f"In place of {' and '.join(differing[0])}, read {'; '.join(others)}."


def _notes(
    process: FittedProcess, misfits: Sequence[Misfit | None], names: Sequence[Any], crossed: int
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
        worst = worst_misfit(off.values())
        found.append(
            f"The residuals do not follow the ALD at {where(off)}: at worst, "
            f"the standard errors are {misfit(worst, names)}. {SOUND_ERRORS}"
        )
    factors = {each.fit.q: each.covariance.notably_widened for each in process.each}
    grown = {q: each for q, each in factors.items() if each is not None}
    if grown:
        why = process.estimator.why_widened([fit for fit in process.fits if fit.q in grown])
        found.append(widened(f"the errors at {where(grown)}", np.hstack(list(grown.values())), why))
    doubts = _once_each(process.qs, by_quantile)
    found += doubts[:_MOST_DOUBTS]
    if doubts[_MOST_DOUBTS:]:
        found.append("There are more doubts; see the summaries of single quantiles.")
    remarks = [process.estimator.remarks(fit) for fit in process.fits]
    found += _once_each(process.qs, remarks, figures=True)
    if unverified := [fit for fit in process.fits if not fit.converged]:
        advice = process.estimator.why_unverified(unverified)[1]
        qs = where(fit.q for fit in unverified)
        found.append(f"The optimum is not verified at {qs}. {advice}")
    flat = [fit.q for fit in process.fits if not fit.unique]
    if flat:
        found.append(f"The optimum is not unique at {where(flat)}.")
    if crossed:
        found.append(
            f"Fitted quantiles cross at {crossed:,} of the cases. See crossings(); "
            "predict(rearrange=True) repairs them."
        )
    return found
