"""The labels in a curve's conditions. A misspelt one would just make its condition false."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any

import pandas as pd

from aldqr._base.options import listing, suggestion
from aldqr._base.warnings import DataWarning, warn

from ..arrays import as_frame
from ..formulas.terms import variable
from .names import Names
from .syntax import Side

_MOST = 100  # levels; with more, the text is an identifier, and new values are to be expected


def check_levels(side: Side, names: Names) -> None:
    """Warn of a comparison with a label that no case has."""
    for node in side.reads:
        match node:
            case ast.Compare(left, [ast.Eq() | ast.NotEq()], [ast.Constant(str(level))]):
                column = names.columns.get(variable(left) or "")
                if column is None or column.dtype.kind in "mM" or (column.array == level).any():
                    continue
                known = pd.unique(column.dropna()).tolist()
                warn(
                    f"{ast.unparse(node)} is the same in every row: {variable(left)!r} holds "
                    f"{listing(map(repr, known))}.{suggestion(level, known)}",
                    DataWarning,
                )


def levels_of(side: Side, names: Names) -> dict[str, list[Any]]:
    """Return the labels in each column of text that the curve reads."""
    texts = {n: it for n, it in names.columns.items() if n in side.names and it.dtype.kind == "O"}
    found = {name: pd.unique(column.dropna()).tolist() for name, column in texts.items()}
    return {
        name: labels
        for name, labels in found.items()
        if len(labels) <= _MOST and all(isinstance(label, str) for label in labels)
    }


def check_new_levels(levels: Mapping[str, list[Any]], exog: Any) -> None:
    """Warn of labels in new cases that the fit's data did not have."""
    for name, known in levels.items():
        given = pd.unique(as_frame(exog, list(levels))[name].dropna()).tolist()
        if new := [label for label in given if label not in known]:
            warn(
                f"exog column {name!r} has {listing(map(repr, new))}, where the fit's data have "
                f"{listing(map(repr, known))}. A new level equals none that the formula names."
                + suggestion(new[0], known),
                DataWarning,
            )
