"""The doubts about standard errors: when each is raised, for every model, and in what words.

The cut-offs were chosen on public data, against the bootstrap; ``benchmarks/sweep.py``
measures them on other regressions. Lower ones catch more short errors, and cry wolf more.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.options import listing
from aldqr._solvers.design import Design

from .covariance import Covariance, Doubt, moved
from .equations import Bread, Equations
from .ties import Ties
from .widening import Widened

_DOMINANT_SHARE = 0.7  # of a coefficient's variance, from one case
_DOMINANT_CLUSTER = 0.9  # the same from one cluster, which has more to average over
_ROUGH = 5.0  # errors that were widened by less hold as often as any, and only get a note
_NOTABLE = 1.2  # where the user forbade widening
_STRAY_WEIGHTS = 0.05**2  # a variance; calibrating each replicate anew leaves less


def sandwich_doubts(
    equations: Equations,
    covariance: Covariance,
    bread: Bread,
    ties: Ties | None,
    widened: Widened | None,
) -> list[Doubt]:
    """Ties explain whatever else is wrong, so they are told alone."""
    kind, undefined = equations.options.kind, covariance.undefined
    name = kind.name
    if ties is not None:
        verdict = "undefined (NaN) for {columns}" if undefined.any() else "unreliable"
        text = f"Ties leave the response without a density there, so {name} standard errors are "
        return [_tied(equations, ties, f"{text}{verdict}.", undefined)]
    found = []
    if undefined.any():
        text = (
            f"The {name} standard errors of {{columns}} are undefined (NaN): too few cases, or "
            f"only tied ones, lie near the fit there, as in {equations.where_scarce} or at an "
            f"extreme quantile. {equations.simplifying}, or use a less extreme q or more data."
        )
        found.append(bread.why_null or Doubt(text, undefined))
    found += _design_doubts(equations, sandwich=True)
    if thin_tail(equations.informative, equations.q) is not None:
        return found
    if not (equations.clusters() or kind.assumes_identical_errors):
        case = _dominant_case(equations.bearing, undefined, _case_advice(equations))
        found += [] if case is None else [case]
    narrow = None if widened is None else _narrow(equations, widened.factors, found)
    return found if narrow is None else [*found, narrow]


def resampling_doubts(equations: Equations, covariance: Covariance, absences: Array) -> list[Doubt]:
    """`absences` counts, for each coefficient, the resamples that did not determine it."""
    frozen, ties = covariance.undefined, equations.ties()
    same = (
        "Every resample gave the same value for {columns}, so the bootstrap standard error is "
        "undefined (NaN)."
    )
    if ties is not None:
        text = "Ties make bootstrap standard errors unreliable."
        return [_tied(equations, ties, f"{text} {same}" if frozen.any() else text, frozen)]
    found = _design_doubts(equations, sandwich=False)
    if equations.options.replicates is not None:
        found += _replicate_doubts(equations.options.replicates, equations.design.weights.case)
    if frozen.any():
        found.append(Doubt(f"{same} One case or a few tied ones decide it.", frozen))
    rare = absences > 0
    for doubt in found:
        if doubt.columns is not None:
            rare &= ~doubt.columns
    if rare.any():
        count = f"Up to {absences[rare].max():,} of {len(np.asarray(covariance.draws)):,} resamples"
        found.append(Doubt(f"{count} {equations.why_absent}", rare))
    return found


def general_doubts(equations: Equations, covariance: Covariance) -> list[Doubt]:
    """Return those that hold for sandwiches and resampling alike, the model's own last."""
    thin = thin_tail(equations.informative, equations.q)
    own = equations.doubts(covariance)
    return own if thin is None else [thin, *own]


def lost_doubt(lost: Array) -> Doubt:
    return Doubt(
        "Without the deleted cases nothing determines {columns} (a factor level has no "
        "case left), so these coefficients are NaN.",
        moved(lost),
    )


def bound_doubt(bounded: Array) -> Doubt:
    return Doubt(
        "A bound holds {columns}, and an estimate there is not normal, so its standard error and "
        "interval are undefined (NaN). If the bound is a known value, write it into the curve; if "
        "it is a guess, widen it.",
        bounded,
    )


def doubts_across(
    qs: Sequence[float], covariances: Sequence[Covariance], names: Sequence[Any]
) -> str | None:
    """Word one warning for all quantiles, led by the gravest doubt."""
    doubted = [(q, c) for q, c in zip(qs, covariances, strict=True) if c.doubts]
    if not doubted:
        return None
    q, gravest = max(doubted, key=lambda pair: bool(pair[1].undefined.any()))
    others = listing(f"{other:g}" for other, _ in doubted if other != q)
    more = f" There are doubts at q={others} too; see their summaries." if others else ""
    return f"At q={q:g}: {gravest.warning(names)}{more}"


def _tied(equations: Equations, ties: Ties, consequence: str, columns: Array) -> Doubt:
    count = f"{ties.count:,} of {equations.n:,.0f} cases are tied on the fit."
    return Doubt(f"{count} {consequence} {ties.advice}", columns)


