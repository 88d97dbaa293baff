"""Many descents at once from one optimum, each on slightly changed data.

Lanes pivot together on a band of rows. Those that meet a tie at a limit, or whose end cannot be
verified, descend one by one.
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
_TANGENTS, _LEAPS = 6, 3  # a lane that needs more of either descends by itself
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
        starts = np.tile(self.coef, (len(tilts), 1))
        for leaps in range(_LEAPS + 1):
            ends, leaping = self._settle(tilts[lanes], factors[lanes], starts[lanes]), []
            for lane, end in zip(lanes, ends, strict=True):
                lower = None if end is None else self._leap(end, tilts[lane], factors[lane])
                if lower is not None and leaps < _LEAPS:
                    starts[lane] = lower
                    leaping.append(lane)
                    continue
                if end is None or lower is not None:
                    end = self._alone(tilts[lane], factors[lane])
                if end is None or end.loss < -self.slack:  # otherwise the full fit is as good
                    found[lane] = end
            lanes = np.array(leaping, int)
        return found

    def _settle(self, tilts: Array, factors: Array, starts: Array) -> list[Point | None]:
        """Return the local optima below `starts`, or None unless verified clear of the walls."""
        band = self.band
        found: list[Point | None] = [None] * len(tilts)
        if self.basis is None or not len(tilts):
            return found
        hinges, fitted = band.X * band.sharpness[:, None], band.X @ self.coef
        resid, blur = (band.y - fitted) * band.sharpness, _blur(band, self.coef)
        working, before = dither(resid), self._losses(fitted)
        moved = starts @ band.X.T
        pulls = band.pull(moved + blur)
        # A row fitted exactly at its limit has two tangents, and its lane descends by itself.
        lanes = np.flatnonzero((pulls == band.pull(moved - blur)).all(axis=1))
        pulls, tilts, factors = pulls[lanes], tilts[lanes] + band.tilt, factors[lanes]
        for _ in range(_TANGENTS):
            if not len(lanes):
                break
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
            usable &= (pulls == band.pull(moved - blur)).all(axis=1)
            again = ((pulls != last) & (factors > 0)).any(axis=1)
            changes = np.einsum("ij,ij->i", factors, self._losses(moved) - before)
            changes += np.einsum("ij,ij->i", tilts, steps)
            for i in np.flatnonzero(usable & ~again):
                found[lanes[i]] = Point(self.coef + steps[i], changes[i], np.sort(end.basis[i]))
            again &= usable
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

    def _leap(self, end: Point, tilt: Array, factors: Array) -> Array | None:
        """Return the lowest point on the lines of the edges at a lane's `end`, if it is lower."""
        assert end.basis is not None
        if factors.min() == 1 and not self._may_leap(end.coef, end.basis, tilt):
            return None
        basis = np.flatnonzero(factors).searchsorted(end.basis)
        edges, steps, losses = along_edges(self._lane(tilt, factors), end.coef, basis)
        line, kink = np.unravel_index(losses.argmin(), losses.shape)
        if losses[line, kink] >= -self.slack - self.band.noise:
            return None
        return end.coef + steps[line, kink] * edges[line]

    def _may_leap(self, coef: Array, basis: Array, tilt: Array) -> bool:
        """Tell whether a tilt outweighs the least mean slope from a vertex to a kink on its edges.

        All lanes that end there with every row of the band have those slopes in common.
        """
        key = basis.tobytes()
        if key not in self.rises:
            edges, steps, losses = along_edges(self.band, coef, basis)
            lengths = np.vstack([steps, -steps])
            slopes = np.full(lengths.shape, np.inf)
            np.divide(np.tile(losses + self.slack, (2, 1)), lengths, out=slopes, where=lengths > 0)
            self.rises[key] = np.vstack([edges, -edges]), slopes.min(axis=1)
        directions, slopes = self.rises[key]
        return bool((slopes + directions @ tilt < 0).any())


def _blur(problem: Powell, coef: Array) -> Array:
    """Return how much of each row's fit may be rounding error."""
    return 1e-11 * problem.lengths * np.abs(coef).max()
