"""The side-by-side table of a quantile process."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._options import listing
from .fit import TIED, assumption, cautions, misfit
from .tables import WIDTH, Summary, facts_table, number, numbered, table

if TYPE_CHECKING:
    from .._process import QuantileProcess
    from .._results import ALDQuantRegResults


def process_summary(process: QuantileProcess, title: str | None) -> Summary:
    fits = [results._results for results in process]
    model = process.model
    left = {"Dep. Variable": str(model.endog_names), "Model": "ALDQuantReg"}
    right = {"No. Observations": f"{model.nobs:.0f}", "Covariance Type": process.cov_type}
    tables = [facts_table(left, right, "ALD Quantile Process Results" if title is None else title)]

    stubs = [stub for name in model.exog_names for stub in (str(name), "")]
    stubs += ["Scale (sigma)", "Pseudo R-squared"]
    columns = [_column(res) for res in fits]
    cell = max(len(text) for column in columns for text in column) + 2
    # Many quantiles continue in further blocks, rather than run off the page.
    blocks = -(-len(fits) // max((WIDTH - max(map(len, stubs))) // cell, 5))
    for block in np.array_split(np.arange(len(fits)), blocks):
        rows = list(zip(*(columns[i] for i in block), strict=True))
        tables.append(table(rows, [f"q={fits[i].q:g} " for i in block], stubs))
    return Summary(tables, numbered(_notes(process, fits)))


def _column(res: ALDQuantRegResults) -> list[str]:
    pairs = zip(res.params, res.bse, strict=True)
    cells = [text for coef, se in pairs for text in (f"{number(coef, se)} ", f"({number(se)})")]
    return [*cells, f"{number(res.scale)} ", f"{round(res.prsquared, 4) + 0.0:.4f} "]


def _notes(process: QuantileProcess, fits: list[ALDQuantRegResults]) -> list[str]:
    def where(chosen: list[ALDQuantRegResults]) -> str:
        return "q=" + listing(f"{res.q:g}" for res in chosen)

    found = [assumption(fits[0]) + " They are in parentheses."]
    off = [(res, res._misfit) for res in fits if res._misfit and res._misfit.ties is None]
    if off:
        worst = max((m.factors for _, m in off), key=lambda f: np.nanmax(np.abs(np.log(f))))
        found.append(
            f"The residuals do not follow the ALD at {where([res for res, _ in off])}: at worst, "
            f"the standard errors are {misfit(worst, process.model.exog_names)}. "
            'Use cov_type="nid" (or "bootstrap") for inference.'
        )
    doubted = []
    for res in fits:
        ties = [f"{TIED} {res._misfit.ties}"] if res._misfit and res._misfit.ties else []
        if ties or cautions(res):
            doubted.append((res, " ".join([*ties, *cautions(res)])))
    found += [f"At {where([res])}: {text}" for res, text in doubted[:3]]
    if doubted[3:]:
        found.append(f"See also the summaries at {where([res for res, _ in doubted[3:]])}.")
    flat = [res for res in fits if not res.is_unique]
    if flat:
        found.append(f"The optimum is not unique at {where(flat)}.")
    crossed = process._crossed
    if crossed:
        found.append(
            f"Fitted quantiles cross at {crossed:,} of the cases. See crossings(); "
            "predict(rearrange=True) repairs them."
        )
    return found
