"""Plots of what a finding rests on."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.options import counted
from aldqr._core.overturn import Overturned
from aldqr._core.scope import ProcessScope, Scope
from aldqr._influence.flags import COEFFICIENT_CUTOFF

from . import marks
from .canvas import GUIDE, PLAIN, literal, panels, shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_TICKS = 11
_MOST_STEPS_NAMED = 10
_SHOWN = 10, 20  # the fewest and the most cases of a map


def plot_overturn(scope: Scope, found: Overturned, path: Array, ax: Axes | None) -> Figure:
    """`path` has the columns: units deleted, estimate, lower and upper limit."""
    figure, (ax,) = panels(ax)
    count, estimate, low, high = path.T
    band = f"{100 * (1 - found.alpha):g}% interval ({scope.fitted.options.kind.name})"
    ax.fill_between(count, low, high, color=PLAIN, alpha=0.2, linewidth=0, label=band)
    ax.plot(count, estimate, "o-", color=PLAIN, markersize=3, label="estimate")
    ax.axhline(0, color="black", linewidth=0.7)
    deleted = counted(int(count[-1]), scope.noun)
    if found.search.found:
        label = f"overturned ({found.target}) by deleting {deleted}"
        ax.plot(count[-1], estimate[-1], label=label, **marks.RED)
    else:
        marks.remark(ax, f"still holds after deleting {deleted}")
    if found.clean is not None:
        label = f"a clean sample needs {found.clean:,}"
        if found.clean <= 2 * count[-1]:
            ax.axvline(found.clean, color=GUIDE, ls="--", lw=1, label=label)
        else:
            marks.remark(ax, label)
    ax.locator_params(axis="x", integer=True)
    if 0 < count[-1] == len(count) - 1 <= _MOST_STEPS_NAMED:
        units = marks.names(scope.labels.index, found.search.units[: len(count) - 1], 12)
        top = ax.secondary_xaxis("top")
        top.set_ticks(count[1:], [literal(unit) for unit in units], size=8)
        if sum(map(len, units)) > 50:
            top.tick_params(labelrotation=90)
        top.set_xlabel(f"{scope.noun.capitalize()} deleted at each step", fontsize="small")
    term = shorten(str(scope.labels.names[found.column]), 32)
    ax.set(
        xlabel=f"{scope.noun.capitalize()}s deleted, of {scope.count:,}",
        ylabel=literal(f"Coefficient of {term}"),
    )
    title = f"{shorten(scope.response, 50)} at q = {scope.fitted.fit.q:g}"
    ax.set_title(literal(title), fontsize="medium")
    marks.key(ax)
    return figure


def plot_influence_map(process: ProcessScope, ax: Axes | None) -> Figure:
    scope, qs = process.each[0], process.qs
    cases, exact, moving = process.leading(int(np.clip(process.count_flagged, *_SHOWN)))
    figure, (ax,) = panels(ax)
    from matplotlib.colors import PowerNorm

    # Cases that matter at low quantiles go to the top, so that the picture reads as a diagonal.
    shifts = np.nan_to_num(exact)
    order = np.lexsort([-shifts.max(axis=1), shifts.argmax(axis=1)])
    norm = PowerNorm(0.6, 0, max(shifts.max(), COEFFICIENT_CUTOFF))  # small shifts stay pale
    image = ax.imshow(exact[order], "Blues", norm, aspect="auto", interpolation="nearest")
    size = 6 if len(qs) < 40 else 3
    for cells, style, meaning in (
        (moving, marks.RED | {"mec": "white", "mew": size / 5}, "flagged: moves the fit"),
        (np.isnan(exact), marks.CROSS, "no value: the fit needs it"),
    ):
        row, column = np.nonzero(cells[order])
        if len(row):
            ax.plot(column, row, label=meaning, **(style | {"markersize": size}))
    if not moving.any():
        marks.remark(ax, f"no {scope.noun} is flagged")
    if (shifts[~moving] > shifts[moving & (shifts > 0)].min(initial=COEFFICIENT_CUTOFF)).any():
        marks.remark(ax, "no dot: usual at that quantile")
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=3, fontsize=8, frameon=False,
        borderaxespad=0, handlelength=1, handletextpad=0.4, columnspacing=1,
    )  # fmt: skip
    ticks = np.arange(0, len(qs), -(-len(qs) // _MOST_TICKS))
    ax.set_xticks(ticks, [f"{q:g}" for q in qs[ticks]])
    names = [literal(name) for name in marks.names(cases, order, 26)]
    ax.set_yticks(range(len(order)), names, fontsize="small")
    ax.set(xlabel="Quantile", ylabel=scope.noun.capitalize())
    title = f"Largest shifts for {shorten(scope.response, 30)}"
    if process.count_flagged > len(cases):
        title += f": {len(cases)} of {process.count_flagged:,} flagged {scope.noun}s"
    ax.set_title(literal(title), fontsize="medium", pad=18)
    figure.colorbar(image, ax=ax, label=literal(f"Shift of {shorten(process.subject, 30)} (s.e.)"))
    return figure
