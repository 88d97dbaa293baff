"""The passes that fit a grid of quantiles, and sum all that their results need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import EPS, Array, gram, take_rows, weighted_gram, weighted_quantile
from aldqr._base.loss import check_loss, constant_loss
from aldqr._inference.covariance import CovOptions
from aldqr._inference.density import FORCED, bandwidth_in_range, gap_floor, window_of
from aldqr._inference.empirical import ScoreSums
from aldqr._inference.equations import expected_meat, has_expected_meat, psi_on_fit
from aldqr._inference.freedom import Freedom, score_rows
from aldqr._inference.kinds import Density
from aldqr._inference.survey import Survey
from aldqr._solvers.design import Design
from aldqr._solvers.partitioned.blocks import Block, Parts, Working
from aldqr._solvers.partitioned.scanning import Scan
from aldqr._solvers.partitioned.search import Optimum, Search

from .clusters import Products, weigh_clusters
from .near import Near, fill, gather, join, limits
from .tallies import Bracket, Sums, Tally, carried


@dataclass(frozen=True)
class Summed:
    """One quantile's fit, with all that its results need of the data."""

    optimum: Optimum
    scores: ScoreSums
    tied: int
    null_loss: float
    density: Array  # X'X with each case's density as its weight
    loss_variance: float  # of the sum of the check losses


@dataclass(frozen=True)
class Grid:
    """The fits at some quantiles, summed for one kind of covariance."""

    asked: CovOptions
    options: CovOptions  # the same, with the clusters counted
    each: Sequence[Summed]
    meat: Array  # of all quantiles, stacked
    crossed: int  # rows at which some fits cross
    clusters: tuple[Design, Array] | None = None  # see `weigh_clusters`
    freedom: tuple[Freedom, ...] = ()
    # By quantile, until its equations take them away, so that no results keep them alive.
    near: dict[int, Near] = field(default_factory=dict)


def fit_grid(parts: Parts, scan: Scan, qs: Sequence[float], options: CovOptions) -> Grid:
    """Fit and sum in one or two passes, and another if the meat needs each case's score."""
    hs = [bandwidth_in_range(scan.effective_n, q, options.bandwidth) for q in qs]
    wanted = list(qs)
    if options.kind.density is Density.QUOTIENTS:
        wanted += [q + side * h for q, h in zip(qs, hs, strict=True) for side in (-1, 1)]
    search, proved = Search(parts, scan, wanted), None
    # A sandwich, and the crossings of several fits, need every row again once the fits are known.
    if len(wanted) == 1 and options.kind.trusts_ald:
        proved = search.attempt(Tally.at(qs[0], scan.sample))
    if proved is None:
        optima, found = search.finish(partial(_summariser, scan, hs, options))
    else:
        optima, found = [proved.optimum], [([carried(proved, scan.working)], 0, [])]
    sums = [Sums.total([each[0][i] for each in found]) for i in range(len(qs))]
    summed = [
        Summed(
            optimum=optimum,
            scores=each.scores,
            tied=each.tied,
            null_loss=constant_loss(each.gathered[0][0], optimum.q, each.gathered[0][1]),
            density=each.density,
            loss_variance=each.scores.loss_squared - each.scores.loss**2 / scan.n,
        )
        for optimum, each in zip(optima, sums, strict=False)
    ]
    crossed = sum(each[1] for each in found)
    near = [Near(each.optimum) for each in summed]
    fill(near, [each[2] for each in found])
    meat = expected_meat(qs, scan.design.rank)
    grid = Grid(options, options, summed, meat, crossed, near=dict(enumerate(near)))
    if options.kind.trusts_ald or has_expected_meat(options, scan.sample.weights.sampled):
        return grid
    windows = [_window(each, scan.n, q, h) for each, q, h in zip(sums, qs, hs, strict=True)]
    return _with_scores(parts, scan, grid, windows)


def _summariser(scan: Scan, hs: Sequence[float], options: CovOptions, optima: list[Optimum]) -> Any:
    sample, tasks = scan.sample, []
    for i, (optimum, h) in enumerate(zip(optima, hs, strict=False)):
        resid, tally = scan.working.resid(sample, optimum.coef), Tally.at(optimum.q, sample)
        if options.kind.density is Density.QUOTIENTS:
            lower, upper = optima[len(hs) + 2 * i :][:2]
            floor = gap_floor(resid, h) if resid.any() else 0.0
            tally = replace(tally, gap=(upper.coef - lower.coef, 2 * h, floor))
        elif not options.kind.trusts_ald:
            case = np.asarray(sample.weights.case)
            tally = replace(tally, quartiles=[Bracket.around(resid, case, p) for p in (0.25, 0.75)])
        tasks.append((tally, optimum.coef))
    near = limits(scan, optima[: len(hs)]) if options.kind.is_checked else []
    return partial(_summarise, scan.working, tasks, near)


