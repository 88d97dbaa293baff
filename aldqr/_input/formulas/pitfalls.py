"""Formulas that would run, but not do what their author meant."""

from __future__ import annotations

import ast
import math
import re
import warnings
from collections import ChainMap, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.errors import PerformanceWarning

from aldqr._base.options import listing
from aldqr._base.warnings import DataWarning, warn

from ..numbers import not_numeric
from .columns import as_seen_by, is_absent, kind_of, series_of
from .source import Columns
from .terms import Factor, Terms, variable
from .values import Value

_NUMBER = re.compile(r"\s*[-+]?[$€£]?\s*[-+]?(\d[\d\s'.,]*|[.,]\d+)([eE][-+]?\d+)?\s*[%€]?\s*")
_DATE = re.compile(
    r"\s*(\d{4}[-/]\d\d?([-/]\d\d?)?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}"
    r"|\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}|[A-Za-z]{3,9}\.? \d\d?, \d{4})([ T]\d\d?:\d\d.*)?\s*"
)
_MANY_LEVELS = 200
_FEW_LEVELS = 12  # so few codes or dates are probably meant as categories


def check_size(
    terms: Terms, values: Mapping[Factor, Value], count: int, limit: float, advice: str
) -> None:
    """Refuse a design of more than `limit` gigabytes before it is built."""
    widths = {factor: values[factor].width for factor in terms.factors(response=False)}
    sizes = {term: math.prod(widths[factor] for factor in term) for term in terms.predictors}
    gigabytes = 8e-9 * max(count, *widths.values(), 1) * sum(sizes.values())
    if gigabytes > limit:
        widest = max(sizes, key=sizes.__getitem__)
        raise ValueError(
            f"The design matrix would take {gigabytes:,.3g} GB, over the limit of "
            f"{limit:g} GB: the term {':'.join(f.code for f in widest) or 'Intercept'!r} "
            f"makes about {sizes[widest]:,} columns of {count:,} rows. If it is an "
            f"identifier or a number held as text, drop or convert it. {advice}; otherwise raise "
            "max_design_gb."
        )


def check_dummies(terms: Terms, values: Mapping[Factor, Value], count: int) -> None:
    """Point a factor with hundreds of levels to ``absorb=``."""
    for factor in (term[0] for term in terms.predictors if len(term) == 1):
        value = values[factor]
        if value.categorical and _MANY_LEVELS <= value.width < count:
            names = [n for n in map(variable, factor.nodes) if n and n not in factor.calls]
            warn(
                f"{factor.code} makes {value.width:,} dummies. If they are fixed effects, leave "
                f"the term out and pass absorb={names[0]!r}, which gives the same fit far faster.",
                PerformanceWarning,
            )


def check_levels(factor: Factor, value: Value) -> None:
    """Speak up if the levels of a predictor look like dates, numbers or misspellings."""
    labels, levels = value.data, value.coded[1]
    if labels.dtype.kind in "mM" and not factor.categorised:
        raise not_numeric(labels, f"The predictor {factor.shown!r}")
    declared = not factor.bare or isinstance(labels.dtype, pd.CategoricalDtype)
    message = None if declared else _meant_as_numbers(factor.code, levels, len(labels))
    if not any(isinstance(node, ast.keyword) and node.arg == "levels" for node in factor.nodes):
        message = message or _misspelt(factor.code, levels)
    if message is not None:
        warn(message, DataWarning)


def _meant_as_numbers(code: str, levels: list[Any], count: int) -> str | None:
    sample = levels[:200]
    each = f"so each of its {len(levels):,} values gets its own dummy"
    keep = f"or write C({code}) if the values are categories."
    dates = [v for v in sample if hasattr(v, "year") or _DATE.fullmatch(str(v))]
    if len(dates) > 0.7 * len(sample):
        message = (
            f"The predictor {code!r} holds dates, such as {str(dates[0])!r}, {each}. Convert it "
            f"to a number, for example days since the first date (pandas.to_datetime), {keep}"
        )
        if len(levels) == count > _FEW_LEVELS:
            raise ValueError(message)
        return message if len(levels) > _FEW_LEVELS else None
    numbers = [str(level) for level in sample if _NUMBER.fullmatch(str(level))]
    codes = len(levels) <= _FEW_LEVELS and all(number.isdigit() for number in numbers)
    if any(isinstance(v, str) for v in sample) and len(numbers) > 0.7 * len(sample) and not codes:
        return (
            f"The predictor {code!r} holds numbers as text, such as {numbers[0]!r}, {each}. "
            f"Convert it with pandas.to_numeric (after replacing decimal commas), {keep}"
        )
    return None


def _misspelt(code: str, levels: list[Any]) -> str | None:
    spellings = defaultdict(list)
    for level in levels:
        spellings[" ".join(str(level).split()).casefold()].append(level)
    blank = spellings.pop("", [])
    alike = [" and ".join(map(repr, group)) for group in spellings.values() if len(group) > 1]
    found = [f"levels that differ only in case or spaces ({listing(alike, 4)})"] if alike else []
    if blank:
        found.append(f"a blank level ({listing(map(repr, blank))})")
    if not found:
        return None
    return (
        f"The predictor {code!r} has {' and '.join(found)}; each gets its own dummy. Clean the "
        'column with .str.strip().str.lower().replace("", None), or list the levels in '
        "C(..., levels=[...]) if they are meant."
    )


def check_bit_operators(factor: Factor, given: Columns, namespace: Mapping[str, Any]) -> None:
    """Warn of ^ and | between integers, which R users write for powers and groups."""
    for node in factor.nodes:
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor | ast.BitOr)):
            continue
        columns = {}
        for name in factor.names & set(given.arrays):
            known = given.only([name]).take(np.flatnonzero(~is_absent(given.arrays[name])))
            columns[name] = series_of(as_seen_by(factor, name, known.arrays[name]), known.index)
        scope = ChainMap(columns, dict(namespace), {"Q": columns.get})
        if not any(_is_wide_integer(side, scope) for side in (node.left, node.right)):
            continue
        left, right = ast.unparse(node.left), ast.unparse(node.right)
        if isinstance(node.op, ast.BitXor):
            advice = f"For a power, write I({left} ** {right})."
        else:
            advice = (
                f"For random effects, use MixedQuantReg with groups={right!r}; for a dummy for "
                f"each level, write + C({right}) or pass absorb={right!r}."
            )
        warn(f"{factor.code} combines integers bit by bit. {advice}", DataWarning)
        return


def _is_wide_integer(node: ast.expr, scope: Mapping[str, Any]) -> bool:
    """Tell whether `node` gives integers other than 0 and 1."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            values = pd.Series(np.ravel(eval(ast.unparse(node), {}, scope)))
    except Exception:  # it uses the engine's own functions, and those give no integers
        return False
    return kind_of(values) == "integer" and not values.isin([0, 1]).all()
