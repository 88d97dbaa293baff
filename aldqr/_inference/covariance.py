"""What every covariance estimator takes and returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, Literal

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.options import column_listing, listing

CovType = Literal["empirical", "nid", "robust", "iid", "cluster", "HAC", "bootstrap", "replicate"]


@dataclass(frozen=True)
class CovOptions:
    """A covariance type with its options checked and its defaults filled in."""

    kind: str = "empirical"
    settings: dict[str, Any] = field(default_factory=dict)
    groups: Array | None = None  # each case's cluster, numbered from zero
    second: Array | None = None  # its cluster in a second, crossed factor
    strata: Array | None = None
    replicates: Array | None = None  # a row of weights for each
    names: dict[str, Any] = field(default_factory=dict)  # the columns that these came from

    def counted(self) -> CovOptions:
        """Note in the settings how many clusters, strata and replicates there are."""
        clusters = [
            int(codes.max()) + 1 for codes in (self.groups, self.second) if codes is not None
        ]
        counts = {"n_groups": min(clusters)} if clusters else {}
        counts |= {} if self.second is None else {"two_way": True}
        counts |= {} if self.strata is None else {"n_strata": int(self.strata.max()) + 1}
        counts |= {} if self.replicates is None else {"n_replicates": len(self.replicates)}
        return replace(self, settings=self.settings | counts) if counts else self

    @property
    def df(self) -> float | None:
        """The degrees of freedom that the design leaves, if they are not those of the cases."""
        units = self.settings.get("n_groups", self.settings.get("n_replicates"))
        return None if units is None else float(units - self.settings.get("n_strata", 1))

    def strata_of_units(self) -> Array:
        """Return the stratum of each cluster, or of each case if there are no clusters."""
        strata = np.asarray(self.strata)
        if self.groups is None:
            return strata
        found = np.empty(self.groups.max() + 1, int)
        found[self.groups] = strata
        return found

    def keep(self, rows: Array) -> CovOptions:
        """Return the options for some of the cases."""
        groups, second, strata = (
            None if codes is None else np.unique(codes[rows], return_inverse=True)[1]
            for codes in (self.groups, self.second, self.strata)
        )
        replicates = None if self.replicates is None else self.replicates[:, rows]
        return CovOptions(
            self.kind, self.settings, groups, second, strata, replicates, self.names
        ).counted()

    def without_data(self) -> CovOptions:
        names = {
            option: name
            for option, name in self.names.items()
            if isinstance(name, str | list | tuple)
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
    bread: Array | None = None  # of a sandwich: from whitened scores to coefficients
    draws: Array | None = None  # of the bootstrap: standardised deviations, by resample

    @property
    def undefined(self) -> Array:
        """Marks the coefficients that have no standard error."""
        return moved(self.null)

    @property
    def matrix(self) -> Array:
        product = self.root @ self.root.T
        return blank(product, self.undefined) if self.null.size else product

    @property
    def bse(self) -> Array:
        return np.sqrt(self.matrix.diagonal())

    def warning(self, names: Sequence[Any]) -> str | None:
        """Word the doubts as one warning."""
        return " ".join(doubt.worded(names) for doubt in self.doubts) or None


def doubts_across(
    qs: Sequence[float], covariances: Sequence[Covariance], names: Sequence[Any]
) -> str | None:
    """Word one warning for all quantiles, led by the gravest doubt."""
    doubted = [(q, c) for q, c in zip(qs, covariances, strict=True) if c.doubts]
    if not doubted:
        return None
    q, gravest = max(doubted, key=lambda pair: bool(pair[1].undefined.any()))
    others = listing(f"{other:g}" for other, _ in doubted if other != q)
    more = f" There are doubts at q={others} too; see their summaries." if others else ""
    return f"At q={q:g}: {gravest.warning(names)}{more}"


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


def square_root(matrix: Array) -> Array:
    """Return R with ``R R' = matrix`` for a positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    # The root of a rounding error would pass for variance.
    return vectors * np.sqrt(np.where(values > 1e-13 * values[-1], values, 0.0))
