"""Envelopes for the ordered W_i, which are standard exponential under the model."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import betaincinv, digamma, ndtri

from aldqr._base.linalg import Array, row_blocks
from aldqr._base.progress import progress

from .measures import Measures

_ALL_EXACT = 1_000
_CELLS = 200_000  # of the simulated samples, copied at a time


def qq_table(
    measures: Measures, alpha: float, simulated: tuple[Array, Array, Array] | None = None
) -> tuple[Array, dict[str, Array]]:
    """Return the order of the units by W, and the columns of ``qq_data``."""
    order, observed = ascending(measures.qq_w)
    n, design = len(order), measures.design
    if design.weights.case is not None and measures.units.codes is None:
        theoretical, *limits = _weighted_envelope(
            design.weights.case[order], design.effective_n, alpha
        )
    else:
        theoretical = -np.log1p(np.arange(-0.5, -n, -1.0) / n)
        limits = list(simulated or exact_envelope(n, alpha))
    names = ("theoretical", "observed", "lower", "mean", "upper")
    return order, dict(zip(names, (theoretical, observed, *limits), strict=True))


def normal_qq_table(values: Array, alpha: float) -> tuple[Array, dict[str, Array]]:
    """Return the same for standard normal `values`. The mean is Blom's approximation."""
    order, n = values.argsort(kind="stable"), len(values)
    ranks, (lower, _, upper) = np.arange(1, n + 1), exact_envelope(n, alpha)
    return order, {
        "theoretical": ndtri((ranks - 0.5) / n),
        "observed": values[order],
        "lower": -ndtri(np.exp(-lower)),
        "mean": ndtri((ranks - 0.375) / (n + 0.25)),
        "upper": -ndtri(np.exp(-upper)),
    }


def ascending(w: Array) -> tuple[Array, Array]:
    """Return the stable order of non-negative `w`, and the sorted values.

    Such floats sort like their bits. NumPy sorts 16-bit keys by radix, so two passes
    order the leading 32 bits in linear time, and merging mends the little that is left.
    """
    leading = w.view(np.int64) >> 31
    order = leading.astype(np.uint16).argsort(kind="stable")
    order = order[(leading >> 16).astype(np.uint16)[order].argsort(kind="stable")]
    values = w[order]
    mend = values.argsort(kind="stable")
    return order[mend], values[mend]


def exact_envelope(n: int, alpha: float) -> tuple[Array, Array, Array]:
    """Return the lower limit, mean and upper limit of each order statistic of Exp(1)."""
    spacing = 1 / np.arange(n, 0, -1.0)
    mean = spacing.cumsum()
    if n <= _ALL_EXACT:
        lower, upper = _limits(np.arange(1, n + 1), n, alpha)
        return lower, mean, upper
    # A million Beta quantiles take seconds. Standardised, they vary smoothly with the
    # rank, so a spline through some hundred of them is right to eight digits.
    half = np.append(np.arange(1, 100), np.geomspace(100, n / 2, int(25 * np.log(n / 200))))
    ranks = np.unique(np.concatenate([half.round(), n + 1 - half.round()])).astype(int)
    spacing *= spacing
    deviation = np.sqrt(spacing.cumsum(out=spacing), out=spacing)
    known = (_limits(ranks, n, alpha) - mean[ranks - 1]) / deviation[ranks - 1]
    spline = CubicSpline(ranks, known.T)
    limits = np.empty((2, n))
    for block in row_blocks(mean):
        at = np.arange(block.start + 1.0, min(block.stop, n) + 1)
        limits[:, block] = mean[block] + deviation[block] * spline(at).T
    return limits[0], mean, limits[1]


def _limits(ranks: Array, n: float, alpha: float) -> Array:
    """Invert ``1 - exp(-W_(i)) ~ Beta(i, n + 1 - i)``, from the end that keeps the digits."""
    tails = np.array([[alpha / 2], [1 - alpha / 2]])
    early, late = ranks[ranks <= n / 2], ranks[ranks > n / 2]
    return -np.hstack(
        [
            np.log1p(-betaincinv(early, n + 1 - early, tails)),
            np.log(betaincinv(n + 1 - late, late, 1 - tails)),
        ]
    )


def simulated_envelope(
    draw: Callable[[], Array], reps: int, alpha: float
) -> tuple[Array, Array, Array]:
    """Return the same three curves from `reps` samples of W."""
    samples = []
    with progress(reps, "Envelope") as report:
        for _ in range(reps):
            samples.append(np.sort(draw()))
            report(1)
    n, width = len(samples[0]), max(_CELLS // reps, 1)
    lower, mean, upper = np.empty((3, n))
    with progress(n, "Limits of the envelope") as report:
        for start in range(0, n, width):
            ranks = slice(start, start + width)
            block = np.array([each[ranks] for each in samples])
            lower[ranks], upper[ranks] = np.quantile(block, [alpha / 2, 1 - alpha / 2], axis=0)
            mean[ranks] = block.mean(axis=0)
            report(block.shape[1])
    return lower, mean, upper


def _weighted_envelope(case_weights: Array, n: float, alpha: float) -> tuple[Array, ...]:
    """Return the exponential quantile, lower limit, mean and upper limit of ordered rows.

    They stand for `case_weights` cases each, scaled to a sample of `n`. The limits of a row that
    spans several ranks run from its first rank's lower to its last rank's upper.
    """
    width = case_weights * (n / case_weights.sum())
    centre = width.cumsum() - width / 2
    middle, reach = np.clip(centre + 0.5, 1, n), np.maximum(width - 1, 0) / 2
    lower, upper = (
        _limits(middle - reach, n, alpha)[0],
        _limits(np.minimum(middle + reach, n), n, alpha)[1],
    )
    return -np.log1p(-centre / n), lower, digamma(n + 1) - digamma(n + 1 - middle), upper
