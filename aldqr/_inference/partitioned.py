"""Covariances and fit statistics from sums over partitions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import ndtri

from aldqr._base.linalg import (
    EPS,
    Array,
    gram,
    inverse_root,
    null_space,
    take_rows,
    weighted_gram,
    weighted_quantile,
)
from aldqr._base.loss import check_loss
from aldqr._solvers.partitioned import Block, Optimum, Parts, Scan, Working, solve_parts

from .covariance import Covariance, CovOptions, Doubt, square_root, undefined_covariance
from .density import bandwidth_in_range
from .doubts import dominant_case, thin_tail
from .estimate import PERFECT_FIT
from .sandwich import FORCED, typical_residual
from .ties import ties_advice, too_many_ties

_BRACKET = 8  # standard errors of a sample's quantile, within which lies that of all rows


@dataclass(frozen=True)
class _Bracket:
    """Finds an exact quantile in one pass, by keeping the values near the sample's."""

    low: float
    high: float

    @classmethod
    def around(cls, values: Array, weights: Array, level: float) -> _Bracket:
        reach = _BRACKET * (
            level * (1 - level) * (weights @ weights)
        ) ** 0.5 / weights.sum() + 50 / len(values)
        low, high = weighted_quantile(
            values, np.clip([level - reach, level + reach], 0, 1), weights / weights.mean()
        )
        return cls(low if level > reach else -np.inf, high if level + reach < 1 else np.inf)

    def gather(self, values: Array, weights: Array) -> Array:
        """Return values and their weights as two rows; one mean stands for each outer part."""
        below, above = values < self.low, values > self.high
        inside, which = np.unique(values[~(below | above)], return_inverse=True)
        outer = [
            (part @ values / total, total)
            for side in (below, above)
            if (total := (part := weights * side).sum())
        ]
        return np.hstack(
            [
                [inside, np.bincount(which, weights[~(below | above)], len(inside))],
                np.reshape(outer, (-1, 2)).T,
            ]
        )


@dataclass(frozen=True)
class Summed:
    """One quantile's fit, with all that its results need of the data."""

    optimum: Optimum
    loss: float
    null_loss: float
    information: Array  # sigma squared times it, in working coordinates and with sigma last
    covariance: Covariance


def fit_parts(
    parts: Parts, scan: Scan, qs: Sequence[float], options: CovOptions, sampled: bool
) -> tuple[list[Summed], Covariance | None, int, CovOptions]:
    """Fit at each quantile.

    Also returns the joint covariance unless it is the empirical one, the number of rows
    where the fits cross, and the options with the clusters counted.
    """
    count, kind = len(qs), options.kind
    hs = [
        bandwidth_in_range(scan.effective_n, q, options.settings.get("bandwidth", "hsheather"))
        for q in qs
    ]
    wanted = [
        *qs,
        *(q + side * h for q, h in zip(qs, hs, strict=True) for side in (-1, 1) if kind == "nid"),
    ]
    optima, found = solve_parts(parts, scan, wanted, partial(_summariser, scan, hs, kind))
    sums = [_add([each[0][i] for each in found]) for i in range(count)]
    optima, joint = optima[:count], None
    informations = [
        _information(each, optimum.q, scan.n) for each, optimum in zip(sums, optima, strict=True)
    ]
    if kind == "empirical":
        covariances = [
            _empirical(scan, each["loss"], matrix)
            for each, matrix in zip(sums, informations, strict=True)
        ]
    else:
        covariances, joint, options = _sandwiches(parts, scan, optima, sums, hs, options, sampled)
    fits = []
    for optimum, each, matrix, covariance in zip(
        optima, sums, informations, covariances, strict=True
    ):
        values, weights = each["response"]
        order = values.argsort()
        centre = values[order[np.searchsorted(weights[order].cumsum(), optimum.q * weights.sum())]]
        if each["loss"] == 0:
            covariance = undefined_covariance(len(scan.design.offset), PERFECT_FIT)
        fits.append(
            Summed(
                optimum,
                each["loss"],
                float(weights @ check_loss(values - centre, optimum.q)),
                matrix,
                covariance,
            )
        )
    return fits, joint, sum(each[1] for each in found), options


def _summariser(scan: Scan, hs: Sequence[float], kind: str, optima: list[Optimum]) -> Any:
    sample, tasks = scan.sample, []
    for i, (optimum, h) in enumerate(zip(optima, hs, strict=False)):
        resid = scan.working.resid(sample, optimum.coef)
        task: dict[str, Any] = {
            "q": optimum.q,
            "coef": optimum.coef,
            "response": _Bracket.around(*_response(sample), optimum.q),
        }
        if kind == "nid":
            lower, upper = optima[len(hs) + 2 * i :][:2]
            floor = np.sqrt(EPS) * 2 * h * typical_residual(resid) if resid.any() else 0.0
            task["gap"] = upper.coef - lower.coef, 2 * h, floor
        if kind == "cluster":
            task["quartiles"] = [
                _Bracket.around(resid, np.asarray(sample.weights.case), p) for p in (0.25, 0.75)
            ]
        tasks.append(task)
    return partial(_summarise, scan.working, tasks)


