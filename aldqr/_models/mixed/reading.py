"""Read the mixed model's arguments, and refuse groups and effects that cannot be fitted."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import listing
from aldqr._inference.covariance import CovOptions
from aldqr._input.arrays import Cases, column_names
from aldqr._input.numbers import computed
from aldqr._input.per_case import Grouping, PerCase, several

GROUP = "Group"  # statsmodels' name for groups that have none
_COLLINEAR = 1e-11  # of a column's length: a smaller part beside the other is rounding error
_PLAIN = "use ALDQuantReg"
_QUOTED = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`""")
_BRACKETS = re.compile(r"([\w.\])]\s*)?[(\[{]|[)\]}]|\|\|?|~")


def with_groups(options: PerCase, groups: Any, **unsupported: Any) -> PerCase:
    """Add the one factor that has random effects."""
    for argument, value in unsupported.items():
        if value is not None:
            raise ValueError(
                f"{argument} is not available: MixedQuantReg has effects for one grouping factor. "
                "Pass that as groups, and any other as dummies among the predictors."
            )
    factors = [] if groups is None else several(computed(groups))
    if not factors:
        raise ValueError(f"groups must give each row's group. Without groups, {_PLAIN}.")
    if len(factors) > 1:
        raise ValueError(
            f"groups has {len(factors)} factors, but MixedQuantReg has effects for one. Pass one, "
            "and any other as dummies among the predictors."
        )
    ((name, values),) = factors
    if np.ndim(values) == 0 and not isinstance(values, str):
        raise ValueError(f"groups must be a column name or a label for each row, not {values!r}.")
    named = {GROUP if name is None or name == "" else name: values}
    return replace(options, factors=named, argument="groups", replaces_intercept=False)


def effect_columns(exog_re: Any) -> list[tuple[Hashable, Any]]:
    """Split ``exog_re`` into its columns, with the names that statsmodels gives them."""
    exog_re = computed(exog_re)
    if hasattr(exog_re, "to_pandas"):  # its index is made up
        exog_re = exog_re.to_pandas()
        if isinstance(exog_re, pd.DataFrame):
            return [(name, column.array) for name, column in exog_re.items()]
        return [(exog_re.name or "x_re1", exog_re.array)]
    if isinstance(exog_re, dict):
        return [(name, z if np.ndim(z) else [z]) for name, z in exog_re.items()]
    if isinstance(exog_re, pd.Series):
        return [("x_re1" if exog_re.name is None else exog_re.name, exog_re)]
    if isinstance(exog_re, pd.DataFrame):
        return [(name, exog_re.iloc[:, j]) for j, name in enumerate(column_names(exog_re))]
    Z = np.asanyarray(exog_re)
    if Z.ndim not in (1, 2):
        raise ValueError(
            f"exog_re must be a matrix with a row for each case, but has shape {Z.shape}. For a "
            "formula, use from_formula with re_formula."
        )
    columns = [
        np.ma.filled(z.astype(float), np.nan) if np.ma.is_masked(z) else z
        for z in np.atleast_2d(Z.T)
    ]
    return [(f"x_re{j}", z) for j, z in enumerate(columns, 1)]


def _outside_calls(text: str) -> list[re.Match[str]]:
    """Find the bars and tildes that are a formula's own, and not part of Python code."""
    in_code: list[bool] = []
    found = []
    for mark in _BRACKETS.finditer(_QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text)):
        if mark[0][-1] in "([{":
            in_code.append(mark[0] != "(")
        elif mark[0] in ")]}":
            in_code = in_code[:-1]
        elif not any(in_code):
            found.append(mark)
    return found


def refuse_bars(text: str, argument: str) -> None:
    """Say how to write lme4's ``(x | g)`` and nlme's ``~ x | g``."""
    if not any("|" in mark[0] for mark in _outside_calls(text)):
        return
    parts = re.search(r"(?:^|[(~])([^(~|]*)\|+\s*([\w.]+)\s*(?:\)|$)", text)
    effects, group = (parts[1].strip(), parts[2]) if parts else ("x", "g")
    slope = "" if effects == "1" else f' and re_formula="~{effects}"'
    raise ValueError(
        f"{argument} cannot name the groups after a bar, as R's formulas do. Leave that part out, "
        f'and pass groups="{group}"{slope}.'
    )


def right_side(re_formula: Any) -> str:
    """Return the terms of ``re_formula``."""
    if not isinstance(re_formula, str) or not re_formula.strip("~ "):
        raise ValueError(f're_formula must be text such as "~1" or "~age", not {re_formula!r}.')
    refuse_bars(re_formula, "re_formula")
    text = re_formula.strip().removeprefix("~")
    tildes = _outside_calls(text)
    if tildes:
        side = text[tildes[-1].end() :].strip()
        raise ValueError(f're_formula takes no response. Write re_formula="~{side}".')
    return text


def check_count(names: Sequence[Any], argument: str) -> None:
    if not names:
        raise ValueError(f"{argument} has no columns. Leave it out for a random intercept.")
    if len(names) > 2:
        raise ValueError(
            f"{argument} has {len(names):,} columns ({listing(map(repr, names))}), but "
            "MixedQuantReg fits two random effects at most. Keep an intercept and one slope."
        )
    if len(set(names)) < len(names):
        raise ValueError(f"{argument} has two columns named {names[0]!r}. Rename or drop one.")


