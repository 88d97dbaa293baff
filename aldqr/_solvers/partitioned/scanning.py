"""The first pass: the cross-products of all rows, and a sample."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from aldqr._base.linalg import Array, gram, triangular_factor
from aldqr._base.weights import UNWEIGHTED, Weights

from ..design import Design, prepare
from .blocks import Block, Chunk, Parts, Totals, Working, added

SAMPLE_CELLS = 4_400_000  # a larger sample costs memory and its own fit, and leaves thinner bands
_SMALLEST, _LARGEST = 1e-70, 1e70  # of a column; beyond, variances may leave float64's range


class OutOfRange(ValueError):
    """A column's units are too extreme. `column` is None for the response."""

    def __init__(self, column: int | None, size: float) -> None:
        super().__init__(column, size)
        self.column, self.size = column, size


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
    def sample_root(self) -> Array:
        """The root of the leverage that each row of the sample has among all rows."""
        return np.asarray(np.sqrt(self.working.leverage(self.sample.X)))

    def reach(self, coef: Array) -> Array:
        """Return the shortest whitened step from `coef` to each row of the sample."""
        return np.asarray(np.abs(self.working.resid(self.sample, coef)) / self.sample_root)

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
    samples, factors, sums, totals, sizes = zip(*found, strict=True)
    counts, supplied, case, squares, jacobian, level_square = np.transpose(sums)
    if counts.sum() <= samples[0].X.shape[1]:
        raise ValueError(
            f"The data have {counts.sum():.0f} complete rows; a fit needs more rows than columns."
        )
    largest = np.max(sizes, axis=0)
    for j in np.flatnonzero((largest > _LARGEST) | ((largest > 0) & (largest < _SMALLEST)))[::-1]:
        raise OutOfRange(int(j) if j < len(largest) - 1 else None, largest[j])
    unit = counts.sum() / case.sum() if sampled else 1.0
    n, factor = case.sum() * unit, np.vstack(factors) * unit**0.5
    design = prepare(factor[:, :-1], factor[:, -1], Weights(sampled=sampled))
    total, level = np.sum(totals, axis=0) * unit @ design.to_params
    design = replace(design, total=total, inherited_tiebreak=design.tiebreak_for(total, n))
    same = np.array_equal(design.to_params, np.eye(len(design.offset)))
    working = Working(None, design.whiten, np.sqrt(design.gram.diagonal() / n), unit)
    if not same:
        removed = np.linalg.norm(factor[:, :-1], axis=0) / n**0.5 @ np.abs(design.to_params)
        working = replace(working, to_params=design.to_params, removed=removed)
    return Scan(
        design=design,
        working=working,
        sample=working(Block.join(samples)),
        counts=counts.astype(int),
        supplied=supplied.astype(int),
        n=float(n),
        effective_n=float(case.sum() ** 2 / squares.sum() if sampled else n),
        jacobian=float(jacobian.sum()),
        level=design.level(level, level_square.sum() * unit),
        totals=Totals.from_factor(np.vstack(factors), counts.sum()),
        undefined=sum((each.undefined for each in samples), Counter()),
    )


def _scan_block(parts: int, block: Block) -> tuple[Block, Array, list[Any], Array, Array]:
    with np.errstate(all="ignore"):  # `scan` refuses columns that overflow
        cross, sums, totals = reduce(added, map(_sums, block.chunks()))
        factor, sizes = _factor(block, cross), _sizes(block, cross)
    n, size = len(block.y), max(SAMPLE_CELLS // len(cross) // parts, 1)
    size, rng = min(size, n), np.random.default_rng(block.part)
    rows = ((np.arange(size) + rng.random(size)) * (n / max(size, 1))).astype(np.intp)
    weights = block.weights.take(rows).times(np.full(size, n / max(size, 1)))
    sample = Block(block.design_of(rows), block.y[rows], weights, undefined=block.undefined)
    return sample, factor, [n, block.supplied, *sums], totals, sizes


def _sums(chunk: Chunk) -> tuple[Array, ...]:
    """Return the cross-products with the response last, sums of weights, and column totals."""
    X, y, weights = chunk.X, chunk.y, chunk.weights
    ones, k = np.ones(len(y)), X.shape[1]
    cross, weighted_y = np.empty((k + 1, k + 1)), weights.apply(y)
    cross[:k, :k] = gram(X) if weights.case is None else chunk.weighted_gram(ones)
    cross[k, :k] = cross[:k, k] = weighted_y @ X
    cross[k, k] = weighted_y @ y
    case, constant = weights.apply(ones), weights.scale(ones)  # the ones, as the rows have them
    weighted, total = weights.apply(constant), case @ X
    sums = np.array([case.sum(), case @ case, weights.log_jacobian, weighted @ constant])
    return cross, sums, np.array([total, total if weights.precision is None else weighted @ X])


def _factor(block: Block, cross: Array) -> Array:
    """Return a triangular matrix with the same `cross`-products as the block."""
    length = np.sqrt(cross.diagonal())
    in_range = length.all() and np.isfinite(cross).all()
    if in_range and np.linalg.eigvalsh(cross / length / length[:, None])[0] > 1e-6:
        return np.linalg.cholesky(cross).T
    factor = np.zeros_like(cross)  # the cross-products would lose too many digits
    for chunk in block.chunks():
        rows = np.column_stack([chunk.X, chunk.y])
        if chunk.weights.case is not None:
            rows *= np.sqrt(chunk.weights.case)[:, None]
        factor = triangular_factor(np.vstack([factor, rows]))
    return factor


def _sizes(block: Block, cross: Array) -> Array:
    """Return the largest size in each column whose squares look extreme, and one for the others."""
    squares = cross.diagonal()
    usual = (squares > len(block.y) * _SMALLEST**2) & (squares < _LARGEST**2)
    sizes, odd = 1.0 * usual, np.flatnonzero(~usual)
    for chunk in block.chunks() if len(odd) else ():
        for j in odd:
            column = chunk.weights.unscale(chunk.X[:, j] if j < len(sizes) - 1 else chunk.y)
            sizes[j] = np.abs(column).max(initial=sizes[j])
    return sizes
