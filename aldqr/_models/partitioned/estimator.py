"""The fit to Dask data, and its equations, from sums over the partitions."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array, null_space
from aldqr._base.options import counted
from aldqr._base.warnings import DataWarning, warn
from aldqr._core.capabilities import IN_MEMORY, Capabilities, Feature
from aldqr._core.estimator import Controls
from aldqr._core.index import IndexEstimator, without_level
from aldqr._core.sample import default_names
from aldqr._core.schema import Schema, Sizes
from aldqr._inference import kinds
from aldqr._inference.covariance import CovOptions, moved
from aldqr._inference.empirical import ScoreSums
from aldqr._inference.equations import Bread, Equations
from aldqr._inference.fit import Fit
from aldqr._inference.freedom import Freedom
from aldqr._inference.misfit import Misfit, check_ald
from aldqr._inference.pipeline import inverse_information
from aldqr._inference.surroundings import Surroundings
from aldqr._inference.ties import Ties, ties_advice
from aldqr._input.cov_options import read_settings
from aldqr._input.formulas.formula import Formula
from aldqr._input.formulas.reader import FormulaCall
from aldqr._input.per_case import PerCase, several
from aldqr._solvers.design import Design, constant_column
from aldqr._solvers.partitioned.blocks import Block, Working
from aldqr._solvers.partitioned.scanning import OutOfRange, Scan, scan
from aldqr._solvers.solve import solve

from ..linear import LinearEstimator
from .arrays import read_dask_arrays
from .frames import read_dask_formula
from .influence import PartitionedInfluence
from .near import Near
from .partitions import Partitions
from .sums import Grid, Summed, fit_grid


@dataclass(frozen=True)
class _Place:
    """A fit's scratch: where its sums are."""

    grid: Grid
    index: int

    @property
    def summed(self) -> Summed:
        return self.grid.each[self.index]


@dataclass(frozen=True)
class PartitionedEquations(Equations):
    """`design` has a few rows with the cross-products of all, and there are no residuals."""

    parts: Partitions
    scan: Scan
    near: Near

    @property
    def bearing(self) -> Design:
        heavy = self._summed.optimum.heavy
        return replace(self.design, X=heavy, y=heavy[:, 0])

    @property
    def _summed(self) -> Summed:
        return self.fit.scratch.summed

    @property
    def n(self) -> float:
        return self.scan.n

    @property
    def effective_n(self) -> float:
        return self.scan.effective_n

    def bread(self) -> Bread:
        design = self.design
        inverse, null = null_space(design.whiten.T @ self._summed.density @ design.whiten, 1e-13)
        return Bread.of(design, inverse, null)

    def surroundings(self, meat: Array, reach: float) -> Surroundings:
        if not self.near.covers(reach):
            self.near.extend(self.parts, self.scan, reach, self.fit.scratch.grid.near.values())
        rows, resid, weights = self.near.within(reach)
        return Surroundings(
            q=self.q,
            rows=rows,
            resid=resid,
            weights=weights,
            to_params=self.design.whitened_to_params,
            meat=meat,
            reach=reach if len(rows) < self.scan.counts.sum() else np.inf,
        )

    def clusters(self) -> list[tuple[Design, Array]]:
        found = self.fit.scratch.grid.clusters
        return [] if found is None else [found]

    def freedom(self) -> tuple[Freedom, ...]:
        return self.fit.scratch.grid.freedom

    def meat(self, each: Sequence[Equations]) -> Array:
        k = self.design.rank
        rows = np.concatenate([one.fit.scratch.index * k + np.arange(k) for one in each])
        return self.fit.scratch.grid.meat[np.ix_(rows, rows)]

    def scale_se(self) -> float:
        return max(self._summed.loss_variance, 0) ** 0.5 / self.n

    def information(self) -> Array:
        return self._summed.scores.information(self.q, self.n)

    def ties(self) -> Ties | None:
        """The advice comes from the sample."""
        scan, count = self.scan, self._summed.tied
        if not self.heavily_tied(count):
            return None
        reach = scan.reach(self._summed.optimum.coef)
        on_fit = np.flatnonzero(reach == reach.min())  # it may lack a few rows of many cases
        case = scan.sample.weights.case
        return Ties(count, ties_advice(scan.sample_design.response, on_fit, case))

    def misfit(self, bse: Array) -> Misfit | None:
        """Check the sample, as the factor that is off does not depend on the number of rows."""
        design = self.scan.sample_design
        seen = ~moved(design.redundant)  # it may have missed a rare level
        to_params = self.design.to_params @ (design.to_params * seen[:, None])
        solved = solve(design, self.q)
        if not solved.solution.loss:
            return None
        design = replace(design, to_params=to_params, offset=np.zeros(len(to_params)))
        sums = ScoreSums.of(design.X, solved.resid, self.q, design.weights)
        own = inverse_information(design, sums.information(self.q, design.n), sums.loss / design.n)
        return check_ald(design, solved, own.bse)


