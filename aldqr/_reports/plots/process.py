"""The coefficients of a process, drawn against the quantile."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from aldqr._base.linalg import Array
from aldqr._core.fitted import FittedProcess
from aldqr._core.naming import Shown

from .canvas import FLAGGED, GUIDE, PLAIN, first_page, label_panels, panels, title_panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HOLLOW: dict[str, Any] = {"marker": "o", "ls": "", "color": PLAIN, "mfc": "white", "ms": 5}


def least_squares_label(weighting: str | None) -> str:
    """Weights multiply the rows, so least squares on those rows weighs by their squares."""
    return {None: "OLS", "weights": "WLS (squared weights)"}.get(weighting, "WLS")


def plot_paths(
    process: FittedProcess, shown: Sequence[Shown], bounds: Array, band: str, ols: bool, ax: Any
) -> Figure:
    """`bounds` are by quantile, coefficient and end."""
    figure, axes = panels(ax, first_page(len(shown), ax))
    estimator, qs, params = process.estimator, process.qs, np.array([f.shown for f in process.fits])
    means = process.least_squares if ols and estimator.capabilities.like_least_squares else None
    mean_fit = least_squares_label(estimator.schema.weighting)
    for each, axis in zip(shown, axes, strict=False):
        j = each.position
        axis.plot(qs, params[:, j], "o-" if len(qs) < 30 else "-", color=PLAIN, markersize=3)
        low, high = bounds[:, j].T
        axis.fill_between(qs, low, high, color=PLAIN, alpha=0.2, linewidth=0, label=band)
        _mark_gaps(axis, np.array(qs), params[:, j], low, high)
        if means is not None:
            axis.axhline(means[j], color=FLAGGED, ls="--", lw=1, label=mean_fit)
        low, high = axis.get_ylim()
        if low < 0 < high:
            axis.axhline(0, color=GUIDE, linewidth=0.6)
        title_panel(axis, each.label, len(axes))
    if (np.isnan(bounds[..., 0]) & np.isfinite(params))[:, [e.position for e in shown]].any():
        axes[0].plot([], [], label="no interval", **_HOLLOW)
    label_panels(axes, "Quantile", "Coefficient", own=ax is None)
    return figure


def _mark_gaps(ax: Axes, qs: Array, values: Array, low: Array, high: Array) -> None:
    """Show the estimates that have no interval, and the intervals that have no neighbour."""
    known = np.isfinite(low) & np.isfinite(high)
    if known.all():
        return
    alone = known & ~np.append(known[1:], False) & ~np.append(False, known[:-1])
    ax.vlines(qs[alone], low[alone], high[alone], color=PLAIN, alpha=0.2, linewidth=6)
    bare = ~known & np.isfinite(values)
    ax.plot(qs[bare], values[bare], **_HOLLOW)
    if np.isnan(values).all():
        ax.set_yticks([])
        ax.update_datalim([(qs[0], 0), (qs[-1], 0)], updatey=False)
        ax.text(0.5, 0.55, "not estimable", transform=ax.transAxes, ha="center", color=GUIDE)
