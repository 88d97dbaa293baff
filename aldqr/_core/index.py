"""What the models of a linear index share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import null_space
from statsmodels.tools.sm_exceptions import CollinearityWarning

from aldqr._base.linalg import Array
from aldqr._base.options import listing
from aldqr._base.warnings import warn
from aldqr._inference.fit import Fit
from aldqr._solvers.design import Design
from aldqr._solvers.kernel.simplex import interpolate
from aldqr._solvers.solution import Solution

from .estimator import Estimator, NewCases


class IndexEstimator(Estimator):
    """The quantile is ``x'b`` or a rising function of it, so one design serves every fit."""

    same_rows = True

    @property
    def design(self) -> Design:
        return self.sample.design

    def design_at(self, fit: Fit) -> Design:
        return self.design

    @property
    def rank(self) -> int:
        return self.design.rank

    def link(self, index: Array, qs: Sequence[float], new: NewCases) -> Array:
        """Turn ``x'b`` into quantiles, with a column for each of `qs`."""
        return index

    def quantile(self, q: float, params: Array, new: NewCases) -> Array:
        return self.link(new.X @ params[:, None], [q], new)[:, 0]

    def quantiles(self, fits: Sequence[Fit], new: NewCases) -> Array:
        index = new.X @ np.transpose([fit.params for fit in fits])
        return self.link(index, [fit.q for fit in fits], new)

    def gradient(self, params: Array, new: NewCases) -> Array:
        """That of the index; a model whose latent quantile is not the index overrides it."""
        return new.X

    def record_vertex(self, vertex: Solution, **more: Any) -> Fit:
        return self.record(
            vertex.q,
            self.design.params(vertex.coef),
            vertex.loss,
            method=vertex.route,
            converged=vertex.converged,
            unique=vertex.unique,
            pivots=vertex.pivots,
            steps=None if "simplex" in vertex.route else vertex.steps,
            vertex=vertex,
            **more,
        )

    def restored(self, fit: Fit) -> Fit:
        """Working coordinates are not part of the saved format; the basis fixes the fit in any."""
        if fit.vertex is None:
            return fit
        design, basis = self.design, fit.vertex.basis
        if len(basis):
            coef = interpolate(design.X[basis], design.y[basis])[0]
        else:
            coef = np.linalg.lstsq(design.to_params, fit.params - design.offset, rcond=None)[0]
        return replace(fit, vertex=replace(fit.vertex, coef=coef))

    def slopes(self, fit: Fit) -> Array:
        design, weights = self.design, self.design.weights
        slopes = design.whiten.T @ (design.X.T @ weights.apply(weights.scale(self.sample.cases.X)))
        size = np.linalg.norm(slopes, axis=0)
        slopes = without_level(design, slopes, self.sample.level)
        slopes[np.abs(slopes) < 1e-13 * size] = 0.0
        return slopes

    def least_squares(self) -> Array | None:
        return self.design.params(self.design.least_squares)

    @property
    def is_minimum_norm(self) -> bool:
        return self.sizes.nobs - self.sizes.df_resid < len(self.schema.names)

    def warn_of_redundancy(self) -> None:
        redundant, names = self.design.redundant, self.schema.names
        if redundant.size:
            involved = [repr(names[j]) for j in np.flatnonzero(redundant.any(axis=1))]
            warn(
                f"exog has rank {self.design.rank} with {len(names)} columns; these are "
                f"collinear or empty: {listing(involved, 12)}. Their coefficients are not "
                "identified, and are reported as the minimum-norm solution. Drop the redundant "
                "columns or unused categories.",
                CollinearityWarning,
            )


def without_level(design: Design, contrasts: Array, level: Array | None) -> Array:
    """Drop from whitened `contrasts` the working direction `level`, which raises every fit."""
    if level is None:
        return contrasts
    return null_space(np.linalg.solve(design.whiten, level)[None]).T @ contrasts
