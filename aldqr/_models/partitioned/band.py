"""Exact deletion by partition: each solves its own cases on one shared band."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.loss import check_loss
from aldqr._base.weights import Weights
from aldqr._solvers.kernel.problem import Problem, bounded, dual_tolerance
from aldqr._solvers.kernel.simplex import noise, simplex
from aldqr._solvers.partitioned.blocks import Block, Parts, Working, contents, copies_of
from aldqr._solvers.partitioned.scanning import Scan
from aldqr._solvers.partitioned.search import solve_parts
from aldqr._solvers.resolving.deletion import delete_some
from aldqr._solvers.resolving.neighbourhood import rank_rows

_BAND = 4_000, 400  # rows, plus so many a column: far more than an ordinary deletion reaches
_CANDIDATES = 200  # of each kind, whose deletions are solved at once for the report
_MOST_TIED = 200_000
_MOST_REFITS = 25  # of cases whose deletion leaves the band; each takes a pass or two
_SAFE = 0.999  # of the band's reach; rounding cannot have kept a nearer row out of it


@dataclass(frozen=True)
class Gathered:
    """Some rows from many partitions, whitened."""

    X: Array
    resid: Array
    mass: Array
    contents: Array  # by which a row is known again, as its position may change
    ids: Array  # partition and position, as two columns, to name rows that have no labels
    labels: list[object] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        raw: Block,
        block: Block,
        whiten: Array,
        resid: Array,
        rows: Array,
        labelled: bool = False,
    ) -> Gathered:
        """`block` is `raw` in working coordinates."""
        ids = np.column_stack([np.full(len(rows), block.part), block.places(rows)])
        labels = list(block.labels[rows]) if labelled and block.labels is not None else []
        return cls(
            block.X[rows] @ whiten,
            resid[rows],
            block.weights.apply(np.ones(len(rows)), rows),
            contents(raw, rows),
            ids,
            labels,
        )

    @classmethod
    def join(cls, pieces: list[Gathered]) -> Gathered:
        arrays = (
            np.concatenate([getattr(p, name) for p in pieces])
            for name in ("X", "resid", "mass", "contents", "ids")
        )
        X, resid, mass, known, ids = arrays
        return cls(X, resid, mass, known, ids, [name for piece in pieces for name in piece.labels])

    def take(self, rows: Array) -> Gathered:
        labels = [self.labels[i] for i in rows] if self.labels else []
        arrays = (each[rows] for each in (self.X, self.resid, self.mass, self.contents, self.ids))
        X, resid, mass, known, ids = arrays
        return Gathered(X, resid, mass, known, ids, labels)

    def places(self, wanted: Array) -> Array:
        """Find rows that are among these, by their contents. Any of several equal ones will do."""
        own = self.contents
        size = np.ptp(own, axis=0) + 1e-6 * np.abs(own).max(axis=0)
        direction = np.random.default_rng(0).normal(size=len(size)) / np.where(size > 0, size, 1)
        keys, sought = ((each - own[0]) @ direction for each in (own, wanted))
        order = keys.argsort()
        return order[np.searchsorted((keys[order[1:]] + keys[order[:-1]]) / 2, sought)]


@dataclass(frozen=True)
class SharedBand:
    """The rows near an optimum. No step shorter than `horizon` reaches any other."""

    q: float
    coef: Array
    working: Working
    copies: bool  # whether a deletion takes one of a row's cases, rather than all
    rows: Gathered
    dual: Array
    basis: Array
    horizon: float
    refitted: tuple[tuple[Array, Array], ...] = ()  # the contents and steps of rows that go further

    def steps(self, cases: Gathered) -> Array:
        """Return the whitened step without each of `cases`; NaN where it leaves the band."""
        band, horizon = self.rows, _SAFE * self.horizon
        inside = np.abs(cases.resid) < horizon * (np.linalg.norm(cases.X, axis=1) + 1e-150)
        outside, place = np.flatnonzero(~inside), np.empty(len(inside), np.intp)
        place[inside] = band.places(cases.contents[inside])
        place[outside] = len(band.resid) + np.arange(len(outside))
        place, back = np.unique(place, return_inverse=True)
        rows = Gathered.join([band, cases.take(outside)])
        X, dual = rows.X * rows.mass[:, None], np.append(self.dual, cases.resid[outside] < 0)
        # One row far above the fit stands for all the rest, which balance these.
        X = np.vstack([X, (dual - self.q) @ X / self.q])
        resid = np.append(rows.resid * rows.mass, 1e30 * (1 + np.abs(rows.resid).max()))
        near = rank_rows(self.q, X, resid, np.append(dual, 0.0), self.basis)
        steps = delete_some(
            near, np.append(rows.mass, 1.0) if self.copies else np.ones(len(X)), place
        )[back]
        steps[np.linalg.norm(steps, axis=1) >= horizon] = np.nan
        y, mass, X = cases.contents[:, 0], cases.contents[:, 1], cases.contents[:, 2:]
        for content, step in self.refitted:
            steps[copies_of(content, Block(X, y, Weights(case=mass)))] = step
        return steps

    def steps_of(self, raw: Block) -> Array:
        block, rows = self.working(raw), np.arange(len(raw.y))
        resid = self.working.resid(block, self.coef)
        steps = self.steps(Gathered.of(raw, block, self.working.whiten, resid, rows))
        if np.isnan(steps).any():
            raise ValueError(
                "Too many cases each move the fit far. Correct those that summary() lists first."
            )
        return steps


def share_band(
    parts: Parts, scan: Scan, q: float, coef: Array, copies: bool
) -> tuple[SharedBand, Gathered]:
    """Gather the band, and the cases with the largest residuals and pulls."""
    working, reach, k = scan.working, scan.reach(coef), len(coef)
    share = max((_BAND[0] + _BAND[1] * k) / scan.counts.sum(), 20 / len(reach))
    if (
        np.mean(reach == 0) * scan.counts.sum() > _MOST_TIED
        and np.count_nonzero(reach == 0) > 10 * k
    ):
        raise ValueError(
            f"Exact deletion by partition takes at most {_MOST_TIED:,} rows tied on the fit. Use "
            "gd1, or a part of the data in memory."
        )
    horizon = float(np.quantile(reach[reach > 0], share)) if share < 1 else np.inf
    found = parts.map(partial(_gather, working, q, coef, horizon), "Gathering the band")
    rows, top = (
        Gathered.join([each[0] for each in found]),
        Gathered.join([each[1] for each in found]),
    )
    top = top.take(_prominent(top.X, top.resid, top.mass if not copies else 1.0, q))

    tied = np.flatnonzero(rows.resid == 0)
    on_fit = rows.X[tied] * rows.mass[tied, None]
    linear = sum(each[2] for each in found) @ working.whiten
    tolerance = 10 * dual_tolerance(int(scan.counts.sum()))
    end = bounded(
        simplex(Problem(on_fit, noise(len(tied)), linear, np.eye(k), tolerance, None), np.zeros(k))
    )
    dual = (rows.resid < 0).astype(float)
    dual[tied] = end.dual
    band = SharedBand(q, coef, working, copies, rows, dual, tied[end.basis], horizon)

    leaving = np.flatnonzero(np.isnan(band.steps(top)[:, 0]))
    leaving = leaving[np.argsort(-np.linalg.norm(top.X[leaving], axis=1))][:_MOST_REFITS]
    if not len(leaving):
        return band, top
    far, refitted = np.unique(top.contents[leaving], axis=0), []
    counts = np.sum(parts.map(partial(_count_copies, far), "Counting equal rows"), axis=0)
    for content, count in zip(far, counts, strict=True):
        lost = 1 / max(count, 1) / (content[1] if copies else 1)  # equal rows share the deletion
        without = replace(scan, working=replace(working, deleted=(content, lost)))
        optimum = solve_parts(parts, without, q)
        refitted.append((content, np.linalg.solve(working.whiten, optimum.coef - coef)))
    return replace(band, refitted=tuple(refitted)), top


def _count_copies(wanted: Array, block: Block) -> list[int]:
    return [len(copies_of(content, block)) for content in wanted]


def _prominent(X: Array, resid: Array, mass: Array | float, q: float) -> Array:
    """Return the rows with the largest check losses, and those that pull hardest."""
    pull = (
        np.where(resid == 0, max(q, 1 - q), np.abs(q - (resid < 0)))
        * mass
        * np.sqrt(np.einsum("ij,ij->i", X, X))
    )
    count = min(_CANDIDATES, len(resid))
    return (
        np.union1d(
            *(np.argpartition(-each, count - 1)[:count] for each in (check_loss(resid, q), pull))
        ).astype(np.intp)
        if count
        else np.empty(0, np.intp)
    )


def _gather(
    working: Working, q: float, coef: Array, horizon: float, raw: Block
) -> tuple[Gathered, Gathered, Array]:
    block = working(raw)
    resid = working.resid(block, coef)
    near = np.flatnonzero(np.abs(resid) < horizon * np.sqrt(working.leverage(block.X)))
    top = _prominent(
        block.X @ working.whiten,
        resid,
        1.0 if block.weights.case is None else block.weights.case,
        q,
    )
    linear = block.weights.apply(q - (resid < 0)) @ block.X
    return (
        Gathered.of(raw, block, working.whiten, resid, near),
        Gathered.of(raw, block, working.whiten, resid, top, labelled=True),
        linear,
    )
