"""The plot of a lasso path."""

from __future__ import annotations

import re
import textwrap
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.options import counted
from aldqr._core.lasso import LassoPath
from aldqr._core.naming import Part, choose
from aldqr._core.schema import Schema

from .canvas import PLAIN, literal, panels, shorten_apart

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.gridspec import GridSpec
    from matplotlib.lines import Line2D

_SYMBOLS = "os^vDPX*"  # one for each named line, so that they differ in grey too
_COLORS = "C0", "C1", "C2", "C3", "C4", "C5", "C6", "C9"  # without the grey of the others
_SYMBOLS_ON_LINE = 6
_NAME_WIDTH = 28  # characters; a longer name gets a second line
_SCALINGS = {"standardize": "std.", "scale": "std.", "center": "centred"}
_CALL = re.compile(r"(\w+)\(((?:[^(),]|\([^()]*\))+)\)")  # with one argument


def plot_lasso_path(path: LassoPath, ax: Any) -> Figure:
    figure, (top, bottom) = panels(ax, 2, 1, (7.0, 5.6))
    alpha = path.alphas[path.chosen]
    bottom.plot(path.alphas, path.cv_loss, "o-", color=PLAIN, markersize=3)
    lines, texts = _paths(path, top)
    for axis, label in ((top, "Coefficient"), (bottom, "Held-out check loss")):
        axis.set_xscale("log" if path.alphas[0] >= 10 * path.alphas[-1] else "linear")
        axis.set(xlabel="Penalty alpha", ylabel=label)
        chosen = axis.axvline(alpha, color="black", ls="--", lw=0.8)
    beside: dict[str, Any] = {}
    if ax is None:
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        cast("GridSpec", top.get_gridspec()).set_height_ratios([2, 1])
        top.sharex(bottom)
        top.label_outer()
    top.legend(lines, texts, fontsize=8, **beside)
    bottom.legend([chosen], [f"chosen: alpha = {alpha:.3g}"], fontsize=8, **beside)
    return figure


def _paths(path: LassoPath, ax: Axes) -> tuple[list[Line2D], list[str]]:
    """Draw the penalised coefficients that ever leave zero, and return their key."""
    params = np.array([fit.params for fit in path.fits])
    penalised, active = path.fits[0].alpha > 0, params != 0
    # The mean along the path favours the lines that a reader notices: large, or early to enter.
    order = np.lexsort((-np.abs(params).mean(axis=0), ~active[path.chosen]))
    order = order[(penalised & active.any(axis=0))[order]]
    named, others = order[: len(_SYMBOLS)], order[len(_SYMBOLS) :]
    lines, texts = [], _names(path.fits[0].estimator.schema, named)
    step = -(-len(params) // _SYMBOLS_ON_LINE)
    for i, j in enumerate(named):
        lines += ax.plot(
            path.alphas, params[:, j], color=_COLORS[i], lw=1.2, marker=_SYMBOLS[i], markersize=4.5,
            markevery=(i % step, step), zorder=3,
        )  # fmt: skip
    if len(others):
        lines.append(ax.plot(path.alphas, params[:, others], color="0.7", lw=0.5)[0])
        texts.append(counted(len(others), "other"))
    if never := np.count_nonzero(penalised) - len(order):
        lines += ax.plot([], [], " ")
        texts.append(f"{never:,} always zero, not drawn")
    return lines, texts


def _names(schema: Schema, columns: Array) -> list[str]:
    """Name coefficients by their variables and levels, rather than by the formula's code."""
    every = choose(schema, None, None)
    shown = [every[j] for j in columns]
    names = [replace(each, parts=tuple(map(_unwrapped, each.parts))).label for each in shown]
    if len(set(names)) < len(names):
        names = [str(each.name) for each in shown]
    return [
        literal(textwrap.fill(name, _NAME_WIDTH, break_long_words=False))
        for name in shorten_apart(names, 2 * _NAME_WIDTH)
    ]


def _unwrapped(part: Part) -> Part:
    """Put the variable first: ``standardize(area)`` becomes ``area (std.)``."""
    call = _CALL.fullmatch(part.variable)
    if call is None or call[1] not in _SCALINGS:
        return part
    return replace(part, variable=f"{call[2]} ({_SCALINGS[call[1]]})")
