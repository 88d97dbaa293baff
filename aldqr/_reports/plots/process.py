"""Plots of a quantile process."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from aldqr._base.options import listing

from ..records import Curves, Paths
from .canvas import (
    FLAGGED,
    GUIDE,
    PLAIN,
    first_page,
    label_panels,
    literal,
    panels,
    scatter,
    title_panel,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_IN_LEGEND = 9


def _least_squares_label(weighting: str | None) -> str:
    """Weights multiply the rows, so least squares on those rows weighs by their squares."""
    return {None: "OLS", "weights": "WLS (squared weights)"}.get(weighting, "WLS")


def plot_coefficients(paths: Paths, ax: Any) -> Figure:
    figure, axes = panels(ax, first_page(len(paths.names), ax))
    qs, mean_fit = paths.qs, _least_squares_label(paths.weighting)
    for j, axis in enumerate(axes):
        axis.plot(qs, paths.params[:, j], "o-" if len(qs) < 30 else "-", color=PLAIN, markersize=3)
        low, high = paths.bounds[:, j].T
        axis.fill_between(qs, low, high, color=PLAIN, alpha=0.2, linewidth=0, label=paths.band)
        if paths.least_squares is not None:
            axis.axhline(paths.least_squares[j], color=FLAGGED, ls="--", lw=1, label=mean_fit)
        low, high = axis.get_ylim()
        if low < 0 < high:
            axis.axhline(0, color=GUIDE, linewidth=0.6)
        title_panel(axis, paths.names[j], len(axes))
    label_panels(axes, "Quantile", "Coefficient", own=ax is None)
    return figure


def plot_fitted_lines(curves: Curves, ax: Axes | None) -> Figure:
    figure, (ax,) = panels(ax)
    from matplotlib import cm, colormaps, colors

    x, y, alike = curves.x, curves.y, curves.alike
    if not alike.all():
        scatter(ax, x[~alike], y[~alike], "#d5d5d5", label="other groups")
    scatter(ax, x[alike], y[alike], "#777777")
    palette = colors.ListedColormap(colormaps["viridis"](np.linspace(0, 0.85, 256)))
    few = len(curves.qs) <= _MOST_IN_LEGEND
    # In a legend, colours go by rank: neighbouring quantiles would look the same.
    shades = np.linspace(0, 1, len(curves.qs)) if few else curves.qs
    for q, shade, line in list(zip(curves.qs, shades, curves.quantiles, strict=True))[::-1]:
        ax.plot(curves.grid, line, color=palette(shade), label=f"q = {q:g}" if few else None)
    if curves.least_squares is not None:
        mean_fit = _least_squares_label(curves.weighting)
        ax.plot(curves.grid, curves.least_squares, "--", color=FLAGGED, lw=1.2, label=mean_fit)
    if not few:
        figure.colorbar(cm.ScalarMappable(cmap=palette), ax=ax, label="Quantile")
    ax.legend(fontsize="small")
    ax.set(xlabel=literal(curves.name), ylabel=literal(curves.response))
    shown = [
        f"{key} = {value:.4g}" if isinstance(value, float) else f"{key} = {value}"
        for key, value in curves.held.items()
    ]
    if shown:
        ax.set_title(literal(f"Lines at {listing(shown, 3)}"), fontsize="medium")
    return figure
