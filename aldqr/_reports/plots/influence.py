"""Plots of the case diagnostics."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.progress import progress
from aldqr._core.scope import Scope
from aldqr._influence.leverage import why_no_distance
from aldqr._input.labels import case_text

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

Painter: TypeAlias = Callable[["Axes"], Callouts]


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


def draw(painters: Sequence[Painter], ax: Any, title: str | None = None) -> Figure:
    """Draw a panel with each painter. The `title` goes on a new figure only."""
    figure, axes = panels(ax, len(painters))
    if ax is None and title is not None:
        figure.suptitle(literal(title))
    with progress(len(painters), "Drawing") as report:
        callouts = []
        for paint, axis in zip(painters, axes, strict=True):
            callouts.append(paint(axis))
            report(1)
        return finish(figure, callouts)


def index_panel(scope: Scope, measure: str) -> Painter:
    """Find the values, their cut-off and the flagged units before any figure is opened."""
    measures, flags, paint = scope.measures, scope.flags, partial(_index, scope, measure)
    if measure in ("cooks_d", "gd1", "qd1"):
        values, cutoff = flags.against_cutoff(measure)
        if measure == "gd1" and scope.groups is not None:  # the cut-off grows with a group's size
            return partial(paint, measures.gd1, None, flags.past_cutoff(measure))
        return partial(paint, values, cutoff, flags.past_cutoff(measure))
    if measure == "hat_diag":
        values, cutoff = measures.hat, 3 * measures.rank / scope.units.count
        cutoff = min(cutoff, 0.99) if scope.groups is None else cutoff
    elif measure == "robust_distance":
        if scope.robust is None:
            raise ValueError(f"There is no robust distance: {why_no_distance()}")
        values, cutoff = scope.robust.distance, scope.robust.cutoff
    else:
        name = "displacement" if measure == "likelihood_displacement" else measure
        return partial(paint, getattr(measures, name), None, None)
    return partial(paint, values, cutoff, values > cutoff)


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


def _index(
    scope: Scope, measure: str, values: Array, cutoff: float | None, over: Array | None, ax: Axes
) -> Callouts:
    index, n = scope.labels.index, len(values)
    x, across = _positions(index, ax, scope.noun)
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
            measure == "cooks_d"
            and over is not None
            and (np.nan_to_num(values[~over]) > cutoff).any()
        ):
            ax.set_title("Unmarked tall stems are shifts that many have", fontsize="small")
    callouts = _name(index, ax, x, values, _largest(values, over))
    ax.margins(x=0.03, y=0.1)
    ax.set_ylim(bottom=0)
    ax.set(xlabel=across, ylabel=TITLES[measure])
    return callouts


def leverage_panel(scope: Scope, ax: Axes) -> Callouts:
    (x, cutoff), (rows, flags) = scope.flags.against_cutoff("leverage"), scope.flags.table
    y, moving = scope.measures.studentized_external, rows[flags[:, 2]]
    y = np.where(np.isfinite(y), y, scope.measures.studentized)
    if np.nanmax(x) > _WIDE:  # one far case would squeeze all others against the axis
        ax.set_xscale("symlog", linthresh=1, linscale=1.5)
    ax.axhline(0, color=GUIDE, linewidth=0.6)
    ax.axvline(cutoff, color=GUIDE, linestyle="--", linewidth=1)
    scatter(ax, x, y)
    callouts = _name(scope.labels.index, ax, x, y, rows[scope.flags.by_prominence()])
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


def qq_panel(
    scope: Scope, order: Array, columns: Mapping[str, Array], alpha: float, ax: Axes
) -> Callouts:
    n, w = len(order), scope.measures.qq_w
    ranks = np.unique(n - np.geomspace(1, n, min(4 * n, 600)).round().astype(int))
    curve = {name: values[ranks] for name, values in columns.items()}
    ax.fill_between(
        curve["theoretical"], curve["lower"], curve["upper"], color=GUIDE, alpha=0.2, linewidth=0,
        label=f"{100 * (1 - alpha):g}% envelope under the ALD",
    )  # fmt: skip
    ax.plot(curve["theoretical"], curve["mean"], color=GUIDE, linewidth=1)
    x = np.empty(n)
    x[order] = columns["theoretical"]
    scatter(ax, x, w)
    above = (columns["observed"] > columns["upper"])[::-1][:5]
    callouts = _name(scope.labels.index, ax, x, w, order[::-1][:5][above])
    ax.margins(0.07)
    ax.set(xlabel="Exponential quantile", ylabel=TITLES["w"])
    ax.legend(fontsize="small", loc="upper left")
    return callouts


def weights_panel(scope: Scope, ax: Axes) -> Callouts:
    x, y = scope.measures.distance, scope.measures.em_weights
    ax.set_yscale("log")
    scatter(ax, x, y, label=f"{np.count_nonzero(x == 0):,} on the fit not shown (infinite weight)")
    callouts = _name(scope.labels.index, ax, x, y, _largest(x))
    ax.margins(0.08)
    ax.set(xlabel=TITLES["distance"], ylabel="EM weight")
    ax.legend(fontsize="small", loc="upper right", handlelength=0, handletextpad=0, markerscale=0)
    return callouts