@dataclass(frozen=True)
class PartitionedEstimator(IndexEstimator):
    """It has no sample, and is saved as a linear estimator without data."""

    name, variant = "ALDQuantReg", "partitioned"
    capabilities = Capabilities(
        covariances=kinds.by_name(kinds.EMPIRICAL, kinds.NID, kinds.CLUSTER),
        features=frozenset(
            {
                Feature.PREDICTION_FROM_PARAMS,
                Feature.PREDICTION_ERRORS,
                Feature.DASK_PREDICTION,
                Feature.INFLUENCE,
                Feature.EMPIRICAL_INFORMATION,
                Feature.DISTRIBUTION,
            }
        ),
        where="for Dask data",
        instead=dict.fromkeys(
            (Feature.STRATA, Feature.LASSO, Feature.PREDICTION_INTERVALS, Feature.MOMENTS),
            IN_MEMORY,
        ),
        other_covariances="is not available: Dask data take only what sums over partitions give",
        lazy=True,
    )

    parts: Partitions = field(kw_only=True)
    scan: Scan = field(kw_only=True)

    @classmethod
    def from_arrays(
        cls, endog: Any, exog: Any, options: PerCase, missing: str, hasconst: bool | None
    ) -> PartitionedEstimator:
        cls._refuse(options, None)
        parts, columns, response = read_dask_arrays(endog, exog, options, missing)
        return cls._scanned(parts, options, response, columns, hasconst, None)

    @classmethod
    def from_formula(
        cls, call: FormulaCall, options: PerCase, hasconst: bool | None
    ) -> PartitionedEstimator:
        cls._refuse(options, call.subset)
        parts, formula, response = read_dask_formula(call, options)
        columns = list(formula.spec.column_names)
        return cls._scanned(parts, options, response, columns, hasconst, formula)

    @classmethod
    def _refuse(cls, options: PerCase, subset: Any) -> None:
        for feature, given in ((Feature.SUBSET, subset), (Feature.ABSORB, options.factors)):
            if given is not None:
                raise ValueError(cls.capabilities.refusal(feature, cls.name, None))

    @classmethod
    def _scanned(
        cls,
        parts: Partitions,
        options: PerCase,
        response: Hashable,
        columns: list[Any] | None,
        hasconst: bool | None,
        formula: Formula | None,
    ) -> PartitionedEstimator:
        """Scan the data, in one pass that all fits share."""
        try:
            found = scan(parts, options.weighting == "sampling_weights")
        except OutOfRange as error:
            j, name = error.column, f"The response {response!r}"
            if j is not None:
                name = f"exog column {columns[j] if columns else j!r}"
            raise ValueError(f"{name} reaches {error.size:.1e} in size. Rescale it.") from None
        for code, count in found.undefined.items():
            rows = counted(count, "row")
            warn(f"{code} is undefined in {rows}, which the fit leaves out.", DataWarning)
        names = columns or _default_names(found)
        schema = Schema(
            response=response,
            names=names,
            columns=names,
            named=columns is not None,
            pandas=columns is not None,
            hasconst=hasconst,
            formula=formula,
            weighting=None if options.weights is None else options.weighting,
        )
        constant = int(found.level is not None if hasconst is None else hasconst)
        sizes = Sizes.of(float(round(found.n)), found.design.rank, constant)
        return cls(schema, None, sizes, parts=replace(parts, totals=found.totals), scan=found)

    def without_data(self) -> LinearEstimator:
        return LinearEstimator(self.schema, None, self.kept_sizes)

    @property
    def design(self) -> Design:
        return self.scan.design

    @property
    def log_jacobian(self) -> float:
        return self.scan.jacobian

    def options_for(self, kind: kinds.CovKind, given: Mapping[str, Any]) -> CovOptions:
        """The groups stay where they are, so only their name is kept."""
        settings = read_settings(kind, given)
        if not kind.needs_groups:
            return CovOptions(kind, settings)
        groups = settings.pop("groups")
        if groups is None:
            raise ValueError('cov_type="cluster" needs groups: a column name, or a Dask array.')
        groups = _one_factor(groups)
        return CovOptions(kind, settings, names={"groups": groups})

    def solve(self, q: float, controls: Controls) -> Fit:
        return next(self.solve_grid([q], controls))

    def solve_grid(self, qs: Sequence[float], controls: Controls) -> Iterator[Fit]:
        options, parts = controls.options or self.read_options(None, None), self.parts
        if options.kind.needs_groups:
            parts = parts.with_groups(options.names["groups"])
        grid = fit_grid(parts, self.scan, qs, options)
        for index, each in enumerate(grid.each):
            optimum, loss = each.optimum, each.scores.loss
            yield self.record(
                optimum.q,
                self.design.params(optimum.coef),
                loss,
                method="screened simplex",
                converged=optimum.converged,
                unique=optimum.unique or loss == 0,
                pivots=optimum.pivots,
                scratch=_Place(grid, index),
            )

    def prepared(self, fits: Sequence[Fit], options: CovOptions) -> Sequence[Fit]:
        """Other options take the passes again."""
        grid = fits[0].scratch.grid
        if options is grid.asked or options is grid.options:
            return fits
        return list(self.solve_grid([fit.q for fit in fits], Controls(options=options)))

    def equations(self, fit: Fit, options: CovOptions) -> PartitionedEquations:
        place = fit.scratch
        near = place.grid.near.pop(place.index, Near(place.summed.optimum))
        return PartitionedEquations(self, fit, place.grid.options, self.parts, self.scan, near)

    def slopes(self, fit: Fit) -> Array:
        return without_level(self.design, self.design.params_to_whitened, self.scan.level)

    def crossed(self, fits: Sequence[Fit]) -> int:
        return fits[0].scratch.grid.crossed

    def null_loss(self, fit: Fit) -> float:
        return fit.scratch.summed.null_loss

    def resid(self, fit: Fit) -> Any:
        return self._lazy(_resid, fit)

    def fitted(self, fit: Fit) -> Any:
        return self._lazy(_fitted, fit)

    def _lazy(self, function: Any, fit: Fit) -> Any:
        on_block = partial(function, self.scan.working, fit.scratch.summed.optimum.coef)
        return self.parts.lazy(on_block, None, self.scan.counts)

    def own_influence(self, fit: Fit) -> PartitionedInfluence:
        optimum = fit.scratch.summed.optimum
        return PartitionedInfluence(self.parts, self.scan, self.schema, optimum, fit.scale)


def _one_factor(groups: Any) -> Any:
    """Take the factor out of a list of one."""
    if not isinstance(groups, list | tuple | pd.Index):
        return groups
    factors = [values for _, values in several(groups)]
    if len(factors) != 1:
        raise ValueError(
            f"With Dask data, groups must be one column: clusters go one way only. {IN_MEMORY}"
        )
    return factors[0]


def _resid(working: Working, coef: Array, block: Block) -> Array:
    return block.weights.unscale(working.resid(working(block), coef))


def _fitted(working: Working, coef: Array, block: Block) -> Array:
    return block.weights.unscale(block.y - working.resid(working(block), coef))


def _default_names(found: Scan) -> list[Any]:
    """Name the columns, with the constant as the sample shows it."""
    rows, to_params = found.sample.X, found.working.to_params
    rows = rows if to_params is None else rows @ np.linalg.pinv(to_params)
    return default_names(
        rows.shape[1], constant_column(found.sample.weights.unscale(rows).round(9))
    )
