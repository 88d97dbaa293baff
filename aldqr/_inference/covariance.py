"""A covariance, its options, and the variance of summed scores under those."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np

from aldqr._base.linalg import Array, gram, group_sums
from aldqr._base.options import column_listing
from aldqr._base.weights import Weights

from .freedom import Freedom, score_rows
from .kinds import CovKind
from .survey import Survey
from .two_way import two_way_variance

_SLIGHT = 0.15  # of a standard error


@dataclass(frozen=True)
class CovOptions:
    """A covariance type with its options checked and its defaults filled in."""

    kind: CovKind
    settings: dict[str, Any] = field(default_factory=dict)
    groups: Array | None = None  # each case's cluster, numbered from zero
    second: Array | None = None  # its cluster in a second, crossed factor
    strata: Array | None = None
    replicates: Array | None = None  # a row of weights for each
    names: dict[str, Any] = field(default_factory=dict)  # the columns, or number, that were given
    survey: Survey | None = None  # without `strata` it has one stratum

    def with_counts(self) -> CovOptions:
        """Note in the settings how many clusters, strata and replicates there are."""
        clusters = [
            int(codes.max()) + 1 for codes in (self.groups, self.second) if codes is not None
        ]
        counts: dict[str, Any] = {"n_groups": min(clusters)} if clusters else {}
        if self.second is not None:
            counts["two_way"] = True
        if self.strata is not None:
            counts["n_strata"] = int(self.strata.max()) + 1
        if self.survey is not None and self.survey.fractions.any():
            counts["finite"] = True
        if self.replicates is not None:
            counts["n_replicates"] = len(self.replicates)
            squares = np.linalg.eigvalsh(gram(self.replicates.T))
            counts["replicate_rank"] = int(np.count_nonzero(squares > 1e-10 * squares[-1]))
        return replace(self, settings=self.settings | counts) if counts else self

    @property
    def df(self) -> float | None:
        """The degrees of freedom that the design leaves, if they are not those of the cases."""
        known = self.settings
        units = known.get("n_groups", known.get("replicate_rank", known.get("n_replicates")))
        return None if units is None else max(float(units - known.get("n_strata", 1)), 1.0)

    @property
    def has_design(self) -> bool:
        """Whether there are clusters, strata or replicates. It outlasts the data."""
        return bool(self.settings.keys() & {"n_groups", "n_strata", "n_replicates"})

    @property
    def maxlags(self) -> int | None:
        return self.settings.get("maxlags")

    @property
    def bandwidth(self) -> str:
        return self.settings.get("bandwidth", "hsheather")

    @property
    def widens(self) -> bool:
        return bool(self.settings.get("widen", True))

    @property
    def independent(self) -> bool:
        """Whether there are neither clusters, strata nor lags."""
        clustered = self.groups is not None or "n_groups" in self.settings  # Dask's are not here
        return not clustered and self.survey is None and self.maxlags is None

    def strata_of_units(self, units: int) -> Array:
        """Return the stratum of each cluster, or of each case if there are no clusters."""
        if self.strata is not None and self.groups is None:
            return self.strata
        found = np.zeros(units, int)
        if self.strata is not None:
            found[self.groups] = self.strata
        return found

    def keep(self, rows: Array) -> CovOptions:
        """Return the options for some of the cases."""
        groups, second, strata = (
            None if codes is None else np.unique(codes[rows], return_inverse=True)[1]
            for codes in (self.groups, self.second, self.strata)
        )
        replicates = None if self.replicates is None else self.replicates[:, rows]
        kept = replace(self, groups=groups, second=second, strata=strata, replicates=replicates)
        if self.survey is not None and self.strata is not None:
            kept = replace(kept, survey=self.survey.keep(np.unique(self.strata[rows])))
        return kept.with_counts()

    def without_data(self) -> CovOptions:
        names = {
            option: name
            for option, name in self.names.items()
            if isinstance(name, str | list | tuple | float)
        }
        return CovOptions(self.kind, self.settings, names=names)


@dataclass(frozen=True)
class Doubt:
    """A reason to distrust standard errors, and the way out."""

    text: str  # "{columns}" in it stands for the names of `columns`
    columns: Array | None = None  # marks the coefficients concerned

    def worded(self, names: Sequence[Any]) -> str:
        marked = [] if self.columns is None else list(compress(names, self.columns))
        return self.text.replace("{columns}", column_listing(marked))


@dataclass(frozen=True)
class Covariance:
    """An estimated covariance of the user's coefficients."""

    # The covariance is root @ root.T. Predictions' errors need the root: forming the
    # product first would cancel their digits when columns are nearly collinear.
    root: Array
    scale_se: float
    null: Array  # its columns span the directions in which the variance is unknown
    doubts: tuple[Doubt, ...] = ()
    bread: Array | None = None  # of a sandwich: from the summed score to coefficients
    draws: Array | None = None  # of the bootstrap: standardised deviations, by resample
    freedom: tuple[Freedom, ...] = ()  # for each factor of clusters, unless saved without
    widened: Array | None = None  # each error over the plain sandwich's, if that was not kept

    @property
    def undefined(self) -> Array:
        """Marks the coefficients that have no standard error."""
        return moved(self.null)

    @property
    def notably_widened(self) -> Array | None:
        """`widened`, unless it is so slight for all that a summary need not tell."""
        slight = self.widened is not None and (np.abs(self.widened - 1) < _SLIGHT).all()
        return None if slight else self.widened

    @property
    def matrix(self) -> Array:
        product = self.root @ self.root.T
        return blank(product, self.undefined) if self.null.size else product

    @property
    def bse(self) -> Array:
        return np.sqrt(self.matrix.diagonal())

    def without(self, directions: Array, doubts: Sequence[Doubt]) -> Covariance:
        """Leave the variance unknown along more `directions` (columns), for these reasons."""
        null = np.hstack([self.null, directions])
        return replace(self, null=null, doubts=(*doubts, *self.doubts))

    def warning(self, names: Sequence[Any]) -> str | None:
        """Word the doubts as one warning."""
        return " ".join(doubt.worded(names) for doubt in self.doubts) or None


def moved(directions: Array) -> Array:
    """Mark the coefficients that change along any of `directions` (columns)."""
    return np.asarray(directions.any(axis=1))


def blank(matrix: Array, undefined: Array) -> Array:
    """Set the `undefined` rows and columns of `matrix` to NaN."""
    if undefined.any():
        matrix[undefined] = matrix[:, undefined] = np.nan
    return matrix


def undefined_covariance(k: int, doubt: str) -> Covariance:
    return Covariance(np.zeros((k, 1)), np.nan, np.eye(k), (Doubt(doubt),))


def variance_of_sums(
    scores: Array, options: CovOptions, weights: Weights, quantiles: int = 1
) -> Array:
    """Return the variance of the sum of the rows of `scores`, each with its case weight."""
    scores = score_rows(scores, weights) if options.groups is None else weights.apply(scores)
    if options.maxlags is not None:
        from statsmodels.stats.sandwich_covariance import S_hac_simple

        return S_hac_simple(scores, nlags=options.maxlags)
    if options.groups is not None and options.second is not None:
        return two_way_variance(scores, options.groups, options.second, quantiles)
    sums = scores if options.groups is None else group_sums(scores, options.groups)
    return variance_of_units(sums, options)


def variance_of_units(sums: Array, options: CovOptions) -> Array:
    """Return the variance of the total of `sums`, a row for each cluster or independent case."""
    if options.survey is None:
        return gram(sums)
    return options.survey.variance(sums, options.strata_of_units(len(sums)))
