"""The fit to a censored response."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from aldqr._base.linalg import Array, gram
from aldqr._base.loss import check_loss
from aldqr._base.options import column_listing
from aldqr._core.capabilities import COMMON, Capabilities, Feature
from aldqr._core.estimator import Controls, NewCases
from aldqr._core.index import IndexEstimator
from aldqr._inference import kinds
from aldqr._inference.covariance import CovOptions
from aldqr._inference.fit import Fit
from aldqr._input.arrays import Cases
from aldqr._input.extras import Extra
from aldqr._solvers.censored.descent import Point, polish
from aldqr._solvers.censored.loss import Powell
from aldqr._solvers.censored.search import optima, search
from aldqr._solvers.solution import Solution
from aldqr._solvers.solve import solve

from .equations import SMALL_SHARE, CensoredEquations
from .influence import CensoredMeasures

_CORNER = 5  # cases a column, over which chance alone lifts a corner of the fit off the limit


def _limit(name: str, none: float) -> Extra:
    return Extra(name, none, f"Drop these rows, or give {none} for no limit.", in_latent=False)


class CensoredEstimator(IndexEstimator):
    """A fit's own state counts the ``censored`` cases, and those fitted ``inside`` the limits."""

    name, title = "CensoredQuantReg", "Censored"
    capabilities = Capabilities(
        covariances=kinds.by_name(
            kinds.SANDWICH, kinds.CLUSTER, kinds.BOOTSTRAP, kinds.REPLICATE, nid=kinds.SANDWICH
        ),
        features=COMMON - {Feature.SCORE, Feature.OVERTURN} | {Feature.SIMULATED_ENVELOPE},
        latent=True,
    )
    measures = CensoredMeasures
    extras = (_limit("lower", -np.inf), _limit("upper", np.inf))

    @classmethod
    def checked(cls, cases: Cases) -> Cases:
        """A limit that a response misses by rounding alone is moved to it."""
        y, limits, rows = cases.y, cases.extras, cases.rows
        crossed = limits["lower"] >= limits["upper"]
        if crossed.any():
            raise ValueError(f"lower must be below upper; see {rows.describe(crossed)}.")
        for name, sign, side in (("lower", 1, "below"), ("upper", -1, "above")):
            limit = limits[name]
            np.copyto(limit, y, where=np.abs(y - limit) <= 1e-14 * np.abs(y))
            wrong = sign * (y - limit) < 0
            if wrong.any():
                first = wrong.argmax()
                raise ValueError(
                    f"The response lies {side} {name} in {rows.describe(wrong)}, as in "
                    f"{y[first]:.10g} against {limit[first]:.10g}. Give {name} in the response's "
                    "units, after any transformation, and record censored cases at their limit."
                )
        return cases

    @cached_property
    def _room(self) -> tuple[Array, Array]:
        cases = self.sample.cases
        return cases.extras["lower"] - cases.y, cases.extras["upper"] - cases.y

    def solve(self, q: float, controls: Controls) -> Fit:
        design = self.design
        plain, cases = solve(design, q).solution, Powell.of(design, self._room, q)
        problem, coef = cases.times(design.weights.case), np.linalg.solve(design.whiten, plain.coef)
        end = search(problem, Point(coef, problem.loss(coef), plain.basis, plain.pivots))
        self._refuse_if_hidden(problem, end)
        return self._record(cases, end)

    def solve_from(self, fit: Fit) -> Fit:
        """Descend from the other fit too. A hidden quantile is lost rather than refused."""
        cases = Powell.of(self.design, self._room, fit.q)
        problem = cases.times(self.design.weights.case)
        coef = np.linalg.solve(self.design.whiten, self.sample.coef_of(fit.params))
        end, other = polish(problem, coef), optima(problem, coef)[0]
        return self._record(cases, other if other.beats(end) else end)

    def lost_by(self, fit: Fit, kept: Array, other: CensoredEstimator, refit: Fit) -> Array:
        """What the cases inside their limits no longer determine is lost."""
        coef = np.linalg.solve(other.design.whiten, refit.at_vertex.coef)
        values, vectors = np.linalg.eigh(
            gram(self.design.whitened_rows(kept[refit.scratch.inside(coef)]))
        )
        lost = self.design.in_params(vectors[:, values <= 1e-10 * values[-1]])
        return np.hstack([lost, fit.open_directions])

    def _refuse_if_hidden(self, problem: Powell, end: Point) -> None:
        design, inside = self.design, problem.inside(end.coef)
        count, hidden = design.weights.count(np.flatnonzero(inside)), problem.hidden(end.coef)
        low = problem.X[~inside] @ end.coef - problem.lower[~inside]
        low = low < problem.upper[~inside] - problem.X[~inside] @ end.coef
        way = "higher" if 2 * low.sum() > len(low) else "lower"
        limit, tail = (
            (problem.lower, problem.q) if way == "higher" else (problem.upper, 1 - problem.q)
        )
        overall = design.mean(problem.y == limit) > tail  # the response's own quantile is hidden
        if not count or (overall and count < min(_CORNER * design.rank, SMALL_SHARE * design.n)):
            raise ValueError(
                f"The limit hides the quantile q={problem.q:g}: "
                f"{design.mean(problem.censored):.0%} of the cases are censored, and {count} are "
                f"fitted inside. Choose a {way} q."
            )
        if hidden.size and (overall or count > 2 * design.rank):
            rows = problem.X[~inside] @ hidden
            outward = hidden @ np.linalg.lstsq(rows, np.where(low, -1.0, 1.0), rcond=None)[0]
            step = outward / np.abs(outward).max() * end.loss if outward.any() else outward
            if problem.loss(end.coef + step) <= end.loss * (1 + 1e-9):
                names = [self.schema.names[j] for j in np.flatnonzero(design.moved_by(hidden))]
                raise ValueError(
                    f"The limit hides the quantile q={problem.q:g} for {column_listing(names)}: "
                    "all cases that would determine them are fitted at or beyond it. Choose a "
                    f"{way} q, or merge or drop those levels."
                )

    def _record(self, cases: Powell, end: Point) -> Fit:
        """`cases` is the loss of one case for each row."""
        weights, basis = self.design.weights, np.empty(0, int) if end.basis is None else end.basis
        resid = cases.resid(end.coef)
        resid[np.abs(resid) <= 1e-13 * cases.lengths * np.abs(end.coef).max()] = resid[basis] = 0.0
        vertex = Solution(
            q=cases.q,
            coef=self.design.whiten @ end.coef,
            loss=float(weights.apply(check_loss(resid, cases.q)).sum()),
            basis=basis,
            interpolated=np.flatnonzero((resid == 0) & ~cases.censored),
            dual=np.empty(0),
            converged=end.basis is not None,
            unique=True,
            route="censored simplex",
            steps=0,
            pivots=end.pivots,
        )
        counts = {
            "censored": weights.count(np.flatnonzero(cases.censored)),
            "inside": weights.count(np.flatnonzero(cases.inside(end.coef))),
        }
        return self.record_vertex(vertex, history=counts, own=counts, scratch=cases)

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