def _response(block: Block) -> tuple[Array, Array]:
    """Return the user's response, and each row's factor in the loss."""
    if block.weights.precision is None:
        return block.y, block.weights.apply(np.ones(len(block.y)))
    return block.y / block.weights.precision, block.weights.apply(block.weights.precision)


def _summarise(
    working: Working, tasks: Sequence[dict[str, Any]], block: Block
) -> tuple[list[dict[str, Any]], int]:
    found, crossed, last = [], np.zeros(len(block.y), bool), None
    X, (response, weights) = block.X, _response(block)
    for task in tasks:
        resid = working.resid(block, task["coef"])
        on_fit, psi = np.flatnonzero(resid == 0), task["q"] - (resid < 0)
        psi[on_fit] = 0.0
        loss, pull = psi * resid, block.weights.apply(psi)
        sums = {
            "loss": float(pull @ resid),
            "loss squared": float(block.weights.apply(loss) @ loss),
            "score": pull @ X,
            "score by loss": (pull * loss) @ X,
            "score squared": weighted_gram(X, pull * psi),
            "on fit": weighted_gram(
                take_rows(X, on_fit), block.weights.apply(np.ones(len(on_fit)), on_fit)
            ),
            "tied": len(on_fit),
            "response": task["response"].gather(response, weights),
        }
        if "gap" in task:
            direction, width, floor = task["gap"]
            gap = X @ direction
            density = np.divide(
                width, gap, out=np.zeros(len(gap)), where=gap > floor + 16 * EPS * np.abs(block.y)
            )
            sums["density"] = weighted_gram(X, block.weights.apply(density))
        for name, bracket in zip(("lower", "upper"), task.get("quartiles", ()), strict=False):
            sums[name] = bracket.gather(resid, block.weights.apply(np.ones(len(resid))))
            sums["moments"] = np.array(
                [block.weights.apply(resid).sum(), block.weights.apply(resid) @ resid]
            )
        if last is not None:
            crossed |= resid - last > 1e3 * EPS * (
                working.size @ np.abs(task["coef"]) + np.abs(block.y)
            )
        found.append(sums)
        last = resid
    return found, int(crossed.sum())


def _add(pieces: Sequence[dict[str, Any]]) -> dict[str, Any]:
    listed = defaultdict(list)
    for piece in pieces:
        for name, value in piece.items():
            listed[name].append(value)
    return {
        name: np.hstack(each) if name in ("response", "lower", "upper") else sum(each)
        for name, each in listed.items()
    }


def _information(sums: dict[str, Any], q: float, n: float) -> Array:
    scale, score = sums["loss"] / n or np.nan, sums["score"]
    slopes = sums["score squared"] + q * (1 - q) * sums["on fit"] - np.outer(score, score) / n
    mixed = sums["score by loss"] / scale - score
    return np.block([[slopes, mixed[:, None]], [mixed, sums["loss squared"] / scale**2 - n]])


def _empirical(scan: Scan, loss: float, information: Array) -> Covariance:
    design = scan.design
    root = inverse_root(information) * (loss / scan.n) if loss else 0 * information
    return Covariance(
        design.to_params @ root[:-1], float(root[-1, -1]), np.empty((len(design.offset), 0))
    )


def _sandwiches(
    parts: Parts,
    scan: Scan,
    optima: Sequence[Optimum],
    sums: Sequence[dict[str, Any]],
    hs: Sequence[float],
    options: CovOptions,
    sampled: bool,
) -> tuple[list[Covariance], Covariance, CovOptions]:
    design, n, k, qs = scan.design, scan.n, scan.design.rank, [each.q for each in optima]
    if options.kind == "nid" and not sampled:
        meat = np.kron(np.minimum.outer(qs, qs) - np.outer(qs, qs), np.eye(k))
        densities = [s["density"] for s in sums]
        variances = np.array([s["loss squared"] - s["loss"] ** 2 / n for s in sums])
    else:
        meat, variances, windowed, clusters = _score_pass(parts, scan, optima, sums, hs, sampled)
        densities = [s.get("density", other) for s, other in zip(sums, windowed, strict=True)]
        options = replace(
            options, settings=options.settings | ({"n_groups": clusters} if clusters else {})
        )
    found = []
    for i, (optimum, density) in enumerate(zip(optima, densities, strict=True)):
        inverse, null = null_space(design.whiten.T @ density @ design.whiten, 1e-13)
        bread, own = design.whitened_to_params @ inverse, slice(i * k, i * k + k)
        covariance = Covariance(
            bread @ square_root(meat[own, own]),
            max(variances[i], 0) ** 0.5 / n,
            design.in_params(null),
            bread=bread,
        )
        found.append(
            replace(covariance, doubts=_doubts(scan, optimum, sums[i]["tied"], covariance, options))
        )
    root = block_diag(*(each.bread for each in found)) @ square_root(meat)
    return found, Covariance(root, np.nan, block_diag(*(each.null for each in found))), options


