"""Gather what the influence reports need into their plain records."""

from __future__ import annotations

import math
from itertools import zip_longest

import numpy as np

from aldqr._base.linalg import Array
from aldqr._core.scope import Scope
from aldqr._influence.flags import COEFFICIENT_CUTOFF
from aldqr._reports.records import InfluenceRecord, NearTieRecord

_MOST_SHOWN = 18
_MOST_ALIKE, _ALL_ALIKE = 2, 4  # lines shown of many alike; so few alike are all shown
_MOST_NEAR_TIES = 3


def reasons_of(scope: Scope) -> Array:
    """For each flagged unit: whether it has a large residual, moves the fit, is far out."""
    flags = scope.flags.table[1]
    return np.column_stack([flags[:, 0] | flags[:, 1], flags[:, 2], flags[:, 3]])


def by_prominence(scope: Scope) -> Array:
    """Order the flagged units' places so that the worst of each kind come first, in turns.

    The kinds: moves the fit; far out with a large residual; large residual; far out.
    """
    rows, reasons = scope.flags.table[0], reasons_of(scope)
    large, moving, far = np.where(reasons, scope.flags.gravity(rows), 0.0).T
    queues = [
        np.argsort(-gravity, kind="stable")[: min(np.count_nonzero(gravity), 4 * _MOST_SHOWN)]
        for gravity in (moving, large * far, large, far)
    ]
    # Of many lines that would say the same, only the first few get a turn.
    moves = np.nan_to_num(scope.measures.dfbetas(rows[queues[0]]))
    lines = [(np.abs(move).argmax(), round(2 * move[np.abs(move).argmax()])) for move in moves]
    repeats = [
        lines.count(line) > _ALL_ALIKE and lines[:i].count(line) >= _MOST_ALIKE
        for i, line in enumerate(lines)
    ]
    queues[0] = np.delete(queues[0], np.flatnonzero(repeats))
    queues.append(np.flatnonzero(scope.measures.undetermined[rows])[:_MOST_ALIKE])
    turns = [i for turn in zip_longest(*queues) for i in turn if i is not None]
    return np.array(list(dict.fromkeys([*turns, *range(len(rows))])), dtype=int)


def influence_record(scope: Scope) -> InfluenceRecord:
    measures, flags, estimator = scope.measures, scope.flags, scope.fitted.estimator
    rows, columns, index = flags.table[0], measures.columns, scope.labels.index
    shown = np.sort(by_prominence(scope)[:_MOST_SHOWN])
    moves = -measures.dfbetas(rows[shown])
    together = scope.params_without(rows) if len(rows) else None
    cutoff = min(flags.against_cutoff(flag)[1] for flag in ("gd1", "qd1"))
    near_ties = [
        NearTieRecord(
            index[tie.units],
            float(measures.shift[tie.units[0]]),
            np.nan_to_num(-measures.dfbetas(tie.units[:1])[0]),
            tie.level,
        )
        for tie in flags.near_ties[:_MOST_NEAR_TIES]
    ]
    told = sum(len(tie.cases) for tie in near_ties)
    n, unflagged = measures.n, flags.large_shift & ~flags.past_cutoff("cooks_d")
    weights = estimator.sample.weights.precision
    large = rows[reasons_of(scope)[:, 0]]
    return InfluenceRecord(
        response=str(estimator.schema.response),
        q=measures.q,
        noun=scope.noun,
        nobs=int(n),
        count=measures.units.count,
        names=scope.focal_names,
        focused=scope.focus is not None,
        constant=(columns == estimator.sample.constant) & estimator.schema.by_column,
        cases=index[rows],
        reasons=reasons_of(scope),
        shown=shown,
        shift=measures.shift[rows[shown]],
        moves=np.nan_to_num(moves),
        lost=np.isnan(measures.dfbeta(rows[shown]))[:, columns],
        params=scope.fitted.fit.shown[columns],
        together=None if together is None else together[columns],
        se=measures.se[columns],
        near_ties=near_ties,
        ordinary=int(unflagged.sum()) - told,
        apart=flags.outlying().apart,
        ties_hide_density=measures.ties_hide_density,
        joint_cutoff=flags.joint_cutoff,
        single_cutoff=COEFFICIENT_CUTOFF,
        expected_large=n * math.exp(-1 - math.sqrt(1.5 * n * cutoff)),
        heavy=bool(
            weights is not None
            and len(large) >= 10
            and np.median(measures.units.mean(weights)[large]) > 2 * np.median(weights)
        ),
    )
