"""The influence report."""

from __future__ import annotations

import math
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from .._influence.measures import COEFFICIENT_CUTOFF, shift_cutoff
from .._influence.refits import params_without
from .._linalg import Array
from .._options import counted, listing
from .tables import Summary, Table, facts_table, number, numbered, table

if TYPE_CHECKING:
    from .._influence.influence import ALDInfluence

_REASONS = ("large residual", "moves the fit", "far out in x")
_MOST_CASES = 18
_MOST_NAMED = 12
_MOST_COEFFICIENTS = 6


def influence_summary(infl: ALDInfluence) -> Summary:
    res = infl._results
    rows, flags = infl._measures.flags
    reasons = np.column_stack([flags[:, 0] | flags[:, 1], flags[:, 2], flags[:, 3]])
    left = {
        "Dep. Variable": str(res.model.endog_names),
        "Quantile": f"{res.q:g}",
        "No. Observations": f"{res.nobs:.0f}",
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

    tables.append(_case_table(infl, rows[:_MOST_CASES], reasons[:_MOST_CASES]))
    together, notes = _deleted_together(infl, rows)
    if together is not None:
        tables.append(together)
    if len(rows) > _MOST_CASES:
        rest = [_short(infl._labels.case_text(row)) for row in rows[_MOST_CASES:][:_MOST_NAMED]]
        more = " and others" * (len(rows) > _MOST_CASES + _MOST_NAMED)
        notes.insert(
            0, f"Also flagged: {', '.join(rest)}{more}. flagged() lists all {len(rows):,}."
        )
    notes += _reading_notes(infl, reasons) + _caveats(infl)
    return Summary(tables, [_verdict(infl, rows, reasons), "", *numbered(notes)])


def _verdict(infl: ALDInfluence, rows: Array, reasons: Array) -> str:
    def subject(chosen: Array, one: str, many: str) -> str:
        names = listing((_short(infl._labels.case_text(row)) for row in chosen[:4]), 4)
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


def _case_table(infl: ALDInfluence, rows: Array, reasons: Array) -> Table:
    measures, labels = infl._measures, infl._labels
    constant = infl._results.model._sample.constant
    lines = []
    for row, change, why in zip(rows, measures.dfbeta(rows), reasons, strict=True):
        shifts = np.nan_to_num(-change / measures.se)
        size = np.abs(shifts)
        if constant is not None:  # an intercept mirrors its slopes, which say more
            size[constant] *= 0.8
        j = int(size.argmax())
        name, amount = _short(str(labels.names[j])), f"{shifts[j]:+.2f}"
        if np.isnan(change).any():
            name, amount = _short(str(labels.names[np.flatnonzero(np.isnan(change))[-1]])), "lost"
        elif abs(shifts[j]) < 0.005:
            name, amount = "nothing", ""
        texts = [_REASONS[0], f"{_REASONS[1]} ({measures.shift[row]:.1f} s.e.)", _REASONS[2]]
        lines.append([", ".join(compress(texts, why)), name, amount])
    stubs = [_short(labels.case_text(row)) for row in rows]
    headers = ["flagged because", "deleting it moves", "by s.e."]
    return table(lines, headers, stubs, "Flagged cases, gravest first", text_columns=[0, 1])


def _deleted_together(infl: ALDInfluence, rows: Array) -> tuple[Table | None, list[str]]:
    res, measures, names = infl._results, infl._measures, infl._labels.names
    if res.nobs - len(rows) <= len(names):
        return None, ["Too few cases are left to fit without all the flagged ones."]
    after = params_without(res.model, res._fit.params, measures.resid, rows)
    shifts = (after - res.params) / measures.se
    size = np.where(np.isnan(after), np.inf, np.nan_to_num(np.abs(shifts)))
    shown = np.sort(np.argsort(-size, kind="stable")[:_MOST_COEFFICIENTS])
    lines = [
        [number(res.params[j]), "lost", ""]
        if np.isnan(after[j])
        else [number(res.params[j]), number(after[j]), f"{np.nan_to_num(shifts[j]):+.2f}"]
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


def _reading_notes(infl: ALDInfluence, reasons: Array) -> list[str]:
    measures = infl._measures
    n, k = measures.design.X.shape
    kind = (
        "the ALD's, since ties leave no density estimate" if measures.ties_hide_density else "iid"
    )
    joint = shift_cutoff(n, k, infl._results.q)
    single = f", or one of them by over {COEFFICIENT_CUTOFF}." if joint > COEFFICIENT_CUTOFF else ""
    notes = [
        f"s.e. are standard errors ({kind}). A case moves the fit if deleting it shifts some "
        f"combination of coefficients by over {joint:.2f} s.e.{single}"
    ]
    if reasons[:, 0].any():
        cutoff = min(measures.against_cutoff(flag)[1] for flag in ("gd1", "qd1"))
        expected = n * math.exp(-1 - math.sqrt(1.5 * n * cutoff))
        chance = f"{expected:.1f}" if expected < 10 else f"{expected:,.0f}"
        notes.append(
            f"A large residual passes the cut-off of GD1 or QD1, as about {chance} cases would by "
            "chance under the ALD. Deleting many from one side moves any quantile."
        )
    if reasons[:, 2].sum() > max(0.02 * n, 2 * _MOST_CASES):
        notes.append(
            f"{reasons[:, 2].mean():.0%} of the cases are far out in x. So many usually means a "
            "skewed predictor or a separate group, rather than errors; logs may help."
        )
    return notes


def _caveats(infl: ALDInfluence) -> list[str]:
    if infl._measures.robust is not None:
        return []
    return [f"There is no robust distance: {infl._why_no_distance()}"]
