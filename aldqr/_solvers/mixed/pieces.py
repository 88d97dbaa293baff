"""The exact posterior of one standard normal effect, in many groups at once.

Each row's error changes sign at one value of the effect, its knot. Between two knots the check
loss is linear, so the posterior is a piece of a normal density. Arrays have the rows, knots or
pieces along their first axis; the other axes are lanes, each an integral of its own.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import erfcx

from aldqr._base.linalg import Array

_ROOT_TWO_PI = (2 * np.pi) ** 0.5
_FAR = 25.0  # deviations, from which a series is more accurate than the recurrence
_LONG = 64  # rows; most knots of a longer lane lie where the posterior has no mass
_NO_MASS = -45.0  # a log density, less that at the mode
_SHORT = 40  # so few running sums are faster one by one


def running_sums(values: Array, out: Array) -> Array:
    """Put the cumulative sums along the first axis into `out`."""
    if len(values) > _SHORT:
        return np.cumsum(values, axis=0, out=out)
    out[:1] = values[:1]
    for i in range(1, len(values)):
        np.add(out[i - 1], values[i], out=out[i])
    return out


@dataclass(frozen=True)
class Pieces:
    """Posteriors, at the knots where any of them has mass and on the pieces around those."""

    log_integral: Array  # of exp(-loss), under the prior
    mode: Array
    order: Array  # of all knots, as places among the flattened loadings
    window: slice  # those that were kept
    knots: Array  # less the mode
    jumps: Array  # by which the log density's slope falls there
    density: Array
    mass: Array  # this and the moments have one more entry than the knots
    first: Array  # moments about the mode
    second: Array

    @classmethod
    def of(cls, resid: Array, loadings: Array, copies: Array, q: float) -> Pieces:
        """The errors are ``resid - loadings * effect``, and no loading is zero.

        `resid` has the shape (rows, nodes, groups), and the other two (rows, groups).
        """
        rows, groups = loadings.shape
        knots = resid / loadings[:, None]
        order = knots.argsort(axis=0)
        knots = np.take_along_axis(knots, order, axis=0)
        order *= groups
        order += np.arange(groups)
        jumps = (copies * np.abs(loadings)).take(order)
        psi = copies * (q - (loadings < 0))  # before the first knot
        slopes = np.zeros((rows + 1, *resid.shape[1:]))
        running_sums(jumps, slopes[1:])
        np.subtract((psi * loadings).sum(axis=0), slopes, out=slopes)
        mode = np.maximum(np.minimum(slopes[:-1], knots).max(axis=0), slopes[-1])
        loss = np.einsum("itg,ig->tg", resid, psi) - slopes[0] * mode

        # From here on all is relative to the mode, which keeps the digits of a large effect.
        knots -= mode
        slopes -= mode
        heights = jumps * knots
        passed = np.minimum(heights, 0).sum(axis=0)
        running_sums(heights, heights)
        heights += knots * (slopes[1:] - knots / 2) - passed
        window = _with_mass(knots, heights)
        knots, slopes = knots[window], slopes[window.start : window.stop + 1]
        density = np.exp(heights[window])
        moments = _moments(knots, slopes, density)
        total = moments[0].sum(axis=0)
        log_integral = np.log(total / _ROOT_TWO_PI) - (loss - passed) - mode**2 / 2
        density /= total
        moments /= total
        return cls(log_integral, mode, order, window, knots, jumps[window], density, *moments)

    def before(self, moment: Array) -> Array:
        """Sum `mass` or a moment over the pieces before each row's knot, in the rows' own order."""
        sums = running_sums(moment, np.empty(moment.shape))
        return self.by_row(sums[:-1], sums[-1])

    def by_row(self, values: Array, after: Array | float = 0.0) -> Array:
        """Put the knots' values in the rows' own order; knots `after` the window have that one."""
        rows, nodes, groups = self.order.shape
        if len(values) < rows:
            values, kept = np.zeros(self.order.shape), values
            values[self.window], values[self.window.stop :] = kept, after
        found = np.empty((nodes, rows * groups))
        found[np.arange(nodes)[:, None], self.order] = values
        return found.reshape(nodes, rows, groups).swapaxes(0, 1)


def _with_mass(knots: Array, heights: Array) -> slice:
    """Return a range of knots with hardly any mass beyond it, in any lane."""
    if len(knots) < _LONG:
        return slice(0, len(knots))
    low, lanes = heights < _NO_MASS, (1, 2)
    before, after = ((low & side).all(axis=lanes).sum() for side in (knots < 0, knots > 0))
    return slice(max(int(before) - 1, 0), min(len(knots) - int(after) + 1, len(knots)))


def _moments(knots: Array, centres: Array, density: Array) -> Array:
    """Integrate 1, v and its square over each piece, whose normal has one of the `centres`.

    A piece is the difference of two tails that point away from its centre. Only the piece of the
    mode can hold its own centre, and then gets the whole normal too.
    """
    lower, upper = knots - centres[1:], knots - centres[:-1]
    moments = np.zeros((3, *centres.shape))
    moments[:, 1:] = _tails(knots, lower, density)
    moments[:, :-1] -= _tails(knots, upper, density)
    inside = np.ones(centres.shape, bool)
    inside[1:] = np.signbit(lower)
    inside[:-1] &= ~np.signbit(upper)
    moments[::2] += _ROOT_TWO_PI * inside
    return moments


def _tails(knots: Array, z: Array, density: Array) -> Array:
    """Return the three integrals from each knot, `z` from its centre, to the nearer infinity."""
    tails = np.empty((3, *z.shape))
    mills, first, second = tails
    distance = np.abs(z)
    erfcx(distance * 0.5**0.5, out=mills)
    mills *= _ROOT_TWO_PI / 2
    np.subtract(1, distance * mills, out=first)
    np.subtract(mills, distance * first, out=second)
    far = distance > _FAR
    if far.any():
        inverse = 1 / distance[far]
        u = inverse**2
        first[far] = u * (1 - u * (3 - u * (15 - u * (105 - u * (945 - u * 10395)))))
        second[far] = u * inverse * (2 - u * (12 - u * (90 - u * (840 - u * (9450 - u * 124740)))))
    signed = np.copysign(density, z)
    mills *= signed
    first *= density
    second *= signed
    second += knots * first
    first += knots * mills
    second += knots * first
    return tails
