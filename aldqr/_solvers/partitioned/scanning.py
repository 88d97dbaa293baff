"""The first pass: the cross-products of all rows, and a sample."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from aldqr._base.linalg import (
    Array,
    gram,
    row_blocks,
    triangular_factor,
)
from aldqr._base.weights import UNWEIGHTED, Weights

from ..design import Design, prepare
from .blocks import Block, Parts, Totals, Working

SAMPLE_CELLS = 4_400_000  # a larger sample costs memory and its own fit, and leaves thinner bands


@dataclass(frozen=True)
class Scan:
    """What the first pass finds."""

    design: Design  # of a few rows with the cross-products of all
    working: Working
    sample: Block  # in working coordinates; its case weights make it stand for all rows
    counts: Array  # of each partition's complete rows
    supplied: Array
    n: float  # the number of cases
    effective_n: float
    jacobian: float  # the precision weights' term in the likelihood
    level: Array | None  # working coefficients that raise every fit by one, if any do
    totals: Totals
    undefined: Counter[str]  # see `Block`

    @property
    def is_whole(self) -> bool:
        return len(self.sample.y) == self.counts.sum()

    @cached_property
    def sample_size(self) -> float:
        """What the sample is worth in plain rows."""
        case = np.asarray(self.sample.weights.case)
        return case.sum() ** 2 / (case @ case)

    @cached_property
    def sample_design(self) -> Design:
        sample = self.sample
        case = np.asarray(sample.weights.case) * (1.0 if self.is_whole else len(sample.y) / self.n)
        weights = UNWEIGHTED if (case == 1).all() else Weights(case=case)
        response = sample.weights.unscale(sample.y)
        return replace(prepare(sample.X, sample.y, weights), response=response)


def scan(parts: Parts, sampled: bool) -> Scan:
    """Make the first pass. `sampled` tells that the rows have sampling weights."""
    found = parts.map(partial(_scan_block, parts.count), "Scanning")
    samples, factors, sums, totals = zip(*found, strict=True)
    counts, supplied, case, squares, jacobian, level_square = np.transpose(sums)
    if counts.sum() <= samples[0].X.shape[1]:
        raise ValueError(
            f"The data have {counts.sum():.0f} complete rows; a fit needs more rows than columns."
        )
    unit = counts.sum() / case.sum() if sampled else 1.0
    n, factor = case.sum() * unit, np.vstack(factors) * unit**0.5
    design = prepare(factor[:, :-1], factor[:, -1], Weights(sampled=sampled))
    total, level = np.sum(totals, axis=0) * unit @ design.to_params
    design = replace(design, total=total, inherited_tiebreak=design.tiebreak_for(total, n))
    same = np.array_equal(design.to_params, np.eye(len(design.offset)))
    working = Working(
        None if same else design.to_params, design.whiten, np.sqrt(design.gram.diagonal() / n), unit
    )
    X, y = np.vstack([s.X for s in samples]), np.concatenate([s.y for s in samples])
    weights = Weights(case=np.concatenate([s.weights.case for s in samples]), sampled=sampled)
    if samples[0].weights.precision is not None:
        weights = replace(weights, precision=np.concatenate([s.weights.precision for s in samples]))
    return Scan(
        design=design,
        working=working,
        sample=working(Block(X, y, weights)),
        counts=counts.astype(int),
        supplied=supplied.astype(int),
        n=float(n),
        effective_n=float(case.sum() ** 2 / squares.sum() if sampled else n),
        jacobian=float(jacobian.sum()),
        level=design.level(level, level_square.sum() * unit),
        totals=Totals.from_factor(np.vstack(factors), counts.sum()),
        undefined=sum((each.undefined for each in samples), Counter()),
    )


def _scan_block(parts: int, block: Block) -> tuple[Block, Array, list[Any], Array]:
    (n, k), ones = block.X.shape, np.ones(len(block.y))
    size = min(max(SAMPLE_CELLS // (k + 1) // parts, 1), n)
    rng, case = np.random.default_rng(block.part), block.weights.apply(ones)
    rows = ((np.arange(size) + rng.random(size)) * (n / max(size, 1))).astype(np.intp)
    sample = replace(block, labels=None, groups=None).take(rows)
    sample = replace(sample, weights=sample.weights.times(np.full(size, n / max(size, 1))))
    root = np.sqrt(case)[:, None]
    X = block.X if block.weights.case is None else block.X * root
    y = block.y * root[:, 0]
    cross = np.block([[gram(X), (y @ X)[:, None]], [y @ X, y @ y]])
    length = np.sqrt(cross.diagonal())
    if length.all() and np.linalg.eigvalsh(cross / length / length[:, None])[0] > 1e-6:
        factor = np.linalg.cholesky(cross).T
    else:  # the cross-products would lose too many digits
        factor = np.zeros((k + 1, k + 1))
        for part in row_blocks(X):
            factor = triangular_factor(np.vstack([factor, np.column_stack([X[part], y[part]])]))
    constant = block.weights.scale(ones)  # the column of ones, as the rows have it
    weighted = constant * case
    jacobian = block.weights.log_jacobian
    sums = [n, block.supplied, case.sum(), case @ case, jacobian, weighted @ constant]
    total = case @ block.X
    level = total if block.weights.precision is None else weighted @ block.X
    return sample, factor, sums, np.array([total, level])
