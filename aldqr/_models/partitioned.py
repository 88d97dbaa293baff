"""The linear model on Dask data, which are never all in one place."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
from scipy.linalg import null_space

from aldqr._base.linalg import Array
from aldqr._base.loss import log_likelihood
from aldqr._core.estimator import Across, Controls, Estimator
from aldqr._core.fit import Fit, Statistics
from aldqr._core.sample import default_names, warn_of_redundancy
from aldqr._core.schema import Counts, Schema
from aldqr._inference.covariance import Covariance, CovOptions, doubts_across
from aldqr._inference.empirical import empirical
from aldqr._inference.misfit import Misfit, check_ald
from aldqr._inference.partitioned import Summed, fit_parts
from aldqr._input.cov_options import read_partitioned_options
from aldqr._input.formulas.formula import Formula
from aldqr._input.partitions import Partitions
from aldqr._input.per_case import PerCase
from aldqr._solvers.design import constant_column
from aldqr._solvers.partitioned import Block, Scan, Working, scan
from aldqr._solvers.solution import Solution
from aldqr._solvers.solve import Method, solve

from .linear import LinearEstimator


@dataclass(frozen=True)
class PartitionedEstimator(LinearEstimator):
    """It has no sample, so whatever needs the rows in memory is refused."""

    parts: Partitions = field(kw_only=True)
    scan: Scan = field(kw_only=True)
    # For the last grid of quantiles: its joint covariance, and the rows where its fits cross.
    grids: dict[Any, tuple[Covariance | None, int]] = field(kw_only=True, default_factory=dict)

    @property
    def sample(self) -> NoReturn:
        raise ValueError(
            "This is not available for Dask data. Call compute() on a part that fits in memory."
        )

    @property
    def _sampled(self) -> bool:
        return self.schema.weighting == "sampling_weights"

    def read_options(self, cov_type: str | None, cov_kwds: Mapping[str, Any] | None) -> CovOptions:
        return read_partitioned_options(cov_type, cov_kwds, self._sampled)

    def warn_of_redundancy(self) -> None:
        warn_of_redundancy(self.scan.design, self.schema.names)

    def without_data(self) -> Any:
        return LinearEstimator(self.schema, None, self.kept_counts)

    def fit(self, q: float, options: CovOptions, use_t: bool, controls: Controls) -> Fit:
        if controls.start is not None or controls.maxiter or controls.tol:
            raise ValueError(
                "Dask data have their own solver; leave out start_params, maxiter and tol."
            )
        return next(self.fit_grid([q], options, use_t, controls.method))

    def fit_grid(
        self, qs: Sequence[float], options: CovOptions, use_t: bool, method: Method
    ) -> Iterator[Fit]:
        if method != "auto":
            raise ValueError("Dask data have their own solver; leave out method.")
        parts = (
            self.parts
            if options.kind != "cluster"
            else self.parts.with_groups(options.names["groups"])
        )
        found, joint, crossed, options = fit_parts(parts, self.scan, qs, options, self._sampled)
        self.grids[tuple(qs), options.kind] = joint, crossed
        return (self._record_sums(each, options, use_t) for each in found)

    def _record_sums(self, summed: Summed, options: CovOptions, use_t: bool) -> Fit:
        optimum, design, n, nothing = (
            summed.optimum,
            self.scan.design,
            self.scan.n,
            np.empty(0, int),
        )
        solution = Solution(
            optimum.q, optimum.coef, summed.loss, nothing, nothing, nothing, optimum.converged,
            optimum.unique or summed.loss == 0, "screened simplex", 0, optimum.pivots,
        )  # fmt: skip
        params, scale = design.params(optimum.coef), summed.loss / n
        llf = log_likelihood(summed.loss, n, optimum.q, scale) + self.scan.jacobian
        history = {
            "llf": [llf],
            "params": [params.copy()],
            "scale": [scale],
            "pivots": optimum.pivots,
        }
        back = np.linalg.pinv(
            np.block([[design.to_params, np.zeros((len(params), 1))], [np.zeros(design.rank), 1]])
        )
        statistics = Statistics(
            1 - summed.loss / summed.null_loss if summed.null_loss else np.nan,
            back.T @ summed.information @ back / (scale or np.nan) ** 2,
            self._misfit_of_sample(optimum.q) if options.kind == "empirical" and scale else None,
        )
        return Fit(
            solution,
            params,
            llf,
            summed.covariance,
            options,
            bool(use_t),
            history,
            None,
            statistics,
        )

    def _misfit_of_sample(self, q: float) -> Misfit | None:
        """The factor by which the ALD's errors are off does not depend on the number of rows."""
        design = self.scan.sample_design
        if design.rank < self.scan.design.rank:  # it has missed a rare level
            design = replace(
                design,
                to_params=design.to_params * (np.abs(design.redundant).sum(axis=1) == 0)[:, None],
            )
        to_params = self.scan.design.to_params @ design.to_params
        design, solved = (
            replace(design, to_params=to_params, offset=np.zeros(len(to_params))),
            solve(design, q),
        )
        return (
            check_ald(design, solved, empirical(design, solved).bse)
            if solved.solution.loss
            else None
        )

    def refitted(self, fit: Fit, options: CovOptions, use_t: bool) -> Fit:
        return self.fit(fit.q, options, use_t, Controls())

    def across(self, fits: Sequence[Fit]) -> Across:
        qs, options, doubt = tuple(fit.q for fit in fits), fits[0].options, None
        if options.kind != "nid" or (qs, "nid") not in self.grids:
            stand_in = self.read_options("nid", None) if options.kind == "empirical" else options
            refits = list(self.fit_grid(qs, stand_in, False, "auto"))
            if stand_in is not options:
                doubt = doubts_across(qs, [fit.covariance for fit in refits], self.schema.names)
            options = stand_in
        design, level, joint = (
            self.scan.design,
            self.scan.level,
            self.grids[qs, options.kind][0],
        )
        assert joint is not None
        size = np.where(design.unit_bse > 0, design.unit_bse, np.inf)
        slopes = np.linalg.pinv(design.whitened_to_params / size[:, None]) / size
        if level is not None:
            slopes = null_space(np.linalg.solve(design.whiten, level)[None]).T @ slopes
        return Across(joint, doubt, slopes)

    def crossed(self, fits: Sequence[Fit]) -> int:
        return self.grids[tuple(fit.q for fit in fits), fits[0].options.kind][1]

    def least_squares(self) -> Array:
        return self.scan.design.params(self.scan.design.least_squares)

    def lazy(self, fit: Fit, name: str) -> Any:
        """Return each case's "resid" or "fittedvalues" as a Dask collection."""
        function = partial(_per_case, self.scan.working, fit.solution.coef, name == "resid")
        return self.parts.lazy(function, None, self.scan.counts)


