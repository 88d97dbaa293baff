"""Many descents at once from one optimum, each on slightly changed data.

Lanes pivot together on a band of rows. Most end where no edge leads lower, and the few others
descend one by one.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.loss import check_loss

from ..kernel.pivot import pivot
from ..kernel.problem import dual_tolerance
from ..kernel.simplex import dither
from .descent import GAIN, Point, along_edges, band_around, descend
from .loss import Powell

_BATCH_CELLS = 100_000  # lanes times rows: more spread Python's overhead, until the cache is full
_TANGENTS = 6  # a lane whose concave kinks still change after so many descends by itself
_PIVOTS, _PIVOTS_PER_COLUMN = 100, 20


@dataclass(frozen=True)
class Lanes:
    """A band around the optimum `coef`. Its first rows are `rows`, and any others are walls."""

    band: Powell
    rows: Array
    coef: Array
    basis: Array | None  # unless no verified vertex lies at `coef`
    slack: float  # the fall in loss that rounding error explains
    rises: dict[bytes, tuple[Array, Array]] = field(default_factory=dict)  # by basis

    @classmethod
    def around(cls, problem: Powell, coef: Array, size: int) -> Lanes:
        band, rows = band_around(problem, coef, size)
        basis = descend(band, coef).basis
        on_fit = np.abs(band.y - band.X @ coef) <= _blur(band, coef)
        if basis is not None and not on_fit[basis].all():
            basis = None
        return cls(band, rows, coef, basis, GAIN * abs(band.loss(coef)))

    @property
    def width(self) -> int:
        """How many lanes make a batch."""
        return max(_BATCH_CELLS // (len(self.band.y) + len(self.coef) ** 2), 1)

    def descend(self, tilts: Array, taken: Array) -> list[Point | None]:
        """Return each lane's optimum with its change in loss, or None if it lies on a wall.

        A lane adds its row of `tilts` to the band's, and takes a share of each of `rows` away.
        """
        factors = np.ones((len(tilts), len(self.band.y)))
        factors[:, : len(self.rows)] -= taken
        found: list[Point | None] = [Point(self.coef, 0.0)] * len(tilts)
        lanes = np.flatnonzero(taken.any(axis=1) | tilts.any(axis=1))
        for lane, end in zip(lanes, self._settle(tilts[lanes], factors[lanes]), strict=True):
            if end is None or self._can_leap(end, tilts[lane], factors[lane]):
                end = self._alone(tilts[lane], factors[lane])
            if end is None or end.loss < -self.slack:  # otherwise the full fit is as good
                found[lane] = end
        return found

    def _settle(self, tilts: Array, factors: Array) -> list[Point | None]:
        """Return the nearest local optima, with None for those not verified clear of the walls."""
        band = self.band
        found: list[Point | None] = [None] * len(tilts)
        if self.basis is None or not len(tilts):
            return found
        hinges, fitted = band.X * band.sharpness[:, None], band.X @ self.coef
        resid, blur = (band.y - fitted) * band.sharpness, _blur(band, self.coef)
        working, before = dither(resid), self._losses(fitted)
        lanes, tilts, pulls = np.arange(len(tilts)), tilts + band.tilt, band.pull(fitted + blur)
        if (pulls != band.pull(fitted - blur)).any():
            return found
        for _ in range(_TANGENTS):
            end = pivot(
                hinges, working, self.basis, (factors * pulls) @ band.X - tilts, weights=factors,
                tolerance=dual_tolerance(len(working)),
                max_pivots=_PIVOTS + _PIVOTS_PER_COLUMN * len(self.coef),
            )  # fmt: skip
            steps = end.step(resid)
            moved = fitted + steps @ band.X.T
            on_fit = np.abs(moved - band.y) <= blur
            usable = end.optimal & (end.basis.max(axis=1) < len(self.rows))
            usable &= np.take_along_axis(on_fit & (factors > 0), end.basis, axis=1).all(axis=1)
            usable &= (((moved > band.y) == end.below) | on_fit).all(axis=1)  # despite the dither
            last, pulls = pulls, band.pull(moved + blur)
            # A row fitted exactly at its limit has two tangents.
            usable &= (pulls == band.pull(moved - blur)).all(axis=1)
            again = ((pulls != last) & (factors > 0)).any(axis=1)
            changes = np.einsum("ij,ij->i", factors, self._losses(moved) - before)
            changes += np.einsum("ij,ij->i", tilts, steps)
            for i in np.flatnonzero(usable & ~again):
                found[lanes[i]] = Point(self.coef + steps[i], changes[i], np.sort(end.basis[i]))
            again &= usable
            if not again.any():
                break
            lanes, pulls, tilts, factors = lanes[again], pulls[again], tilts[again], factors[again]
        return found

    def _losses(self, fitted: Array) -> Array:
        band = self.band
        return check_loss(band.y - np.minimum(np.maximum(fitted, band.lower), band.upper), band.q)

    def _lane(self, tilt: Array, factors: Array) -> Powell:
        band = replace(self.band, tilt=self.band.tilt + tilt)
        return band if factors.min() == 1 else band.times(factors)

    def _alone(self, tilt: Array, factors: Array) -> Point | None:
        band = self._lane(tilt, factors)
        end = descend(band, self.coef, self.basis if factors.min() == 1 else None)
        if end.basis is None or end.basis.max() >= np.count_nonzero(factors[: len(self.rows)]):
            return None
        return Point(end.coef, end.loss - band.loss(self.coef))

    def _can_leap(self, end: Point, tilt: Array, factors: Array) -> bool:
        """Tell whether a lane has a lower point on the line of an edge at its `end`.

        A tilt alone must outweigh the least mean slope from there to a kink, which all lanes that
        end at one vertex have in common.
        """
        assert end.basis is not None
        if factors.min() < 1:
            basis = np.flatnonzero(factors).searchsorted(end.basis)
            losses = along_edges(self._lane(tilt, factors), end.coef, basis)[2]
            return bool(losses.min() < -self.slack)
        key = end.basis.tobytes()
        if key not in self.rises:
            edges, steps, losses = along_edges(self.band, end.coef, end.basis)
            lengths = np.vstack([steps, -steps])
            slopes = np.full(lengths.shape, np.inf)
            np.divide(np.tile(losses + self.slack, (2, 1)), lengths, out=slopes, where=lengths > 0)
            self.rises[key] = np.vstack([edges, -edges]), slopes.min(axis=1)
        directions, slopes = self.rises[key]
        return bool((slopes + directions @ tilt < 0).any())


def _blur(problem: Powell, coef: Array) -> Array:
    """Return how much of each row's fit may be rounding error."""
    return 1e-11 * problem.lengths * np.abs(coef).max()
