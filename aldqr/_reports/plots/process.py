"""Plots of a quantile process."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import listing, suggestion
from aldqr._core.capabilities import Feature
from aldqr._core.estimator import NewCases
from aldqr._core.fitted import FittedProcess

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
_GRID = 200
_FEW_VALUES = 12  # a number with no more is treated as a level


def _least_squares_label(weighting: str | None) -> str:
    """Weights multiply the rows, so least squares on those rows weighs by their squares."""
    return {None: "OLS", "weights": "WLS (squared weights)"}.get(weighting, "WLS")


def plot_coefficients(
    process: FittedProcess, chosen: Sequence[int], bounds: Array, band: str, ols: bool, ax: Any
) -> Figure:
    """`bounds` are by quantile, coefficient and end."""
    figure, axes = panels(ax, first_page(len(chosen), ax))
    estimator, qs, params = process.estimator, process.qs, np.array([f.shown for f in process.fits])
    means = process.least_squares if ols and estimator.capabilities.like_least_squares else None
    mean_fit = _least_squares_label(estimator.schema.weighting)
    for j, axis in zip(chosen, axes, strict=False):
        axis.plot(qs, params[:, j], "o-" if len(qs) < 30 else "-", color=PLAIN, markersize=3)
        low, high = bounds[:, j].T
        axis.fill_between(qs, low, high, color=PLAIN, alpha=0.2, linewidth=0, label=band)
        if means is not None:
            axis.axhline(means[j], color=FLAGGED, ls="--", lw=1, label=mean_fit)
        low, high = axis.get_ylim()
        if low < 0 < high:
            axis.axhline(0, color=GUIDE, linewidth=0.6)
        title_panel(axis, estimator.schema.names[j], len(axes))
    label_panels(axes, "Quantile", "Coefficient", own=ax is None)
    return figure


def plot_fitted_lines(
    process: FittedProcess, name: Any, at: Mapping[Any, Any], ax: Axes | None
) -> Figure:
    """Follow the fits along the variable `name`, with the others at typical values or `at`."""
    process.estimator.require(Feature.PLOT_FIT)
    schema, cases, qs = process.estimator.schema, process.estimator.sample.cases, process.qs
    if not all(isinstance(each, float) for each in schema.extras.values()):
        raise ValueError("plot_fit needs the same limits or exposure for all cases. Use plot().")
    data = schema.variables(cases)
    held = _held(data, name, at)
    x, y = data[name].to_numpy(dtype=float, na_value=np.nan), cases.y
    alike = _alike(data, x, held)
    values = np.unique(x[alike])
    grid = values if len(values) <= _FEW_VALUES else np.linspace(values[0], values[-1], _GRID)
    X = schema.design_along(cases, {name: grid} | held)
    extras = {key: np.full(len(X), value) for key, value in schema.extras.items()}
    lines = process.predict(NewCases(X, extras=extras)).T

    figure, (ax,) = panels(ax)
    from matplotlib import cm, colormaps, colors

    if not alike.all():
        scatter(ax, x[~alike], y[~alike], "#d5d5d5", label="other groups")
    scatter(ax, x[alike], y[alike], "#777777")
    palette = colors.ListedColormap(colormaps["viridis"](np.linspace(0, 0.85, 256)))
    few = len(qs) <= _MOST_IN_LEGEND
    # In a legend, colours go by rank: neighbouring quantiles would look the same.
    shades = np.linspace(0, 1, len(qs)) if few else qs
    for q, shade, line in list(zip(qs, shades, lines, strict=True))[::-1]:
        ax.plot(grid, line, color=palette(shade), label=f"q = {q:g}" if few else None)
    if process.least_squares is not None:
        mean_fit = _least_squares_label(schema.weighting)
        ax.plot(grid, X @ process.least_squares, "--", color=FLAGGED, lw=1.2, label=mean_fit)
    if not few:
        figure.colorbar(cm.ScalarMappable(cmap=palette), ax=ax, label="Quantile")
    ax.legend(fontsize="small")
    ax.set(xlabel=literal(name), ylabel=literal(schema.response))
    shown = [
        f"{key} = {value:.4g}" if isinstance(value, float) else f"{key} = {value}"
        for key, value in held.items()
        if data[key].nunique() > 1
    ]
    if shown:
        ax.set_title(literal(f"Lines at {listing(shown, 3)}"), fontsize="medium")
    return figure


def _held(data: pd.DataFrame, name: Any, at: Mapping[Any, Any]) -> dict[Any, Any]:
    """Check the variables' names, and return a value for each of the others."""
    for key in (name, *at):
        if key not in data.columns:
            raise ValueError(
                f"{key!r} is not among the predictors {listing(data.columns)}."
                + suggestion(key, data.columns)
            )
    if not _is_numeric(data[name]):
        raise ValueError(f"name must be a numeric predictor; choose a level of {name!r} with at=.")
    return {key: at[key] if key in at else _typical(data[key]) for key in data if key != name}


def _alike(data: pd.DataFrame, x: Array, held: Mapping[Any, Any]) -> Array:
    """Mark the cases at the levels that the lines are drawn for, or all if those are too few."""
    alike = np.isfinite(x)
    for key, value in held.items():
        if not _is_numeric(data[key]) or data[key].nunique() <= _FEW_VALUES:
            alike &= data[key].isin([value]).to_numpy()
    return alike if len(np.unique(x[alike])) > 1 else np.isfinite(x)


def _is_numeric(column: pd.Series) -> bool:
    return column.infer_objects().dtype.kind in "fiu"


def _typical(column: pd.Series) -> Any:
    """Return a value that occurs, since a formula may treat even numbers as levels."""
    if _is_numeric(column):
        return column.dropna().sort_values().iloc[(column.count() - 1) // 2]
    return column.mode().iloc[0]
