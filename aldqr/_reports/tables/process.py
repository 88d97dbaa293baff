"""The side-by-side table of a quantile process."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np

from aldqr._base.options import counted, listing

from ..records import FitRecord
from .fit import TIED, assumption, heading, misfit
from .layout import WIDTH, Summary, facts_table, number, numbered, short, table

_STARS = (0.1, 0.05, 0.01)
_MOST_DOUBTS = 4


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
        return f"{round(value, self.digits) + 0.0:.{self.digits}f}"

    def pad(self, mark: str = "") -> str:
        """Fill what follows a number, so that the decimal points line up."""
        return mark.ljust(len(_STARS) if self.stars else 1)


def process_summary(
    fits: Sequence[FitRecord], crossed: int, title: str | None, style: Style
) -> Summary:
    left = {"Dep. Variable": fits[0].response, "Model": fits[0].model}
    right = {"No. Observations": f"{fits[0].nobs:.0f}", "Covariance Type": fits[0].cov_type}
    for side, (name, levels) in zip(cycle((left, right)), fits[0].absorbed):
        side[f"Absorbed {short(name, 20)}"] = counted(levels, "level")
    tables = [facts_table(left, right, heading(fits[0], "Process") if title is None else title)]

    stubs = [stub for name in style.names for stub in (str(name), "")]
    stubs += [
        "Mean check loss" if fits[0].model == "CountQuantReg" else "Scale (sigma)",
        "Pseudo R-squared",
    ]
    columns = [_column(res, style) for res in fits]
    cell = max(len(text) for column in columns for text in column) + 2
    # Many quantiles continue in further blocks, rather than run off the page.
    blocks = -(-len(fits) // max((WIDTH - max(map(len, stubs))) // cell, 5))
    for block in np.array_split(np.arange(len(fits)), blocks):
        rows = list(zip(*(columns[i] for i in block), strict=True))
        tables.append(table(rows, [f"q={fits[i].q:g}{style.pad()}" for i in block], stubs))
    notes = _notes(fits, crossed)
    if style.stars:
        notes[0] += " " + ", ".join(f"{'*' * i} p<{p}" for i, p in enumerate(_STARS, 1)) + "."
    return Summary(tables, numbered(notes))


def _column(res: FitRecord, style: Style) -> list[str]:
    each, cells = res.estimates, []
    for j in style.rows:
        stars = "*" * sum(each.pvalues[j] < level for level in _STARS) * style.stars
        cells.append(style.number(each.params[j], each.bse[j]) + style.pad(stars))
        cells.append(f"({style.number(each.bse[j])}{style.pad(')')}")
    digits = 4 if style.digits is None else style.digits
    fit = "n/a" if np.isnan(res.prsquared) else f"{round(res.prsquared, digits) + 0.0:.{digits}f}"
    return [*cells, style.number(res.scale) + style.pad(), fit + style.pad()]


def _once_each(fits: Sequence[FitRecord], texts: Sequence[Sequence[str]]) -> list[str]:
    """Print each note once, with the quantiles that have it or one like it but for numbers."""
    kinds: dict[str, dict[float, str]] = {}
    for res, own in zip(fits, texts, strict=True):
        for text in own:
            shape = re.sub(r"(?<![\w.])-?\d[\d,]*(\.\d+)?", "#", text)
            kinds.setdefault(shape, {})[res.q] = text
    found = []
    for by_q in kinds.values():
        first = next(iter(by_q.values()))
        same, alike = ([f"{q:g}" for q in by_q if (by_q[q] == first) == it] for it in (True, False))
        text = first if len(same) == len(fits) > 1 else f"At q={listing(same)}: {first}"
        found.append(text + f" Likewise at q={listing(alike)}." * bool(alike))
    return found


def _notes(fits: Sequence[FitRecord], crossed: int) -> list[str]:
    def where(chosen: list[FitRecord]) -> str:
        return "q=" + listing(f"{res.q:g}" for res in chosen)

    found = [assumption(fits[0]) + " They are in parentheses."]
    off = [(res, res.misfit) for res in fits if res.misfit is not None]
    if off:
        worst = max((m for _, m in off), key=lambda f: np.nanmax(np.abs(np.log(f))))
        found.append(
            f"The residuals do not follow the ALD at {where([res for res, _ in off])}: at worst, "
            f"the standard errors are {misfit(worst, fits[0].estimates.names)}. "
            'Use cov_type="nid" (or "bootstrap") for inference.'
        )
    ties = [[f"{TIED} {res.ties}"] * bool(res.ties) for res in fits]
    doubts = _once_each(fits, [[*own, *res.doubts] for own, res in zip(ties, fits, strict=True)])
    found += doubts[:_MOST_DOUBTS]
    if doubts[_MOST_DOUBTS:]:
        found.append("There are more doubts; see the summaries of single quantiles.")
    found += _once_each(fits, [res.remarks for res in fits])
    flat = [res for res in fits if not res.unique]
    if flat:
        found.append(f"The optimum is not unique at {where(flat)}.")
    if crossed:
        found.append(
            f"Fitted quantiles cross at {crossed:,} of the cases. See crossings(); "
            "predict(rearrange=True) repairs them."
        )
    return found
