"""Cases in a form that depends neither on their order nor on how copies were given.

A search, a random draw or a choice among tied optima that works on this form gives the same
answer for shuffled rows, and for frequencies as for repeated rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._input.arrays import Cases
from aldqr._input.per_case import Grouping


def equal_rows(cases: Cases) -> tuple[Array, Array]:
    """Sort the rows by their values, and number the distinct ones.

    Return one of the given rows for each number, and the number of each given row.
    """
    weights = cases.weights
    keys = [cases.y, *cases.X.T, *cases.extras.values()]
    keys += [] if weights.precision is None else [weights.precision]
    order, starts = sorted_runs(keys + [factor.codes for factor in cases.groupings])
    of_row = np.empty(len(order), np.intp)
    of_row[order] = starts.cumsum() - 1
    return order[starts], of_row


def merge_rows(cases: Cases, first: Array, of_row: Array) -> Cases:
    """Merge the equal rows that have one number in `of_row` into case weights."""
    weights, merged = cases.weights, cases.keep(first)
    case = np.bincount(of_row, weights.case).astype(float)
    plain = not weights.sampled and (case == 1).all()
    return replace(
        merged,
        weights=replace(merged.weights, case=None if plain else case),
        groupings=tuple(map(_by_appearance, merged.groupings)),
    )


def sorted_runs(keys: Sequence[Array]) -> tuple[Array, Array]:
    """Return the order by the first key, then by the next; and mark where equal rows start.

    Only rows that are still tied are sorted again, so a continuous key ends the work.
    """
    order = keys[0].argsort()
    values = keys[0][order]
    starts = np.append(True, values[1:] != values[:-1])
    for key in keys[1:]:
        tied = np.flatnonzero(~(starts & np.append(starts[1:], True)))
        values = key[order[tied]]
        if (starts[tied[1:]] | (values[1:] == values[:-1])).all():
            continue
        within = np.lexsort([values, starts[tied].cumsum()])
        order[tied], values = order[tied[within]], values[within]
        starts[tied[1:]] |= values[1:] != values[:-1]
    return order, starts


def _by_appearance(factor: Grouping) -> Grouping:
    """Number the levels as the rows meet them, so that their names do not count."""
    codes, met = pd.factorize(factor.codes)
    return replace(factor, codes=codes, levels=factor.levels[met])
