"""The influence reports, of one fit and of a process."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import counted, listing, short

from ..records import InfluenceMap, InfluenceRecord, NearTieRecord, case_text
from .layout import Summary, Table, facts_table, number, numbered, table

_REASONS = ("large residual", "moves the fit", "far out in x")
_MOST_NAMED = 12
_MOST_COEFFICIENTS = 6
_MOST_QUANTILES = 9


def influence_summary(infl: InfluenceRecord) -> Summary:
    left = {"Dep. Variable": infl.response, "Quantile": f"{infl.q:g}"}
    left |= {"No. Observations": f"{infl.nobs}"}
    if infl.noun == "group":
        left |= {"No. Groups": f"{infl.count}"}
    right = {
        reason.capitalize(): counted(int(count), infl.noun)
        for reason, count in zip(_REASONS, infl.reasons.sum(axis=0), strict=True)
    }
    tables = [facts_table(left, right, "Influence Report")]
    notes: list[str] = []
    if len(infl.cases):
        together, notes = _deleted_together(infl)
        tables += [_case_table(infl), *([] if together is None else [together])]
    rest = infl.cases.delete(infl.shown)
    if len(rest):
        more = " and others" * (len(rest) > _MOST_NAMED)
        notes.insert(
            0,
            f"Also flagged: {_named(rest[:_MOST_NAMED])}{more}. "
            f"flagged() lists all {len(infl.cases):,}.",
        )
    findings = [_verdict(infl), *(_near_tie(infl, tie) for tie in infl.near_ties), *_crowds(infl)]
    return Summary(tables, [*findings, "", *numbered(notes + _reading_notes(infl))])


def _named(cases: pd.Index, most: int = _MOST_NAMED) -> str:
    return listing(
        [short(case_text(case)) for case in cases[:most]] + [""] * len(cases[most:]), most
    )


def _verdict(infl: InfluenceRecord) -> str:
    noun = infl.noun

    def subject(chosen: pd.Index, one: str, many: str) -> str:
        if len(chosen) == 1:
            return f"{noun.capitalize()} {_named(chosen)} {one}"
        if len(chosen) <= 4:
            return f"{noun.capitalize()}s {_named(chosen)} {many}"
        return f"{len(chosen):,} {noun}s ({len(chosen) / infl.count:.1%}) {many}"

    moving, far = infl.cases[infl.reasons[:, 1]], infl.cases[infl.reasons[:, 2]]
    does = (
        "moves the fit more than others do" if infl.near_ties or infl.ordinary else "moves the fit"
    )
    if not len(infl.cases):
        return f"Nothing stands out: no {noun} has a large residual, {does} or is far out in x."
    if not len(moving) and not len(far):
        return f"Nothing stands out but large residuals: no {noun} {does} or is far out in x."
    sentences = [f"No single {noun} {does}."]
    if len(moving):
        sentences = [
            subject(moving, "moves the fit on its own.", "each move the fit on their own.")
        ]
    if len(far):
        sentences.append(
            subject(far, "is far out in x.", "are far out in x and may hide each other.")
        )
    return " ".join(sentences)


def _most_moved(infl: InfluenceRecord, moves: Array) -> int:
    # An intercept mirrors its slopes, which say more.
    return int((np.abs(moves) * np.where(infl.constant, 0.8, 1.0)).argmax())


def _near_tie(infl: InfluenceRecord, tie: NearTieRecord) -> str:
    some = f"any one of {len(tie.cases):,} {infl.noun}s ({_named(tie.cases, 3)})"
    if tie.level is not None:
        factor, level, size = tie.level
        return (
            f"The level {short(factor)} = {short(case_text(level))} ({counted(size, 'case')}) is "
            f"loosely fitted: deleting {some} moves its fit by {tie.shift:.1f} s.e."
        )
    j = _most_moved(infl, tie.moves)
    return (
        f"The fit is nearly tied with another: deleting {some} tips it the same way, by "
        f"{tie.shift:.1f} s.e. ({short(str(infl.names[j]))} {tie.moves[j]:+.1f})."
    )


def _crowds(infl: InfluenceRecord) -> list[str]:
    found = []
    if infl.ordinary > max(0.02 * infl.count, 2):
        found.append(
            f"Deleting any of {infl.ordinary:,} {'other ' * bool(infl.near_ties)}{infl.noun}s also "
            "moves the fit past the cut-off, but none stands out: the fit is less certain than "
            "these standard errors say."
        )
    if infl.apart:
        found.append(
            f"{infl.apart:,} cases ({infl.apart / infl.nobs:.0%}) lie apart from the rest in x: "
            "too many for outliers, but the model may not suit both parts."
        )
    return found


def _case_table(infl: InfluenceRecord) -> Table:
    lines = []
    for moves, lost, why, shift in zip(
        infl.moves, infl.lost, infl.reasons[infl.shown], infl.shift, strict=True
    ):
        j = _most_moved(infl, moves)
        name, amount = short(str(infl.names[j])), f"{moves[j]:+.2f}"
        if lost.any() and (np.isnan(shift) or abs(moves[j]) < 0.005):
            name, amount = short(str(infl.names[np.flatnonzero(lost)[-1]])), "lost"
        elif abs(moves[j]) < 0.005:
            name, amount = "nothing", ""
        texts = [_REASONS[0], f"{_REASONS[1]} ({shift:.1f} s.e.)", _REASONS[2]]
        lines.append([", ".join(compress(texts, why)), name, amount])
    stubs = [short(case_text(case)) for case in infl.cases[infl.shown]]
    headers = ["flagged because", "deleting it moves", "by s.e."]
    title = f"Flagged {infl.noun}s, gravest first"
    return table(lines, headers, stubs, title, text_columns=[0, 1])


def _deleted_together(infl: InfluenceRecord) -> tuple[Table | None, list[str]]:
    count, names, after = len(infl.cases), infl.names, infl.together
    if after is None:
        return None, ["Too few cases are left to fit without all the flagged ones."]
    shifts = np.nan_to_num((after - infl.params) / infl.se)
    size = np.where(np.isnan(after), np.inf, np.abs(shifts))
    size[np.flatnonzero(np.isnan(after))[2:]] = 0.0
    shown = np.sort(np.argsort(-size, kind="stable")[:_MOST_COEFFICIENTS])
    lines = [
        [number(infl.params[j], infl.se[j])]
        + (
            ["lost", ""]
            if np.isnan(after[j])
            else [number(after[j], infl.se[j]), f"{round(shifts[j], 2) + 0.0:+.2f}"]
        )
        for j in shown
    ]
    title = f"Deleting the {counted(count, 'flagged ' + infl.noun)}" + " together" * (count > 1)
    if len(shown) < len(names):
        title += f": the {len(shown)} largest moves"
    notes = []
    if np.isnan(after).any():
        notes.append(
            'A "lost" coefficient can no longer be estimated: the deleted cases are the only '
            "ones that determine it, such as all the rows of a factor level."
        )
    stubs = [short(str(names[j])) for j in shown]
    return table(lines, ["all cases", "without", "by s.e."], stubs, title), notes


def _reading_notes(infl: InfluenceRecord) -> list[str]:
    if not (len(infl.cases) or infl.near_ties or infl.ordinary or infl.focused):
        return []
    kind = "the ALD's, since ties leave no density estimate" if infl.ties_hide_density else "iid"
    joint, single = infl.joint_cutoff, infl.single_cutoff
    what = f"{listing(short(str(name)) for name in infl.names)}" if infl.focused else "coefficients"
    if len(infl.names) == 1:
        rule = (
            f"{what if infl.focused else 'the coefficient'} by over {min(joint, single):.2f} s.e."
        )
    else:
        rule = f"some combination of {what} by over {joint:.2f} s.e."
        rule += f", or one of them by over {single:.2g}." * (joint > single)
    notes = [
        f"s.e. are standard errors ({kind}). A {infl.noun} moves the fit if it stands out from "
        f"the others, and deleting it shifts {rule}"
    ]
    if infl.reasons[:, 0].any() and infl.noun == "case":
        expected = infl.expected_large
        chance = f"{expected:.1f}" if expected < 10 else f"{expected:,.0f}"
        notes.append(
            f"A large residual passes the cut-off of GD1 or QD1, as about {chance} cases would by "
            "chance under the ALD. Deleting many from one side moves any quantile."
        )
    if infl.heavy:
        notes.append(
            "Most large residuals belong to heavy cases, as weights= multiplies the residuals. "
            "That suits inverse scales; for a survey, pass sampling_weights= instead."
        )
    return notes


def process_influence_summary(infl: InfluenceMap) -> Summary:
    left = {"Dep. Variable": infl.response, "Quantiles": f"{len(infl.qs)}"}
    right = {"No. Observations": f"{infl.nobs}", "Move some fit": counted(infl.flagged, infl.noun)}
    tables = [facts_table(left, right, "Influence Across Quantiles")]
    if not infl.flagged:
        return Summary(
            tables, [f"Nothing stands out: no {infl.noun} moves the fit at any quantile."]
        )
    count = min(infl.flagged, len(infl.cases))
    stubs = [short(case_text(case)) for case in infl.cases[:count]]
    shifts, moving = infl.shifts[:count], infl.moving[:count]
    if len(infl.qs) <= _MOST_QUANTILES:
        headers = [f"q={q:g} " for q in infl.qs]
        lines = [
            [
                ("lost" if np.isnan(s) else f"{s:.1f}") + "* "[not m]
                for s, m in zip(*row, strict=True)
            ]
            for row in zip(shifts, moving, strict=True)
        ]
        note = f"A star marks where the {infl.noun} moves the fit."
    else:
        headers = ["largest", "at q", "moves the fit at", "from q", "to q"]
        lines = [
            [f"{np.nanmax(s):.1f}", f"{infl.qs[np.nanargmax(s)]:g}", f"{m.sum()} of {len(m)}"]
            + [f"{q:g}" for q in infl.qs[m][[0, -1]]]
            for s, m in zip(shifts, moving, strict=True)
        ]
        note = "plot() shows every quantile."
    tables.append(table(lines, headers, stubs, f"Shift of the fit without each {infl.noun}"))
    notes = [f"Shifts are of {infl.subject}, in each quantile's iid standard errors. {note}"]
    if infl.flagged > count:
        notes.append(f"flagged() lists all {infl.flagged:,}.")
    return Summary(tables, numbered(notes))


def top_cases_summary(
    response: str, q: float, nobs: int, names: Sequence[Any], top: pd.DataFrame
) -> Summary:
    """`top` has the columns w, gd1 and shift, and then each coefficient's dfbetas."""
    facts = facts_table(
        {"Dep. Variable": response, "Quantile": f"{q:g}"},
        {"No. Observations": f"{nobs}"},
        "Influence Report",
    )
    lines = []
    for w, _, shift, *dfbetas in top.to_numpy():
        j = int(np.nan_to_num(np.abs(dfbetas)).argmax())
        move = (
            [short(str(names[j])), f"{-dfbetas[j]:+.3f}"]
            if shift > 0
            else ["nothing" * bool(shift == 0), ""]
        )
        lines.append([f"{w:.1f}", "far" if np.isnan(shift) else f"{shift:.3f}", *move])
    headers, stubs = (
        ["W", "shift", "deleting it moves", "by s.e."],
        [short(case_text(case)) for case in top.index],
    )
    cases = table(lines, headers, stubs, "The largest shifts and residuals", text_columns=[2])
    largest = top["shift"].max(skipna=False)
    verdict = (
        f"No deletion tried moves the fit by over {largest:.2g} s.e."
        if largest < 0.5
        else "The first case moves the fit on its own."
    )
    note = (
        "W is the check loss over sigma; under the ALD the largest would be about "
        f"{np.log(nobs) + 0.58:.0f}. Shifts are exact, in iid standard errors (s.e.), and were "
        "sought among the cases of most leverage. dfbeta has them for every case."
    )
    return Summary([facts, cases], [verdict, "", *numbered([note])])
