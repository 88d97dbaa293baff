"""The exact fit without each case, by batches of pivots from the full fit.

Deleting a case changes the loss's slope by one row, so the new optimum is a few
pivots away and only rows near the fit can change sides. Each deletion is solved on a
band of them, and again on a wider one if its step could have reached a row left out.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from aldqr._base.linalg import Array, gram, null_space, summing
from aldqr._base.loss import check_loss
from aldqr._base.progress import Report

from ..design import Design
from ..kernel.simplex import noise
from ..solution import Solution
from .neighbourhood import Band, Neighbourhood, neighbourhood, rank_rows

_BATCH_CELLS = 150_000  # lanes times rows: more spread Python's overhead, until the cache is full
_FIRST_BAND = 20, 4  # rows, plus so many a column: most deletions need no more
_SOLVED_SHARE = 0.6  # of a batch; with fewer, the cases still to come wait for a wider band
_EVENING_ROWS, _EVENINGS, _EVEN = 20, 4, 0.1  # a column; each evening sorts the rows again
_FAST_GROWTH = 1_000  # bands double up to this size, and then quadruple


@dataclass(frozen=True)
class Deletions:
    """Row i describes the optimum without case i, or without group i."""

    step: Array  # from the full fit, in whitened coordinates
    loss: Array  # over the remaining cases
    resid: Array  # of each case, at the fit without it or its group
    lost: dict[int, Array]  # for the few that leave directions undetermined, those (columns)
    # For those of them that reach no minimum, which coefficients drift off. Unless the fit of the
    # others is verified, all are lost.
    astray: dict[int, Array] = field(default_factory=dict, kw_only=True)


def delete_each(
    design: Design, solution: Solution, report: Report = lambda done: None
) -> Deletions:
    """Solve all n problems; `report` is told how many more are done."""
    full = neighbourhood(design, solution)
    merged, copies, kind = _merge_copies(design, full)
    merged, back = _evened(merged)
    step, gain = _solve_all(
        merged, copies, np.ones(len(copies)) if kind is None else copies, report
    )
    step = step if back is None else step @ back.T
    if kind is not None:
        step, gain = step[kind], gain[kind]

    own, resid = (
        check_loss(full.resid, solution.q),
        full.resid - np.einsum("ij,ij->i", full.X, step),
    )
    case = design.weights.case
    if case is None:
        lost = _essential(full.X, design.leverage)
        return Deletions(step, _remaining_loss(own, gain), resid, lost)
    whole = case * design.leverage
    if not design.weights.sampled:  # one copy goes, and the others stay
        gain, whole = gain - (own - own / case), whole * (case == 1)
    lost = _essential(full.X / np.sqrt(case)[:, None], whole)
    return Deletions(step, _remaining_loss(own, gain), resid / case, lost)


def delete_some(near: Neighbourhood, copies: Array, rows: Array) -> Array:
    """Return the step without one of the `copies` of each of some `rows`."""
    return _solve_all(near, copies, np.ones(len(copies)), lambda done: None, rows)[0][rows]


def delete_groups(
    design: Design, solution: Solution, groups: Array, report: Report = lambda done: None
) -> Deletions:
    """Solve without each of the `groups`, which number the rows from zero."""
    near, rows = neighbourhood(design, solution), np.arange(len(groups))
    members = csr_array((np.ones(len(groups)), (groups, rows)))
    step, gain = delete_shares(near, members, rows, report=report)
    lost = lost_without(design, groups)
    for group, directions in lost.items():  # where the pivots left these is arbitrary
        step[group] -= directions @ (step[group] @ directions)
    loss = _remaining_loss(members @ check_loss(near.resid, near.q), gain)
    resid = near.resid - np.einsum("ij,ij->i", near.X, step[groups])
    return Deletions(
        step, loss, resid if design.weights.case is None else resid / design.weights.case, lost
    )


def lost_without(design: Design, groups: Array) -> dict[int, Array]:
    """Find the groups that alone see some whitened directions, and those (columns)."""
    lost = {group: seen[:, share > 1 - 1e-9] for group, share, seen in design.seen_by(groups, 0.99)}
    return {group: directions for group, directions in lost.items() if directions.size}


def delete_shares(
    near: Neighbourhood,
    taken: csr_array,
    owners: Array,
    lowering: Array | float = 0.0,
    report: Report = lambda done: None,
) -> tuple[Array, Array]:
    """Return the step without each unit, and the fall in loss.

    Unit i takes the share ``taken[i, owners[j]]`` of row j. Each row's q is less by `lowering`.
    """
    (n, k), count = near.X.shape, taken.shape[0]
    step, gain, pending = np.zeros((count, k)), np.zeros(count), np.arange(count)
    rows_per_unit = max((taken @ np.bincount(owners)).sum() / count, 1)
    size = int((_FIRST_BAND[0] + _FIRST_BAND[1] * k) * rows_per_unit**0.5)
    while len(pending):
        band = near.band(size, size)
        scores = summing(owners, near.q - lowering - band.globbed) @ near.X
        linear, in_band = scores.sum(axis=0) - taken @ scores, taken[:, owners[band.rows]]
        held, unsolved = _tied_directions(near, size), []
        for batch in np.array_split(pending, -(-len(pending) // _lanes(band))):
            weights = 1 - in_band[batch].toarray()
            step[batch], gain[batch], sure = _solve_batch(band, held, linear[batch], weights)
            if len(band.rows) == n:
                for unit, rest in zip(batch[~sure], weights[~sure], strict=True):
                    step[unit], gain[unit] = _solve_afresh(near, rest[band.rows.argsort()])
                sure[:] = True
            unsolved.append(batch[~sure])
            report(int(sure.sum()))
        pending, size = np.concatenate(unsolved), 4 * size
    return step, gain


def _remaining_loss(own: Array, gain: Array) -> Array:
    rest = own.sum() - own
    largest = own.argmax()
    rest[largest] = np.delete(own, largest).sum()  # a wild response would cancel the rest
    loss = rest - gain
    loss[loss <= 1e-12 * rest] = 0.0
    return loss


def _solve_afresh(near: Neighbourhood, weights: Array) -> tuple[Array, float]:
    """Return the step and the gain of a problem on which rounding error stopped the lanes."""
    step = near.solve_afresh(weights)
    gain = weights @ (
        check_loss(near.resid, near.q) - check_loss(near.resid - near.X @ step, near.q)
    )
    return (step, float(gain)) if gain > 0 else (0 * step, 0.0)


def _lanes(band: Band) -> int:
    return max(_BATCH_CELLS // (len(band.rows) + len(band.basis) ** 2 // 2), 4)


def _essential(whitened: Array, leverage: Array) -> dict[int, Array]:
    """Find the rows of leverage one, from their hat matrix rows: 1 - h loses the digits."""
    found = {}
    for row in np.flatnonzero(leverage > 1 - 1e-6):
        others = whitened @ whitened[row]
        others[row] = 0.0
        if np.linalg.norm(others) < 1e-9:
            found[int(row)] = whitened[row][:, None]
    return found


def _evened(near: Neighbourhood) -> tuple[Neighbourhood, Array | None]:
    """Find coordinates in which rows are as soon reached in one direction as in another.

    With very skewed predictors and a spread that grows with them, steps are long in
    directions that hardly move the nearest rows, and no band would seem wide enough.
    Also returns the matrix that takes steps back, unless the coordinates are kept.
    """
    n, k = near.X.shape
    count, back = _EVENING_ROWS * k + int(n**0.5), np.eye(k)
    if len(near.reach) < 10 * count or len(near.tied) > k:
        return near, None
    moved = near
    for _ in range(_EVENINGS):
        rows = moved.nearest[:count]
        # Each of the nearest rows counts by its direction alone.
        unit = moved.X[rows] * (moved.reach[:count] / np.abs(moved.resid[rows]))[:, None]
        values, vectors = np.linalg.eigh(gram(unit) * (k / count))
        if values[0] > _EVEN or values[0] <= 1e-14:
            break
        back = back @ (vectors / np.sqrt(values))
        moved = rank_rows(near.q, near.X @ back, near.resid, near.dual, near.basis)
    return moved, None if moved is near else back


def _merge_copies(design: Design, full: Neighbourhood) -> tuple[Neighbourhood, Array, Array | None]:
    """Replace identical cases by one heavier row, which makes discrete data small.

    Returns the merged rows, the number of cases in each, and each case's merged row.
    """
    n, k = design.X.shape
    if design.weights.case is not None:  # one copy goes, or else the whole row
        return full, np.ones(n) if design.weights.sampled else design.weights.case, None
    if not len(full.tied):
        return full, np.ones(n), None
    key = design.y / (np.abs(design.y).mean() or 1.0)
    for column, factor in zip(
        design.X.T, noise(k) / np.sqrt(design.gram.diagonal() / n), strict=True
    ):
        key = key + factor * column
    _, first, kind = np.unique(key, return_index=True, return_inverse=True)
    model = first[kind]
    same = (design.y == design.y[model]) & (design.X[model] == design.X).all(axis=1)
    first, kind = np.unique(np.where(same, model, np.arange(n)), return_inverse=True)
    copies = np.bincount(kind).astype(float)
    X, resid = full.X[first] * copies[:, None], full.resid[first] * copies
    dual = np.bincount(kind, full.dual) / copies
    return rank_rows(full.q, X, resid, dual, kind[full.basis]), copies, kind


def _solve_all(
    near: Neighbourhood, copies: Array, sizes: Array, report: Report, rows: Array | None = None
) -> tuple[Array, Array]:
    """Take one case out of each row in turn. Returns the steps and the fall in loss.

    `sizes` tells how many of the user's rows each of these settles.
    """
    n, k = near.X.shape
    step, gain = np.zeros((n, k)), np.zeros(n)
    # Gentle deletions go first, so that a band is given up once it stops sufficing.
    force = np.abs(near.q - near.dual) * np.sqrt(np.einsum("ij,ij->i", near.X, near.X)) / copies
    pending = force.argsort() if rows is None else rows[force[rows].argsort()]
    size = _FIRST_BAND[0] + _FIRST_BAND[1] * k
    while len(pending):
        band = near.band(size, size)
        complete = len(band.rows) == n
        linear = (near.q - band.globbed) @ near.X
        held = _tied_directions(near, size)
        place = np.full(n, -1)
        place[band.rows] = np.arange(len(band.rows))
        lanes = _lanes(band)
        unsolved, hopeless = [], False
        for inside in (False, True):
            cases = pending[(place[pending] >= 0) == inside]
            for start in range(0, len(cases), lanes):
                batch = cases[start : start + lanes]
                if hopeless:
                    unsolved.append(batch)
                    continue
                removed = ((near.q - band.globbed[batch]) / copies[batch])[:, None] * near.X[batch]
                weights = None
                if inside:
                    weights = np.ones((len(batch), len(band.rows)))
                    weights[np.arange(len(batch)), place[batch]] -= 1 / copies[batch]
                step[batch], gain[batch], sure = _solve_batch(band, held, linear - removed, weights)
                for case in batch[~sure] if complete else ():
                    rest = 1 - (np.arange(n) == case) / copies
                    step[case], gain[case] = _solve_afresh(near, rest)
                sure |= complete
                unsolved.append(batch[~sure])
                report(int(sizes[batch[sure]].sum()))
                hopeless = bool(sure.mean() < _SOLVED_SHARE)
        pending = np.concatenate(unsolved)
        pending = pending[force[pending].argsort()]
        size = size * 2 if size < _FAST_GROWTH else size * 4
    return step, gain


def _tied_directions(near: Neighbourhood, size: int) -> Array:
    """Return the projection on the span of the tied rows that a band leaves out."""
    cross = gram(near.X[near.tied[size:]])
    null = null_space(cross, 1e-13)[1]
    return np.eye(len(cross)) - null @ null.T


def _solve_batch(
    band: Band, held: Array, linear: Array, weights: Array | None
) -> tuple[Array, Array, Array]:
    """Return each lane's step and gain, and whether they hold for all rows."""
    end = band.solve(linear, weights)
    step = end.step(band.resid)
    deficit = np.maximum(step @ band.X.T - band.resid, 0.0)
    deficit -= np.maximum(-band.resid, 0.0)
    if weights is not None:
        deficit *= weights
    gain = np.einsum("ij,ij->i", linear, step) - deficit @ np.ones(len(band.rows))
    length = np.sqrt(np.einsum("ij,ij->i", step, step))
    # A move that gains nothing runs along a flat optimum, where the full fit is as good.
    still = gain <= band.tolerance * np.abs(step @ band.X[band.basis].T).max(axis=1)
    step[still], gain[still] = 0.0, 0.0
    contained = (length < band.limit) & (np.linalg.norm(step @ held, axis=1) <= 1e-9 * length)
    return step, gain, end.optimal & (still | contained)
