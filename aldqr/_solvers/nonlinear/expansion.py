"""Every row's fit to second order around a point, and a measure of what that leaves out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from aldqr._base.linalg import Array

from ..design import Design
from .problem import CurveProblem, Point

_SMOOTH = 1e-3  # the largest miss at a probe, in lengths of a row; a kink gives about one
_TRIES, _SHRINK = 8, 5.0
_NEAR = 0.1  # of the radius: so near a bound, the probes keep to the other side


def powers(steps: Array) -> Array:
    """Return what multiplies the `terms` of an expansion, for each step (row)."""
    squares = steps[:, :, None] * steps[:, None, :] / 2
    return np.hstack([steps, squares.reshape(len(steps), steps.shape[1] ** 2)])


@dataclass(frozen=True)
class Expansion:
    """Rows are times their weights. Steps are in coordinates that are all but whitened."""

    axes: Array  # from a step to the change of the coefficients
    terms: Array  # each row's k first derivatives, and then its k * k second ones
    radius: float  # the curve was probed so far along each axis
    miss: Array  # there, the error of each row's derivatives
    drift: float  # and that of the loss's
    roughness: float  # the share of those errors that falls only as fast as the step

    def share(self, steps: Array) -> Array:
        """Return how much of the errors each step meets. Beyond the probes it is a guess."""
        way = np.abs(steps).sum(axis=1) / self.radius
        return np.asarray(way * (way + self.roughness))


def expand(
    problem: CurveProblem, point: Point, jacobian: Array, design: Design, radius: float
) -> Expansion | None:
    """Probe within `radius`, and as far as the curve is smooth; None if it is nowhere."""
    for _ in range(_TRIES):
        axes, held = _axes(problem, point.params, design, _NEAR * radius)
        found = _within(problem, point, jacobian, axes, held, radius)
        if found is not None:
            return found
        radius /= _SHRINK
    return None


def _within(
    problem: CurveProblem, point: Point, jacobian: Array, axes: Array, held: int, radius: float
) -> Expansion | None:
    (n, k), factors = (len(jacobian), axes.shape[1]), problem.factors[:, None]
    slopes, psi = jacobian @ axes * factors, problem.q - (point.resid < 0)
    lengths = np.linalg.norm(slopes, axis=1)
    lengths += lengths.mean()
    terms, miss, drift = np.empty((n, k + 1, k)), np.zeros(n), 0.0
    terms[:, 0] = slopes
    for j in range(k):
        other = 0.5 if j < held else -1.0  # a bound leaves only one side
        first, second = (_probe(problem, point, way * radius * axes[:, j]) for way in (1.0, other))
        if first is None or second is None:
            return None
        far, near = (end[1] @ axes * factors - slopes for end in (first, second))
        left = (far - near / other) / (1 - other)
        terms[:, j + 1] = (far - left) / radius
        # The values show a jump, which the derivatives would not.
        jump = first[0] * factors[:, 0] / radius - slopes[:, j] - far[:, j] / 2
        miss = np.maximum(miss, np.sqrt(np.einsum("ij,ij->i", left, left) + jump**2))
        drift = max(drift, float(np.linalg.norm(psi @ left)))
        if not (miss <= _SMOOTH * lengths).all():
            return None
    terms[:, 1:] = (terms[:, 1:] + terms[:, 1:].transpose(0, 2, 1)) / 2
    drift += float(np.linalg.norm(miss))  # for the rows that go, or change sides
    roughness = float((miss / lengths).max()) ** 0.5
    return Expansion(axes, terms.reshape(n, -1), radius, miss, drift, roughness)


def _axes(problem: CurveProblem, params: Array, design: Design, near: float) -> tuple[Array, int]:
    """Return the axes, and how many of them come first to lift one coefficient off its bound."""
    gap = near * design.unit_bse
    inward = 1.0 * (params <= problem.curve.lower + gap) - (params >= problem.curve.upper - gap)
    held, to_params = np.flatnonzero(inward * design.unit_bse), design.whitened_to_params
    if not len(held):
        return to_params, 0
    normals = to_params[held] * (inward[held] / design.unit_bse[held])[:, None]
    lifts = np.linalg.pinv(normals)
    axes = to_params @ np.hstack([lifts / np.linalg.norm(lifts, axis=0), null_space(normals)])
    axes[held] *= np.eye(len(held), axes.shape[1])
    return axes, len(held)


def _probe(problem: CurveProblem, point: Point, move: Array) -> tuple[Array, Array] | None:
    """Return the change of the fit and the Jacobian, unless the move leaves the domain."""
    there = problem.at(point.params + move)
    if there.height == np.inf or (there.params != point.params + move).any():
        return None
    return there.fitted - point.fitted, problem.jacobian(there)
