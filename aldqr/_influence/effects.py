"""Which groups' random effects stand out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaincinv

from aldqr._base.linalg import Array

from .tails import CHANCE

_UNSEEN = 1e-3  # of the most that a group tells of any direction, below which it tells nothing


@dataclass(frozen=True)
class Effects:
    """Predicted effects, in coordinates where the true ones are standard normal."""

    means: Array  # by group
    variances: Array  # of these predictions: the identity, less the posterior's
    root: Array  # turns them into the user's
    unit_of: Array | None  # each group's unit, unless units cut across groups

    @cached_property
    def standardised(self) -> Array:
        """Each of the user's effects over its own deviation; zero if a group tells nothing."""
        squares = np.einsum("ia,gab,ib->gi", self.root, self.variances, self.root)
        seen = squares > 1e-12 * squares.max(axis=0)
        return self.means @ self.root.T / np.sqrt(np.where(seen, squares, np.inf))

    def score(self, among: Array | float = 1.0) -> Array:
        """Return each group's distance over one that `CHANCE` of sets of `among` groups reach.

        A group is part of the covariance that it is measured by, so the law is Wilks' Beta.
        """
        values, vectors = np.linalg.eigh(self.variances)
        seen = values > np.maximum(_UNSEEN * values[:, -1:], 1e-12)
        along = np.einsum("gab,ga->gb", vectors, self.means)
        squares = (along**2 / np.where(seen, values, np.inf)).sum(axis=1)
        count, d = len(values), np.maximum(seen.sum(axis=1), 1)
        if count <= self.means.shape[1] + 2:
            return np.zeros(count)
        cutoff = (count - 1) * betaincinv(d / 2, (count - 1 - d) / 2, 1 - CHANCE / among)
        return np.asarray(np.sqrt(squares / cutoff))

    @cached_property
    def unit_score(self) -> Array | None:
        """The largest score among each unit's groups."""
        if self.unit_of is None:
            return None
        members = np.bincount(self.unit_of)
        found = np.zeros(len(members))
        np.maximum.at(found, self.unit_of, self.score(members[self.unit_of]))
        return found
