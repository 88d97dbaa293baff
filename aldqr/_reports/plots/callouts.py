"""Names beside points, placed where they hide the least."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from aldqr._base.linalg import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AROUND = [(1, 1), (-1, 1), (1, 0), (-1, 0), (0, 1), (1, -1), (-1, -1), (0, -1)]
_BETWEEN = [*product((1, -1), (0.4, -0.4)), *product((0.4, -0.4), (1, -1))]  # for a crowd
_REACHES = 5, 12, 20, 28, 40, 56  # points from a mark to its name; all but the first get a line
_OFFSETS = [*product(_REACHES, _AROUND), *product(_REACHES[2:], _BETWEEN)]
_MARK = 3.0  # the radius of a named point
_GAP = np.array([1.2, 0.4])  # kept clear beside a name, and above and below it
_HIDING = 14  # points of distance that are as bad as hiding one stem or dot
_INSISTED = 4  # names that take almost any place; later ones need a clear one
_WORST, _CLEAR = 200, 29  # what their places must cost less than


@dataclass(frozen=True)
class Callouts:
    """Points to name once the layout is settled, most important first."""

    ax: Axes
    x: Array
    y: Array
    texts: Sequence[str]


def place(ax: Axes, points: Array, texts: Sequence[str], color: str) -> None:
    """Name each of `points` that has room. No name touches another, a mark or the legend."""
    from matplotlib.patheffects import withStroke

    point, spots, legend = ax.figure.dpi / 72, ax.transData.transform(points), ax.get_legend()
    named = np.hstack([spots - _MARK * point, spots + _MARK * point])
    ink, marks = _ink(ax)
    taken = np.reshape([] if legend is None else legend.get_window_extent().extents, (-1, 4))
    room = _Room(np.array(ax.bbox.extents), point, ink, np.vstack([marks, named]), taken)
    for i, (spot, text) in enumerate(zip(spots, texts, strict=True)):
        note = ax.annotate(text, tuple(points[i]), (0, 0), textcoords="offset points", fontsize=8)
        size = np.array(note.get_window_extent().size)
        choices = [_Place(spot, size, point, reach, way) for reach, way in _OFFSETS]
        best = room.cheapest(choices, _WORST if i < _INSISTED else _CLEAR)
        if best is None:
            note.remove()
            continue
        note.set_position((best.reach * best.way[0], best.reach * best.way[1]))
        dx, dy = np.sign(best.way).astype(int)
        note.set(ha=("center", "left", "right")[dx], va=("center", "bottom", "top")[dy])
        note.set(in_layout=False, path_effects=[withStroke(linewidth=2, foreground="white")])
        room.taken = np.vstack([room.taken, best.box])
        room.leaders = np.vstack([room.leaders, best.leader])
        if len(best.leader):
            ends = ax.transData.inverted().transform([spot, best.anchor])
            ax.plot(*ends.T, color=color, lw=0.5, zorder=2, scalex=False, scaley=False)


@dataclass(frozen=True)
class _Place:
    """Where a name might go. Lengths are in pixels, and a box is left, bottom, right and top."""

    spot: Array
    size: Array
    point: float  # a printer's
    reach: int  # in those
    way: tuple[float, float]

    @property
    def anchor(self) -> Array:
        return self.spot + self.reach * self.point * np.array(self.way)

    @property
    def box(self) -> Array:
        corner = self.anchor + self.size * (np.sign(self.way) - 1) / 2
        return np.r_[corner - self.point * _GAP, corner + self.size + self.point * _GAP]

    @property
    def leader(self) -> Array:
        """Small boxes along the line from the mark's edge to a name that is not beside it."""
        steps = np.arange(_REACHES[0], self.reach)[:, None] * np.array(self.way)
        return _padded(np.tile(self.spot + self.point * steps, 2), 0.6 * self.point)


@dataclass
class _Room:
    frame: Array
    point: float
    ink: Array  # may be hidden, at a cost
    marks: Array
    taken: Array  # by the legend and by names
    leaders: Array = field(default_factory=lambda: np.empty((0, 4)))

    def cheapest(self, places: Sequence[_Place], most: float) -> _Place | None:
        best = None
        for each in places:
            if each.reach < most and (cost := self.cost(each)) < most:  # no cost is under the reach
                best, most = each, cost
        return best

    def cost(self, place: _Place) -> float:
        box, leader = place.box, place.leader
        outside = (box[:2] < self.frame[:2]).any() or (box[2:] > self.frame[2:]).any()
        blocked = _touched(self.taken, np.vstack([box, leader])) or _touched(self.leaders, box)
        if outside or blocked or _touched(self.marks, box):
            return np.inf
        # A name or a line that is close to another mark could be that one's.
        centres = (self.marks[:, :2] + self.marks[:, 2:]) / 2
        others = self.marks[np.abs(centres - place.spot).max(axis=1) > _MARK * self.point]
        unclear = _touched(others, leader if len(leader) else _padded(box, 5 * self.point))
        unclear += _touched(self.leaders, leader) > 0
        return place.reach + _HIDING * (_touched(self.ink, box) ** 0.5 + 2 * unclear**0.5)


def _padded(boxes: Array, by: float) -> Array:
    return boxes + by * np.array([-1, -1, 1, 1])


def _touched(boxes: Array, by: Array) -> int:
    """Count the `boxes` that meet the box `by`, or one of several."""
    by = np.reshape(by, (-1, 1, 4))
    meets = ((boxes[:, :2] <= by[..., 2:]) & (boxes[:, 2:] >= by[..., :2])).all(axis=2)
    return int(np.count_nonzero(meets.any(axis=0)))


def _ink(ax: Axes) -> tuple[Array, Array]:
    """Return the boxes of plain dots, stems and straight rules; and of the marks above them."""
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    boxes, marks = [np.empty((0, 4))], [np.empty((0, 4))]
    for line in ax.lines:
        spots = line.get_transform().transform(line.get_xydata())
        if line.get_marker() != "None":
            dots = _padded(np.tile(spots, 2), line.get_markersize() * ax.figure.dpi / 144)
            (marks if line.get_zorder() > Line2D.zorder else boxes).append(dots)
        elif len(spots) == 2:
            boxes.append(np.sort(spots, axis=0).reshape(1, 4))
    for stems in ax.collections:
        if isinstance(stems, LineCollection):
            ends = [np.asarray(path.vertices)[[0, -1]] for path in stems.get_paths()]
            spots = stems.get_transform().transform(np.reshape(ends, (-1, 2)))
            boxes.append(np.sort(spots.reshape(-1, 2, 2), axis=1).reshape(-1, 4))
    return np.vstack(boxes), np.vstack(marks)
