"""Plots of the case diagnostics."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array

from ..records import QQ, EMWeights, LeverageMap, Stems, case_text
from .canvas import (
    FLAGGED,
    GUIDE,
    MOST_LABELS,
    PLAIN,
    Callouts,
    finish,
    first_page,
    label_panels,
    literal,
    panels,
    scatter,
    shorten,
    title_panel,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panel: TypeAlias = Stems | LeverageMap | QQ | EMWeights


TITLES = {
    "cooks_d": "Cook's distance (exact deletion)",
    "gd1": "Generalised Cook distance GD¹",
    "qd1": "Q-distance QD¹",
    "likelihood_displacement": "Likelihood displacement",
    "distance": "Distance |residual| / σ",
    "w": "Check loss / σ",
    "hat_diag": "Hat value",
    "robust_distance": "Robust distance in x",
}
_OUTLYING = "Distance in x, over its cut-off"
_STEMS = 1_000
_WIDE = 10


def draw(records: Sequence[Panel], ax: Any, title: str | None = None) -> Figure:
    """Draw a panel for each record. The `title` goes on a new figure only."""
    figure, axes = panels(ax, len(records))
    painters: dict[type, Any] = {
        Stems: _index,
        LeverageMap: _leverage,
        QQ: _qq,
        EMWeights: _weights,
    }
    callouts = [painters[type(each)](each, axis) for each, axis in zip(records, axes, strict=True)]
    if ax is None and title is not None:
        figure.suptitle(literal(title))
    return finish(figure, callouts)


def plot_contamination(changes: pd.DataFrame, case: Any, q: float, ax: Any) -> Figure:
    changes, names, label = 100 * changes, changes["quantile"].columns, literal(case_text(case))
    shared = ax is not None and np.size(ax) == 1
    figure, axes = panels(ax, 1 if shared else first_page(len(names), ax))
    for j, name in enumerate(names if shared else names[: len(axes)]):
        axis = axes[0 if shared else j]
        for estimator, text, style, color in (
            ("quantile", f"q = {q:g}", "-", PLAIN),
            ("ols", "least squares", "--", FLAGGED),
        ):
            axis.plot(
                changes.index, changes[estimator].iloc[:, j], style,
                color=f"C{j}" if shared else color,
                label=f"{text}: {literal(name)}" if shared else text,
            )  # fmt: skip
        title_panel(axis, "" if shared else name, len(axes))
    shift = f"Shift of case {label} (standard deviations of y)"
    label_panels(axes, shift, "Change (%)", own=ax is None)
    return figure


def _name(index: pd.Index, ax: Axes, x: Array, y: Array, rows: Array) -> Callouts:
    """Highlight `rows`, which come most important first, and name the first few."""
    scatter(ax, x[rows], y[rows], FLAGGED, alpha=1.0)
    rows = rows[:MOST_LABELS]
    return Callouts(ax, x[rows], y[rows], [shorten(case_text(index[row])) for row in rows])


def _largest(values: Array, over: Array | None = None) -> Array:
    """Return the cases marked in `over`, or else the top five, largest first."""
    values = np.nan_to_num(values, nan=-np.inf)
    if over is None:
        rows = np.argpartition(-values, min(5, len(values) - 1))[:5]
    else:
        rows = np.flatnonzero(over)
    return rows[np.argsort(-values[rows], kind="stable")]


def _positions(index: pd.Index, ax: Axes, noun: str) -> tuple[Array, str]:
    """Place the cases by their dates or numbers, if those are in order; and name the axis."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) and index.is_monotonic_increasing:
        from matplotlib import dates

        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        return dates.date2num(index.tz_localize(None).to_numpy()), "Date"
    if index.dtype.kind in "iu" and index.is_monotonic_increasing and index.is_unique:
        return index.to_numpy(dtype=float), noun.capitalize()
    return np.arange(len(index), dtype=float), "Row number" if noun == "case" else "Group number"