def _narrow(equations: Equations, factors: Array, told: Sequence[Doubt]) -> Doubt | None:
    """Say so if the sandwich was far too narrow for coefficients not `told` of already."""
    name, widens = equations.options.kind.name, equations.options.widens
    marked = factors > (_ROUGH if widens else _NOTABLE)
    for doubt in told:
        if doubt.columns is not None:
            marked &= ~doubt.columns
    if not marked.any():
        return None
    times = f"up to {factors[marked].max():,.1f} times"
    if widens:
        text = (
            f"The {name} standard errors of {{columns}} are rough. The density at the fit rests on "
            f"a few cases, and made them far too small; they were widened {times}. "
            f"{equations.second_opinion}"
        )
    else:
        text = (
            f"The {name} standard errors of {{columns}} are probably too small, by {times}. Leave "
            "out widen=False to have them corrected."
        )
    return Doubt(text, marked)


def thin_tail(n: float, q: float) -> Doubt | None:
    """Say so if too few cases lie beyond the quantile for large-sample theory."""
    expected = n * min(q, 1 - q)
    if expected >= 5 - 1e-9:
        return None
    return Doubt(
        f"Too few cases lie {'below' if q < 0.5 else 'above'} this quantile (about "
        f"{expected:.2g} of {n:,.0f}) for standard errors to be reliable. Use a less extreme q "
        "or more data."
    )


def _case_advice(equations: Equations) -> str:
    return f"{equations.finding_a_case} {equations.spreading_the_load}"


def _dominant_case(design: Design, cleared: Array, advice: str) -> Doubt | None:
    """Find the coefficients, of those not `cleared` up already, that one case decides."""
    if not design.is_uneven:
        return None
    sampling = (
        np.ones(len(design.y)) if design.weights.sampling is None else design.weights.sampling
    )
    rows = np.flatnonzero(design.leverage * sampling > _DOMINANT_SHARE)  # no share exceeds this
    pull = design.whitened_rows(rows) @ design.whitened_to_params.T * np.sqrt(sampling[rows, None])
    carried = (pull**2 > _DOMINANT_SHARE * design.unit_bse**2).any(axis=0) & ~cleared
    if not carried.any():
        return None
    return Doubt(
        "One case carries the estimate of {columns}, so the standard error may be far too small. "
        + advice,
        carried,
    )


def _design_doubts(equations: Equations, sandwich: bool) -> list[Doubt]:
    """Collect the doubts about each factor of clusters, saying each thing once."""
    found = (
        doubt
        for design, groups in equations.clusters()
        for doubt in _cluster_doubts(design, groups, sandwich, _case_advice(equations))
    )
    return list({doubt.text: doubt for doubt in found}.values())


def _replicate_doubts(replicates: Array, weights: Array | None) -> list[Doubt]:
    """Each case's replicate weights average to its sampling weight, up to their own noise."""

    def mismatch(factors: Array) -> tuple[float, float]:
        unit = factors.mean() ** 2
        noise = np.median(factors.var(axis=0)) / len(factors)
        return factors.mean(axis=0).var() / unit, noise / unit

    off, noise = mismatch(replicates if weights is None else replicates / weights)
    as_factors, own_noise = mismatch(replicates)
    if off < _STRAY_WEIGHTS or (off < 5 * noise and off < 2 * as_factors):
        return []
    if weights is None:
        fault = "Build the model with the survey's sampling_weights."
    elif as_factors < max(_STRAY_WEIGHTS, 5 * own_noise):
        fault = "They look like factors: multiply each by the sampling weights."
    else:
        fault = "Use the sampling_weights that they were made from."
    text = "The replicate_weights do not average to the fit's weights, so the errors are wrong. "
    return [Doubt(text + fault)]


def _few_clusters(count: int, free: int) -> Doubt:
    return Doubt(
        f"groups has only {count} clusters for {free} coefficients, so the covariance is "
        "singular and the standard errors are too small. Use fewer predictors, or data "
        "with more clusters."
    )


def _cluster_doubts(design: Design, groups: Array, sandwich: bool, advice: str) -> list[Doubt]:
    """Doubt what single clusters determine, and the rest if clusters are few.

    At the optimum the scores sum to zero along any direction that only one cluster
    sees, so the covariance has no variance there. Only a `sandwich` is misled by a
    case or cluster that merely dominates.
    """
    k, count = design.rank, int(groups.max()) + 1
    own, carried = [np.empty((k, 0))], np.zeros(len(design.offset), bool)
    for _, shares, vectors in design.seen_by(groups, _DOMINANT_CLUSTER):
        own.append(vectors[:, shares > 1 - 1e-9])
        variance = (design.whitened_to_params @ vectors) ** 2 @ shares
        carried |= variance > _DOMINANT_CLUSTER * design.unit_bse**2
    directions = np.hstack(own)
    nested, free = design.moved_by(directions), k - directions.shape[1]
    found = []
    if nested.any():
        rest = "" if nested.all() else " The other coefficients are not affected."
        found.append(
            Doubt(
                "Single clusters determine {columns}, as with dummies for the clusters, so their "
                f"clustered errors are far too small; do not test them.{rest}",
                nested,
            )
        )
    case = _dominant_case(design, nested, advice)
    if count <= free:
        found.append(_few_clusters(count, free))
    elif sandwich and case is not None:
        found.append(case)
    elif sandwich and (carried & ~nested).any():
        text = "One cluster carries the estimate of {columns}, so the error may be far too small."
        found.append(
            Doubt(text + " Only data with more such clusters can tell.", carried & ~nested)
        )
    return found
