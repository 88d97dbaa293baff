"""The share of cases below a fit, against each variable."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._core.check.record import Along, Checked

from ..tables.check import target, value_text
from .canvas import FLAGGED, GUIDE, PLAIN, literal, panels, shorten, shorten_apart

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_TICKS = 12, 20
_SLANTED = {"rotation": 40, "ha": "right", "rotation_mode": "anchor", "fontsize": "small"}
_BAND = "#d9d9d9"
_LOPSIDED = 30  # the widest gap between points over the usual one, from which they go by rank


def plot_check(checked: Checked, ax: Any) -> Figure:
    tested = [each for each in checked.along if each.is_tested]
    if not tested:
        raise ValueError("There is nothing to plot. Name other columns as check_fit's variables.")
    count = min(len(tested), _MOST_PANELS if ax is None else np.size(ax))
    figure, axes = panels(ax, count)
    shown, q = tested[:count], checked.q
    # Shares have one scale, and heights another.
    is_mixed = any(each.heights is not None for each in shown)
    for along, panel in zip(shown, axes, strict=True):
        is_share = along.heights is None
        ends = np.hstack([_curves(each, q) for each in shown if (each.heights is None) == is_share])
        margin = 0.05 * np.ptp(ends)
        _draw(along, q, along.is_rejected or (checked.is_rejected and along is shown[0]), panel)
        panel.set_ylim(ends.min() - margin, ends.max() + margin)
        if ax is not None or is_mixed or _is_leftmost(panel):
            panel.set_ylabel("below the fit" if is_share else "fit too high by")
    if ax is None:
        entries = dict(
            zip(*reversed(axes[0].get_legend_handles_labels()), strict=True),
        )
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=3, fontsize="small",
            frameon=False,
        )  # fmt: skip
        more = f", worst {count} of {len(tested)} variables" if count < len(tested) else ""
        what = "Backtest" if checked.is_backtest else "Check"
        name = literal(shorten(str(checked.response), 30))
        figure.suptitle(f"{what} of {name} at q = {q:g}{more}", fontsize="medium")
    return figure


def _is_leftmost(panel: Axes) -> bool:
    place = panel.get_subplotspec()
    return place is None or place.is_first_col()


def _curves(along: Along, q: float) -> Array:
    """Return the points, and the two edges of the band."""
    if along.heights is not None:
        return np.array([along.heights, -along.reach, along.reach])
    return np.clip([along.shares, q - along.reach, q + along.reach], 0, 1)


def _draw(along: Along, q: float, blamed: bool, ax: Axes) -> None:
    from matplotlib.ticker import MaxNLocator

    x, note = _places(along, ax)
    points, low, high = _curves(along, q)
    band: dict[str, Any] = {"color": _BAND, "linewidth": 0, "label": "95% band of a true model"}
    if along.ordered:
        ax.fill_between(x, low, high, **band)
    else:
        ax.bar(x, high - low, 0.6, low, **band)
        ax.set_xlim(-0.7, len(x) - 0.3)
    level, text = (q, target(q)) if along.heights is None else (0, "no miss")
    ax.axhline(level, color=GUIDE, linewidth=1, linestyle="--", label=f"{text}, as it should be")
    ax.plot(x, points, "o-" if along.ordered else "o", color=PLAIN, linewidth=1, markersize=3.5)
    if blamed:
        worst = slice(*along.worst)
        ax.plot(x[worst], points[worst], "D", color=FLAGGED, markersize=5, label="worst range")
    ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    if along.heights is None:
        ax.yaxis.set_major_formatter(lambda share, _: target(round(share, 12)))
    ax.set_xlabel(literal(shorten(str(along.name), 36)) + note)
    ax.set_title(f"adjusted p = {along.pvalue_adjusted:.3f}", fontsize="small", loc="right")


def _places(along: Along, ax: Axes) -> tuple[Array, str]:
    """Return where each cell goes, and what the axis' label must add; set the ticks to match."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    middles, ranks = [middle for _, middle, _ in along.spans], np.arange(len(along.spans))
    if along.role == "all":
        ax.set_xticks([])
        return ranks, ""
    if not along.ordered:
        named = ranks if len(ranks) <= _MOST_TICKS else _notable(along)
        texts = shorten_apart([value_text(middles[j]) for j in named], 20)
        slant = sum(map(len, texts)) > 30 or len(named) < len(ranks)
        style: dict[str, Any] = _SLANTED if slant else {}
        ax.set_xticks(named, [literal(text) for text in texts], **style)
        return ranks, ""
    if isinstance(middles[0], pd.Timestamp):
        locator = AutoDateLocator(minticks=3, maxticks=6)
        ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
        return pd.DatetimeIndex(middles).tz_localize(None).to_numpy(), ""
    if isinstance(middles[0], pd.Timedelta):
        return np.array([each / pd.Timedelta(days=1) for each in middles]), " (days)"
    x = np.array(middles, float)
    gaps = np.diff(x)
    if np.isfinite(x).all() and (len(x) < 4 or gaps.max() < _LOPSIDED * np.median(gaps)):
        return x, ""
    named = np.unique(np.linspace(0, len(x) - 1, 5).round().astype(int))
    ax.set_xticks(named, [value_text(float(value), 3) for value in x[named]])
    return ranks, " (by rank)"


def _notable(along: Along) -> Array:
    """Return the levels that miss most, so far apart that their names can be read."""
    named, gap = [along.worst[0]], len(along.spans) / _MOST_TICKS
    points = along.shares if along.heights is None else along.heights
    misses = np.abs(points - np.average(points, weights=along.weights)) / along.reach
    for j in (-misses).argsort()[: _MOST_TICKS // 2]:
        if all(abs(j - other) >= gap for other in named):
            named.append(j)
    return np.sort(named)
