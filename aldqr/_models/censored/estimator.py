"""The fit to a censored response."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from aldqr._base.linalg import EPS, Array, gram
from aldqr._base.loss import check_loss
from aldqr._base.progress import progress
from aldqr._base.warnings import DataWarning, warn
from aldqr._base.weights import Weights
from aldqr._core.capabilities import COMMON, Capabilities, Feature
from aldqr._core.estimator import Controls, NewCases
from aldqr._core.index import IndexEstimator
from aldqr._inference import kinds
from aldqr._inference.check.sides import Sides
from aldqr._inference.covariance import CovOptions, Doubt, moved
from aldqr._inference.fit import Fit
from aldqr._input.arrays import Cases
from aldqr._input.rows import Rows
from aldqr._solvers.censored.descent import Point, polish
from aldqr._solvers.censored.loss import Powell
from aldqr._solvers.censored.search import search
from aldqr._solvers.design import Design, prepare
from aldqr._solvers.kernel.simplex import interpolate
from aldqr._solvers.solution import Solution
from aldqr._solvers.solve import solve

from .equations import CensoredEquations
from .hidden import advice, why_hidden
from .influence import CensoredMeasures
from .limits import LIMITS, check_limits
from .sides import CensoredSides

# An optimum is a rival if its excess loss is under this part of that excess's standard error.
_NEARLY_EQUAL, _MOST_RIVALS = 0.5, 20


def _room(cases: Cases) -> tuple[Array, Array]:
    return cases.extras["lower"] - cases.y, cases.extras["upper"] - cases.y


class CensoredEstimator(IndexEstimator):
    """A fit's own state counts the ``censored`` cases, and those fitted ``inside`` the limits.

    It holds the coefficients of any ``rivals``. The search runs on the distinct rows, so that
    neither their order nor the way that copies are given can change where it ends.
    """

    name, title = "CensoredQuantReg", "Censored"
    same_rows = False
    capabilities = Capabilities(
        covariances=kinds.by_name(
            kinds.SANDWICH, kinds.CLUSTER, kinds.BOOTSTRAP, kinds.REPLICATE, nid=kinds.SANDWICH
        ),
        features=COMMON - {Feature.SCORE} | {Feature.SIMULATED_ENVELOPE},
        latent=True,
    )
    measures = CensoredMeasures
    extras = LIMITS

    @classmethod
    def checked(cls, cases: Cases) -> Cases:
        check_limits(cases)
        return cases

    @cached_property
    def _room(self) -> tuple[Array, Array]:
        return _room(self.sample.cases)

    @cached_property
    def _merged(self) -> Design:
        """The design of the distinct rows, which may be fewer than `Sample.design` allows."""
        sample = self.sample.distinct.sample
        return prepare(sample.cases.X, sample.cases.y, sample.weights, sample.constant)

    def _search(self, q: float) -> tuple[Powell, list[Point]]:
        with progress(None, f"Searching at q={q:g}") as report:
            design, room = self._merged, _room(self.sample.distinct.sample.cases)
            problem = Powell.of(design, room, q).times(design.weights.case)
            plain = solve(design, q).solution
            coef = np.linalg.solve(design.whiten, plain.coef)
            start = Point(coef, problem.loss(coef), plain.basis, plain.pivots)
            return problem, search(problem, start, report)

    def _why_hidden(self, problem: Powell, found: list[Point]) -> tuple[str, str] | None:
        copies = self.sample.distinct.copies
        return why_hidden(self._merged, problem, found[0], copies, self.schema.names)

    def solve(self, q: float, controls: Controls) -> Fit:
        problem, found = self._search(q)
        hidden = self._why_hidden(problem, found)
        if hidden is None:
            return self._record(problem, found)

        def works(other: float) -> bool:
            return self._why_hidden(*self._search(other)) is None

        raise ValueError(f"{hidden[0]} {advice(self._merged, problem, works, hidden[1])}")

    def solve_from(self, fit: Fit) -> Fit:
        """Descend from the other fit too. A hidden quantile is lost rather than refused."""
        (problem, found), design = self._search(fit.q), self._merged
        fitted = self.sample.distinct.sample.cases.X @ (fit.params - design.offset)
        end = polish(
            problem, np.linalg.solve(design.whiten, design.coef(design.weights.scale(fitted)))
        )
        return self._record(problem, [end, *found] if end.beats(found[0]) else found)

    def lost_by(self, fit: Fit, kept: Array, other: CensoredEstimator, refit: Fit) -> Array:
        """What the cases inside their limits no longer determine is lost."""
        coef = np.linalg.solve(other.design.whiten, refit.at_vertex.coef)
        values, vectors = np.linalg.eigh(
            gram(self.design.whitened_rows(kept[refit.scratch.inside(coef)]))
        )
        lost = self.design.in_params(vectors[:, values <= 1e-10 * values[-1]])
        return np.hstack([lost, fit.open_directions])

    def why_lost(self, fit: Fit) -> list[Doubt]:
        text = (
            "Without the deleted cases, none that is fitted inside the limits determines "
            "{columns}, so these coefficients are NaN."
        )
        return [Doubt(text, moved(fit.open_directions))]

    def _params(self, point: Point) -> Array:
        return self._merged.params(self._merged.whiten @ point.coef)

    def _rivals(self, q: float, found: list[Point]) -> list[Array]:
        """Return the other optima that another sample might well have preferred."""
        if len(found) == 1:
            return []
        weights, each = self.sample.weights, [self._params(p) for p in found[: _MOST_RIVALS + 1]]
        losses = (weights.scale(check_loss(self.resid_at(q, params), q)) for params in each)
        best, rivals = next(losses), []
        for params, loss in zip(each[1:], losses, strict=True):
            excess = weights.apply(loss - best)
            variance = excess @ (excess if weights.sampled else loss - best)
            if excess.sum() < _NEARLY_EQUAL * variance**0.5:
                rivals.append(params)
        return rivals

    def _given_rows(self, merged: Array) -> Array:
        """Return the heaviest copy of each distinct row."""
        distinct, case = self.sample.distinct, self.sample.weights.case
        if case is None:
            return distinct.first[merged]
        return np.array([(case * (distinct.of_row == row)).argmax() for row in merged], int)

    def _on_fit(self, problem: Powell, coef: Array) -> Array:
        """Mark the distinct rows whose residuals rounding explains, here or in the user's data."""
        design = self._merged
        carried = np.full(len(problem.y), EPS * design.removed(design.whiten @ coef))
        own = 1e-13 * problem.lengths * np.abs(coef).max()
        bound = own + design.weights.apply(design.weights.scale(carried))
        return np.abs(problem.resid(coef)) <= bound

    def _record(self, problem: Powell, found: list[Point]) -> Fit:
        """Carry the optima of the distinct rows' `problem` over to the given rows."""
        design, end, of_row = self.design, found[0], self.sample.distinct.of_row
        weights, cases = design.weights, Powell.of(design, self._room, problem.q)
        on_fit = self._on_fit(problem, end.coef)
        if end.basis is not None and len(end.basis) == design.rank:
            basis, on_fit[end.basis] = self._given_rows(end.basis), True
            coef = interpolate(design.X[basis], design.y[basis])[0]
        else:
            basis, coef = np.empty(0, int), self.sample.coef_of(self._params(end))
        resid = cases.resid(np.linalg.solve(design.whiten, coef)) * ~on_fit[of_row]
        vertex = Solution(
            q=cases.q,
            coef=coef,
            loss=float(weights.apply(check_loss(resid, cases.q)).sum()),
            basis=basis,
            interpolated=np.flatnonzero(on_fit[of_row] & ~cases.censored),
            dual=np.empty(0),
            converged=len(basis) > 0 or not resid.any(),
            unique=True,
            route="censored simplex",
            steps=0,
            pivots=end.pivots,
        )
        counts = {
            "censored": weights.count(np.flatnonzero(cases.censored)),
            "inside": weights.count(np.flatnonzero(problem.inside(end.coef)[of_row])),
        }
        rivals = self._rivals(cases.q, found)
        own = counts | ({"rivals": np.array(rivals)} if rivals else {})
        return self.record_vertex(vertex, history=counts, own=own, scratch=cases)

    def new_cases(
        self, exog: Any = None, transform: bool = True, *, latent: bool = False, **given: Any
    ) -> NewCases:
        new = super().new_cases(exog, transform, latent=latent, **given)
        if not latent:
            crossed = new.extras["lower"] > new.extras["upper"]
            if crossed.any():
                rows = Rows(len(crossed), new.index).describe(crossed)
                raise ValueError(
                    f"lower is above upper in {rows}. Pass both, with lower below upper; one "
                    "that is left out is the model's."
                )
        elif any(given.get(limit.name) is not None for limit in LIMITS):
            warn(
                'lower and upper have no effect with which="latent", the quantile before '
                "censoring. Leave out either them or which.",
                DataWarning,
            )
        return new

    def link(self, index: Array, qs: Sequence[float], new: NewCases) -> Array:
        if new.latent:
            return index
        return np.clip(index, new.extras["lower"][:, None], new.extras["upper"][:, None])

    def fitted(self, fit: Fit) -> Array:
        rows = np.append(fit.at_vertex.basis, fit.at_vertex.interpolated)
        fitted = self.quantile(fit.q, fit.params, self.new_cases())
        fitted[rows] = self.sample.cases.y[rows]
        return fitted

    def resid(self, fit: Fit) -> Array:
        return self.sample.cases.y - self.fitted(fit)

    def equations(self, fit: Fit, options: CovOptions) -> CensoredEquations:
        return CensoredEquations(self, fit, options, self._room)

    def sides(self, fit: Fit, new: NewCases, y: Array, resid: Array, weights: Weights) -> Sides:
        return CensoredSides.of(fit, new, y, resid, weights)

    def null_loss(self, fit: Fit) -> float:
        """Return the loss of the best constant, clipped like the fit."""
        y, limits = self.sample.cases.y, self.sample.cases.extras
        ones = np.ones((len(y), 1))
        problem = Powell(ones, y, limits["lower"], limits["upper"], fit.q, np.zeros(1))
        return polish(problem.times(self.sample.weights.values), np.quantile(y, [fit.q])).loss

    def optimum_row(self, fit: Fit) -> dict[str, str]:
        return {"Optimum": "local"}

    def remarks(self, fit: Fit) -> list[str]:
        censored, inside = fit.own["censored"], fit.own["inside"]
        return [
            f"Of {self.nobs:,.0f} cases, {censored:,} are censored. Only the {inside:,} fitted "
            "inside the limits carry information.",
            "The optimum is local: the best of several starts, as Powell's loss is not convex.",
        ]
