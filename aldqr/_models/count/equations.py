"""The scores of jittered counts, averaged over the noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aldqr._base.linalg import Array, gram, null_space, weighted_quantile
from aldqr._core.sample import Distinct, Sample
from aldqr._inference.covariance import Covariance, Doubt
from aldqr._inference.density import bandwidth_in_range, invert_density
from aldqr._inference.equations import Bread, Equations
from aldqr._inference.surroundings import Surroundings
from aldqr._solvers.jitter import Jitters, uniform_quantiles

_SHARP = 1e-6  # the least blur, in counts
_LEAST_EXCESS = 0.08  # of a step's error over the sandwich's, that is worth a change
_MOST_TOLERANCE = 1.15  # times the usual one, since the longer step is noisier than their mean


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
    finding_a_case = "Fit again without the most extreme values there, to see what hangs on them."
    second_opinion = finding_a_case

    sample: Sample
    distinct: Distinct  # the rows that were jittered

    @property
    def jitters(self) -> Jitters:
        return Jitters(self.fit.own["reps"], self.fit.own["seed"], self.distinct.copies)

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
        text = (
            "Only zero counts bear on {columns}, so these coefficients mean nothing and have "
            "no standard errors. Merge or drop those levels."
        )
        null = np.hstack([bread.null, design.in_params(only_zeros)])
        return replace(bread, null=null, why_null=Doubt(text, design.moved_by(only_zeros)))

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

    def scale_se(self) -> float:
        return np.nan

    def why_undefined(self) -> None:
        return None  # every count may be predicted, but not every jittered one

    def ties(self) -> None:
        return None

    def doubts(self, covariance: Covariance) -> list[Doubt]:
        floored, reps = self.fit.own["floored"], self.fit.own["reps"]
        if not floored or self._only_zeros.size:
            return []
        text = (
            f"In {floored} of {reps} jitters some cases' quantile was "
            "no higher than that of zeros alone, so coefficients and errors are unreliable. "
            "Choose a higher q, or merge levels that have few positive counts."
        )
        return [Doubt(text)]


class EquationsByPosition(CountEquations):
    """Those of a fit saved in format 2, whose errors stay as they were."""

    def _resid_quantiles(self, unit: Array, levels: list[float]) -> Array:
        resid = (next(self.jitters.draws())[0] - self._gap) / unit
        return weighted_quantile(resid, levels, self.design.weights.case)

    def _chance_error(self) -> float:
        return 0.0


def _share_under(limits: Array, blur: Array) -> Array:
    """Return the share of (0, 1) under each limit, averaged over `blur` to either side of it."""
    near = np.clip(limits, -blur, 1 + blur)
    low, high = (
        np.clip(t, 0, 1) ** 2 / 2 + np.maximum(t - 1, 0) for t in (near - blur, near + blur)
    )
    return np.asarray((high - low) / (2 * blur))
