"""The exact fit to data that are read one partition at a time.

Screening needs only sums over rows, and a thin band. One pass scans the data and draws
a sample, one gathers each quantile's band around the sample's fit and globs the rest,
and one checks the sign of every globbed row.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Protocol, TypeVar

import numpy as np

from aldqr._base.linalg import (
    Array,
    gram,
    null_space,
    row_blocks,
    squared_row_norms,
    take_rows,
    triangular_factor,
    weighted_gram,
    weighted_quantile,
)
from aldqr._base.weights import UNWEIGHTED, Weights

from .design import Design, prepare
from .kernel.problem import Problem, Ray, Vertex, dual_tolerance
from .routes.screening import screen, worth_smoothing
from .routes.smoothing import Guess, newton
from .solve import solve

_T = TypeVar("_T")

SAMPLE_CELLS = 4_400_000  # a larger sample costs memory and its own fit, and leaves thinner bands
_BAND_PER_ERROR, _SPARE_ROWS = 9, 2_000
_BAND_CELLS = 30_000_000  # in all bands; beyond, a pass of Newton steps thins them first
_KNOWN_ROWS = 15  # like it beyond the quantile, that the sample must have to place a row
_MANY_TIES, _TIE_BITS = 5_000, 8  # more in a partition are summed in 2 ** bits cells
_ROUNDS = 12


@dataclass(frozen=True)
class Block:
    """The complete rows of one partition, multiplied by their precision weights."""

    X: Array
    y: Array
    weights: Weights
    part: int = 0
    positions: Array | None = None  # among the partition's rows
    supplied: int = 0  # the number of those
    labels: Any = None
    groups: Any = None
    sampled_groups: Any = None  # the distinct groups of a survey, dropped rows' too
    undefined: Counter[str] = field(default_factory=Counter)  # rows dropped, by the term to blame

    def take(self, rows: Array) -> Block:
        per_row = ("positions", "labels", "groups")
        taken = {name: each[rows] for name in per_row if (each := getattr(self, name)) is not None}
        weights = self.weights.take(rows)
        return replace(self, X=take_rows(self.X, rows), y=self.y[rows], weights=weights, **taken)


@dataclass(frozen=True)
class Totals:
    """Sums that ignore the order of rows, and change if rows come, go or are paired anew."""

    values: Array
    tolerance: Array

    @staticmethod
    def of(block: Block) -> Array:
        y = block.weights.apply(block.y)
        return np.append(y @ block.X, [y @ block.y, len(y)])

    @classmethod
    def from_factor(cls, factor: Array, count: float) -> Totals:
        """`factor` has the cross-products of the design and, last, the response."""
        lengths = np.linalg.norm(factor, axis=0)
        values = np.append(factor[:, -1] @ factor, count)
        return cls(values, np.append(1e-9 * lengths * lengths[-1], 0))

    def match(self, values: Array) -> bool:
        return not (np.abs(values - self.values) > self.tolerance).any()


def contents(block: Block, rows: Array) -> Array:
    """Return all that tells some rows from others: the response, case weight and design."""
    mass = block.weights.apply(np.ones(len(rows)), rows)
    return np.column_stack([block.y[rows], mass, take_rows(block.X, rows)])


def copies_of(content: Array, block: Block) -> Array:
    """Find the rows with this `content`, but for the rounding of sums taken in another order."""
    rows = np.flatnonzero(np.isclose(block.y, content[0], 1e-13, 0))
    return rows[np.isclose(contents(block, rows), content, 1e-13, 0).all(axis=1)]


class Parts(Protocol):
    @property
    def count(self) -> int: ...

    def map(self, function: Callable[[Block], _T], label: str) -> list[_T]:
        """Make one pass: call `function` on every partition, wherever it is."""


@dataclass(frozen=True)
class Working:
    """Puts blocks in working coordinates. It is small, as it travels with every task."""

    to_params: Array | None
    whiten: Array
    size: Array  # the root mean square of each working column
    unit: float  # makes sampling weights average one
    # The contents of a row to leave out, and the share of its weight that each such row loses.
    deleted: tuple[Array, float] | None = None

    def __call__(self, block: Block) -> Block:
        if self.deleted is not None and len(rows := copies_of(self.deleted[0], block)):
            left = np.ones(len(block.y))
            left[rows] -= self.deleted[1]
            block = replace(block, weights=block.weights.times(left)).take(np.flatnonzero(left))
        X = block.X if self.to_params is None else block.X @ self.to_params
        weights = block.weights if block.weights.case is None else block.weights.times(self.unit)
        return replace(block, X=X, weights=weights)

    def resid(self, block: Block, coef: Array) -> Array:
        """Return the residuals, with those that are rounding error at zero."""
        resid, floor = block.y - block.X @ coef, 3e-13 * (self.size @ np.abs(coef))
        if len(resid):
            small = np.flatnonzero(np.abs(resid) <= floor + 1e-14 * np.abs(block.y).max())
            resid[small[np.abs(resid[small]) <= floor + 1e-14 * np.abs(block.y[small])]] = 0.0
        return resid

    def leverage(self, X: Array) -> Array:
        return squared_row_norms(X, self.whiten) + 1e-300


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


@dataclass(frozen=True)
class _Band:
    """The rows that one quantile keeps: those near `coef`, and those of much leverage."""

    q: float
    coef: Array
    rows: float  # about how many
    limit: float = np.inf  # on a residual over the root of its leverage
    rare: float = 0.0
    sums_ties: bool = True

    def holds(self, resid: Array, leverage: Array) -> Array:
        return (np.abs(resid) < self.limit * np.sqrt(leverage)) | (leverage > self.rare)


@dataclass(frozen=True)
class Optimum:
    q: float
    coef: Array
    converged: bool
    unique: bool
    pivots: int
    heavy: Array  # the rows of most leverage


def solve_parts(
    parts: Parts,
    scan: Scan,
    qs: Sequence[float],
    summariser: Callable[[list[Optimum]], Callable[[Block], _T]],
) -> tuple[list[Optimum], list[_T]]:
    """Solve at every quantile, in shared passes.

    `summariser` turns the optima into a function of working blocks, which runs in the
    pass that checks them. Its results for all partitions are returned too.
    """
    working, design, k = scan.working, scan.sample_design, scan.design.rank
    whole = scan.is_whole and working.deleted is None
    bands = []
    for q in qs:
        error = scan.counts.sum() * (q * (1 - q) * k / scan.sample_size) ** 0.5
        band = _Band(
            q, design.params(solve(design, q).solution.coef), _BAND_PER_ERROR * error + _SPARE_ROWS
        )
        bands.append(band if whole else _sized(scan, band))
    if not whole and sum(band.rows for band in bands) * k > _BAND_CELLS:
        bands = _newton_pass(parts, scan, bands)
    ends: list[Optimum | None] = [None] * len(qs)
    for failures in range(_ROUNDS):
        pending = [i for i, end in enumerate(ends) if end is None]
        wanted = [bands[i] for i in pending]
        if whole:
            found = [_gather(replace(working, to_params=None, unit=1.0), wanted, scan.sample)]
        else:
            found = parts.map(partial(_gather, working, wanted), "Gathering the band")
        for i, pieces in zip(pending, zip(*found, strict=True), strict=True):
            ends[i] = _solve_band(scan, bands[i], pieces)
        del found
        solved = [end for end in ends if end is not None]
        guesses = [
            band.coef if end is None else end.coef for band, end in zip(bands, ends, strict=True)
        ]
        if len(solved) == len(qs):
            checked = parts.map(
                partial(_check, working, bands, guesses, summariser(solved)), "Checking signs"
            )
            wrong = np.any([each[0] for each in checked], axis=0)
            if not wrong.any():
                return solved, [each[1] for each in checked]
            ends = [None if bad else end for bad, end in zip(wrong, solved, strict=True)]
        for i in (i for i, end in enumerate(ends) if end is None):
            wider = replace(
                bands[i], coef=guesses[i], rows=3 * bands[i].rows, sums_ties=failures < 2
            )
            bands[i] = _sized(scan, wider)
    raise ValueError("Rounding error prevents a verified optimum. Drop nearly collinear columns.")


def _sized(scan: Scan, band: _Band) -> _Band:
    """Set the limits from the sample, so that about ``band.rows`` rows are kept."""
    sample, working, rows = scan.sample, scan.working, scan.counts.sum()
    reach = np.abs(working.resid(sample, band.coef)) / np.sqrt(working.leverage(sample.X))
    share = band.rows / rows / max(float(np.mean(reach > 0)), 1e-9)
    limit = np.inf if share >= 1 else float(weighted_quantile(reach[reach > 0], share, None))
    rare = min(band.q, 1 - band.q) / _KNOWN_ROWS * scan.sample_size / scan.n
    return replace(band, limit=limit, rare=max(rare, scan.design.rank * rows / band.rows / scan.n))


def _gather(
    working: Working, bands: Sequence[_Band], block: Block
) -> list[tuple[Array, Array, Array]]:
    """Return, for each band, its rows and responses, and the linear term of all rows."""
    block = working(block)
    leverage, found = working.leverage(block.X), []
    for band in bands:
        resid = working.resid(block, band.coef)
        kept, tied = (
            band.holds(resid, leverage),
            np.flatnonzero((resid == 0) & (leverage <= band.rare)),
        )
        linear = block.weights.apply(band.q - ((resid < 0) & ~kept)) @ block.X
        summed = band.sums_ties and len(tied) > _MANY_TIES
        kept[tied] = not summed
        rows = np.flatnonzero(kept)
        X, y = (
            block.weights.apply(take_rows(block.X, rows), rows),
            block.weights.apply(block.y[rows], rows),
        )
        if summed:
            # A sum of rows on the fit is a row on the fit, whose dual value they all take.
            on_fit = take_rows(block.X, tied)
            sides = on_fit @ (
                working.whiten
                @ np.random.default_rng(block.part).normal(size=(len(band.coef), _TIE_BITS))
            )
            cell = (sides > sides.mean(axis=0)) @ 2 ** np.arange(_TIE_BITS)
            sums = np.transpose([np.bincount(cell, x) for x in block.weights.apply(on_fit, tied).T])
            sums = sums[sums.any(axis=1)]
            X, y = np.vstack([X, sums]), np.append(y, sums @ band.coef)
        found.append((X, y, linear))
    return found


def _solve_band(
    scan: Scan, band: _Band, pieces: Sequence[tuple[Array, Array, Array]]
) -> Optimum | None:
    """Return the band's optimum, or None if the band is too thin to have one."""
    X, y, linear = (part for part in zip(*pieces, strict=True))
    design, rows = scan.design, np.vstack(X)
    if len(rows) < design.rank:
        return None
    tolerance = dual_tolerance(int(scan.counts.sum()))
    problem = Problem(
        rows, np.concatenate(y), np.sum(linear, axis=0), design.whiten, tolerance, design.tiebreak
    )
    guess, leverage = Guess(band.coef), scan.working.leverage(rows)
    if worth_smoothing(*rows.shape):
        guess = Guess(
            band.coef, spread=np.sqrt(leverage / np.median(leverage)), rare=leverage > 1e-3
        )
        guess = newton(problem, guess, max(60 * design.rank, len(rows) // 16))
    end: Vertex | Ray = screen(problem, guess)
    if isinstance(end, Ray):
        return None
    heavy = rows[(leverage > 0.5) & (leverage <= 1 + 1e-9)]
    return Optimum(band.q, end.coef, end.optimal, end.flat is None, end.pivots, heavy)


def _check(
    working: Working,
    bands: Sequence[_Band],
    coefs: Sequence[Array],
    summarise: Callable[[Block], _T],
    block: Block,
) -> tuple[list[bool], _T]:
    """Tell for each quantile whether a row that was globbed or summed is on the wrong side."""
    block, wrong = working(block), []
    for band, coef in zip(bands, coefs, strict=True):
        before, after = working.resid(block, band.coef), working.resid(block, coef)
        rows = np.flatnonzero((before * after <= 0) & (after != 0))
        leverage = working.leverage(take_rows(block.X, rows))
        left_out = ~band.holds(before[rows], leverage)
        if band.sums_ties and np.count_nonzero(before == 0) > _MANY_TIES:
            left_out |= (before[rows] == 0) & (leverage <= band.rare)
        wrong.append(bool(left_out.any()))
    return wrong, summarise(block)


def _newton_pass(parts: Parts, scan: Scan, bands: Sequence[_Band]) -> list[_Band]:
    """Step towards each optimum with the gradient of all rows, and thin its band."""
    found = parts.map(partial(_slope_and_bend, scan.working, bands), "Closing in")
    closer, whiten, k = [], scan.design.whiten, scan.design.rank
    for band, pieces in zip(bands, zip(*found, strict=True), strict=True):
        gradient, hessian, tied = (np.sum(part, axis=0) for part in zip(*pieces, strict=True))
        inverse, null = null_space(whiten.T @ hessian @ whiten)
        if null.size or tied > band.rows / 100 or band.limit == np.inf:  # no smooth slope to follow
            closer.append(band)
            continue
        rows = band.rows / 30 + 2 * _BAND_PER_ERROR * (k * band.rows) ** 0.5 + _SPARE_ROWS
        coef = band.coef + whiten @ inverse @ (gradient @ whiten)
        closer.append(
            replace(
                _sized(scan, replace(band, coef=coef, rows=min(rows, band.rows))), rare=band.rare
            )
        )
    return closer


def _slope_and_bend(
    working: Working, bands: Sequence[_Band], block: Block
) -> list[tuple[Array, Array, int]]:
    block = working(block)
    root, found = np.sqrt(working.leverage(block.X)), []
    for band in bands:
        resid = working.resid(block, band.coef)
        rows = np.flatnonzero(np.abs(resid) < band.limit * root)
        hessian = weighted_gram(
            take_rows(block.X, rows), block.weights.apply(0.5 / band.limit / root[rows], rows)
        )
        found.append(
            (
                block.weights.apply(band.q - (resid < 0)) @ block.X,
                hessian,
                int(np.count_nonzero(resid == 0)),
            )
        )
    return found
