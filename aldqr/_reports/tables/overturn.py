"""The report of an overturned finding."""

from __future__ import annotations

from aldqr._base.options import counted, listing, short

from ..records import OverturnRecord, case_text
from .layout import Summary, facts_table, number, numbered, table

_MOST_NAMED = 30


def overturn_summary(found: OverturnRecord) -> Summary:
    left = {"Dep. Variable": found.response, "Quantile": f"{found.q:g}"}
    right = {"Coefficient": short(found.term), "Covariance Type": found.cov_type}
    headers = ["coef", "std err", "P>|t|" if found.use_t else "P>|z|"]
    headers += [f"[{found.alpha / 2:g}", f"{1 - found.alpha / 2:g}]"]
    lines = [
        [number(coef, se), number(se), f"{p:.3f}", number(low), number(high)]
        for coef, se, p, low, high in found.rows
    ]
    stubs = [f"all {found.total:,} {found.noun}s", f"without {len(found.cases):,}"][: len(lines)]
    tables = [facts_table(left, right, "Overturning a Finding"), table(lines, headers, stubs)]
    paragraphs = [_verdict(found), _yardstick(found)]
    if found.found:
        names = listing((short(case_text(case)) for case in found.cases), _MOST_NAMED)
        paragraphs.append(f"The {found.noun}{'s' * (len(found.cases) > 1)}: {names}.")
    return Summary(tables, [*paragraphs, "", *numbered(found.notes)])


def _verdict(found: OverturnRecord) -> str:
    count, noun = len(found.cases), found.noun
    if not found.found:
        most = counted(found.most, noun)
        if found.minimal:
            return f"No deletion of up to {most} {found.outcome}: every one was tried."
        return f"The search found no deletion of up to {most} that {found.outcome}. One may exist."
    share = (
        f"{100 * count / found.total:.2g}%"
        if count < found.total / 10
        else f"{count / found.total:.0%}"
    )
    text = f"{'' if found.minimal else 'at most '}{counted(count, noun)} ({share}) {found.outcome}."
    return f"Deleting {text}" + " No fewer will do." * (found.minimal and count > 1)


def _yardstick(found: OverturnRecord) -> str:
    needs = f"over half of its {found.noun}s" if found.clean is None else f"about {found.clean:,}"
    text = f"A clean sample of this size and z-value needs {needs}"
    if not found.found:
        return text + "."
    if found.fragile:
        return f"{text}, so this finding is unusually fragile."
    if found.clean is not None and found.clean <= 3:
        return f"{text} too: the finding is near its threshold, not unusually fragile."
    return f"{text}, so this finding is not unusually fragile."
