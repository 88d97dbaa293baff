"""Plots of a quantile process."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._options import listing, suggestion
from .canvas import FLAGGED, GUIDE, PLAIN, literal, panels, scatter

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .._model import ALDQuantReg
    from .._process import QuantileProcess

_GRID = 200
_FEW_VALUES = 12  # a number with no more is treated as a level
_MOST_IN_LEGEND = 9


def _least_squares_label(process: QuantileProcess) -> str:
    """Weights multiply the rows, so least squares on those rows weighs by their squares."""
    return "WLS (squared weights)" if process._weighted else "OLS"


def plot_coefficients(
    process: QuantileProcess, names: Any, alpha: float, ols: bool, ax: Any
) -> Figure:
    labels = process.model._labels
    if names is None:
        chosen = list(range(len(labels.names)))
    else:
        chosen = [labels.column(n, "names") for n in ([names] if np.ndim(names) == 0 else names)]
    figure, axes = panels(ax, len(chosen))
    params, qs = np.asarray(process.params), process.qs
    bounds = np.asarray(process.conf_int(alpha)).reshape(len(qs), -1, 2)
    mean_fit = process._least_squares
    for axis, j in zip(axes, chosen, strict=True):
        axis.plot(qs, params[:, j], "o-" if len(qs) < 30 else "-", color=PLAIN, markersize=3)
        band = f"{100 * (1 - alpha):g}% band ({process.cov_type})"
        axis.fill_between(qs, *bounds[:, j].T, color=PLAIN, alpha=0.2, linewidth=0, label=band)
        if ols:
            axis.axhline(
                mean_fit[j],
                color=FLAGGED,
                linestyle="--",
                linewidth=1,
                label=_least_squares_label(process),
            )
        low, high = axis.get_ylim()
        if low < 0 < high:
            axis.axhline(0, color=GUIDE, linewidth=0.6)
        axis.set_title(literal(labels.names[j]), fontsize="medium")
        axis.set(xlabel="Quantile", ylabel="Coefficient")
    axes[0].legend(fontsize="small")
    return figure


def plot_fitted_lines(
    process: QuantileProcess, name: Any, at: dict[Any, Any], ax: Axes | None
) -> Figure:
    model = process.model
    data = _predictors(model)
    for key in (name, *at):
        if key not in data.columns:
            raise ValueError(
                f"{key!r} is not among the predictors {listing(data.columns)}."
                + suggestion(key, data.columns)
            )
    if not _is_numeric(data[name]):
        raise ValueError(f"name must be a numeric predictor; choose a level of {name!r} with at=.")
    x = data[name].to_numpy(dtype=float, na_value=np.nan)
    held = {key: at[key] if key in at else _typical(data[key]) for key in data if key != name}
    alike = np.isfinite(x)
    for key, value in held.items():
        if not _is_numeric(data[key]) or data[key].nunique() <= _FEW_VALUES:
            alike &= data[key].isin([value]).to_numpy()
    if len(np.unique(x[alike])) < 2:
        alike = np.isfinite(x)
    values = np.unique(x[alike])
    grid = values if len(values) <= _FEW_VALUES else np.linspace(values[0], values[-1], _GRID)
    X = model._design_along({name: grid} | held)

    figure, (ax,) = panels(ax)
    from matplotlib import cm, colormaps, colors

    if not alike.all():
        scatter(ax, x[~alike], model.endog[~alike], "#d5d5d5", label="other groups")
    scatter(ax, x[alike], model.endog[alike], "#777777")
    palette = colors.ListedColormap(colormaps["viridis"](np.linspace(0, 0.85, 256)))
    few = len(process) <= _MOST_IN_LEGEND
    for q, params in list(zip(process.qs, np.asarray(process.params), strict=True))[::-1]:
        ax.plot(grid, X @ params, color=palette(q), label=f"q = {q:g}" if few else None)
    ax.plot(
        grid,
        X @ process._least_squares,
        "--",
        color=FLAGGED,
        linewidth=1.2,
        label=_least_squares_label(process),
    )
    if not few:
        figure.colorbar(cm.ScalarMappable(cmap=palette), ax=ax, label="Quantile")
    ax.legend(fontsize="small")
    ax.set(xlabel=literal(name), ylabel=literal(model.endog_names))
    shown = [
        f"{key} = {value:.4g}" if isinstance(value, float) else f"{key} = {value}"
        for key, value in held.items()
        if data[key].nunique() > 1
    ]
    if shown:
        ax.set_title(literal(f"Lines at {listing(shown, 3)}"), fontsize="medium")
    return figure


def _predictors(model: ALDQuantReg) -> pd.DataFrame:
    """Return the variables that the user would predict from."""
    X = model._sample.cases.X
    if model._formula is None:
        return pd.DataFrame(X, columns=model.exog_names)
    absent = [name for name in model._formula.variables if name not in model.data.frame]
    if absent:
        raise ValueError(f"plot_fit needs {listing(absent)} as columns of the model's data.")
    return model.data.frame[list(model._formula.variables)]


def _is_numeric(column: pd.Series) -> bool:
    return column.infer_objects().dtype.kind in "fiu"


def _typical(column: pd.Series) -> Any:
    """Return a value that occurs, since a formula may treat even numbers as levels."""
    if _is_numeric(column):
        return column.dropna().sort_values().iloc[(column.count() - 1) // 2]
    return column.mode().iloc[0]