def _score_pass(
    parts: Parts,
    scan: Scan,
    optima: Sequence[Optimum],
    sums: Sequence[dict[str, Any]],
    hs: Sequence[float],
    sampled: bool,
) -> tuple[Array, Array, list[Array], int]:
    """Return the variances of the summed scores and losses, the densities and the clusters."""
    whiten, tasks = scan.design.whiten, []
    for optimum, each, h in zip(optima, sums, hs, strict=True):
        window, q = 0.0, optimum.q
        if "moments" in each:
            low, high = (
                weighted_quantile(each[name][0], p, each[name][1])
                for name, p in (("lower", 0.25), ("upper", 0.75))
            )
            mean, square = each["moments"] / scan.n
            window = min((square - mean**2) ** 0.5, (high - low) / 1.34) * (
                ndtri(q + h) - ndtri(q - h)
            )
        lean = (
            whiten
            @ np.linalg.lstsq(
                whiten.T @ each["on fit"] @ whiten, -each["score"] @ whiten, rcond=None
            )[0]
        )
        tasks.append((q, optimum.coef, lean, window, each["loss"] / scan.n))
    found = parts.map(
        partial(_scores, scan.working, tasks, FORCED if sampled else 1.0), "Summing scores"
    )
    totals, clusters = [each[0] for each in found], 0
    if isinstance(totals[0], pd.DataFrame):
        by_cluster = (
            pd.concat([each for each in totals if len(each)])
            .groupby(level=0, observed=True, sort=False)
            .sum()
        )
        matrix, clusters = gram(by_cluster.to_numpy()), len(by_cluster)
        if clusters < 2:
            raise ValueError("groups must have at least two clusters.")
    else:
        matrix = np.sum(totals, axis=0)
    split = len(optima) * len(whiten)
    return (
        matrix[:split, :split],
        matrix.diagonal()[split:],
        list(np.sum([each[1] for each in found], axis=0)),
        clusters,
    )


def _scores(
    working: Working, tasks: Sequence[tuple[Any, ...]], forced: float, block: Block
) -> tuple[Any, Array]:
    block = working(block)
    whitened, scores, losses, densities = block.X @ working.whiten, [], [], []
    for q, coef, lean, window, scale in tasks:
        resid = working.resid(block, coef)
        psi, on_fit = q - (resid < 0), np.flatnonzero(resid == 0)
        side = block.X[on_fit] @ lean  # as in `sandwich`: the sign of the least-norm dual value
        psi[on_fit] = np.where(np.abs(side) < 1e-9, q - (q < 0.5), q - (side < 0))
        near = np.flatnonzero(np.abs(resid) < window)
        density = np.where(resid[near] == 0, forced, 1.0) / (2 * window or 1.0)
        densities.append(
            weighted_gram(take_rows(block.X, near), block.weights.apply(density, near))
        )
        scores.append(whitened * psi[:, None])
        losses.append(check_loss(resid, q) - scale)
    stacked = block.weights.apply(np.column_stack([*scores, *losses]))
    if block.groups is None:
        return gram(stacked), np.array(densities)
    return pd.DataFrame(stacked).groupby(np.asarray(block.groups), sort=False).sum(), np.array(
        densities
    )


def _doubts(
    scan: Scan, optimum: Optimum, tied: int, covariance: Covariance, options: CovOptions
) -> tuple[Doubt, ...]:
    design, sample, q = scan.design, scan.sample, optimum.q
    on_fit = np.flatnonzero(scan.working.resid(sample, optimum.coef) == 0)
    if too_many_ties(tied, design.rank, scan.counts.sum(), q) and len(on_fit):
        advice = ties_advice(scan.sample_design.response, on_fit, sample.weights.case)
        return (
            Doubt(
                f"{tied:,} rows are tied on the fit. Ties make standard errors unreliable. {advice}"
            ),
        )
    heavy = replace(design, X=optimum.heavy, y=optimum.heavy[:, 0])
    found = [thin_tail(scan.n, q), dominant_case(heavy, covariance.undefined)]
    if covariance.undefined.any():
        text = (
            "The standard errors of {columns} are undefined (NaN): too few cases lie near the fit "
            "there. Merge rare levels."
        )
        found.append(Doubt(text, covariance.undefined))
    if options.settings.get("n_groups", np.inf) <= design.rank:
        found.append(
            Doubt(
                "There are no more clusters than coefficients, so the standard errors are too "
                "small."
            )
        )
    return tuple(filter(None, found))
