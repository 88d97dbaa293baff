"""The scores of jittered counts, averaged over the noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from scipy.sparse import csr_array

from aldqr._base.linalg import Array, gram, null_space, summing, weighted_quantile
from aldqr._core.sample import Distinct, Sample
from aldqr._inference.covariance import Covariance, Doubt
from aldqr._inference.density import bandwidth_in_range, invert_density
from aldqr._inference.equations import Bread, Draw, Equations, Refits, Resampler
from aldqr._inference.surroundings import Surroundings
from aldqr._solvers.jitter.average import Jittered
from aldqr._solvers.jitter.noise import Jitters, uniform_quantiles
from aldqr._solvers.jitter.resolving import Optima

_SHARP = 1e-6  # the least blur, in counts
_LEAST_EXCESS = 0.08  # of a step's error over the sandwich's, that is worth a change
_MOST_TOLERANCE = 1.15  # times the usual one, since the longer step is noisier than their mean
# The fewest that a resample averages over. More take longer; fewer leave noise in the errors.
_RESAMPLED_JITTERS = 10
_MOST_INDEX = 300  # so that exp(x'b) can still be squared
_ONLY_ZEROS = (
    "Only zero counts bear on {columns}, so these coefficients mean nothing and have no standard "
    "errors. Merge or drop those levels."
)


def excess_at(X: Array, exposure: Array, params: Array) -> Array:
    """Return the quantile of each jittered count, less q."""
    return np.asarray(exposure * np.exp(np.clip(X @ params, -_MOST_INDEX, _MOST_INDEX)))


def jittered(distinct: Distinct, jitters: Jitters, q: float) -> Jittered:
    cases, design = distinct.sample.cases, replace(distinct.sample.design, removed_y=0.0)
    return Jittered(design, cases.y, np.log(cases.extras["exposure"]), q, jitters)


@dataclass(frozen=True, kw_only=True)
class _Surroundings(Surroundings):
    """Averaged over all noise, the score is continuous. `resid` is the count less q."""

    smooths, lean = False, 1.0

    excess: Array

    def tolerance(self, n: float) -> float:
        """Small counts leave many cases within a jitter of the fit, and so little noise."""
        gap = self.excess - self.resid
        near = self.weights @ ((gap > 0) & (gap < 1)) * n / self.weights.sum()
        noise = float(np.sqrt(self.rows.shape[1] / max(near, 1)))
        return min(1 + max(noise, _LEAST_EXCESS), _MOST_TOLERANCE * super().tolerance(n))

    def psi(self, shifts: Array) -> Array:
        gap = self.excess * np.exp(np.minimum(shifts, 50)) - self.resid
        return np.asarray(np.clip(gap, 0, 1) * -self.weights)

    def inverse_hessian(self, first: Array) -> Array:
        return first


@dataclass(frozen=True)
class CountEquations(Equations):
    refit_cost = _RESAMPLED_JITTERS
    why_absent: ClassVar[str] = (
        "had too few positive counts, or no cases, to determine {columns}. Those standard errors "
        "come from the other resamples and may be too small. Choose a higher q, or merge levels "
        "that have few positive counts."
    )

    sample: Sample
    distinct: Distinct  # the rows that were jittered
    jitters: Jitters

    @property
    def problems(self) -> Jittered:
        return jittered(self.distinct, self.jitters, self.q)

    @cached_property
    def _excess(self) -> Array:
        """The fitted quantile of the jittered count, less q, in each distinct row."""
        cases = self.distinct.sample.cases
        return cases.extras["exposure"] * np.exp(cases.X @ self.fit.params)

    @cached_property
    def _gap(self) -> Array:
        """How far that quantile lies above the count."""
        return self.q + self._excess - self.distinct.sample.cases.y

    @cached_property
    def _only_zeros(self) -> Array:
        """The whitened directions (columns) that no positive count sees."""
        return null_space(gram(self.design.whitened_rows(np.flatnonzero(self.sample.cases.y))))[1]

    @cached_property
    def psi(self) -> Array:
        return self.q - self.jitters.share_below(self._gap)[self.distinct.of_row]

    def psi_at(self, params: Array) -> Array:
        cases = self.sample.cases
        gap = self.q + excess_at(cases.X, cases.extras["exposure"], params) - cases.y
        return self.q - np.clip(gap, 0, 1)

    @property
    def typical_resid(self) -> float:
        """In the index, as the design is."""
        return float(np.median(np.abs(0.5 - self._gap) / (self.q + self._excess)))

    def _resid_quantiles(self, unit: Array, levels: list[float]) -> Array:
        weights = self.distinct.sample.weights.apply(np.ones(len(unit)))
        return uniform_quantiles(-self._gap / unit, 1 / unit, weights, levels)

    def _chance_error(self) -> Array | float:
        """Return the standard error of each row's fit, in units of probability."""
        design, variance = self.design, self.q * (1 - self.q)
        return np.sqrt(
            variance * design.n / design.effective_n * design.leverage[self.distinct.first]
        )

    def _density(self) -> Array:
        """Return each case's, in the index.

        Noise spreads each count evenly over a unit interval. The density is that interval's
        overlap with a window around the fit that reaches equally far in chance on both sides.
        Its edges are blurred by the fit's own error, or else a case of high leverage would fall
        in or out with the seed.
        """
        q, excess, gap, distinct = self.q, self._excess, self._gap, self.distinct
        h = bandwidth_in_range(self.design.effective_n, q, self.options.bandwidth)
        root = np.sqrt(excess + 0.1)
        low, middle, high = self._resid_quantiles(root, [q - h, q, q + h])
        below = np.minimum((middle - low) * root, excess + q)
        above = np.maximum((high - middle) * root, h)
        blur = self._chance_error() * (below + above) / (2 * h) + _SHARP
        overlap = _share_under(gap + above, blur) - _share_under(gap - below, blur)
        return (excess * overlap / (below + above))[distinct.of_row]

    def bread(self) -> Bread:
        design, only_zeros = self.design, self._only_zeros
        bread = Bread.of(design, *invert_density(design, self._density()))
        if not only_zeros.size:
            return bread
        null = np.hstack([bread.null, design.in_params(only_zeros)])
        return replace(bread, null=null, why_null=Doubt(_ONLY_ZEROS, design.moved_by(only_zeros)))

    def surroundings(self, meat: Array, reach: float) -> Surroundings:
        sample = self.distinct.sample
        return _Surroundings(
            q=self.q,
            rows=self.design.whitened_rows(self.distinct.first),
            resid=sample.cases.y - self.q,
            weights=np.bincount(self.distinct.of_row, self.design.weights.case),
            to_params=self.design.whitened_to_params,
            meat=meat,
            excess=self._excess,
        )

    def resampler(self) -> Resampler:
        """A survey's replicates are few, and each gets all the jitters."""
        reps, problems, every = self.jitters.reps, self.problems, 1
        if self.options.replicates is None:
            every = max(d for d in range(1, max(reps // _RESAMPLED_JITTERS, 1) + 1) if not reps % d)
        merge = summing(self.distinct.of_row, self.shares)
        rotation = self.design.params_to_whitened @ problems.design.whitened_to_params
        return partial(_resampled, Optima.of(problems, every), merge, rotation)

    @property
    def shares(self) -> Array:
        """Each row's part in the weight of its distinct row."""
        case, of_row = self.design.weights.apply(np.ones(len(self.design.y))), self.distinct.of_row
        return np.asarray(case / np.bincount(of_row, case)[of_row])

    def shares_of(self, sets: Array, rows: Array) -> csr_array:
        """Return the part of each distinct row that each set holds, of `rows` in `sets`."""
        places, shape = (
            (sets, self.distinct.of_row[rows]),
            (sets.max() + 1, len(self.distinct.first)),
        )
        taken = csr_array((self.shares[rows], places), shape)
        taken.data[taken.data > 1 - 1e-12] = 1.0  # the sum of all of a row's shares is rounded
        return taken

    def scale_se(self) -> float:
        return np.nan

    def why_undefined(self) -> None:
        return None  # every count may be predicted, but not every jittered one

    def ties(self) -> None:
        return None

    def doubts(self, covariance: Covariance) -> list[Doubt]:
        floored, reps = self.fit.own["floored"], self.fit.own["reps"]
        if self._only_zeros.size:  # a sandwich tells of these with its bread
            doubt = Doubt(_ONLY_ZEROS, self.design.moved_by(self._only_zeros))
            return [doubt] if self.options.kind.resamples else []
        if not floored:
            return []
        text = (
            f"In {floored} of {reps} jitters some cases' quantile was "
            "no higher than that of zeros alone, so coefficients and errors are unreliable. "
            "Choose a higher q, or merge levels that have few positive counts."
        )
        return [Doubt(text)]


class EquationsByPosition(CountEquations):
    """Those of a fit saved before equal rows were merged, whose errors stay as they were."""

    def _resid_quantiles(self, unit: Array, levels: list[float]) -> Array:
        resid = (next(self.jitters.draws())[0] - self._gap) / unit
        return weighted_quantile(resid, levels, self.design.weights.case)

    def _chance_error(self) -> float:
        return 0.0


def _resampled(
    optima: Optima, merge: csr_array, rotation: Array, draw: Draw, seeds: Sequence[Any]
) -> Refits:
    """`merge` averages the factors of equal rows, and `rotation` takes steps to the given rows."""
    steps, lost = optima.resampled(lambda seed: merge @ draw(seed), seeds)
    return steps @ rotation.T, [None if each is None else rotation @ each for each in lost]


def _share_under(limits: Array, blur: Array) -> Array:
    """Return the share of (0, 1) under each limit, averaged over `blur` to either side of it."""
    near = np.clip(limits, -blur, 1 + blur)
    low, high = (
        np.clip(t, 0, 1) ** 2 / 2 + np.maximum(t - 1, 0) for t in (near - blur, near + blur)
    )
    return np.asarray((high - low) / (2 * blur))