def _summarise(
    working: Working,
    tasks: Sequence[tuple[Tally, Array]],
    near: Sequence[tuple[Array, float]],
    block: Block,
) -> tuple[list[Sums], int, list[tuple[float, Array]]]:
    """Return each quantile's sums, the number of rows at which fits cross, and the rows near."""
    found: list[list[Sums]] = [[] for _ in tasks]
    crossings, pieces = 0, []
    for chunk in working.chunks(block):
        crossed, last, size = np.zeros(len(chunk.y), bool), None, np.abs(chunk.y)
        for (tally, coef), sums in zip(tasks, found, strict=True):
            resid = working.resid(chunk, coef)
            sums.append(tally.of(chunk, resid))
            if last is not None:
                crossed |= resid - last > 1e3 * EPS * (working.size @ np.abs(coef) + size)
            last = resid
        crossings += int(np.count_nonzero(crossed))
        pieces.append(gather(working, near, chunk))
    joined = [tally.join(sums) for (tally, _), sums in zip(tasks, found, strict=True)]
    return joined, crossings, join(near, pieces)


def _window(sums: Sums, n: float, q: float, h: float) -> float:
    """Return the half-width within which a residual counts for the density; zero for none."""
    if len(sums.gathered) == 1:
        return 0.0
    low, high = (
        weighted_quantile(values, level, weights)
        for (values, weights), level in zip(sums.gathered[1:], (0.25, 0.75), strict=True)
    )
    mean, square = sums.moments / n
    return window_of((square - mean**2) ** 0.5, float(high - low), q, h)


def _with_scores(parts: Parts, scan: Scan, grid: Grid, windows: Sequence[float]) -> Grid:
    """Make the pass that sums the scores and the losses, by cluster if there are any."""
    whiten, tasks = scan.design.whiten, []
    for each, window in zip(grid.each, windows, strict=True):
        sums = each.scores
        lean = np.linalg.lstsq(whiten.T @ sums.on_fit @ whiten, -sums.score @ whiten, rcond=None)[0]
        tasks.append((each.optimum.q, each.optimum.coef, whiten @ lean, window, sums.loss / scan.n))
    found = parts.map(partial(_scores, scan.working, tasks, parts.count), "Summing scores")
    totals, options = [each[0] for each in found], grid.options
    if options.kind.needs_groups:
        joined = pd.concat([each for each in totals if len(each)])
        by_cluster = joined.groupby(level=0, observed=True, sort=False).sum()
        if len(by_cluster) < 2:
            raise ValueError("groups must have at least two clusters.")
        sums, one_stratum = by_cluster.to_numpy()[:, :-2], None
        if scan.sample.weights.sampled:  # a cluster that has lost all its rows was sampled too
            count = len(set().union(*(each[2] for each in found)))
            one_stratum = Survey(np.array([count]), np.zeros(1), False, {})
            matrix = one_stratum.variance(sums, np.zeros(len(sums), int))
        else:
            matrix = gram(sums)
        products = [each[3] for each in found]
        clusters, freedom = weigh_clusters(
            parts, scan, by_cluster.iloc[:, -2:], products, one_stratum
        )
        grid = replace(grid, clusters=clusters, freedom=(freedom,))
        options = replace(options, settings=options.settings | {"n_groups": len(by_cluster)})
    else:
        matrix = np.sum(totals, axis=0)
    split, densities = len(tasks) * len(whiten), np.sum([each[1] for each in found], axis=0)
    variances = matrix.diagonal()[split:]
    summed = [  # one of the two densities is zero
        replace(each, density=each.density + density, loss_variance=variance)
        for each, density, variance in zip(grid.each, densities, variances, strict=True)
    ]
    return replace(grid, options=options, each=summed, meat=matrix[:split, :split])


def _scores(
    working: Working, tasks: Sequence[tuple[Any, ...]], parts: int, block: Block
) -> tuple[Any, Array, Any, Any]:
    """Sums by cluster end with the two columns that `weigh_clusters` takes."""
    block = working(block)
    whitened, weights = block.X @ working.whiten, block.weights
    scores, losses, densities = [], [], []
    for q, coef, lean, window, scale in tasks:
        resid = working.resid(block, coef)
        psi, on_fit = q - (resid < 0), np.flatnonzero(resid == 0)
        psi[on_fit] = psi_on_fit(block.X[on_fit] @ lean, q)
        near = np.flatnonzero(np.abs(resid) < window)
        density = np.where((resid[near] == 0) & weights.sampled, FORCED, 1.0) / (2 * window or 1.0)
        densities.append(weighted_gram(take_rows(block.X, near), weights.apply(density, near)))
        scores.append(whitened * psi[:, None])
        losses.append(check_loss(resid, q) - scale)
    stacked = weights.apply(np.column_stack([*scores, *losses]))
    if block.groups is None:
        return gram(stacked), np.array(densities), None, None
    rows, groups = score_rows(whitened, weights), np.asarray(block.groups)
    leverage, lengths = weights.apply(working.leverage(block.X)), np.einsum("ij,ij->i", rows, rows)
    stacked = np.column_stack([stacked, leverage, lengths])
    by_cluster = pd.DataFrame(stacked).groupby(groups, sort=False).sum()
    products = Products.if_few(rows, groups, len(by_cluster), parts)
    return by_cluster, np.array(densities), block.sampled_groups, products
