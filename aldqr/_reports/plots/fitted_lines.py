"""The fitted quantiles of a process, drawn over the data along one predictor."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import listing, suggestion
from aldqr._core.capabilities import Feature
from aldqr._core.estimator import NewCases
from aldqr._core.fitted import FittedProcess, rearranged

from .canvas import FLAGGED, GUIDE, literal, panels, scatter
from .intervals import quantile_colours
from .process import least_squares_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LABELLED = 11  # lines; more get a colour bar
_LABEL_SIZE = 8  # points
_GRID = 200
_PALE = 0.18  # the opacity of a band
_FEW_VALUES = 12  # a number with no more is treated as a level
_DECADES = 100  # a curve's axis is logarithmic if the middle four fifths of its values span this
# An axis leaves cases out only if they would make it so many times longer than the rest need.
_STRETCH = 2.5
_OUTER_X, _OUTER_Y = 0.01, 0.05  # the most that it leaves out at each end, as a share of the cases


def plot_fitted_lines(
    process: FittedProcess,
    name: Any,
    at: Mapping[Any, Any],
    rearrange: bool,
    ols: bool,
    ax: Axes | None,
    band: tuple[str, Callable[[NewCases], Array]] | None = None,
) -> Figure:
    """Follow the fits along the variable `name`, with the others at typical values or `at`.

    `band` has a name, and gives its limits by case, quantile and end.
    """
    process.estimator.require(Feature.PLOT_FIT)
    schema, cases = process.estimator.schema, process.estimator.sample.cases
    if not all(isinstance(each, float) for each in schema.extras.values()):
        raise ValueError("plot_fit needs the same limits or exposure for all cases. Use plot().")
    data = schema.variables(cases)
    held = _held(data, name, at)
    x, y = data[name].to_numpy(dtype=float, na_value=np.nan), cases.y
    is_log = schema.curve is not None and _spans_decades(np.unique(x[np.isfinite(x)]))
    left, right = _window(x[np.isfinite(x)], 0.0 if is_log else _OUTER_X, np.empty(0))
    near = (left <= x) & (x <= right)
    alike = _alike(data, np.where(near, x, np.nan), held)
    values = np.unique(x[alike & near])
    grid = _grid(values) if schema.curve is None else _grid_of_curve(values)
    X = schema.design_along(cases, {name: grid} | held)
    extras = {key: np.full(len(X), value) for key, value in schema.extras.items()}
    new, ordered = NewCases(X, extras=extras), rearranged if rearrange else np.asarray
    lines = ordered(process.predict(new)).T
    edges = [] if band is None else [ordered(edge).T for edge in np.moveaxis(band[1](new), 2, 0)]
    coefficients = process.least_squares if ols else None
    mean = np.empty(0) if coefficients is None else X @ coefficients
    bottom, top = _window(y, _OUTER_Y, np.append(lines, mean))
    near &= (bottom <= y) & (y <= top)

    figure, (ax,) = panels(ax)
    if is_log and ax.get_xscale() == "linear" and not ax.has_data():
        _set_log_scale(ax, x)
    is_mixed = process.estimator.capabilities.random_effects
    others = "other levels" if is_mixed else "other groups"
    for group, colour, text in ((~alike, "#d5d5d5", others), (alike, "#888888", None)):
        # Far cases are thinned apart, or they would make the grid too coarse for the rest.
        for rows, label in ((group & near, text), (group & ~near, None)):
            if rows.any():
                scatter(ax, x[rows], y[rows], colour, label=label)
    if len(mean):
        label = least_squares_label(schema.weighting)
        ax.plot(grid, mean, "--", color=FLAGGED, lw=1.2, label=label, zorder=2.5)
    if band is not None:
        ax.fill_between([], [], color=GUIDE, alpha=_PALE, linewidth=0, label=band[0])
    handles = ax.get_legend_handles_labels()[0]
    _draw_lines(ax, grid, lines, edges, process.qs)
    if not near[np.isfinite(x)].all():
        ax.set(xlim=None if is_log else _padded(left, right), ylim=_padded(bottom, top))
    elif edges:  # a wide band is not to flatten the lines
        (low, high), room = ax.get_ylim(), (top - bottom) / 4 or 0.5
        ax.set_ylim(max(low, bottom - room), min(high, top + room))
    if len(lines) <= _MOST_LABELLED:
        _label_ends(ax, grid, lines, process.qs)
    if handles:
        ax.legend(
            handles=handles, fontsize="small", markerscale=2, loc=_emptier_corner(ax, grid, lines)
        )
    _count_outside(ax, x, y)
    ax.set(xlabel=literal(name), ylabel=literal(schema.response))
    shown = [
        f"{key} = {value:.4g}" if isinstance(value, float) else f"{key} = {value}"
        for key, value in held.items()
        if data[key].nunique() > 1
    ]
    where = ["for a typical group"] * is_mixed + [f"at {listing(shown, 3)}"] * bool(shown)
    if where:
        ax.set_title(literal(f"Lines {' '.join(where)}"), fontsize="medium", pad=14)
    return figure


def _grid(values: Array) -> Array:
    return values if len(values) <= _FEW_VALUES else np.linspace(values[0], values[-1], _GRID)


def _grid_of_curve(values: Array) -> Array:
    """It bends between a few doses too, and is to be smooth on either kind of axis."""
    if len(values) <= 2:
        return values
    grid = np.linspace(values[0], values[-1], _GRID)
    if values[0] < 0:
        return grid
    least = values[0] or values[1] / 100
    return np.union1d(grid, np.geomspace(least, values[-1], _GRID))


def _spans_decades(values: Array) -> bool:
    """`values` are distinct and sorted. A zero among them, as of a control, is allowed."""
    positive = values[values > 0]
    if len(positive) < 3 or values[0] < 0:
        return False
    outer = len(positive) // 10
    return bool(positive[-1 - outer] >= _DECADES * positive[outer])


def _set_log_scale(ax: Axes, x: Array) -> None:
    """A zero gets a short linear stretch, before the decade of the next value."""
    if not (x == 0).any():
        ax.set_xscale("log")
        return
    ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(x[x > 0].min())), linscale=0.6)


def _window(values: Array, outer: float, lines: Array) -> tuple[float, float]:
    """Return the range to show: the `lines`, and all `values` unless a few lie very far out."""
    lines = lines[np.isfinite(lines)]
    whole = np.append(values, lines)
    bulk = (
        np.quantile(values, outer, method="higher"),
        np.quantile(values, 1 - outer, method="lower"),
    )
    core = np.append(bulk, lines)
    margin = np.ptp(core) / 4
    low, high = max(core.min() - margin, whole.min()), min(core.max() + margin, whole.max())
    if np.ptp(whole) > _STRETCH * (high - low) > 0 and len(np.unique(values)) > _FEW_VALUES:
        return low, high
    return whole.min(), whole.max()


def _padded(low: float, high: float) -> tuple[float, float]:
    margin = 0.04 * (high - low) or 0.5
    return low - margin, high + margin


def _draw_lines(
    ax: Axes, grid: Array, lines: Array, edges: Sequence[Array], qs: Sequence[float]
) -> None:
    from matplotlib import cm, colors

    shades, few = quantile_colours(len(qs)), len(qs) <= _MOST_LABELLED
    if not few:
        palette = colors.ListedColormap(quantile_colours(256))
        shades = [palette(q) for q in qs]
        ax.figure.colorbar(cm.ScalarMappable(cmap=palette), ax=ax, label="Quantile")
    for shade, low, high in zip(shades, *edges, strict=True) if edges else ():
        ax.fill_between(grid, low, high, color=shade, alpha=_PALE, linewidth=0)
    for q, shade, line in list(zip(qs, shades, lines, strict=True))[::-1]:
        width = 2.2 if q == 0.5 else 1.3
        ax.plot(grid, line, color=shade, lw=width, label=f"q = {q:g}" if few else None)


def _label_ends(ax: Axes, grid: Array, lines: Array, qs: Sequence[float]) -> None:
    """Name each line at its right end, which needs no colour, and keep the names apart."""
    from matplotlib.patheffects import withStroke

    drawn = np.flatnonzero(np.isfinite(lines).all(axis=0))
    if not len(drawn):
        return
    x, ends, texts = grid[drawn[-1]], lines[:, drawn[-1]], [f"q = {q:g}" for q in qs]
    width, height = np.array([ax.bbox.width, ax.bbox.height]) * 72 / ax.figure.dpi  # in points
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    room = min((0.6 * _LABEL_SIZE * max(map(len, texts)) + 8) / width, 0.4)
    scale = ax.xaxis.get_transform()
    start, end = scale.transform(np.array([left, x]))
    needed = scale.inverted().transform(np.array([start + (end - start) / (1 - room)]))[0]
    ax.set_xlim(left, max(right, needed))
    order, step = ends.argsort(kind="stable"), 1.25 * _LABEL_SIZE
    wanted, stack = (ends[order] - bottom) / (top - bottom) * height, step * np.arange(len(qs))
    # Push crowded names up, and down, and take the middle way.
    up, down = np.maximum.accumulate(wanted - stack), np.minimum.accumulate((wanted - stack)[::-1])
    places = np.clip((up + down[::-1]) / 2, step / 2, height - stack[-1] - step / 2) + stack
    for i, shift in zip(order, places - wanted, strict=True):
        note = ax.annotate(texts[i], (x, ends[i]), (4, shift), textcoords="offset points")
        halo = [withStroke(linewidth=2, foreground="white")]
        note.set(fontsize=_LABEL_SIZE, va="center", in_layout=False, path_effects=halo)


def _emptier_corner(ax: Axes, grid: Array, lines: Array) -> Any:
    """Place the legend away from the top line, and its name, which Matplotlib may not see."""
    x = ax.xaxis.get_transform().transform(grid)
    third = (x[-1] - x[0]) / 3
    left, right = (np.fmax.reduce(lines[-1, np.abs(x - end) <= third]) for end in x[[0, -1]])
    rising = np.nan_to_num(right - left) >= 0
    return "upper left" if rising else "upper right"


def _count_outside(ax: Axes, x: Array, y: Array) -> None:
    """Say above the axes how many cases lie outside them, also after the user moves the limits."""
    style: dict[str, Any] = {"fontsize": _LABEL_SIZE, "color": GUIDE, "ha": "right", "va": "bottom"}
    note = ax.text(1, 1.005, "", transform=ax.transAxes, **style)

    def update(_: Axes) -> None:
        (left, right), (bottom, top) = sorted(ax.get_xlim()), sorted(ax.get_ylim())
        beside = (x < left) | (x > right)
        count = np.count_nonzero(beside | (np.isfinite(x) & ((y < bottom) | (y > top))))
        text = f"{count:,} of {len(y):,} cases {'lies' if count == 1 else 'lie'} outside the axes"
        note.set_text(text if count else "")

    update(ax)
    ax.callbacks.connect("xlim_changed", update)
    ax.callbacks.connect("ylim_changed", update)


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