def _per_case(working: Working, coef: Array, resid: bool, block: Block) -> Array:
    block = working(block)
    values = working.resid(block, coef)
    values = values if resid else block.y - values
    return values if block.weights.precision is None else values / block.weights.precision


def partitioned(
    parts: Partitions,
    options: PerCase,
    response: Any,
    columns: list[Any] | None,
    hasconst: bool | None,
    formula: Formula | None,
) -> Estimator:
    """Scan the data, in one pass that all fits share."""
    found = scan(parts, options.weighting == "sampling_weights")
    sample, design = found.sample, found.design
    if columns is None:
        rows = (
            sample.X @ np.linalg.pinv(design.to_params)
            if found.working.to_params is not None
            else sample.X
        )
        rows = (
            rows if sample.weights.precision is None else rows / sample.weights.precision[:, None]
        )
        names = default_names(len(design.offset), constant_column(rows.round(9)))
    weighting = None if options.weights is None else options.weighting
    schema = Schema(
        response,
        columns or names,
        columns is not None,
        columns is not None,
        hasconst,
        formula,
        weighting,
    )
    constant = int(found.level is not None if hasconst is None else hasconst)
    counts = Counts(
        round(found.n) + 0.0,
        float(design.rank - constant),
        round(found.n) - design.rank + 0.0,
        constant,
    )
    return PartitionedEstimator(schema, None, counts, parts=parts, scan=found)


def refuse_for_dask(**options: Any) -> None:
    advice = {"subset": "Filter the frame first.", "absorb": "Write the factor as C(g)."}
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} is not available for Dask data. {advice[name]}")
