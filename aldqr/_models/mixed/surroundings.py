"""A second opinion on the mixed model's sandwich, from the likelihood around the fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from aldqr._base.linalg import Array, group_sums, take_rows
from aldqr._base.progress import progress
from aldqr._inference.surroundings import DEVIATIONS, Around, Opinion
from aldqr._solvers.design import Design
from aldqr._solvers.mixed.grouped import Grouped
from aldqr._solvers.mixed.marginal import Marginal, Point

_MANY_CLUSTERS = 100  # if in effect so many carry a coefficient's variance, it needs no steps
_TERMS = 3  # of the series for leaving a cluster out; more would not end if it is the only one
_LEAN, _LONGEST = 0.75, 3.0  # the longer step's share in the error, and its limit


@dataclass(frozen=True, kw_only=True)
class AroundPeak(Around):
    """The sandwich fails in two ways. A fit leans towards its heaviest clusters, which hides their
    scores; and it ends where the likelihood happens to be most curved.
    """

    q: float
    data: Grouped
    point: Point
    steps: Array  # from the gradient to each coefficient's Newton step
    sigma: float
    bearing: Design
    clusters: Array  # of each row
    scores: Array  # of each cluster
    crossed: tuple[Array, Array] | None = None  # the same two for a second factor

    def tolerance(self, n: float) -> float:
        """The score is smooth, so chance does not set the two opinions apart."""
        return 1.0

    def opinion(
        self, first: Array, dependent: bool = False, enough: Array | None = None
    ) -> Opinion:
        """Of two factors of clusters, each error takes the larger correction."""
        found = self._opinion(first)
        if self.crossed is None:
            return found
        clusters, scores = self.crossed
        other = replace(self, clusters=clusters, scores=scores, crossed=None).opinion(first)
        return replace(
            found,
            smoothed=np.maximum(found.smoothed, other.smoothed),
            stepped=np.maximum(found.stepped, other.stepped),
        )

    def _opinion(self, first: Array) -> Opinion:
        bread = self.to_params @ first
        se = np.sqrt(np.maximum((bread @ self.meat * bread).sum(axis=1), 0))
        squares, left_out = ((each @ bread.T) ** 2 for each in (self.scores, self._left_out()))
        total, multiples = squares.sum(axis=0), np.ones(len(se))
        shares = np.divide(squares, total, out=np.zeros(squares.shape), where=total > 0)
        stepped = np.flatnonzero((se > 0) & (_MANY_CLUSTERS * (shares**2).sum(axis=0) > 1))
        variances = (bread * self.to_params).sum(axis=1) * self.sigma  # if the ALD held
        with progress(len(stepped), "Checking the errors") as report:
            for j in stepped.tolist():
                lengths = DEVIATIONS * se[j] * np.array([-1, 1])
                short, long = sorted(self._multiple(j, each, variances[j]) for each in lengths)
                multiples[j] = max(short + _LEAN * (long - short), 1.0)
                report(1)
        se = se * np.sqrt(np.divide(left_out.sum(axis=0), total, out=0 * se, where=total > 0))
        return Opinion(bread, se, se * multiples, 0.0)

    def _left_out(self) -> Array:
        """Return about the clusters' scores at the fits without them, by their leverage."""
        rows, case = self.bearing.X @ self.bearing.whiten, self.data.case
        term = total = self.scores @ self.bearing.whiten
        for _ in range(_TERMS):
            fitted = np.einsum("ij,ij->i", rows, take_rows(term, self.clusters)) * case
            term = group_sums(rows * fitted[:, None], self.clusters)
            total = total + term
        return np.linalg.solve(self.bearing.whiten.T, total.T).T

    def _multiple(self, j: int, length: float, variance: float) -> float:
        """Move one coefficient, with the rest following, and see how far its score falls short."""
        point = self.point.moved(self.steps[j] * length / variance)
        if point.linear[-1] <= 0:
            return _LONGEST
        there = Marginal.at(point, self.data, self.q)
        return 1 / max(-float(self.steps[j] @ there.gradient) / length, 1 / _LONGEST)
