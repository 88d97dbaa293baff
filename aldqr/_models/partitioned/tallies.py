"""The sums over rows that one quantile's results are made of."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from aldqr._base.linalg import EPS, Array, take_rows, weighted_gram, weighted_quantile
from aldqr._inference.empirical import ScoreSums
from aldqr._solvers.partitioned.blocks import Block, Chunk, Working
from aldqr._solvers.partitioned.search import Proved

_BRACKET = 8  # standard errors of a sample's quantile, within which lies that of all rows
_SPARE = 50  # further rows of the sample, for quantiles near its ends


@dataclass(frozen=True)
class Bracket:
    """Finds an exact quantile in one pass, by keeping the values near the sample's."""

    low: float
    high: float

    @classmethod
    def around(cls, values: Array, weights: Array, level: float) -> Bracket:
        se = (level * (1 - level) * (weights @ weights)) ** 0.5 / weights.sum()
        reach = _BRACKET * se + _SPARE / len(values)
        levels = np.clip([level - reach, level + reach], 0, 1)
        low, high = weighted_quantile(values, levels, weights / weights.mean())
        return cls(low if level > reach else -np.inf, high if level + reach < 1 else np.inf)

    def gather(self, values: Array, weights: Array) -> Array:
        """Return values and their weights as two rows; one mean stands for each outer part."""
        below, above = values < self.low, values > self.high
        inside = np.flatnonzero(below == above)
        outer = [
            (part @ values / total, total)
            for side in (below, above)
            if (total := (part := weights * side).sum())
        ]
        return np.hstack([[values[inside], weights[inside]], np.reshape(outer, (-1, 2)).T])

    def condensed(self, gathered: Array) -> Array:
        """Merge the outer parts, and equal values, of what was gathered in several goes."""
        values, weights = self.gather(*gathered)
        distinct, which = np.unique(values, return_inverse=True)
        return np.array([distinct, np.bincount(which, weights, len(distinct))])


@dataclass(frozen=True)
class Sums:
    """One quantile's sums over some rows."""

    scores: ScoreSums
    tied: int  # the cases on the fit
    density: Array  # X'X with the difference quotients as weights; zero unless asked for
    moments: Array  # the sums of the residuals and of their squares; likewise
    gathered: Sequence[Array]  # by the brackets: the response, and any quartiles

    @classmethod
    def total(cls, each: Sequence[Sums]) -> Sums:
        return cls(
            scores=reduce(add, (one.scores for one in each)),
            tied=sum(one.tied for one in each),
            density=reduce(add, (one.density for one in each)),
            moments=reduce(add, (one.moments for one in each)),
            gathered=[
                np.hstack(all_) for all_ in zip(*(one.gathered for one in each), strict=True)
            ],
        )


@dataclass(frozen=True)
class Tally:
    """What is to be summed for one quantile. It travels with every task."""

    q: float
    response: Bracket
    gap: tuple[Array, float, float] | None = None  # the step from q - h to q + h, 2 h, its floor
    quartiles: Sequence[Bracket] = ()  # of the residuals

    @classmethod
    def at(cls, q: float, sample: Block) -> Tally:
        return cls(q, Bracket.around(*_response(sample), q))

    def of(self, chunk: Chunk, resid: Array, kept: Array | None = None) -> Sums:
        """The scores and the ties leave out the rows that are `kept`, for `carried` to add."""
        X, weights = chunk.X, chunk.weights
        density, moments = np.zeros((X.shape[1],) * 2), np.zeros(2)
        gathered = [self.response.gather(*_response(chunk))]
        if self.gap is not None:
            direction, width, floor = self.gap
            gap = X @ direction
            gap[gap <= floor + 16 * EPS * np.abs(chunk.y)] = np.inf
            density = chunk.weighted_gram(np.divide(width, gap, out=gap))
        if self.quartiles:
            case = weights.apply(np.ones(len(resid)))
            gathered += [bracket.gather(resid, case) for bracket in self.quartiles]
            moments = np.array([case @ resid, (case * resid) @ resid])
        tied = np.flatnonzero(resid == 0) if kept is None else kept[:0]
        psi = self.q - (resid < 0)
        psi[tied if kept is None else kept] = 0.0
        scores = _scores(chunk, resid, psi, tied)
        return Sums(scores, weights.count(tied), density, moments, gathered)

    def join(self, each: Sequence[Sums]) -> Sums:
        """Add up the sums of a partition's chunks, and keep them small for the way back."""
        total, brackets = Sums.total(each), (self.response, *self.quartiles)
        pairs = zip(brackets, total.gathered, strict=True)
        return replace(total, gathered=[bracket.condensed(found) for bracket, found in pairs])


def _response(rows: Block | Chunk) -> tuple[Array, Array]:
    """Return the user's response, and each row's factor in the loss."""
    values = rows.weights.values
    return rows.weights.unscale(rows.y), np.ones(len(rows.y)) if values is None else values


def carried(proved: Proved[Sums], working: Working) -> Sums:
    """Return the sums at the optimum, from those of the globbed rows at the band's middle.

    These rows keep their psi, so their sums are polynomials in the step.
    """
    sums, step, rows = Sums.total(proved.asides), proved.step, proved.rows
    before, resid = sums.scores, working.resid(rows, proved.optimum.coef)
    score_by_loss = before.score_by_loss - before.score_squared @ step
    globbed = replace(
        before,
        loss=before.loss - float(before.score @ step),
        loss_squared=before.loss_squared - float((before.score_by_loss + score_by_loss) @ step),
        score_by_loss=score_by_loss,
    )
    scores = globbed + ScoreSums.of(rows.X, resid, proved.optimum.q, rows.weights)
    return replace(sums, scores=scores, tied=rows.weights.count(np.flatnonzero(resid == 0)))


def _scores(chunk: Chunk, resid: Array, psi: Array, tied: Array) -> ScoreSums:
    """Return `ScoreSums.of` a chunk, in its spare room. It overwrites `psi`."""
    X, weights = chunk.X, chunk.weights
    loss, weighted = psi * resid, weights.apply(psi)
    return ScoreSums(
        loss=float(weighted @ resid),
        loss_squared=float(weights.apply(loss) @ loss),
        score=weighted @ X,
        score_by_loss=np.multiply(weighted, loss, out=loss) @ X,
        score_squared=chunk.weighted_gram(np.square(psi, out=psi)),
        on_fit=weighted_gram(take_rows(X, tied), weights.apply(np.ones(len(tied)), tied)),
    )
