"""Figures, thinning and labels, shared by all plots."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from typing import TYPE_CHECKING, Any

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.warnings import warn

from .callouts import Callouts as Callouts
from .callouts import place

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PLAIN, FLAGGED, GUIDE = "#4477aa", "#cc3311", "#666666"
MOST_PANELS = 54  # on one page
_ROOMY = 9  # panels at full size
_PAGE = 10.0, 11.0  # inches
_CELLS = 250
_SHARED = 8  # characters that names must have in common for their loss to be worth it


def panels(
    ax: Any, count: int = 1, columns: int = 3, size: tuple[float, float] | None = None
) -> tuple[Figure, list[Axes]]:
    """Return the given axes with their figure, or a new figure of `count` panels."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) != count:
            raise ValueError(f"ax must hold {count} Axes, one for each panel, not {len(axes)}.")
        return axes[0].figure.figure, axes
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need Matplotlib. Install it with: pip install matplotlib"
        ) from error
    columns = 2 if count == 4 else min(columns, count)
    columns = columns if count <= _ROOMY else max(math.ceil(0.8 * count**0.5), 4)
    rows = math.ceil(count / columns)
    if size is None:
        size = (6.4, 4.4) if count == 1 else (4.2 * columns, 3.4 * rows)
        size = size if count <= _ROOMY else (_PAGE[0], min(1.9 * rows, _PAGE[1]))
    figure = plt.figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def first_page(count: int, ax: Any) -> int:
    """Return how many of `count` panels to draw, with a warning if that is not all."""
    if ax is not None or count <= MOST_PANELS:
        return count
    warn(
        f"Only the first {MOST_PANELS} of {count} coefficients fit on a page. Choose them, or "
        "pass ax with one Axes for each.",
        UserWarning,
    )
    return MOST_PANELS


def literal(text: Any) -> str:
    """Keep Matplotlib from reading a user's name as mathematics."""
    return str(text).replace("$", r"\$")


def shorten(text: str, most: int = 20) -> str:
    """Cut the middle out, since the end of a name often tells it from the others."""
    return text if len(text) <= most else f"{text[: most // 3]}…{text[most // 3 + 1 - most :]}"


def shorten_apart(texts: Sequence[str], most: int = 20) -> list[str]:
    """Shorten names that are read together, so that different ones stay different.

    The words that all of them begin or end with go first. Names that would then be equal
    stay longer than `most`.
    """
    distinct = list(dict.fromkeys(texts))
    if all(len(text) <= most for text in distinct):
        return list(texts)
    head = _shared_words(distinct)
    tail = _shared_words([text[head:][::-1] for text in distinct])
    before, after = "…" if head else "", "…" if tail else ""
    cores = {text: before + text[head : len(text) - tail] + after for text in distinct}
    lengths = dict.fromkeys(distinct, most)
    while True:
        short = {text: shorten(cores[text], lengths[text]) for text in distinct}
        counts = Counter(short.values())
        clashing = [text for text in distinct if counts[short[text]] > 1]
        if not clashing:
            return [short[text] for text in texts]
        for text in clashing:
            lengths[text] += 1


def _shared_words(texts: Sequence[str]) -> int:
    """Return the length of the whole words that all `texts` begin with, if that is much."""
    if len(texts) < 2:
        return 0
    columns = zip(*(text[:-1] for text in texts), strict=False)  # no name may vanish
    shared = "".join(same[0] for same in takewhile(lambda each: len(set(each)) == 1, columns))
    length = len(re.sub(r"[^\W_]+$", "", shared))
    return length if length >= _SHARED else 0


def title_panel(ax: Axes, name: Any, count: int) -> None:
    """Name one of `count` panels, in type that fits."""
    if count <= _ROOMY:
        ax.set_title(literal(shorten(str(name), 44)), fontsize="medium")
        return
    ax.set_title(literal(shorten(str(name), 28)), fontsize=7)
    ax.tick_params(labelsize=6)
    ax.yaxis.get_offset_text().set_fontsize(6)


def label_panels(axes: Sequence[Axes], x: str, y: str, own: bool) -> None:
    """Label the axes: once for all if they are many on a figure of our `own`."""
    if own and len(axes) > _ROOMY:
        figure: Any = axes[0].figure
        figure.supxlabel(x, fontsize="medium")
        figure.supylabel(y, fontsize="medium")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
        return
    for ax in axes:
        ax.set(xlabel=x, ylabel=y)
    axes[0].legend(fontsize="small")


def thin(x: Array, y: Array) -> Array:
    """Return one finite point for each occupied cell of a fine grid, which looks like all."""
    rows = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if len(rows) <= 5_000:
        return rows
    cell = np.zeros(len(rows), int)
    for values in (x[rows], y[rows]):
        cell = cell * _CELLS + (
            (values - values.min()) / (np.ptp(values) or 1) * (_CELLS - 1)
        ).astype(int)
    occupant = np.full(_CELLS**2, -1)
    occupant[cell] = rows
    return occupant[occupant >= 0]


def scatter(ax: Axes, x: Array, y: Array, color: str = PLAIN, **style: Any) -> None:
    across = x if ax.get_xscale() == "linear" else ax.xaxis.get_transform().transform(x)
    rows = thin(across, np.log(y) if ax.get_yscale() == "log" else y)
    size = 3.5 if len(rows) < 1_000 else 2
    defaults: dict[str, Any] = {"marker": "o", "markersize": size, "alpha": 0.7, "mew": 0}
    ax.plot(x[rows], y[rows], linestyle="", color=color, **(defaults | style))


def finish(figure: Figure, callouts: Sequence[Callouts]) -> Figure:
    """Lay the figure out, then name each point where there is room, without overlaps."""
    figure.draw_without_rendering()
    for each in callouts:
        points = np.column_stack([each.x, each.y])
        rows = np.flatnonzero(np.isfinite(points).all(axis=1)).tolist()
        place(each.ax, points[rows], [literal(each.texts[row]) for row in rows], GUIDE)
    return figure
