"""A stratified sample of clusters, or of cases, of which a fit may use only a part."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aldqr._base.linalg import Array, gram, group_sums, row_blocks, summing, weighted_gram
from aldqr._solvers.design import Design


@dataclass(frozen=True)
class Survey:
    """The strata that the fit's cases are in.

    Their sizes are those of the whole sample. A unit without any of the fit's cases has a score
    of zero, and counts: how many fall into a domain is itself a matter of chance.
    """

    sizes: Array  # the number of units sampled in each stratum
    fractions: Array  # the share of its population that they are
    centre_single: bool  # whether a lone unit varies about zero, the mean of all, or not at all
    given: dict[str, Any]  # the options that describe it, with a value for each row supplied

    def keep(self, strata: Array) -> Survey:
        return replace(self, sizes=self.sizes[strata], fractions=self.fractions[strata])

    @property
    def factors(self) -> Array:
        """What multiplies each stratum's sum of squares."""
        usual = self.sizes / np.maximum(self.sizes - 1, 1)
        return (1 - self.fractions) * usual * ((self.sizes > 1) | self.centre_single)

    def variance(self, sums: Array, strata: Array) -> Array:
        """Return that of the total of `sums`, which has a row for each unit that has cases."""
        means = group_sums(sums, strata) * ((self.sizes > 1) / self.sizes)[:, None]
        absent = self.sizes - np.bincount(strata)
        variance, factors = gram(means * np.sqrt(self.factors * absent)[:, None]), self.factors
        for block in row_blocks(sums):
            centred = sums[block] - means.take(strata[block], axis=0)
            variance += weighted_gram(centred, factors[strata[block]])
        return variance

    def variance_from_totals(self, design: Design, psi: Array, strata: Array) -> Array | None:
        """Return the same for `psi` times the whitened rows, or None if subtracting lost digits."""
        squares = design.whitened_gram(self.factors[strata] * psi**2)
        totals = summing(strata, psi) @ design.X @ design.whiten
        variance = squares - weighted_gram(totals, self.factors * (self.sizes > 1) / self.sizes)
        least, largest = np.linalg.eigvalsh(variance)[0], np.linalg.eigvalsh(squares)[-1]
        return variance if least > 1e-3 * largest else None

    def draw(self, strata: Array, rng: np.random.Generator) -> Array:
        """Return each unit's factor in a resample that has this variance (Rao and Wu, 1988)."""
        sizes, order = self.sizes, strata.argsort(kind="stable")
        drawn, present = np.maximum(sizes - 1, 1), np.bincount(strata)
        places = rng.integers(np.repeat(sizes, drawn))
        picks = (np.repeat(present.cumsum() - present, drawn) + places)[
            places < np.repeat(present, drawn)
        ]
        counts = np.bincount(order[picks], minlength=len(strata)) * (sizes / drawn)[strata]
        if self.centre_single:
            single = (sizes == 1)[strata]
            counts[single] = 2 * rng.integers(2, size=single.sum())
        spread = np.sqrt(1 - self.fractions)[strata]
        return spread * counts + (1 - spread)
