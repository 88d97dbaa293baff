"""The side-by-side table of a quantile process."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._fit import doubt
from .._inference.estimate import thin_tail
from .._options import listing
from .fit import assumption, misfit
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
    off = [res for res in fits if res._misfit is not None]
    if off:
        factors = [res._misfit for res in off if res._misfit]
        worst = misfit(max(factors, key=lambda f: abs(np.log(f)))) if factors else "undone by ties"
        found.append(
            f"The residuals do not follow the ALD at {where(off)}: at worst, the standard errors "
            f'are {worst}. Use cov_type="nid" (or "bootstrap") for inference.'
        )
    cautions = [
        (res, doubt(res._fit.covariance, res.model.exog_names) or thin_tail(int(res.nobs), res.q))
        for res in fits
    ]
    doubted = [(res, text) for res, text in cautions if text is not None]
    found += [f"At {where([res])}: {text}" for res, text in doubted[:3]]
    if doubted[3:]:
        found.append(f"See also the summaries at {where([res for res, _ in doubted[3:]])}.")
    flat = [res for res in fits if not res.is_unique]
    if flat:
        found.append(f"The optimum is not unique at {where(flat)}.")
    crossed = np.count_nonzero(process._overshoot(process.model.exog).any(axis=1))
    if crossed:
        found.append(
            f"Fitted quantiles cross at {crossed:,} of the cases. See crossings(); "
            "predict(rearrange=True) repairs them."
        )
    return found
