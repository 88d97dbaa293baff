"""Coefficients and their intervals side by side: a forest plot, or an event study."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.warnings import warn
from aldqr._core.naming import Shown

from .canvas import GUIDE, literal, panels, shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = "os^DvPX*p"  # so that quantiles differ in greyscale too
_ARROWS: dict[bool, Any] = {True: (7, 6), False: (4, 5)}  # carets: down and up, or left and right
_MOST_ROWS = 100  # labels that a page can hold
_MOST_APART = 12  # rows with an axis each
_MOST_TICKS = 21
_WIDE = 8  # times the median width: such an interval may be cut short, with an arrow
_TALLEST = 11.0  # inches


@dataclass(frozen=True)
class Estimates:
    qs: Sequence[float]
    values: Array  # by quantile and coefficient
    bounds: Array  # by quantile, coefficient and end
    level: float
    own_units: bool = False  # whether the coefficients cannot share an axis, as a curve's


@dataclass(frozen=True)
class _Scale:
    """The numbers that the coefficients belong to, such as the periods of an event study."""

    numbers: Array
    title: str = ""
    reference: float | None = None


def quantile_colours(count: int) -> list[Any]:
    """Return shades that grow lighter with the quantile's rank, as neighbours must differ."""
    from matplotlib import colormaps

    shades = np.linspace(0, 0.8, count) if count > 1 else [0.3]
    return [colormaps["viridis"](shade) for shade in shades]


def plot_estimates(estimates: Estimates, shown: Sequence[Shown], ax: Axes | None) -> Figure:
    count = len(estimates.qs)
    if count > len(_MARKERS):
        raise ValueError(
            f"plot_coefficients can tell {len(_MARKERS)} quantiles apart, not {count}. Use plot(), "
            "process[q].plot_coefficients(), or a process of fewer quantiles."
        )
    own, scale = ax is None, _scale(shown)
    what = "Coefficient" if count > 1 else f"Coefficient at q = {estimates.qs[0]:g}"
    what += f", with {100 * estimates.level:g}% interval"
    if estimates.own_units and own and scale is None and 1 < len(shown) <= _MOST_APART:
        return _plot_apart(estimates, shown, what)
    figure, (ax,) = panels(ax)
    if scale is None:
        rows = _draw_rows(ax, estimates, shown, own)
        ax.set_xlabel(what)
        if own:
            figure.set_figheight(min(1.1 + rows * (0.2 + 0.09 * count), _TALLEST))
    else:
        _draw_along(ax, estimates, scale)
        ax.set_ylabel(what)
        if own:
            figure.set_figwidth(np.clip(1.5 + 0.11 * len(shown) * count, 6.4, 10))
    _legend_above(ax)
    return figure


def _plot_apart(estimates: Estimates, shown: Sequence[Shown], what: str) -> Figure:
    """Give each row its own axis."""
    figure, (first,) = panels(None)
    first.remove()
    axes = figure.subplots(len(shown))
    figure.set_figheight(min(0.7 + len(shown) * (0.55 + 0.09 * len(estimates.qs)), _TALLEST))
    for j, ax in enumerate(axes):
        one = replace(estimates, values=estimates.values[:, [j]], bounds=estimates.bounds[:, [j]])
        _draw_rows(ax, one, shown[j : j + 1], own=True)
        if np.isnan(one.values).all():
            ax.set_xticks([])
    axes[-1].set_xlabel(what)
    _legend_above(axes[0])
    return figure


def _legend_above(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[0]:
        above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 5}
        ax.legend(fontsize="small", frameon=False, columnspacing=1, handletextpad=0.2, **above)


def _scale(shown: Sequence[Shown]) -> _Scale | None:
    """Find numbers in the user's names, or in the levels of the one factor that varies."""
    if len(shown) < 2:
        return None
    given = [each.given for each in shown]
    if all(isinstance(name, Real) for name in given):
        numbers = np.array(given, dtype=float)
        return _Scale(numbers) if _are_places(numbers) else None
    return _scale_of_levels(shown) if all(name is None for name in given) else None


def _scale_of_levels(shown: Sequence[Shown]) -> _Scale | None:
    if len({tuple(part.variable for part in each.parts) for each in shown}) > 1:
        return None
    by_factor = zip(*(each.parts for each in shown), strict=True)
    varying = [parts for parts in by_factor if len(set(parts)) > 1]
    if len(varying) != 1:
        return None
    parts = varying[0]
    first = parts[0]
    try:
        numbers = np.array([float(str(part.level)) for part in parts])
        levels = np.array([float(level) for level in first.levels])
    except ValueError:  # the levels are words
        return None
    reordered = (np.diff([each.position for each in shown]) < 0).any()
    if not _are_places(levels) or (reordered and (np.diff(numbers) < 0).any()):
        return None
    reference = float(first.reference) if first.reference is not None else None
    others = [str(part) for part in shown[0].parts if part is not first]
    title = first.variable + (f" (interacted with {', '.join(others)})" if others else "")
    return _Scale(numbers, title, reference)


def _are_places(numbers: Array) -> bool:
    return bool(np.isfinite(numbers).all()) and len(set(numbers)) == len(numbers)