def group_sizes(cases: Cases) -> Array:
    """Count each group's cases, with their copies."""
    return np.bincount(cases.groupings[0].codes, cases.weights.frequencies)


def _unlike_their_group(values: Array, codes: Array) -> Array:
    """Mark the rows that differ from the last one of their group."""
    last = np.empty(codes.max() + 1)
    last[codes] = values
    return np.abs(values - last[codes]) > 1e-14 * np.abs(values)


def _varying(values: Array | None, grouping: Grouping) -> str | None:
    """Name the groups within which `values` vary, if any."""
    if values is None:
        return None
    uneven = np.unique(grouping.codes[_unlike_their_group(values, grouping.codes)])
    labels = listing(map(repr, grouping.levels[uneven].tolist()), 4)
    return f"{grouping.name} = {labels}" if len(uneven) else None


def check_weights(cases: Cases) -> None:
    if uneven := _varying(cases.weights.sampling, cases.groupings[0]):
        raise ValueError(
            f"sampling_weights are the weights of whole groups here, but vary within {uneven}. "
            "Give every row its group's weight."
        )


def check_design(options: CovOptions, grouping: Grouping) -> None:
    """A group has one score, so a covariance cannot take it apart."""
    if cut := _varying(options.strata, grouping):
        raise ValueError(f"The strata in cov_kwds split {cut}. Give every row its group's stratum.")
    for clusters in (options.groups, options.second):
        if cut := _varying(clusters, grouping):
            raise ValueError(
                f"The groups in cov_kwds split {cut}, whose rows share their effects. Name only "
                "clusters that hold whole groups, or leave them out."
            )
    for weights in () if options.replicates is None else options.replicates:
        if cut := _varying(weights, grouping):
            raise ValueError(
                f"replicate_weights are the weights of whole groups here, but vary within {cut}. "
                "Give every row its group's weight."
            )


def check_effects(cases: Cases, names: Sequence[Any]) -> None:
    """Refuse effects that miss some rows, or that the predictors hold already."""
    grouping, Z = cases.groupings[0], np.column_stack(list(cases.extras.values()))
    unmoved = np.count_nonzero(Z, axis=1) == 0
    if unmoved.any():
        raise ValueError(
            f"No random effect reaches {cases.rows.describe(unmoved)}, where "
            f"{listing(map(repr, names))} {'is' if len(names) == 1 else 'are'} zero, and this puts "
            "kinks in the likelihood. Keep a random intercept beside the slope: no 0 + in "
            "re_formula, or a constant in exog_re."
        )
    for name, z in zip(names, Z.T, strict=True):
        if _spans_effects(cases.X, z, grouping):
            raise ValueError(
                f"The predictors give each group in {grouping.name!r} a coefficient of its own, as "
                f"its dummies do, so nothing is left for the random effect {name!r}. Leave those "
                f"out, or for fixed effects {_PLAIN}."
            )


def _spans_effects(X: Array, z: Array, grouping: Grouping) -> bool:
    """Tell whether the columns of `X` can fit arbitrary effects of `z`."""
    count = len(grouping.levels)
    if X.shape[1] < count:
        return False
    effects = np.random.default_rng(0).normal(size=count)[grouping.codes] * z / np.abs(z).max()
    X = X / np.maximum(np.abs(X).max(axis=0), 1e-300)
    left = effects - X @ np.linalg.lstsq(X, effects, rcond=None)[0]
    return bool(np.linalg.norm(left) < 1e-8 * np.linalg.norm(effects))


def unidentified(cases: Cases, names: Sequence[Any]) -> str | None:
    """Say why these cases cannot tell random effects from the rest, if they cannot."""
    grouping, columns = cases.groupings[0], list(cases.extras.values())
    if len(grouping.levels) < 2:
        return f"There is a single group in {grouping.name!r}. With no others to compare, {_PLAIN}."
    if group_sizes(cases).max() <= 1:
        return (
            f"Every group in {grouping.name!r} has one row, so effects cannot be told from errors. "
            f"Pass the column that repeated measures share as groups, or {_PLAIN}."
        )
    for name, z in zip(names, columns, strict=True):
        size = np.abs(z).max()
        if size == 0:
            return f"The column of the random effect {name!r} is zero in every row. Leave it out."
        if not 1e-60 < size < 1e60:
            return f"The column of the random effect {name!r} reaches {size:.1e}. Rescale it."
    if len(columns) == 2:
        one, other = (z / np.linalg.norm(z) for z in columns)
        if np.linalg.norm(other - (one @ other) * one) < _COLLINEAR:
            return (
                f"The columns of the random effects {names[0]!r} and {names[1]!r} are collinear. "
                "Leave one out."
            )
    for name, z in zip(names, columns, strict=True):
        if np.ptp(z) and not _unlike_their_group(z, grouping.codes).any():
            return (
                f"{name!r} varies within no group of {grouping.name!r}, so a group has no slope of "
                "its own in it. Keep it among the predictors only."
            )
    if len(columns) == 2 and group_sizes(cases).max() <= 2:
        return (
            f"No group in {grouping.name!r} has more than two rows, so two effects fit each "
            "exactly and cannot be told from errors. Keep only the random intercept."
        )
    return None
