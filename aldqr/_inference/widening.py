"""Hold a sandwich against the score around the fit, and widen it where it is too narrow.

The cut-offs were chosen on ``benchmarks.populations.TUNING``, and so that tidy samples keep their
errors; ``benchmarks/real_coverage.py`` measures them on other data.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aldqr._base.linalg import Array, Spectrum, matrix_power

from .covariance import moved
from .equations import Bread, Equations, has_expected_meat
from .freedom import Freedom
from .kinds import Density
from .surroundings import Around, Opinion, kernel_reach

_MOST = 2.0  # times the smoothed error; beyond, a step or a sandwich has been led astray
_MARGIN = 1.5  # on the reach that is likely to be needed, which saves a second try
_CLEAR = 0.97  # of the tolerance; the further cases that steps call for change a kernel by less
_SEEN = 1e-9  # of the largest; a smaller deviation of a coefficient's score is rounding error


@dataclass(frozen=True)
class Widened:
    bread: Bread
    factors: Array  # each error over the plain sandwich's; NaN where that has none


def widen(
    equations: Equations, bread: Bread, meat: Spectrum, freedom: Sequence[Freedom]
) -> Widened | None:
    """Return None if no error is too small by more than chance explains.

    Otherwise the density is in doubt for all, so each coefficient gets the largest of its
    errors. Only a sandwich that is not `steady` is dropped.
    """
    if not bread.matrix.any():  # there is no scale to start from
        return None
    root = meat.root
    first, known = np.linalg.norm(bread.matrix @ root, axis=1), ~moved(bread.null)
    known &= first > _SEEN * np.linalg.norm(bread.matrix, axis=1) * np.linalg.norm(root)
    for factor in freedom:
        known &= ~np.asarray(factor.nested)  # they have no sound error, and a doubt of their own
    n = equations.effective_n * equations.informative / equations.n
    n *= _dependence(equations, meat.matrix)
    # Steps among independent cases pass few of them, and are too noisy to overrule R's figure.
    by_kernels = equations.options.kind.density is Density.QUOTIENTS
    trusted = np.where(known, first, np.inf) if by_kernels else None
    around, opinion = _consult(equations, bread, meat.matrix, trusted, n)
    smoothed = opinion.smoothed
    second = np.clip(opinion.stepped, smoothed, _MOST * smoothed)
    evidence = smoothed if by_kernels else second
    if not around.steady and (bread.null.size or (first > _MOST * smoothed)[known].any()):
        wanted, null = second, np.eye(len(first))[:, moved(bread.null) & (second == 0)]
        bread = Bread(bread.matrix, null)
    elif (evidence > around.tolerance(n) * first)[known].any():
        wanted = known * np.maximum(first, second)
    else:
        return None
    own = meat if around.meat is meat.matrix else Spectrum.of(around.meat)
    spread = _raised(opinion.bread @ own.power(0.5), wanted)
    factors = np.linalg.norm(spread, axis=1) / np.where(known, first, np.nan)
    return Widened(replace(bread, matrix=spread @ meat.power(-0.5)), factors)


def _dependence(equations: Equations, meat: Array) -> float:
    """Return the design effect of clusters. Longer steps pass more cases, so have less noise."""
    if equations.options.independent:
        return 1.0
    q, share = equations.q, equations.effective_n / equations.n
    independent = len(meat) * q * (1 - q) * equations.gauge**2 / share
    return max(float(meat.trace()) / independent, 1.0)


def _consult(
    equations: Equations, bread: Bread, meat: Array, trusted: Array | None, n: float
) -> tuple[Around, Opinion]:
    """Ask the cases near the fit, and more of them until none that matters is left out.

    Errors that are `trusted` need no steps, unless the kernels come near to overruling them.
    """
    first = equations.design.params_to_whitened @ bread.matrix
    reach = kernel_reach(first, meat)
    while True:
        around = equations.surroundings(meat, _MARGIN * reach or np.inf)
        if has_expected_meat(equations.options, equations.design.weights.sampled):
            around = around.with_fair_meat()
        enough = None
        if trusted is not None and around.steady and around.smooths:
            enough = _CLEAR * around.tolerance(n) * trusted
        opinion = around.opinion(first, not equations.options.independent, enough)
        if not opinion.reach > around.reach:
            return around, opinion
        reach = opinion.reach


def _raised(root: Array, wanted: Array) -> Array:
    """Add variance to ``root @ root.T`` until no error is below the `wanted` one.

    Each coefficient takes along what is correlated with it. Scaling rows one by one would undo
    the cancellation between nearly collinear columns, on which predictions rest.
    """
    se = np.linalg.norm(root, axis=1)
    unit, wanted = root[se > 0] / se[se > 0, None], wanted[se > 0] / se[se > 0]
    shared, lacking, added = (unit @ unit.T) ** 2, wanted**2 - 1, np.zeros(len(unit))
    while lacking.max(initial=0) > 1e-9:
        j = (lacking > (1 - 1e-6) * lacking.max()).argmax()  # capped ones tie, but for rounding
        added[j] += lacking[j]
        lacking = lacking - lacking[j] * shared[j]
    return np.asarray(root @ matrix_power(np.eye(root.shape[1]) + (unit.T * added) @ unit, 0.5))
