"""The influence report."""

from __future__ import annotations

from itertools import compress

import numpy as np
import pandas as pd

from aldqr._base.options import counted, listing

from ..records import InfluenceRecord, case_text
from .layout import Summary, Table, facts_table, number, numbered, table

_REASONS = ("large residual", "moves the fit", "far out in x")
MOST_CASES = 18
_MOST_NAMED = 12
_MOST_COEFFICIENTS = 6


def influence_summary(infl: InfluenceRecord) -> Summary:
    rows, reasons = infl.cases, infl.reasons
    left = {
        "Dep. Variable": infl.response,
        "Quantile": f"{infl.q:g}",
        "No. Observations": f"{infl.nobs}",
    }
    right = {
        reason.capitalize(): counted(int(count), "case")
        for reason, count in zip(_REASONS, reasons.sum(axis=0), strict=True)
    }
    tables = [facts_table(left, right, "Influence Report")]
    if not len(rows):
        verdict = (
            "Nothing stands out: no case has a large residual, moves the fit or is far out in x."
        )
        return Summary(tables, [verdict, *numbered(_caveats(infl))])

    tables.append(_case_table(infl))
    together, notes = _deleted_together(infl)
    if together is not None:
        tables.append(together)
    if len(rows) > MOST_CASES:
        rest = [_short(case_text(row)) for row in rows[MOST_CASES:][:_MOST_NAMED]]
        more = " and others" * (len(rows) > MOST_CASES + _MOST_NAMED)
        notes.insert(
            0, f"Also flagged: {', '.join(rest)}{more}. flagged() lists all {len(rows):,}."
        )
    notes += _reading_notes(infl) + _caveats(infl)
    return Summary(tables, [_verdict(infl), "", *numbered(notes)])


def _verdict(infl: InfluenceRecord) -> str:
    rows, reasons = infl.cases, infl.reasons

    def subject(chosen: pd.Index, one: str, many: str) -> str:
        names = listing((_short(case_text(row)) for row in chosen[:4]), 4)
        if len(chosen) == 1:
            return f"Case {names} {one}"
        return f"Cases {names} {many}" if len(chosen) <= 4 else f"{len(chosen):,} cases {many}"

    moving, far = rows[reasons[:, 1]], rows[reasons[:, 2]]
    if not len(moving) and not len(far):
        return "Nothing stands out but large residuals: no case moves the fit or is far out in x."
    sentences = ["No single case moves the fit."]
    if len(moving):
        sentences = [
            subject(moving, "moves the fit on its own.", "each move the fit on their own.")
        ]
    if len(far):
        sentences.append(
            subject(far, "is far out in x.", "are far out in x and may hide each other.")
        )
    return " ".join(sentences)


def _short(text: str, most: int = 36) -> str:
    return text if len(text) <= most else f"{text[: most // 2 - 2]}...{text[1 - most // 2 :]}"


def _case_table(infl: InfluenceRecord) -> Table:
    constant, lines = infl.constant, []
    for shifts, lost, why, shift in zip(
        infl.moves, infl.lost, infl.reasons, infl.shift, strict=False
    ):
        size = np.abs(shifts)
        if constant is not None:  # an intercept mirrors its slopes, which say more
            size[constant] *= 0.8
        j = int(size.argmax())
        name, amount = _short(str(infl.names[j])), f"{shifts[j]:+.2f}"
        if lost.any():
            name, amount = _short(str(infl.names[np.flatnonzero(lost)[-1]])), "lost"
        elif abs(shifts[j]) < 0.005:
            name, amount = "nothing", ""
        texts = [_REASONS[0], f"{_REASONS[1]} ({shift:.1f} s.e.)", _REASONS[2]]
        lines.append([", ".join(compress(texts, why)), name, amount])
    stubs = [_short(case_text(row)) for row in infl.cases[: len(lines)]]
    headers = ["flagged because", "deleting it moves", "by s.e."]
    return table(lines, headers, stubs, "Flagged cases, gravest first", text_columns=[0, 1])


def _deleted_together(infl: InfluenceRecord) -> tuple[Table | None, list[str]]:
    rows, names, after = infl.cases, infl.names, infl.together
    if after is None:
        return None, ["Too few cases are left to fit without all the flagged ones."]
    shifts = (after - infl.params) / infl.se
    size = np.where(np.isnan(after), np.inf, np.nan_to_num(np.abs(shifts)))
    shown = np.sort(np.argsort(-size, kind="stable")[:_MOST_COEFFICIENTS])
    lines = [
        [number(infl.params[j]), "lost", ""]
        if np.isnan(after[j])
        else [number(infl.params[j]), number(after[j]), f"{np.nan_to_num(shifts[j]):+.2f}"]
        for j in shown
    ]
    title = f"Deleting the {counted(len(rows), 'flagged case')}" + " together" * (len(rows) > 1)
    if len(shown) < len(names):
        title += f": the {len(shown)} largest moves"
    notes = []
    if np.isnan(after).any():
        notes.append(
            'A "lost" coefficient can no longer be estimated: the deleted cases are the only '
            "ones that determine it, such as all the rows of a factor level."
        )
    stubs = [_short(str(names[j])) for j in shown]
    return table(lines, ["all cases", "without", "by s.e."], stubs, title), notes


def _reading_notes(infl: InfluenceRecord) -> list[str]:
    n, reasons = infl.nobs, infl.reasons
    kind = "the ALD's, since ties leave no density estimate" if infl.ties_hide_density else "iid"
    joint = infl.joint_cutoff
    single = f", or one of them by over {infl.single_cutoff}." if joint > infl.single_cutoff else ""
    notes = [
        f"s.e. are standard errors ({kind}). A case moves the fit if deleting it shifts some "
        f"combination of coefficients by over {joint:.2f} s.e.{single}"
    ]
    if reasons[:, 0].any():
        expected = infl.expected_large
        chance = f"{expected:.1f}" if expected < 10 else f"{expected:,.0f}"
        notes.append(
            f"A large residual passes the cut-off of GD1 or QD1, as about {chance} cases would by "
            "chance under the ALD. Deleting many from one side moves any quantile."
        )
    if reasons[:, 2].sum() > max(0.02 * n, 2 * MOST_CASES):
        notes.append(
            f"{reasons[:, 2].mean():.0%} of the cases are far out in x. So many usually means a "
            "skewed predictor or a separate group, rather than errors; logs may help."
        )
    return notes


def _caveats(infl: InfluenceRecord) -> list[str]:
    return [f"There is no robust distance: {infl.no_distance}"] if infl.no_distance else []
