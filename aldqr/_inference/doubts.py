"""Signs that a standard error is far too small.

The cut-offs were chosen on public data, against the bootstrap; ``benchmarks/sweep.py``
measures them on other regressions. Lower ones catch more short errors, and cry wolf more.
"""

from __future__ import annotations

import numpy as np

from aldqr._base.linalg import Array, order_statistic
from aldqr._base.options import counted
from aldqr._solvers.design import Design

from .covariance import CovOptions, Doubt

_DOMINANT_SHARE = 0.7  # of a coefficient's variance, from one case
_DOMINANT_CLUSTER = 0.9  # the same from one cluster, which has more to average over
_KERNEL_RATIO = 3.4  # a kernel's error over nid's, which counts only if the gaps are noisy:
_NOISY_RATIO = 1.2  # the error with the gaps widened by their own noise, over nid's
_STEADY_GAP = 0.2  # of the median; if no gap of many even rows is narrower, none is mostly noise
_FRAGILE_RATIO = 5.0  # the same ratio, when it counts by itself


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


def dominant_case(design: Design, cleared: Array) -> Doubt | None:
    """Find the coefficients, of those not `cleared` up already, that one case decides."""
    if not design.is_uneven:
        return None
    mass = np.ones(len(design.y)) if design.weights.sampling is None else design.weights.sampling
    rows = np.flatnonzero(design.leverage * mass > _DOMINANT_SHARE)  # no share exceeds this
    pull = design.whitened_rows(rows) @ design.whitened_to_params.T * np.sqrt(mass[rows, None])
    carried = (pull**2 > _DOMINANT_SHARE * design.unit_bse**2).any(axis=0) & ~cleared
    if not carried.any():
        return None
    return Doubt(
        "One case carries the estimate of {columns}, so the standard error may be far too small. "
        'get_influence() names the case, and cov_type="bootstrap" shows how much hangs on it. '
        "Taking logs of a skewed predictor, or merging a rare level, spreads the load.",
        carried,
    )


def design_doubts(design: Design, options: CovOptions, sandwich: bool = True) -> list[Doubt]:
    """Collect the doubts about each factor of clusters, saying each thing once."""
    factors = [codes for codes in (options.groups, options.second) if codes is not None]
    found = [doubt for codes in factors for doubt in _cluster_doubts(design, codes, sandwich)]
    return list({doubt.text: doubt for doubt in found}.values())


def _cluster_doubts(design: Design, groups: Array, sandwich: bool) -> list[Doubt]:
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
        rest = " The other coefficients are not affected." * (not nested.all())
        found.append(
            Doubt(
                "Single clusters determine {columns}, as with dummies for the clusters, so their "
                f"clustered errors are far too small; do not test them.{rest}",
                nested,
            )
        )
    case = dominant_case(design, nested)
    if count <= free:
        found.append(
            Doubt(
                f"groups has only {count} clusters for {free} coefficients, so the covariance is "
                "singular and the standard errors are too small. Use fewer predictors, or data "
                "with more clusters."
            )
        )
    elif sandwich and case is not None:
        found.append(case)
    elif sandwich and (carried & ~nested).any():
        text = "One cluster carries the estimate of {columns}, so the error may be far too small."
        found.append(
            Doubt(text + " Only data with more such clusters can tell.", carried & ~nested)
        )
    return found


def sandwich_bse(design: Design, q: float, density: Array, ridge: float = 0.0) -> Array:
    """Return the standard errors of independent cases that have these densities."""
    hessian = design.whitened_gram(design.weights.apply(density))
    hessian += (ridge + 1e-12) * design.mean(density) * np.eye(design.rank)
    bread = np.linalg.solve(hessian, design.whitened_to_params.T)
    return np.sqrt(q * (1 - q) * design.n / design.effective_n) * np.linalg.norm(bread, axis=0)


def bell(u: Array) -> Array:
    """Return a Gaussian kernel with the height and area of the box on [-1, 1]."""
    return np.exp(-np.pi / 4 * np.minimum(np.abs(u), 10) ** 2)


def gap_noise(design: Design, gap: Array, h: float) -> Array:
    """Return the sampling error of each case's gap between the fits at q - h and q + h."""
    weights = 1.0 if design.weights.precision is None else design.weights.precision
    plain = (gap / weights)[gap > 0]
    return (
        np.sqrt(design.leverage / (2 * h))
        * order_statistic(plain[:: len(plain) // 20_000 + 1], 0.5)
        * weights
    )


def collapsed_density(
    design: Design, q: float, resid: Array, gap: Array, h: float, se: Array
) -> Doubt | None:
    """Check the "nid" errors `se`, which are NaN where undefined, in two other ways.

    Where the fits at q - h and q + h nearly meet, their `gap` gives a few cases a huge
    density. The residuals near the fit then tell another story, and widening each gap
    by its own noise undoes it.
    """
    if not (se > 0).any():
        return None
    if not design.is_uneven and gap.min() > _STEADY_GAP * np.median(gap[:: len(gap) // 1_000]):
        return None
    noise = gap_noise(design, gap, h) + 1e-150
    widened = sandwich_bse(design, q, 2 * h / (gap + noise))
    short = widened > _NOISY_RATIO * se
    if short.any():
        size = np.abs(resid)
        width = order_statistic(size[size > 0], 2 * h)
        kernel = bell(size / width) * (size > 0) / (2 * width)
        smooth = sandwich_bse(design, q, kernel, ridge=0.1)
        short &= (smooth > _KERNEL_RATIO * se) | (widened > _FRAGILE_RATIO * se)
    if not short.any():
        return None
    crossed = int(np.count_nonzero(gap == 0))
    cause = f"cross or meet at {counted(crossed, 'case')}" if crossed else "nearly meet"
    return Doubt(
        f"The nid standard errors of {{columns}} may be far too small: the fits at q = {q - h:.3g} "
        f"and {q + h:.3g} {cause}, so the density rests on a few cases. "
        'Use cov_type="bootstrap".',
        short,
    )