def _index(stems: Stems, ax: Axes) -> Callouts:
    index, values, cutoff, n = stems.index, stems.values, stems.cutoff, len(stems.values)
    x, across = _positions(index, ax, stems.noun)
    # Neighbouring stems would overprint, so draw the tallest of each run.
    starts = np.arange(0, n, -(-n // _STEMS))
    heights = np.maximum.reduceat(np.nan_to_num(values, posinf=0.0), starts)
    ax.vlines(x[starts], 0, heights, color=PLAIN, linewidth=0.9)
    if cutoff is not None:
        if cutoff < 10 * heights.max():
            ax.axhline(cutoff, color=GUIDE, linestyle="--", linewidth=1)
        else:  # the line would flatten every stem
            ax.plot([], [], "--", color=GUIDE, label=f"cut-off {cutoff:.2g}, far above")
            ax.legend(fontsize="small", loc="upper right")
        if (
            stems.measure == "cooks_d"
            and stems.over is not None
            and (np.nan_to_num(values[~stems.over]) > cutoff).any()
        ):
            ax.set_title("Unmarked tall stems are shifts that many have", fontsize="small")
    callouts = _name(index, ax, x, values, _largest(values, stems.over))
    ax.margins(x=0.03, y=0.1)
    ax.set_ylim(bottom=0)
    ax.set(xlabel=across, ylabel=TITLES[stems.measure])
    return callouts


def _leverage(record: LeverageMap, ax: Axes) -> Callouts:
    x, y, moving = record.leverage.values, record.resid, record.moving
    if np.nanmax(x) > _WIDE:  # one far case would squeeze all others against the axis
        ax.set_xscale("symlog", linthresh=1, linscale=1.5)
    ax.axhline(0, color=GUIDE, linewidth=0.6)
    ax.axvline(record.leverage.cutoff or 0, color=GUIDE, linestyle="--", linewidth=1)
    scatter(ax, x, y)
    callouts = _name(record.leverage.index, ax, x, y, record.flagged)
    if len(moving):
        ax.plot(
            x[moving],
            y[moving],
            "o",
            color="black",
            fillstyle="none",
            markersize=8,
            label="moves the fit",
        )
        ax.legend(fontsize="small")
    ax.margins(0.1)
    ax.set_xlabel(_OUTLYING)
    ax.set_ylabel("Studentised deleted residual")
    return callouts


def _qq(record: QQ, ax: Axes) -> Callouts:
    order, columns, alpha = record.order, record.columns, record.alpha
    n = len(order)
    ranks = np.unique(n - np.geomspace(1, n, min(4 * n, 600)).round().astype(int))
    curve = {name: values[ranks] for name, values in columns.items()}
    ax.fill_between(
        curve["theoretical"], curve["lower"], curve["upper"], color=GUIDE, alpha=0.2, linewidth=0,
        label=f"{100 * (1 - alpha):g}% envelope under the ALD",
    )  # fmt: skip
    ax.plot(curve["theoretical"], curve["mean"], color=GUIDE, linewidth=1)
    x = np.empty(n)
    x[order] = columns["theoretical"]
    scatter(ax, x, record.w)
    above = (columns["observed"] > columns["upper"])[::-1][:5]
    callouts = _name(record.index, ax, x, record.w, order[::-1][:5][above])
    ax.margins(0.07)
    ax.set(xlabel="Exponential quantile", ylabel=TITLES["w"])
    ax.legend(fontsize="small", loc="upper left")
    return callouts


def _weights(record: EMWeights, ax: Axes) -> Callouts:
    x, y = record.distance, record.weights
    ax.set_yscale("log")
    scatter(ax, x, y, label=f"{np.count_nonzero(x == 0):,} on the fit not shown (infinite weight)")
    callouts = _name(record.index, ax, x, y, _largest(x))
    ax.margins(0.08)
    ax.set(xlabel=TITLES["distance"], ylabel="EM weight")
    ax.legend(fontsize="small", loc="upper right", handlelength=0, handletextpad=0, markerscale=0)
    return callouts
