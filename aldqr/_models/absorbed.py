"""The linear model with absorbed fixed effects."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from statsmodels.tools.sm_exceptions import CollinearityWarning

from aldqr._base.linalg import Array
from aldqr._base.loss import log_likelihood
from aldqr._base.options import column_listing, counted, listing
from aldqr._base.progress import progress
from aldqr._base.warnings import DataWarning, warn
from aldqr._core.estimator import Across, Controls, Estimator, NewCases
from aldqr._core.fit import Effects, Fit
from aldqr._core.sample import Sample
from aldqr._inference.absorbed import absorbed_covariance, estimate_absorbed
from aldqr._inference.bootstrap import joint_draws
from aldqr._inference.covariance import Covariance, CovOptions, moved
from aldqr._inference.estimate import without_errors
from aldqr._influence.absorbed import AbsorbedMeasures, AbsorbedProbe
from aldqr._influence.measures import Measures
from aldqr._influence.overturn import Probe
from aldqr._influence.units import Units
from aldqr._input.arrays import as_frame
from aldqr._input.per_case import several
from aldqr._solvers.absorbed.design import AbsorbedDesign, prepare_absorbed
from aldqr._solvers.absorbed.solve import KeyedVertex, settle_slopes, solve_panel
from aldqr._solvers.design import Design
from aldqr._solvers.solve import Method

# With fewer rows of a level beyond the quantile, slopes are biased if the spread varies with x.
_ROWS_BEYOND, _ROWS_BEYOND_MEDIAN = 5, 4


class AbsorbedSample(Sample):
    @cached_property
    def absorbed(self) -> AbsorbedDesign:
        cases = self.cases
        factors = [factor.codes for factor in cases.absorbed]
        return prepare_absorbed(cases.X, cases.y, factors, self.weights)

    @cached_property
    def design(self) -> Design:
        return self.absorbed.within

    @property
    def parameters(self) -> int:
        return self.absorbed.parameters

    def spans_constant(self) -> bool:
        return True

    @cached_property
    def parts(self) -> list[tuple[int, int, Array, Array]]:
        """Effects of two factors compare only within the parts that rows connect."""
        found = []
        for (i, one), (j, other) in itertools.combinations(enumerate(self.cases.absorbed), 2):
            size, split = len(one.levels) + len(other.levels), len(one.levels)
            links = csr_array(
                (np.ones(len(one.codes)), (one.codes, other.codes + split)), (size, size)
            )
            count, part = connected_components(links, directed=False)
            found += [(i, j, part[:split], part[split:])] * (count > 1)
        return found

    def warn_of_redundancy(self) -> None:
        lost = moved(self.design.redundant)
        if lost.any():
            names = column_listing(itertools.compress(self.names, lost))
            warn(
                f"The absorbed effects, or other columns, determine {names}, so these "
                "coefficients are NaN. Drop the predictors that do not vary within the factors.",
                CollinearityWarning,
            )


class AbsorbedEstimator(Estimator):
    sample_type = AbsorbedSample

    @property
    def _sample(self) -> AbsorbedSample:
        sample = self.sample
        assert isinstance(sample, AbsorbedSample)
        return sample

    def fit(self, q: float, options: CovOptions, use_t: bool, controls: Controls) -> Fit:
        given = (controls.start, controls.maxiter, controls.tol)
        if controls.method not in ("auto", "interior") or any(each is not None for each in given):
            raise ValueError(
                "absorb has its own solver; leave out method, start_params, maxiter and tol."
            )
        design = self._sample.absorbed
        panel, within = design.panel(q), design.within
        with progress(None, f"Fitting q={q:g}") as report:
            watched = replace(panel, report=report)
            vertex = settle_slopes(watched, solve_panel(watched))
        solution = design.describe(vertex, q)
        params, scale = within.params(solution.coef), solution.loss / within.n
        jacobian = within.weights.log_jacobian
        llf = log_likelihood(solution.loss, within.n, q, scale) + jacobian
        covariance = without_errors(solution, options, len(params)) or estimate_absorbed(
            design, panel, vertex, options
        )
        history = {
            "llf": [llf],
            "params": [params.copy()],
            "scale": [scale],
            "pivots": solution.pivots,
        }
        effects = Effects(values=design.effects(params, vertex.resid), parts=self._sample.parts)
        lost = within.redundant if within.redundant.size else None
        return Fit(
            solution, params, llf, covariance, options, bool(use_t), history, lost, effects=effects
        )

    def fit_grid(
        self, qs: Sequence[float], options: CovOptions, use_t: bool, method: Method
    ) -> Iterator[Fit]:
        return (self.fit(q, options, use_t, Controls(method)) for q in qs)

    def _vertex(self, fit: Fit) -> KeyedVertex:
        assert fit.effects is not None
        return self._sample.absorbed.vertex(fit.solution, fit.params, fit.effects["values"])

    def covariance(self, fit: Fit, options: CovOptions) -> Covariance:
        design = self._sample.absorbed
        return without_errors(fit.solution, options, len(fit.params)) or estimate_absorbed(
            design, design.panel(fit.q), self._vertex(fit), options
        )

    def across(self, fits: Sequence[Fit]) -> Across:
        design, options = self._sample.absorbed, fits[0].options
        if options.kind == "bootstrap":
            joint = joint_draws([fit.covariance for fit in fits])
        else:
            panels, vertices = [design.panel(fit.q) for fit in fits], list(map(self._vertex, fits))
            joint = absorbed_covariance(design, panels, vertices, options)
        size = np.where(design.within.unit_bse > 0, design.within.unit_bse, np.inf)
        return Across(
            joint, None, np.linalg.pinv(design.within.whitened_to_params / size[:, None]) / size
        )

    def coef(self, basis: Array, params: Array) -> Array:
        return np.empty(0)  # the effects and `params` describe the fit

    def resid(self, fit: Fit) -> Array:
        return self._vertex(fit).resid

    def information(self, fit: Fit) -> Array:
        return np.full((len(fit.params) + 1,) * 2, np.nan)

    def misfit(self, fit: Fit) -> None:
        return None

    def remarks(self, fit: Fit) -> list[str]:
        found, levels = [], max(self.schema.absorbed, key=len)
        if fit.lost is not None:
            names = column_listing(itertools.compress(self.schema.names, moved(fit.lost)))
            found.append(f"The absorbed effects, or other columns, determine {names}.")
        least = _ROWS_BEYOND_MEDIAN if fit.q == 0.5 else _ROWS_BEYOND
        if self.nobs / len(levels) * min(fit.q, 1 - fit.q) < least - 1e-9:
            found.append(
                f"With {self.nobs / len(levels):.3g} rows in an average level of {levels.name}, "
                f"too few (under {least}) lie beyond the quantile. Slopes are then biased "
                "if the spread varies with a predictor, and the intervals do not allow for that. "
                "Use a q nearer the median, or longer panels."
            )
        return found

    def measures(self, fit: Fit, units: Units, focus: Array | None) -> Measures:
        design = self._sample.absorbed
        return AbsorbedMeasures(
            design.within, fit.solution, units, focus,
            absorbed=design, panel=design.panel(fit.q), vertex=self._vertex(fit),
        )  # fmt: skip

    def probe(self, measures: Measures, column: int, sign: float, distance: float) -> Probe:
        assert isinstance(measures, AbsorbedMeasures)
        return AbsorbedProbe(measures, column, sign, distance)

    def without(self, fit: Fit, positions: Array) -> tuple[AbsorbedEstimator, Fit]:
        sample, kept = self.sample.without(positions, self.schema.names)
        levels = tuple(factor.levels for factor in sample.cases.absorbed)
        smaller = replace(self, schema=replace(self.schema, absorbed=levels), data=sample)
        return smaller, smaller.fit(fit.q, fit.options.keep(kept), fit.use_t, Controls())

    def new_cases(self, exog: Any, transform: bool, absorb: Any = None) -> NewCases:
        if exog is None:
            return replace(
                super().new_cases(None, transform),
                codes=[f.codes for f in self.sample.cases.absorbed],
            )
        new, known = super().new_cases(exog, transform), self.schema.absorbed
        if absorb is None:
            frame = pd.DataFrame() if isinstance(exog, np.ndarray) else as_frame(exog, ())
            absent = [repr(levels.name) for levels in known if levels.name not in frame]
            if absent:
                raise ValueError(
                    f"exog lacks the absorbed factors {listing(absent)}. Add them, or pass absorb=."
                )
            absorb = [frame[levels.name] for levels in known]
        given = [pd.Series(np.asarray(values, dtype=object)) for _, values in several(absorb)]
        if [len(values) for values in given] != [len(new.X)] * len(known):
            raise ValueError(
                f"absorb must hold {counted(len(known), 'factor')}, with a level for each row of "
                "exog."
            )
        codes = [
            levels.astype(object).get_indexer(values)
            for levels, values in zip(known, given, strict=True)
        ]
        unseen = [
            f"{levels.name} = {listing(map(repr, values[odd].unique()), 4)}"
            for levels, values, found in zip(known, given, codes, strict=True)
            if (odd := (found < 0) & values.notna()).any()
        ]
        if unseen:
            warn(
                f"The fit has no effect for {'; '.join(unseen)}, so these predictions are NaN.",
                DataWarning,
            )
        return replace(new, codes=codes)

    def predict(self, fits: Sequence[Fit], new: NewCases) -> Array:
        predicted = new.X @ np.transpose([fit.params for fit in fits])
        for column, fit in zip(predicted.T, fits, strict=True):
            assert fit.effects is not None
            for effect, codes in zip(fit.effects["values"], new.codes, strict=True):
                column += np.append(effect, np.nan)[codes]
        apart = np.zeros(len(predicted), bool)
        for i, j, one, other in fits[0].effects["parts"] if fits[0].effects else ():
            apart |= (one[new.codes[i]] != other[new.codes[j]]) & np.isfinite(predicted[:, 0])
        if apart.any():
            warn(
                "No rows of the fit connect the levels of "
                f"{counted(int(apart.sum()), 'new case')}, so their effects cannot be added and "
                "these predictions are NaN.",
                DataWarning,
            )
        predicted[apart] = np.nan
        return predicted
