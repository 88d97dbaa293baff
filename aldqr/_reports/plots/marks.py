"""How the diagnostic plots single out cases. Red is kept for those that the report flags."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._input.labels import case_text

from .canvas import FLAGGED, Callouts, literal, shorten_apart, thin

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Style: TypeAlias = dict[str, Any]

# They differ in shape or fill, so that a print in grey loses nothing.
_DOT: Style = {"marker": "o", "linestyle": "", "zorder": 3, "clip_on": False}
RED: Style = _DOT | {"color": FLAGGED, "mec": "black", "mew": 0.5, "markersize": 5.0, "zorder": 4}
HOLLOW = _DOT | {"color": "white", "mec": "0.25", "mew": 0.7, "markersize": 4.5}
HOLLOW_SQUARE = HOLLOW | {"marker": "s"}
RING = _DOT | {"color": "black", "fillstyle": "none", "mew": 0.8, "markersize": 9.0}
FRAME = RING | {"marker": "s"}
CROSS: Style = _DOT | {"marker": "x", "color": "black", "mew": 0.9, "markersize": 7.0, "zorder": 5}
_CROWD = 100  # marks, past which they are drawn smaller
_NAMED = 10  # in one panel
_NAMED_TICKS = 15
_ACROSS = 42  # characters that fit side by side under a panel


def mark(ax: Axes, x: Array, y: Array, rows: Array, style: Style, meaning: str) -> None:
    """Mark `rows`, if there are any, and put their `meaning` and number in the key."""
    if not len(rows):
        return
    shown = rows[thin(x[rows], y[rows])]
    if len(rows) > _CROWD:
        style = style | {"markersize": 0.7 * style["markersize"], "mew": 0.4 * style["mew"]}
    ax.plot(x[shown], y[shown], label=f"{meaning} ({len(rows):,})", **style)


def remark(ax: Axes, text: str) -> None:
    """Add a line without a symbol to the key."""
    ax.plot([], [], " ", label=text)


def key(ax: Axes) -> None:
    """Put the legend at the top of a finished panel, and raise the axis until it hides nothing."""
    if not ax.get_legend_handles_labels()[0]:
        return
    legend = ax.legend(
        loc="upper left", fontsize=8, borderpad=0.3, labelspacing=0.25,
        handlelength=1.6, handletextpad=0.5, edgecolor="0.85", framealpha=1,
    )  # fmt: skip
    legend.set_in_layout(False)
    share = min((legend.get_window_extent().height + ax.figure.dpi / 12) / ax.bbox.height, 0.6)
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_ylim()))
    ax.set_ylim(*scale.inverted().transform(np.array([low, low + (high - low) / (1 - share)])))


def names(index: pd.Index, rows: Array, most: int = 20) -> list[str]:
    """Return short, distinct labels. Other cases show which part of a label says nothing."""
    others = np.linspace(0, len(index) - 1, 20).astype(int)
    texts = [case_text(case) for case in index[np.concatenate([rows, others])]]
    return shorten_apart(texts, most)[: len(rows)]


def name(index: pd.Index, ax: Axes, x: Array, y: Array, rows: Array) -> Callouts:
    """Name the first few of `rows`, which come most important first."""
    rows = rows[:_NAMED]
    return Callouts(ax, x[rows], y[rows], names(index, rows))


def tallest_first(values: Array, chosen: Array) -> Array:
    """Return the rows that the mask `chosen` marks."""
    rows = np.flatnonzero(chosen)
    return rows[np.argsort(-values[rows], kind="stable")]


def top(values: Array, count: int) -> Array:
    """Mark the `count` largest values that are finite and positive."""
    values, marked = np.nan_to_num(values, posinf=0.0), np.zeros(len(values), bool)
    marked[np.argpartition(-values, min(count, len(values) - 1))[:count]] = True
    return marked & (values > 0)


def along_index(index: pd.Index, ax: Axes, noun: str) -> Array:
    """Set up an axis of the units: by date or number if those are in order, or by name if few."""
    from matplotlib import dates

    days = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if isinstance(days, pd.DatetimeIndex) and days.is_monotonic_increasing:
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        ax.set_xlabel("Date")
        return dates.date2num(days.tz_localize(None).to_numpy())
    ax.locator_params(axis="x", integer=True, nbins=5)
    ax.set_xlabel(noun.capitalize())
    if index.dtype.kind in "iuf" and index.is_monotonic_increasing and index.is_unique:
        return index.to_numpy(dtype=float)
    rows = np.arange(len(index))
    if len(index) <= _NAMED_TICKS:
        texts = [literal(text) for text in names(index, rows, 14)]
        slant: Style = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        crowded = len(texts) * (max(map(len, texts)) + 1) > _ACROSS
        ax.set_xticks(rows, texts, size=8, **(slant if crowded else {}))
    else:
        ax.set_xlabel("Row number" if noun == "case" else "Group number")
    return rows.astype(float)
