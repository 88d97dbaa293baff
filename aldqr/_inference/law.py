"""Whether one ALD of one scale describes the residuals well enough to be read as their law.

A departure counts only if it is both beyond chance and large, since on enough real data every
law is rejected. `misfit.py` asks the narrower question of whether the standard errors are right.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.special import chdtrc

from aldqr._base.linalg import Array
from aldqr._base.loss import check_loss
from aldqr._base.weights import Weights

from .misfit import Misfit

# Lower values of these three catch smaller faults, and warn of more fits that are good enough.
# Normal errors at the median pass: their probabilities are off by 0.04, their density by 1.57.
_SPREAD_RATIO = 1.75  # between the widest and the narrowest part of the cases
_PROBABILITY_GAP = 0.05  # between the ALD's distribution function and the residuals'
_DENSITY_RATIO = 1.75  # between the ALD's density at the quantile and the residuals'
# Chance alone reaches each of these in about 1% of samples or fewer.
_SPREAD_LEVEL = 0.01  # over all variables
_CHANCE_GAP = 1.45  # over the root of the number of cases
_USUAL_GAP = 0.6  # likewise, what chance commonly adds to a true gap
_PARTS = 5  # along each variable
_FEWEST = 8  # cases in a part
_MOST_ROWS = 50_000  # more would show only departures that are too small to count


def contradiction(
    q: float, resid: Array, weights: Weights, rank: int, along: Mapping[str, Array]
) -> str | None:
    """Say how the unweighted residuals contradict the ALD, if they do.

    `along` names the variables with which their spread might vary.
    """
    rows = np.arange(len(resid))
    if len(rows) > _MOST_ROWS:
        rows = np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False)
    counts = np.ones(len(resid)) if weights.case is None else weights.case.astype(float)
    # Fitting so many coefficients, as in a short panel, bends the residuals' law by about this.
    cases = len(resid) if weights.frequencies is None else counts.sum()
    bent = 0.5 * rank / max(cases - rank, 1)
    on_fit = resid == 0
    if on_fit.any():  # fitting forced `rank` rows to zero; any others are ties
        forced = min(rank / on_fit.sum(), 1.0)
        counts[on_fit] -= forced * (counts[on_fit] if weights.sampled else 1.0)
    rows = rows[counts[rows] > 0]
    resid, counts = weights.scale(resid)[rows], counts[rows]
    if not resid.any():
        return None
    if weights.sampled:  # Kish's effective number of cases
        counts *= counts.sum() / (counts @ counts)
    loss = check_loss(resid, q)
    variables = {name: values[rows] for name, values in along.items()}
    standard = resid / np.average(loss, weights=counts)
    found = _unequal_spread(loss, counts, variables) or _other_shape(q, standard, counts, bent)
    if found is None:
        return None
    return f"the {'' if weights.precision is None else 'weighted '}residuals {found}"


def contradiction_in_misfit(misfit: Misfit | None) -> str | None:
    """Tell the same from the check of the standard errors, where no residuals are at hand."""
    if misfit is None:
        return None
    if misfit.ties:
        return "many responses are tied"
    if len(misfit.factors) > 1:
        return "the residuals' spread varies between cases"
    ratio = max(misfit.factors[0], 1 / misfit.factors[0])
    if ratio < _DENSITY_RATIO:
        return None
    return f"near the fit the residuals' density differs from the ALD's by a factor of {ratio:.1f}"


def _shares_below(values: Array, counts: Array) -> Array:
    """Return each value's mid-rank, between zero and one."""
    place = np.unique(values, return_inverse=True)[1]
    held = np.bincount(place, counts)
    return ((held.cumsum() - held / 2) / held.sum())[place]


def _unequal_spread(loss: Array, counts: Array, along: Mapping[str, Array]) -> str | None:
    """Compare parts of the cases by Kruskal and Wallis's test, which heavy tails do not fool."""
    ranks, found = _shares_below(loss, counts) - 0.5, []
    for name, x in along.items():
        part = np.unique((_shares_below(x, counts) * _PARTS).astype(int), return_inverse=True)[1]
        sizes = np.bincount(part, counts)
        full = np.flatnonzero(sizes >= _FEWEST)
        if len(full) < 2:
            continue
        chi2 = 12 * np.sum(np.bincount(part, counts * ranks) ** 2 / sizes)
        means = np.bincount(part, counts * loss) / sizes
        wide, narrow = full[means[full].argmax()], full[means[full].argmin()]
        beyond_chance = chdtrc(len(sizes) - 1, chi2) < _SPREAD_LEVEL / len(along)
        if beyond_chance and means[wide] > _SPREAD_RATIO * means[narrow]:
            ratio = means[wide] / max(means[narrow], 1e-9 * means[wide])
            size = f"{ratio:.1f}" if ratio <= 100 else "over 100"
            text = (
                f"are {size} times as large where {name} is {_span(x[part == wide])} "
                f"as where it is {_span(x[part == narrow])}"
            )
            found.append((chi2, text))
    # The fitted value comes first and is the easiest to read, so only a clear rival displaces it.
    strongest = max((chi2 for chi2, _ in found), default=0.0)
    return next((text for chi2, text in found if chi2 > 0.8 * strongest), None)


def _span(x: Array) -> str:
    low, high = f"{x.min():.4g}", f"{x.max():.4g}"
    return low if low == high else f"{low} to {high}"


def _other_shape(q: float, standard: Array, counts: Array, bent: float) -> str | None:
    """Find Kolmogorov's distance from the ALD of scale one."""
    values, place = np.unique(standard, return_inverse=True)
    held = np.bincount(place, counts) / counts.sum()
    tail = np.exp(-check_loss(values, q))
    claimed = np.tile(np.where(values < 0, q * tail, 1 - (1 - q) * tail), 2)
    seen = np.concatenate([held.cumsum(), np.maximum(held.cumsum() - held, 0)])
    worst = np.abs(seen - claimed).argmax()
    noise = 1 / np.sqrt(counts.sum())
    allowed = max(_PROBABILITY_GAP + _USUAL_GAP * noise, _CHANCE_GAP * noise + bent)
    if abs(seen - claimed)[worst] < allowed:
        return None
    return (
        f"have another shape: {seen[worst]:.0%} of the cases lie below the value "
        f"that should have {claimed[worst]:.0%} below it"
    )
