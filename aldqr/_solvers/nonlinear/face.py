"""Newton's step among the curves that pass through the same few cases."""

from __future__ import annotations

import numpy as np

from aldqr._base.linalg import Array

from .problem import Point
from .tangent import Step, Tangent

_PROBE = 1e-4  # of a typical residual, by which the fit moves to measure its bend
_HALVINGS = 5


def newton_on_face(tangent: Tangent, step: Step) -> Point | None:
    """Keep the cases and bounds of a boxed `step`. None if that face has no minimum nearby."""
    problem, design, cases = tangent.problem, tangent.design, step.cases
    to_params, held = design.whitened_to_params, step.walls[~step.boxed]
    rows = np.vstack([design.whitened_rows(cases), to_params[held] / design.unit_bse[held, None]])
    wanted = np.append(design.y[cases], step.move[held] / design.unit_bse[held])
    basis, triangle = np.linalg.qr(rows.T, mode="complete")
    count = len(rows)
    clearing = basis[:, :count] @ np.linalg.inv(triangle[:count].T)

    psi = step.psi.copy()
    psi[cases] = 0.0
    fall = psi @ design.X @ design.whiten
    psi[cases] = np.clip(-(fall @ clearing)[: len(cases)], problem.q - 1, problem.q)
    along, onto = to_params @ basis[:, count:], to_params @ (clearing @ wanted)
    along[held], onto[held] = 0.0, step.move[held]
    bent = bends(tangent, psi * problem.factors, along)
    curvature = bent @ along
    if not np.isfinite(curvature).all():
        return None
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    if values[0] <= 0:
        return None
    slide = along @ (vectors @ ((fall @ basis[:, count:] - bent @ onto) @ vectors / values))

    refit = to_params @ clearing[:, : len(cases)] * problem.factors[cases]
    refit[held] = 0.0
    for _ in range(_HALVINGS):
        point = tangent.arrive(onto + slide, cases, refit)
        if point.height <= tangent.point.height + tangent.blur:
            return point
        slide = slide / 2
    return None


def bends(tangent: Tangent, psi: Array, directions: Array) -> Array:
    """Return the Hessian of the Lagrangian times each of the `directions` (columns), as rows."""
    problem, params = tangent.problem, tangent.point.params
    here, found = psi @ tangent.jacobian, np.full(directions.T.shape, np.nan)
    for row, direction in zip(found, directions.T, strict=True):
        length = _PROBE * tangent.typical * problem.count**0.5
        # A direction that the data hardly see bends long before the fit has moved that far.
        for _ in range(8):
            moved = params + length * direction
            point = problem.at(moved)
            change = tangent.jacobian @ (length * direction)
            astray = np.abs(point.fitted - tangent.point.fitted - change).sum()
            if (point.params == moved).all() and astray < 0.01 * np.abs(change).sum():
                row[:] = (here - psi @ problem.jacobian(point)) / length
                break
            length /= -10
    return found
