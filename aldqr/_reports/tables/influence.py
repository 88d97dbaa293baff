"""The influence reports, of one fit and of a process."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import counted, listing, short
from aldqr._core.scope import ProcessScope, Scope
from aldqr._inference.equations import TooLittleLeftError
from aldqr._influence.flags import COEFFICIENT_CUTOFF, GROUP_LOSS, NearTie
from aldqr._influence.tails import CHANCE
from aldqr._input.labels import case_text

from .layout import Summary, Table, facts_table, number, numbered, table
from .yardstick import Yardstick, wider_yardstick

_MOVES, _FAR = "moves the fit", "far out in x"
_MOST_SHOWN, _MOST_ACROSS = 18, 20  # lines of the report of one fit, and of a process
_MOST_NEAR_TIES = 3
_MOST_NAMED = 12
_MOST_COEFFICIENTS = 6
_MOST_QUANTILES = 9
_DOMINANT = 0.25  # of all sampling weight


def influence_summary(scope: Scope) -> Summary:
    measures, flags, cases = scope.measures, scope.flags, scope.flagged
    left = {"Dep. Variable": scope.response, "Quantile": f"{measures.q:g}"}
    left["No. Observations"] = f"{int(measures.n)}"
    if scope.groups is not None:
        left["No. Groups"] = f"{scope.units.count}"
    reasons = flags.large | {_MOVES: flags.reasons[:, 1], _FAR: flags.reasons[:, 2]}
    right = {
        reason.capitalize(): counted(int(marked.sum()), scope.noun)
        for reason, marked in reasons.items()
    }
    tables, notes = [facts_table(left, right, "Influence Report")], []
    shown = np.sort(flags.by_prominence()[:_MOST_SHOWN])
    rest = cases.delete(shown)
    if len(rest):
        named = _named(rest[:_MOST_NAMED]) + (" and others" if len(rest) > _MOST_NAMED else "")
        notes.append(f"Also flagged: {named}. flagged() lists all {len(cases):,}.")
    ties = flags.near_ties[:_MOST_NEAR_TIES]
    moving = flags.table[0][shown[flags.reasons[shown, 1]]]
    told = np.array([*moving[~measures.drifts[moving]], *(tie.units[0] for tie in ties)], dtype=int)
    wider = wider_yardstick(scope, told, -measures.dfbeta(told), measures.shift[told])
    if len(cases):
        together, more = _deleted_together(scope, wider)
        tables += [_case_table(scope, shown, wider), *([] if together is None else [together])]
        notes += more
    # Further units whose shift is large, but does not stand out.
    ordinary = int(np.count_nonzero(flags.large_shift & ~flags.past_cutoff("cooks_d")))
    ordinary -= sum(len(tie.units) for tie in ties)
    common = bool(ties or ordinary)
    findings = [_verdict(scope, common, wider), *(_near_tie(scope, tie, wider) for tie in ties)]
    findings += _crowds(scope, ordinary if wider is None else 0)
    findings += _without_a_fit(scope)
    if len(cases) or common or scope.focus is not None:
        notes += _reading_notes(scope, wider)
    return Summary(tables, [*findings, "", *numbered(notes)])


def _named(cases: pd.Index, most: int = _MOST_NAMED) -> str:
    return listing(
        [short(case_text(case)) for case in cases[:most]] + [""] * len(cases[most:]), most
    )


def _without_a_fit(scope: Scope) -> list[str]:
    """Name the units whose deletion leaves no fit to compare with, and say why."""
    measures, found = scope.measures, []

    def without(units: Array) -> str:
        which = scope.noun if len(units) == 1 else f"any one of the {scope.noun}s"
        return f"without {which} {_named(scope.labels.index[units])}"

    needed = np.setdiff1d(measures.indispensable, np.flatnonzero(measures.astray)).astype(int)
    if len(needed):
        found.append(f"Too little is left to fit {without(needed)}, so the shift is unknown there.")
    if measures.drifts.any():
        units = np.flatnonzero(measures.drifts)
        drifting = np.any([measures.deletions.astray[int(unit)] for unit in units], axis=0)
        names = listing(short(str(name)) for name in compress(scope.labels.names, drifting))
        found.append(
            f"The data do not determine {names} {without(units)}: the loss falls on and on as the "
            "fit drifts off, so the shift has no value."
        )
    stuck = np.flatnonzero(measures.astray & ~measures.drifts & np.isnan(measures.shift))
    if len(stuck):
        found.append(
            f"No minimum could be verified {without(stuck)}, so the shift is unknown there. "
            "delete() tells why."
        )
    return found


def _moves(scope: Scope, units: Array, wider: Yardstick | None) -> tuple[Array, Array]:
    """Return how many errors each deletion moves the coefficients in focus, and them jointly."""
    measures = scope.measures
    changes, shifts = -measures.dfbeta(units)[:, measures.columns], measures.shift[units]
    if wider is None:
        return np.nan_to_num(changes / measures.se[measures.columns]), shifts
    return np.nan_to_num(changes / wider.se), np.where(
        np.isnan(shifts), np.nan, wider.shift(changes)
    )


def _verdict(scope: Scope, common: bool, wider: Yardstick | None) -> str:
    """`common` tells that ordinary units have large shifts too."""
    noun, cases, reasons = scope.noun, scope.flagged, scope.flags.reasons

    def subject(chosen: pd.Index, one: str, many: str) -> str:
        if len(chosen) == 1:
            return f"{noun.capitalize()} {_named(chosen)} {one}"
        if len(chosen) <= 4:
            return f"{noun.capitalize()}s {_named(chosen)} {many}"
        return f"{len(chosen):,} {noun}s ({len(chosen) / scope.units.count:.1%}) {many}"

    moving, far = cases[reasons[:, 1]], cases[reasons[:, 2]]
    does = "moves the fit more than others do" if common else "moves the fit"
    large = {kind.removeprefix("large "): marked for kind, marked in scope.flags.large.items()}
    if not len(cases):
        kinds = " or ".join(large)
        return f"Nothing stands out: no {noun} has a large {kinds}, {does} or is far out in x."
    if not len(moving) and not len(far):
        kinds = " and ".join(f"{kind}s" for kind, marked in large.items() if marked.any())
        return f"Nothing stands out but large {kinds}: no {noun} {does} or is far out in x."
    sentences = [f"No single {noun} {does}."]
    if len(moving) and wider is not None:
        moves, shifts = _moves(scope, scope.flags.table[0][reasons[:, 1]], wider)
        past = (shifts > scope.flags.joint_cutoff) | np.isnan(shifts)
        moving = moving[past | (np.abs(moves) > COEFFICIENT_CUTOFF).any(axis=1)]
        sentences = [f"No single {noun} moves the fit by over {np.nanmax(shifts):.1f} s.e."]
    if len(moving):
        sentences = [
            subject(moving, "moves the fit on its own.", "each move the fit on their own.")
        ]
    if wider is not None and len(moving) < reasons[:, 1].sum():
        which = "The others" if len(moving) else "Those"
        sentences.append(f"{which} flagged for it pass the cut-off in iid errors only.")
    if len(far):
        sentences.append(
            subject(far, "is far out in x.", "are far out in x and may hide each other.")
        )
    return " ".join(sentences)


def _most_moved(scope: Scope, moves: Array) -> int:
    estimator = scope.fitted.estimator
    constant = (scope.measures.columns == estimator.sample.constant) & estimator.schema.by_column
    # An intercept mirrors its slopes, which say more.
    return int((np.abs(moves) * np.where(constant, 0.8, 1.0)).argmax())


def _near_tie(scope: Scope, tie: NearTie, wider: Yardstick | None) -> str:
    cases, ((moves,), (shift,)) = scope.labels.index[tie.units], _moves(scope, tie.units[:1], wider)
    some = f"any one of {len(cases):,} {scope.noun}s ({_named(cases, 3)})"
    if tie.level is not None:
        factor, level, size = tie.level
        return (
            f"The level {short(factor)} = {short(case_text(level))} ({counted(size, 'case')}) is "
            f"loosely fitted: deleting {some} moves its fit by {shift:.1f} s.e."
        )
    j = _most_moved(scope, moves)
    return (
        f"The fit is nearly tied with another: deleting {some} tips it the same way, by "
        f"{shift:.1f} s.e. ({short(str(scope.focal_names[j]))} {moves[j]:+.1f})."
    )


def _crowds(scope: Scope, ordinary: int) -> list[str]:
    found, apart = [], scope.flags.outlying().apart
    if ordinary > max(0.02 * scope.units.count, 2):
        others = f"other {scope.noun}s" if scope.flags.near_ties else f"{scope.noun}s"
        found.append(
            f"Deleting any of {ordinary:,} {others} also moves the fit past the cut-off, but none "
            "stands out: the fit is less certain than these standard errors say."
        )
    if apart:
        found.append(
            f"{apart:,} cases ({apart / scope.measures.n:.0%}) lie apart from the rest in x: "
            "too many for outliers, but the model may not suit both parts."
        )
    return found


def _case_table(scope: Scope, shown: Array, wider: Yardstick | None) -> Table:
    """`shown` are places among the flagged units."""
    measures, units, lines = scope.measures, scope.flags.table[0][shown], []
    large = scope.flags.large
    for unit, moves, shift, lost, why in zip(
        units,
        *_moves(scope, units, wider),
        (np.isnan(measures.dfbeta(units)) & ~np.isnan(scope.fitted.fit.shown))[:, measures.columns],
        scope.flags.reasons[shown],
        strict=True,
    ):
        j = _most_moved(scope, moves)
        name, amount = short(str(scope.focal_names[j])), f"{moves[j]:+.2f}"
        if measures.drifts[unit]:
            j = int(measures.deletions.astray[unit][measures.columns].argmax())
            name, amount = short(str(scope.focal_names[j])), "drifts"
        elif measures.astray[unit] and np.isnan(shift):
            name, amount = "unknown", ""
        elif lost.any() and (np.isnan(shift) or abs(moves[j]) < 0.005):
            name, amount = short(str(scope.focal_names[np.flatnonzero(lost)[-1]])), "lost"
        elif abs(moves[j]) < 0.005:
            name, amount = "nothing", ""
        kinds = [kind.removeprefix("large ") for kind, marked in large.items() if marked[unit]]
        size = "" if np.isnan(shift) else f" ({shift:.1f} s.e.)"
        texts = ["large " + " and ".join(kinds), _MOVES + size, _FAR]
        lines.append([", ".join(compress(texts, why)), name, amount])
    stubs = [short(case_text(case)) for case in scope.labels.index[units]]
    headers = ["flagged because", "deleting it moves", "by s.e."]
    title = f"Flagged {scope.noun}s, gravest first"
    return table(lines, headers, stubs, title, text_columns=[0, 1])


def _deleted_together(scope: Scope, wider: Yardstick | None) -> tuple[Table | None, list[str]]:
    units, names, columns = scope.flags.table[0], scope.focal_names, scope.measures.columns
    try:
        count, after = len(units), scope.params_without(units)
    except (
        TooLittleLeftError
    ):  # such as when no predictor varies within the absorbed factors any more
        after = None
    if after is None:
        return None, ["Too few cases are left to fit without all the flagged ones."]
    if np.isnan(after).all():
        return None, ["Without all the flagged ones, no coefficient can be estimated."]
    before, after = scope.fitted.fit.shown[columns], after[columns]
    se = scope.measures.se[columns] if wider is None else wider.se
    shifts = np.nan_to_num((after - before) / se)
    size = np.where(np.isnan(after), np.inf, np.abs(shifts))
    lost, known = np.isnan(after) & ~np.isnan(before), np.flatnonzero(~np.isnan(before))
    size[np.flatnonzero(lost)[2:]] = 0.0
    shown = np.sort(known[np.argsort(-size[known], kind="stable")[:_MOST_COEFFICIENTS]])
    lines = [
        [number(before[j], se[j])]
        + (
            ["lost", ""]
            if np.isnan(after[j])
            else [number(after[j], se[j]), f"{round(shifts[j], 2) + 0.0:+.2f}"]
        )
        for j in shown
    ]
    title = f"Deleting the {counted(count, 'flagged ' + scope.noun)}"
    if count > 1:
        title += " together"
    if len(shown) < len(known):
        title += f": the {len(shown)} largest moves"
    notes = []
    if lost.any():
        notes.append(f'A "lost" coefficient can no longer be estimated: {scope.measures.why_lost}')
    stubs = [short(str(names[j])) for j in shown]
    return table(lines, ["all cases", "without", "by s.e."], stubs, title), notes


def _reading_notes(scope: Scope, wider: Yardstick | None) -> list[str]:
    measures, flags, focused = scope.measures, scope.flags, scope.focus is not None
    joint, single = flags.joint_cutoff, COEFFICIENT_CUTOFF
    what = listing(short(str(name)) for name in scope.focal_names) if focused else "coefficients"
    if len(scope.focal_names) == 1:
        rule = f"{what if focused else 'the coefficient'} by over {min(joint, single):.2f} s.e."
    else:
        rule = f"some combination of {what} by over {joint:.2f} s.e."
        if joint > single:
            rule += f", or one of them by over {single:.2g}."
    lead = f"s.e. are standard errors ({measures.se_name}). A"
    if wider is not None:
        lead = (
            f"s.e. are standard errors ({wider.name}), since iid ones overstate these shifts, as "
            "they do where the spread varies. The flags and cooks_distance keep to iid errors: a"
        )
    notes = [
        f"{lead} {scope.noun} moves the fit if it stands out from the others, and deleting it "
        f"shifts {rule}"
    ]
    large = np.flatnonzero(flags.large["large residual"])
    precision = measures.design.weights.precision
    if np.any(flags.large.get("large effect", False)):
        notes.append(
            f"A large effect lies as far from zero as {CHANCE:.1%} of normal effects do by chance. "
            "plot_qq() shows them all."
        )
    if len(large) and measures.is_smooth:
        notes.append(
            f"A group has large residuals if its check loss, given the effects, is over "
            f"{GROUP_LOSS} times the mean, and one that {CHANCE:.1%} of groups reach under the ALD."
            " One case that lies far beyond all others counts too."
        )
    elif len(large) and not measures.likelihood:
        notes.append(_beyond_the_tails(scope))
    elif len(large) and scope.groups is None:
        cutoff = min(flags.against_cutoff(flag)[1] for flag in ("gd1", "qd1"))
        expected = measures.n * math.exp(-1 - math.sqrt(1.5 * measures.n * cutoff))
        chance = f"{expected:.1f}" if expected < 10 else f"{expected:,.0f}"
        notes.append(
            f"A large residual passes the cut-off of GD1 or QD1, as about {chance} cases would by "
            "chance under the ALD. Deleting many from one side moves any quantile."
        )
    elif len(large):
        notes.append(
            "A group has large residuals if it passes the cut-off of GD1 or QD1, and its mean "
            f"check loss is over {GROUP_LOSS} times that of all cases."
        )
    share = measures.sampled / measures.n
    if share.max() > max(_DOMINANT, 5 / measures.n):
        heaviest = scope.fitted.estimator.labels.index[[share.argmax()]]
        resting = "the fit, sigma and the flags all" if measures.likelihood else "the fit and flags"
        notes.append(
            f"Case {_named(heaviest)} has {share.max():.0%} of the sampling weight, so {resting} "
            "rest on it. Check that weight, or trim it."
        )
    if (
        precision is not None
        and len(large) >= 10
        and np.median(scope.units.mean(precision)[large]) > 2 * np.median(precision)
    ):
        notes.append(
            "Most large residuals belong to heavy cases, as weights= multiplies the residuals. "
            "That suits inverse scales; for a survey, pass sampling_weights= instead."
        )
    return notes


def _beyond_the_tails(scope: Scope) -> str:
    if scope.groups is not None:
        return "A group has large residuals if their mean size stands out, allowing for chance."
    return (
        f"A large residual lies far beyond the others on its side, as about {CHANCE:.1%} of cases "
        "do by chance in a long tail. Deleting many from one side moves any quantile."
    )


def process_influence_summary(process: ProcessScope) -> Summary:
    scope, qs, flagged = process.each[0], process.qs, process.count_flagged
    left = {"Dep. Variable": scope.response, "Quantiles": f"{len(qs)}"}
    right = {
        "No. Observations": f"{int(scope.measures.n)}",
        "Move some fit": counted(flagged, scope.noun),
    }
    tables = [facts_table(left, right, "Influence Across Quantiles")]
    unknown = _unknown_shifts(process)
    if not flagged:
        verdict = f"Nothing stands out: no {scope.noun} moves the fit at any quantile."
        return Summary(tables, [verdict, *unknown])
    count = min(flagged, _MOST_ACROSS)
    cases, shifts, moving = process.leading(count)
    stubs = [short(case_text(case)) for case in cases]
    if len(qs) <= _MOST_QUANTILES:
        headers = [f"q={q:g} " for q in qs]
        lines = [
            [
                ("lost" if np.isnan(s) else f"{s:.1f}") + ("*" if m else " ")
                for s, m in zip(*row, strict=True)
            ]
            for row in zip(shifts, moving, strict=True)
        ]
        note = f"A star marks where the {scope.noun} moves the fit."
    else:
        headers = ["largest", "at q", "moves the fit at", "from q", "to q"]
        lines = [
            ["lost" if np.isnan(s[j]) else f"{s[j]:.1f}", f"{qs[j]:g}", f"{m.sum()} of {len(m)}"]
            + [f"{q:g}" for q in qs[m][[0, -1]]]
            for s, m, j in zip(shifts, moving, shifts.argmax(axis=1), strict=True)
        ]
        note = "plot() shows every quantile."
    tables.append(table(lines, headers, stubs, f"Shift of the fit without each {scope.noun}"))
    notes = [f"Shifts are of {process.subject}, in each quantile's {_errors(process)}. {note}"]
    if flagged > count:
        notes.append(f"flagged() lists all {flagged:,}.")
    overstated = _overstated(process)
    return Summary(tables, [*overstated, *[""] * len(overstated), *numbered(notes + unknown)])


def _unknown_shifts(process: ProcessScope) -> list[str]:
    scope, unknown = process.each[0], np.isnan(process.shifts[0])
    if not unknown.any():
        return []
    cases, q = scope.labels.index[unknown.any(axis=1)], process.qs[unknown.any(axis=0)][0]
    which = scope.noun if len(cases) == 1 else f"any one of the {scope.noun}s"
    return [
        f"A coefficient is lost without {which} {_named(cases)}, so the shift is unknown. The "
        f"report of one quantile, such as {q:g}, says why."
    ]


def _errors(process: ProcessScope) -> str:
    """Name the standard errors. The measures of one quantile are let go before the next."""
    each = (replace(scope).measures for scope in process.each)
    names = dict.fromkeys(m.se_name if m.is_smooth else "iid" for m in each)
    if list(names) == ["iid"]:
        return "iid standard errors"
    said = ("iid where the groups do not vary" if name == "iid" else name for name in names)
    return f"standard errors ({'; '.join(said)})"


def _overstated(process: ProcessScope) -> list[str]:
    """Put each quantile's largest flagged shift in a sandwich's errors, if it is far less there."""
    found, name = [], ""
    for scope, shifts, moving in zip(process.each, *map(np.transpose, process.shifts), strict=True):
        unit = np.array([np.where(moving, np.nan_to_num(shifts), 0.0).argmax()])
        after = scope.params_without(unit) if moving.any() else None
        if after is None:
            continue
        changes = (after - scope.fitted.fit.shown)[None]
        wider = wider_yardstick(scope, unit, changes, shifts[unit])
        if wider is not None:
            name, q = wider.name, scope.fitted.fit.q
            shift = wider.shift(changes[:, scope.measures.columns])[0]
            found.append(f"{shift:.1f} at q={q:g} (not {shifts[unit[0]]:.1f})")
    if not found:
        return []
    return [
        f"These iid errors overstate the shifts, as they do where the spread varies. In {name} "
        f"errors, the largest flagged shift is {listing(found)}."
    ]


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
            else ["nothing" if shift == 0 else "", ""]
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