def _draw_rows(ax: Axes, estimates: Estimates, shown: Sequence[Shown], own: bool) -> int:
    """Give each coefficient a row, from the top down; return their number."""
    if own and len(shown) > _MOST_ROWS:
        warn(
            f"Only the first {_MOST_ROWS} of {len(shown)} coefficients fit on a page. Choose them "
            "with terms=, or pass a taller ax.",
            UserWarning,
        )
        shown = shown[:_MOST_ROWS]
    places = np.arange(len(shown), dtype=float)
    ax.axvline(0, color=GUIDE, linewidth=0.8, zorder=1)
    _draw(ax, estimates, places, 1.0, upright=False)
    labels = [each.label if each.given is not None else shorten(each.label, 48) for each in shown]
    ax.set_yticks(places, list(map(literal, labels)))
    if len(shown) > 40:
        ax.tick_params(axis="y", labelsize=6)
    ax.set_ylim(len(shown) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    for row in places[1::2]:
        ax.axhspan(row - 0.5, row + 0.5, color="#f3f3f3", linewidth=0, zorder=0)
    return len(shown)


def _draw_along(ax: Axes, estimates: Estimates, scale: _Scale) -> None:
    numbers = np.unique([*scale.numbers, *([] if scale.reference is None else [scale.reference])])
    gaps = np.diff(numbers)
    # A code such as -1000 for "never treated" would squeeze the rest together.
    to_scale = gaps.max() <= 10 * gaps.min()
    ticks = numbers if to_scale else np.arange(len(numbers), dtype=float)
    step = float(np.diff(ticks).min())
    ax.axhline(0, color=GUIDE, linewidth=0.8, zorder=1)
    _draw(ax, estimates, ticks[numbers.searchsorted(scale.numbers)], step, upright=True)
    if scale.reference is not None:
        place = ticks[numbers.searchsorted(scale.reference)]
        ax.plot(place, 0, "o", color=GUIDE, markerfacecolor="white", ms=5, label="reference")
    texts = [f"{number:.10g}".replace("-", "\N{MINUS SIGN}") for number in numbers]
    every = -(-len(ticks) * max(3, *map(len, texts)) // (3 * _MOST_TICKS))
    first = int(np.abs(numbers).argmin()) % every  # period zero keeps its label
    ax.set_xticks(ticks[first::every], texts[first::every])
    ax.set(xlim=(ticks[0] - 0.6 * step, ticks[-1] + 0.6 * step), xlabel=literal(scale.title))


def _draw(ax: Axes, estimates: Estimates, places: Array, step: float, upright: bool) -> None:
    """Draw at `places`, which are at least `step` apart; the intervals may stand `upright`."""
    count = len(estimates.qs)
    offsets = (np.arange(count) - (count - 1) / 2) * step * min(0.2, 0.75 / count)
    window = _window(estimates.values[:, : len(places)], estimates.bounds[:, : len(places)])
    size = 5 if len(places) * count <= 60 else 3
    for i, (q, colour) in enumerate(zip(estimates.qs, quantile_colours(count), strict=True)):
        at, values = places + offsets[i], estimates.values[i, : len(places)]
        low, high = estimates.bounds[i, : len(places)].T
        known = np.isfinite(low) & np.isfinite(high)
        lines = ax.vlines if upright else ax.hlines
        start, stop = np.clip([low[known], high[known]], *window)
        lines(at[known], start, stop, colors=[colour], lw=size / 4)
        cuts = zip((low < window[0], high > window[1]), window, _ARROWS[upright], strict=True)
        for cut, end, arrow in (each for each in cuts if each[0].any()):
            tips = at[cut], np.full(cut.sum(), end)
            x, y = tips if upright else tips[::-1]
            ax.scatter(x, y, s=size**2, marker=arrow, color=colour, linewidths=size / 4)
        points = (at, values) if upright else (values, at)
        label = f"q = {q:g}" if count > 1 else None
        ax.plot(*points, linestyle="", marker=_MARKERS[i], ms=size, color=colour, label=label)
        for j in np.flatnonzero(~known & np.isfinite(values)):
            _note(ax, "no interval", at[j], values[j], upright)
    for place in places[np.isnan(estimates.values[:, : len(places)]).all(axis=0)]:
        _note(ax, "not estimable", place, 0.0, upright)


def _window(values: Array, bounds: Array) -> tuple[float, float]:
    """Return where to cut the few intervals that would squeeze all the others into dots."""
    bounds = bounds[np.isfinite(bounds).all(axis=2)]
    if not len(bounds):
        return -np.inf, np.inf
    widths = bounds[:, 1] - bounds[:, 0]
    usual = bounds[widths <= _WIDE * np.median(widths)]
    core = np.concatenate([[0.0], values[np.isfinite(values)], usual.ravel()])
    if not 0 < 3 * np.ptp(core) < np.ptp(bounds):
        return -np.inf, np.inf
    margin = np.ptp(core) / 4
    return core.min() - margin, core.max() + margin


def _note(ax: Axes, text: str, place: float, value: float, upright: bool) -> None:
    """Write beside a point, towards the middle of the axes."""
    limits = ax.dataLim.intervaly if upright else ax.dataLim.intervalx
    way = -1 if value > np.mean(np.nan_to_num(limits, posinf=0, neginf=0)) else 1
    style: dict[str, Any] = {"textcoords": "offset points", "fontsize": 7, "color": GUIDE}
    if upright:
        style |= {"rotation": 90, "ha": "center", "va": "bottom" if way > 0 else "top"}
        ax.annotate(text, (place, value), (0, 6 * way), **style)
    else:
        style |= {"va": "center", "ha": "left" if way > 0 else "right"}
        ax.annotate(text, (value, place), (6 * way, 0), **style)
