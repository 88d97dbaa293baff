"""Plots of what a finding rests on."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from aldqr._base.linalg import Array
from aldqr._core.overturn import Overturned
from aldqr._core.scope import ProcessScope, Scope
from aldqr._input.labels import case_text

from .canvas import FLAGGED, GUIDE, PLAIN, literal, panels, shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_TICKS = 11
_SHOWN = 10, 20  # the fewest and the most cases of a map


def plot_overturn(scope: Scope, found: Overturned, path: Array, ax: Axes | None) -> Figure:
    """`path` has the columns: units deleted, estimate, lower and upper limit."""
    figure, (ax,) = panels(ax)
    count, estimate, low, high = path.T
    band = f"{100 * (1 - found.alpha):g}% interval ({scope.fitted.options.kind.name})"
    ax.fill_between(count, low, high, color=PLAIN, alpha=0.2, linewidth=0, label=band)
    ax.plot(count, estimate, "o-", color=PLAIN, markersize=3, label="estimate")
    ax.axhline(0, color="black", linewidth=0.7)
    if found.search.found:
        ax.plot(
            count[-1], estimate[-1], "o", color=FLAGGED, label=f"overturned at {count[-1]:,.0f}"
        )
    if found.clean is not None and found.clean <= 4 * count[-1]:
        ax.axvline(
            found.clean, color=GUIDE, ls="--", lw=1, label=f"a clean sample needs {found.clean:,}"
        )
    ax.locator_params(axis="x", integer=True)
    ax.set(
        xlabel=f"{scope.noun.capitalize()}s deleted, of {scope.count:,}",
        ylabel=literal(str(scope.labels.names[found.column])),
    )
    ax.set_title(literal(f"{scope.response} at q = {scope.fitted.fit.q:g}"), fontsize="medium")
    ax.legend(fontsize="small")
    return figure


def plot_influence_map(process: ProcessScope, ax: Axes | None) -> Figure:
    scope, qs = process.each[0], process.qs
    cases, exact, moving = process.leading(int(np.clip(process.count_flagged, *_SHOWN)))
    figure, (ax,) = panels(ax)
    from matplotlib.colors import PowerNorm

    # Cases that matter at low quantiles go to the top, so that the picture reads as a diagonal.
    shifts = np.nan_to_num(exact)
    order = np.lexsort([-shifts.max(axis=1), shifts.argmax(axis=1)])
    norm = PowerNorm(0.6, 0, max(shifts.max(), 1.0))
    image = ax.imshow(exact[order], "Blues", norm, aspect="auto", interpolation="nearest")
    row, column = np.nonzero(moving[order])
    if len(row):
        size = 4 if len(qs) < 40 else 2
        ax.plot(column, row, "o", color=FLAGGED, markersize=size, mec="white", mew=size / 8)
    ticks = np.arange(0, len(qs), -(-len(qs) // _MOST_TICKS))
    ax.set_xticks(ticks, [f"{q:g}" for q in qs[ticks]])
    names = [literal(shorten(case_text(case), 30)) for case in cases[order]]
    ax.set_yticks(range(len(order)), names, fontsize="small")
    ax.set(xlabel="Quantile", ylabel=scope.noun.capitalize())
    dots = "dots: moves the fit" if len(row) else "none moves the fit"
    ax.set_title(literal(f"Largest shifts for {scope.response} ({dots})"), fontsize="medium")
    figure.colorbar(image, ax=ax, label=literal(f"Shift of {shorten(process.subject, 30)} (s.e.)"))
    return figure
