"""Many problems at once on a band of an expansion's rows, each with weights of its own.

A lane starts as a refit does, with the tangent's exact step. Newton's method then puts that vertex
on the curve, lets go of a row whose dual value is out of range, and takes up any row that it meets.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from aldqr._base.linalg import Array

from ..kernel.pivot import PLACEHOLDER, pivot
from ..kernel.simplex import dither
from .expansion import powers

_NEWTON_STEPS = 40
_PIVOTS, _PIVOTS_PER_COLUMN = 200, 50
_SPENT = 1e-10  # of a residual's size: a tangent that gains less leaves the fit where it is
_ENOUGH = 0.1  # of the tangent's gain, as in a refit
# In residuals too: a whitened move that ends Newton's method, and one that rounding explains.
_SETTLED, _ROUNDING = 1e-7, 1e-10
_NEARLY = 1e-3  # of the step; after so short a move, the dual values can be judged


@dataclass(frozen=True)
class Ends:
    """Where each lane ended, and what an error of the expansion would do there."""

    solved: Array
    step: Array
    gain: Array
    rows: Array  # those that the fit passes through; -1 for each direction of a face
    by_slope: Array  # the step's error for a unit error in the loss's derivative
    by_rows: Array  # and for the `miss` in the fit of its rows
    margin: Array  # the error in that derivative that would put a dual value out of range


@dataclass(frozen=True)
class Band:
    """Rows near the fit. A bound is one more, which costs nothing on its right side."""

    terms: Array
    resid: Array
    top: Array  # each row's psi above the fit; below it is one less
    miss: Array
    size: float  # of a typical residual
    tolerance: float  # on dual values

    def solve(self, rest: Array, weights: Array, k: int) -> Ends:
        """`rest` is each lane's sum of psi times the terms of the rows left out."""
        count, slopes = len(rest), self.terms[:, :k]
        start = pivot(
            slopes, dither(self.resid), np.full(k, PLACEHOLDER),
            rest[:, :k] + (weights * self.top) @ slopes, weights=weights,
            tolerance=self.tolerance, max_pivots=_PIVOTS + _PIVOTS_PER_COLUMN * k,
        )  # fmt: skip
        step = start.step(np.append(self.resid, 0.0))
        solved = start.optimal & (start.basis != PLACEHOLDER).all(axis=1)
        gain = self._gain(step, rest, weights)
        still = solved & (gain <= _SPENT * self.size)
        step[still] = 0.0
        by_slope, by_rows, margin = np.zeros((3, count))
        ends = Ends(still, step, gain, np.full((count, k), -1), by_slope, by_rows, margin)
        lanes = np.flatnonzero(solved & ~still)
        with suppress(np.linalg.LinAlgError):  # the lanes that have not ended stay unsolved
            self._newton(ends, lanes, rest, weights, start.basis[lanes], start.below[lanes])
        gain[:] = self._gain(powers(step), rest, weights)
        return ends

    def _gain(self, factors: Array, rest: Array, weights: Array) -> Array:
        """Return the fall in loss, given what multiplies the first few terms."""
        used = factors.shape[1]
        rise = factors @ self.terms[:, :used].T
        fall = self.top * rise - np.maximum(rise - self.resid, 0) + np.maximum(-self.resid, 0)
        return np.asarray(_dots(rest[:, :used], factors) + _dots(fall, weights))

    def _newton(
        self, ends: Ends, lanes: Array, rests: Array, weights: Array, basis: Array, below: Array
    ) -> None:
        """A row that is let go keeps its place in the `basis`, so that its edge spans the face."""
        k, terms, top = basis.shape[1], self.terms, self.top
        held, dual = np.ones(basis.shape, bool), np.zeros(basis.shape)
        lengths, tiny = np.linalg.norm(terms[:, :k], axis=1), _ROUNDING * self.size
        for turn in range(_NEWTON_STEPS):
            if not len(lanes):
                return
            if turn == 1:  # a vertex that gains too little may lie beyond a nearer minimum
                gain = self._gain(powers(ends.step[lanes]), rests[lanes], weights[lanes])
                back = gain < _ENOUGH * ends.gain[lanes]
                ends.step[lanes[back]] = 0.0
                held[back] &= (np.abs(self.resid) <= tiny * lengths)[basis[back]]
            step, weight, at = ends.step[lanes], weights[lanes], (np.c_[: len(lanes)], basis)
            resid = self.resid - powers(step) @ terms.T
            below = np.where(np.abs(resid) > tiny * lengths, resid < 0, below)
            psi = (top - below) * weight
            psi[at] = np.where(held, dual, psi[at])
            fall, bend = _derivatives(rests[lanes] + psi @ terms, step)
            edges = np.linalg.inv(_derivatives(terms[basis], step[:, None])[0])
            across = edges.transpose(0, 2, 1)
            fall, curvature = _times(across, fall), -across @ bend @ edges

            onto, slide = resid[at] * held, np.zeros(basis.shape)
            fall -= _times(curvature, onto)
            share, by_slope = np.ones(len(lanes)), np.zeros(len(lanes))
            face = np.flatnonzero(~held.all(axis=1))
            free, edge = ~held[face], np.linalg.norm(edges, axis=1)
            inverse = _inverse_on_face(curvature[face], free, edge[face], self.size)
            slide[face] = _times(inverse, fall[face])
            by_slope[face] = np.linalg.norm(edges[face] @ inverse @ across[face], axis=(1, 2))

            # The first row in the way stops the slide, and takes the place of a free one.
            way = _times(edges[face], slide[face])
            mixed = (step[face, :, None] * way[:, None, :]).reshape(-1, k * k)
            rate, side = np.hstack([way, mixed]) @ terms.T, 1 - 2.0 * below[face]
            ahead = rate * side > 1e-9 * lengths * np.linalg.norm(way, axis=1)[:, None]
            ahead[np.c_[: len(face)], basis[face]] &= free
            times = np.where(ahead & (weight[face] > 0), np.abs(resid[face] / rate), np.inf)
            row = times.argmin(axis=1)
            share[face] = np.minimum(times[np.arange(len(face)), row], 1.0)
            met, row = face[share[face] < 1], row[share[face] < 1]

            slide *= share[:, None]
            move = _times(edges, onto + slide)
            ends.step[lanes] = step + move
            dual = (dual - fall + _times(curvature, slide)) * held
            slack = np.minimum(top[basis] * weight[at] - dual, dual - (top[basis] - 1) * weight[at])
            slack = np.where(held, (slack + self.tolerance) / edge, np.inf)
            length = np.where(share == 1, np.sqrt(_dots(move, move)), np.inf)
            feasible = slack.min(axis=1) >= 0
            done = feasible & (length <= _SETTLED * self.size)
            these = lanes[done]
            ends.solved[these], ends.rows[these] = True, np.where(held, basis, -1)[done]
            ends.by_slope[these], ends.margin[these] = by_slope[done], slack[done].min(axis=1)
            ends.by_rows[these] = _dots(edge, self.miss[basis] * held)[done]

            lane = np.flatnonzero(~feasible & (length <= tiny + _NEARLY * _dots(step, step) ** 0.5))
            out = lane, slack[lane].argmin(axis=1)
            held[out], below[lane, basis[out]] = (
                False,
                dual[out] < top[basis[out]] * weight[at][out],
            )
            into = met, (np.abs(_times(across[met], terms[row, :k])) * ~held[met]).argmax(axis=1)
            basis[into], held[into], dual[into] = row, True, psi[met, row]
            go = ~done & np.isfinite(move).all(axis=1)
            lanes, basis, below, held, dual = (a[go] for a in (lanes, basis, below, held, dual))


def _inverse_on_face(curvature: Array, free: Array, edge: Array, size: float) -> Array:
    """Invert it among the `free` edges. Where the loss bends down, go on until a row is met."""
    scale = (free / edge)[:, :, None] * (free / edge)[:, None, :]
    pinned = ~free[:, :, None] * np.eye(free.shape[1]) / size
    values, vectors = np.linalg.eigh(curvature * scale + pinned)
    inverse = vectors / np.maximum(values, 1e-12 / size)[:, None, :] @ vectors.transpose(0, 2, 1)
    return np.asarray(inverse * scale)


def _derivatives(terms: Array, step: Array) -> tuple[Array, Array]:
    """Return the first and second ones after a step."""
    k = step.shape[-1]
    second = terms[..., k:].reshape(*terms.shape[:-1], k, k)
    return terms[..., :k] + _times(second, step), second


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("...ij,...j->...i", matrices, vectors))


def _dots(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", first, second))
