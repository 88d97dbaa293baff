"""The side-by-side table of a quantile process."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle

import numpy as np

from aldqr._base.options import counted, listing

from ..records import FitRecord
from .fit import TIED, assumption, heading, misfit
from .layout import WIDTH, Summary, facts_table, number, numbered, short, table


def process_summary(fits: Sequence[FitRecord], crossed: int, title: str | None) -> Summary:
    left = {"Dep. Variable": fits[0].response, "Model": fits[0].model}
    right = {"No. Observations": f"{fits[0].nobs:.0f}", "Covariance Type": fits[0].cov_type}
    for side, (name, levels) in zip(cycle((left, right)), fits[0].absorbed):
        side[f"Absorbed {short(name, 20)}"] = counted(levels, "level")
    tables = [facts_table(left, right, heading(fits[0], "Process") if title is None else title)]

    stubs = [stub for name in fits[0].estimates.names for stub in (str(name), "")]
    stubs += [
        "Mean check loss" if fits[0].model == "CountQuantReg" else "Scale (sigma)",
        "Pseudo R-squared",
    ]
    columns = [_column(res) for res in fits]
    cell = max(len(text) for column in columns for text in column) + 2
    # Many quantiles continue in further blocks, rather than run off the page.
    blocks = -(-len(fits) // max((WIDTH - max(map(len, stubs))) // cell, 5))
    for block in np.array_split(np.arange(len(fits)), blocks):
        rows = list(zip(*(columns[i] for i in block), strict=True))
        tables.append(table(rows, [f"q={fits[i].q:g} " for i in block], stubs))
    return Summary(tables, numbered(_notes(fits, crossed)))


def _column(res: FitRecord) -> list[str]:
    pairs = zip(res.estimates.params, res.estimates.bse, strict=True)
    cells = [text for coef, se in pairs for text in (f"{number(coef, se)} ", f"({number(se)})")]
    return [*cells, f"{number(res.scale)} ", f"{round(res.prsquared, 4) + 0.0:.4f} "]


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
    doubted = []
    for res in fits:
        ties = [f"{TIED} {res.ties}"] if res.ties else []
        if ties or res.doubts:
            doubted.append((res, " ".join([*ties, *res.doubts])))
    found += [f"At {where([res])}: {text}" for res, text in doubted[:3]]
    if doubted[3:]:
        found.append(f"See also the summaries at {where([res for res, _ in doubted[3:]])}.")
    for remark in dict.fromkeys(remark for res in fits for remark in res.remarks):
        found.append(f"At {where([res for res in fits if remark in res.remarks])}: {remark}")
    flat = [res for res in fits if not res.unique]
    if flat:
        found.append(f"The optimum is not unique at {where(flat)}.")
    if crossed:
        found.append(
            f"Fitted quantiles cross at {crossed:,} of the cases. See crossings(); "
            "predict(rearrange=True) repairs them."
        )
    return found
