"""The fits without each of many units, in a few passes over the data. There is one effect.

Each solves its own equation: the total score, less the unit's, is zero. The unit's is exact. The
total hardly changes when one unit of many goes, so two terms of its series stand in for it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from aldqr._base.linalg import Array, group_sums, matrix_power
from aldqr._base.progress import Report

from .grouped import Grouped
from .marginal import Marginal, Point

_ROUNDS = 4  # each gains the digits of the number of units
_REACH = 0.1  # of sigma's inverse and of the root; longer steps are cut, and so are wrong


@dataclass(frozen=True)
class Series:
    steps: Array  # of `linear` and the root, by unit
    lengths: Array  # those in standard errors
    falls: Array  # in the full data's log-likelihood

    @classmethod
    def of(
        cls, marginal: Marginal, data: Grouped, q: float, unit_of: Array, report: Report
    ) -> Series:
        """`unit_of` has each group's unit, and `report` is told of each pass."""
        point, size = marginal.point, 1 / np.sqrt(np.abs(marginal.hessian.diagonal()))
        basis = size[:, None] * matrix_power(-marginal.hessian * np.outer(size, size), -0.5)
        most = _REACH * np.abs([point.linear[-1], point.root.item()])

        def pulls(scores: Array) -> Array:
            return group_sums(scores * data.weights[:, None], unit_of) @ basis

        def in_reach(whitened: Array) -> Array:
            over = np.abs(whitened @ basis[-2:].T / most).max(axis=1, keepdims=True)
            return np.asarray(whitened / np.maximum(over, 1))

        def hessian(step: Array) -> Array:
            report(1)
            return basis.T @ Marginal.at(point.moved(basis @ step), data, q).hessian @ basis

        steps = in_reach(-pulls(marginal.scores))
        usual = float(np.median(np.linalg.norm(steps, axis=1))) + 1e-6
        third = [(hessian(way) - hessian(-way)) / (2 * usual) for way in usual * np.eye(len(basis))]
        for _ in range(_ROUNDS):
            bend = np.column_stack([((steps @ part) * steps).sum(axis=1) for part in third])
            own = pulls(_own_scores(point, data, q, (steps @ basis.T)[unit_of]))
            steps = in_reach(marginal.gradient @ basis + bend / 2 - own)
            report(1)
        falls = (steps * (steps / 2 - bend / 6)).sum(axis=1)
        return cls(steps @ basis.T, np.linalg.norm(steps, axis=1), falls)


def _own_scores(point: Point, data: Grouped, q: float, steps: Array) -> Array:
    """Return each group's score after its own step, which goes into a further column and into z."""
    shifts = np.einsum("ij,ij->i", data.features, steps[data.codes, :-1])
    stretch = 1 + steps[:, -1] / point.root.item()
    columns = np.column_stack([shifts, data.features, data.z[:, 0] * stretch[data.codes]])
    wider = Point(np.append(1.0, point.linear), point.root)
    scores = Marginal.at(wider, replace(data, columns=columns), q).scores[:, 1:]
    scores[:, -2] += data.sizes * (1 / (point.linear[-1] + steps[:, -2]) - 1 / point.linear[-1])
    scores[:, -1] /= stretch
    return scores
