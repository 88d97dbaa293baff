"""The starts that lead to the likelihood's peaks, of which the variances can make several."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from aldqr._base.linalg import Array, matrix_power

from .marginal import Point
from .newton import NEGLIGIBLE, Climb, Peak
from .normal import starting_point, unshrunk_point
from .quadrature import COUNTS

_SAME = 1e-6  # in the log-likelihood
_WIDER = 2.0  # times a peak's deviation, from which unshrunk effects are a start of their own
_APART = 1.1  # the ratio of two peaks' deviations
_SINGULAR = 1e-3  # the second deviation over the first
_FEW_GROUPS = 100  # a few of them can make a peak, so two effects get more starts
_CLOSE = 0.5  # in the log-likelihood, which one effect may then gain by turning
_OBLIQUE = [np.array([np.cos(angle), np.sin(angle)]) for angle in (0.7, 1.5, 2.4)]


def highest(climb: Climb, level: Array) -> Peak | None:
    """Return the best of the peaks, or None if all ways lead to no effects at all.

    ``z @ level`` is the column that a model with only one of two effects would keep.
    """
    if climb.data.effects == 1:
        return _better(*_narrow_and_wide(climb))
    level, start = level / np.linalg.norm(level), starting_point(climb.data, climb.q)
    peak, (narrow, wide) = climb.peak(start), _narrow_and_wide(_along(climb, level))
    few = climb.data.weights.sum() <= _FEW_GROUPS
    if few or _deviation(wide) > _APART * _deviation(narrow):
        peak = _better(peak, _wide_peak(climb, start, peak, level))
    peak = _or_singular(climb, peak, _CLOSE * few)
    return _above_one_effect(climb, peak, _better(narrow, wide), level)


def has_two_peaks(climb: Climb) -> bool:
    """Tell, for one effect, whether a climb from near one peak might miss a higher one."""
    narrow, wide = map(_deviation, _narrow_and_wide(climb))
    return narrow > 0 and wide > _APART * narrow


def _narrow_and_wide(climb: Climb) -> tuple[Peak | None, Peak | None]:
    start = starting_point(climb.data, climb.q)
    peak = climb.peak(start)
    return peak, _wide_peak(climb, start, peak, np.ones(1))


def _wide_peak(climb: Climb, start: Point, peak: Peak | None, level: Array) -> Peak | None:
    """At an outer quantile a group's effect can take up its outlier, which makes a second peak."""
    near, alone = start if peak is None else peak.marginal.point, climb.data.effects == 1
    wide = unshrunk_point(climb.data if alone else climb.data.along(level), climb.q, near)
    if wide is None or (peak and wide.root.item() <= _WIDER * np.linalg.norm(level @ near.root)):
        return None
    own = np.outer(level, level)
    rest = (near.root - own @ near.root) * wide.linear[-1] / near.linear[-1]
    return climb.peak(Point(wide.linear, matrix_power(rest @ rest.T + wide.root**2 * own, 0.5)))


def _or_singular(climb: Climb, peak: Peak | None, margin: float) -> Peak | None:
    """Perfectly correlated effects can make a peak too. They are one effect, so cheap to try."""
    start, directions = None, _OBLIQUE
    if peak is not None and peak.value > climb.floor.value:
        axes, sizes, _ = np.linalg.svd(peak.marginal.point.root)
        start = Point(peak.marginal.point.linear, sizes[:1, None])
        directions = [axes[:, 0]] if sizes[1] > _SINGULAR * sizes[0] else []
    for direction in directions:
        along = _along(climb, direction)
        one = along.peak(start or starting_point(along.data, climb.q))
        best = max(climb.floor.value, -np.inf if peak is None else peak.value)
        if one is not None and one.value > best - margin:
            peak = _better(peak, climb.peak(_with_second(one, direction)))
    return peak


def _above_one_effect(
    climb: Climb, peak: Peak | None, one: Peak | None, level: Array
) -> Peak | None:
    """The model with `one` effect is a case of this one, and a start if it does better."""
    if one is None or one.value <= climb.floor.value:
        return peak
    if peak is not None and peak.converged and peak.value >= one.value:
        return peak
    start = _with_second(one, level)
    peak = _better(peak, climb.peak(start))
    if peak is not None and peak.value >= one.value:
        return peak
    close = peak is not None and peak.converged and one.value - peak.value < climb.allowed
    return replace(one, marginal=climb.at(start), converged=one.converged and close)


def _along(climb: Climb, direction: Array) -> Climb:
    return replace(climb, data=climb.data.along(direction))


def _deviation(one: Peak | None) -> float:
    return 0.0 if one is None else abs(one.marginal.point.root.item())


def _with_second(one: Peak, direction: Array) -> Point:
    """Add a second effect, of no variance, to one that multiplies ``z @ direction``."""
    point = one.marginal.point
    return Point(point.linear, np.outer(direction, [point.root.item(), 0]), COUNTS[1])


def _better(first: Peak | None, second: Peak | None) -> Peak | None:
    """Of two climbs to one peak the first is kept, so that rounding decides nothing."""
    if first is None or second is None:
        return first or second
    margin = _SAME if first.converged else -NEGLIGIBLE * second.converged
    return second if second.value > first.value + margin else first
