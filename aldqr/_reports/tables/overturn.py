"""The report of an overturned finding."""

from __future__ import annotations

from aldqr._base.options import counted, listing, short
from aldqr._core.fitted import Fitted
from aldqr._core.overturn import Finding, Overturned
from aldqr._core.scope import Scope
from aldqr._influence.fragility import FRAGILE
from aldqr._input.labels import case_text

from .layout import Summary, facts_table, number, numbered, table

_MOST_NAMED = 30


def overturn_summary(scope: Scope, found: Overturned, refit: Fitted | None) -> Summary:
    """`refit` is the fit without the units that were found, if any were."""
    full, count = scope.fitted, len(found.search.units)
    fits, term = [full] if refit is None else [full, refit], str(scope.labels.names[found.column])
    left = {"Dep. Variable": scope.response, "Quantile": f"{full.fit.q:g}"}
    right = {"Coefficient": short(term), "Covariance Type": full.options.kind.name}
    headers = ["coef", "std err", "P>|t|" if full.use_t else "P>|z|"]
    headers += [f"[{found.alpha / 2:g}", f"{1 - found.alpha / 2:g}]"]
    findings = [Finding.of(fitted, found.column, found.alpha) for fitted in fits]
    lines = [
        [number(f.estimate, f.se), number(f.se), f"{f.pvalue:.3f}", *map(number, f.limits)]
        for f in findings
    ]
    stubs = [f"all {scope.count:,} {scope.noun}s", f"without {count:,}"][: len(lines)]
    tables = [facts_table(left, right, "Overturning a Finding"), table(lines, headers, stubs)]
    paragraphs = [
        _verdict(scope, found, _outcome(found, term, findings[0])),
        _yardstick(scope, found),
    ]
    if refit is not None:
        cases = scope.labels.index[found.search.units]
        names = listing((short(case_text(case)) for case in cases), _MOST_NAMED)
        paragraphs.append(f"The {scope.noun}{'s' if count > 1 else ''}: {names}.")
    return Summary(tables, [*paragraphs, "", *numbered(_notes(found, fits))])


def _outcome(found: Overturned, term: str, before: Finding) -> str:
    level = f"at {100 * found.alpha:g}%"
    if found.target == "significance":
        return f"makes {term} {'insignificant' if before.significant else 'significant'} {level}"
    if found.target == "sign":
        return f"takes {term} to zero or past it"
    return f"makes {term} significant the other way {level}"


def _verdict(scope: Scope, found: Overturned, outcome: str) -> str:
    search, total = found.search, scope.count
    if not search.found:
        most = counted(found.most, scope.noun)
        if search.minimal:
            return f"No deletion of up to {most} {outcome}: every one was tried."
        return f"The search found no deletion of up to {most} that {outcome}. One may exist."
    count = len(search.units)
    share = f"{100 * count / total:.2g}%" if count < total / 10 else f"{count / total:.0%}"
    text = f"{counted(count, scope.noun)} ({share}) {outcome}."
    if not search.minimal:
        return f"Deleting at most {text}"
    return f"Deleting {text} No fewer will do." if count > 1 else f"Deleting {text}"


def _yardstick(scope: Scope, found: Overturned) -> str:
    if not found.compared:
        return "For this model there is no count from a clean sample to compare with."
    needs = f"over half of its {scope.noun}s" if found.clean is None else f"about {found.clean:,}"
    text = f"A clean sample of this size and z-value needs {needs}"
    if not found.search.found:
        return text + "."
    if len(found.search.units) < FRAGILE * (found.clean or scope.count / 2):
        return f"{text}, so this finding is unusually fragile."
    if found.clean is not None and found.clean <= 3:
        return f"{text} too: the finding is near its threshold, not unusually fragile."
    return f"{text}, so this finding is not unusually fragile."


def _notes(found: Overturned, fits: list[Fitted]) -> list[str]:
    """Pass on the doubts about this standard error, where the target rests on it."""
    if found.target == "sign":
        return []
    notes = [
        lead + doubt.worded(fitted.estimator.schema.names)
        for lead, fitted in zip(("", "Without these: "), fits, strict=False)
        for doubt in fitted.covariance.doubts
        if doubt.columns is None or doubt.columns[found.column]
    ]
    if fits[0].misfit is not None:
        notes.append(
            "The residuals do not follow the ALD, so these tests are not to be trusted. Fit "
            'with cov_type="nid" first.'
        )
    return notes
