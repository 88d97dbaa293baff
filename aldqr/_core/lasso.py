"""The lasso on a model's data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.loss import check_loss, loss_quantile
from aldqr._base.progress import Report, progress
from aldqr._base.warnings import DataWarning, InferenceWarning, warn
from aldqr._input.arrays import Cases
from aldqr._solvers.design import far_centre
from aldqr._solvers.lasso import lasso

from .estimator import Estimator
from .sample import Sample

_ALPHAS, _FURTHER, _MOST_ALPHAS = 30, 10, 200  # of the default grid: at first, in a round, in all
_FAR = 1e-4  # of the last penalty: one so much smaller is tried, to see past a plateau
_GAIN = 0.01  # of the held-out loss: a smaller fall is not worth more penalties
_UNLIKE = 30  # a column that varies so many times as much as another is in other units
_MOST_DEALT = 2_000_000  # copies that go to folds one by one; more would go in blocks, for memory


@dataclass(frozen=True)
class FittedLasso:
    estimator: Estimator
    q: float
    params: Array
    alpha: Array
    scale: float
    converged: bool

    @property
    def objective(self) -> float:
        return self.scale + float(self.alpha @ np.abs(self.params))


def fit_lasso(
    estimator: Estimator, q: float, alpha: Array, start: Array | None = None
) -> FittedLasso:
    sample = estimator.sample
    y, weights = sample.cases.y, sample.weights
    if not alpha.any():
        estimator.warn_of_redundancy()
    if np.count_nonzero(alpha == 0) >= len(y):
        raise ValueError("alpha must be positive on all but fewer columns than there are rows.")
    constant, centre = sample.constant, 0.0
    if constant is not None and alpha[constant] == 0:
        centre = far_centre(y)
        y = y - centre
    X, y = weights.apply(weights.scale(sample.cases.X)), weights.apply(weights.scale(y))
    if centre and start is not None:
        start = start.copy()
        start[constant] -= centre / sample.cases.X[0, constant]
    fit = lasso(X, y, q, sample.nobs * alpha, start)
    if centre:
        fit.params[constant] += centre / sample.cases.X[0, constant]
    scale = float(check_loss(fit.resid, q).sum()) / sample.nobs
    return FittedLasso(estimator, q, fit.params, alpha, scale, fit.converged)


@dataclass(frozen=True)
class LassoPath:
    alphas: Array
    fits: list[FittedLasso]
    cv_loss: Array

    @property
    def _lowest(self) -> Array:
        return self.cv_loss <= self.cv_loss.min() * (1 + 1e-12)

    @property
    def chosen(self) -> int:
        return int(np.argmax(self._lowest))

    @property
    def still_falling(self) -> bool:
        """The held-out loss is ragged, so its lowest point can lie just short of the grid's end."""
        before = self.cv_loss[:-_FURTHER].min()
        return self.chosen == len(self.alphas) - 1 or self.cv_loss.min() < (1 - _GAIN) * before

    @property
    def ends_early(self) -> bool:
        """Whether the smallest penalty keeps all columns out, or some while as good as any."""
        last = self.fits[-1]
        entered = last.params[last.alpha > 0] != 0
        return not entered.any() or (self._lowest[-1] and not entered.all())

    def doubt(self, given: bool) -> str | None:
        """Say so if a penalty beyond the grid may be better.

        The default grid has looked past any plateau at its end; one that was `given` has not.
        """
        best, alpha = self.fits[self.chosen], self.alphas[self.chosen]
        if len(self.alphas) == 1:
            return None
        if self.chosen == len(self.alphas) - 1:
            end, beyond = "smallest", "smaller"
        elif self.chosen == 0 and best.params[best.alpha > 0].any():
            end, beyond = "largest", "larger"
        elif given and self.ends_early:
            return (
                f"The smallest penalty tried, {self.alphas[-1]:.3g}, still holds coefficients at "
                "zero, so a smaller one may be better. Leave alphas out for a grid that suits the "
                "data."
            )
        else:
            return None
        return (
            f"The held-out loss is lowest at the {end} penalty tried, {alpha:.3g}, so a {beyond} "
            f"one may be better. Pass alphas with {beyond} values."
        )


@dataclass(frozen=True)
class _Folds:
    """The cases dealt out at random. A row's copies part, as those of repeated rows would."""

    cases: Cases
    row: Array  # of each copy
    fold: Array

    @classmethod
    def deal(cls, cases: Cases, count: int, rng: np.random.Generator) -> _Folds:
        row, frequencies = np.arange(len(cases.y)), cases.weights.frequencies
        if frequencies is not None:
            block = np.ceil(frequencies.sum() / _MOST_DEALT)
            row = np.repeat(row, np.ceil(frequencies / block).astype(int))
        return cls(cases, row, rng.permutation(len(row)) % count)

    def share(self, part: int) -> Array:
        """Return how much of each row is in one fold."""
        return np.bincount(self.row, self.fold == part) / np.bincount(self.row)

    def without(self, part: int) -> Sample:
        cases, left = self.cases, 1 - self.share(part)
        if cases.weights.frequencies is not None:
            cases = replace(cases, weights=cases.weights.times(left))
        return Sample(cases.keep(np.flatnonzero(left)))


def fit_path(
    estimator: Estimator, q: float, alphas: Array | None, folds: int, rng: np.random.Generator
) -> LassoPath:
    """Fit at each of the decreasing `alphas`, on all cases and without each fold of them.

    The default grid goes on for as long as a smaller penalty may be better.
    """
    sample = estimator.sample
    cases, n = sample.cases, len(sample.cases.y)
    penalised = 1.0 * (np.arange(cases.X.shape[1]) != sample.constant)
    if not penalised.any():
        raise ValueError("The path needs a predictor besides the intercept.")
    weights = np.ones(n) if cases.weights.values is None else cases.weights.values
    dealt = _Folds.deal(cases, folds, rng)
    ends: dict[int, Array] = {}  # the last coefficients without each fold, and with all

    def follow(on: Estimator, part: int, grid: Array, report: Report) -> Iterator[FittedLasso]:
        for alpha in grid:
            fit = fit_lasso(on, q, alpha * penalised, ends.get(part))
            ends[part] = fit.params
            report(1)
            yield fit

    def extended(path: LassoPath, grid: Array, report: Report) -> LassoPath:
        total = np.zeros(len(grid))
        for part in range(folds):
            rest = replace(estimator, data=dealt.without(part))
            params = np.array([fit.params for fit in follow(rest, part, grid, report)])
            weight = weights * dealt.share(part)
            held = weight > 0
            total += check_loss(cases.y[held] - params @ cases.X[held].T, q) @ weight[held]
        fits = [*path.fits, *follow(estimator, folds, grid, report)]
        loss = np.append(path.cv_loss, total / weights.sum())
        return LassoPath(np.append(path.alphas, grid), fits, loss)

    grid = _default_alphas(sample, q, weights, penalised) if alphas is None else alphas
    # The loss can lie flat for decades, until a column in small units or a near copy enters.
    reach = grid[-1] / _check_units(estimator)
    with progress((folds + 1) * len(grid), "Lasso path") as report:
        path = extended(LassoPath(np.empty(0), [], np.empty(0)), grid, report)
    with progress(None, "Fits at smaller penalties") as report:
        far_loss = np.inf
        if alphas is None and sample.nobs > 2 * len(penalised):
            far_loss = extended(path, np.array([_FAR * reach]), report).cv_loss[-1]
        while alphas is None and len(path.alphas) < _MOST_ALPHAS:
            last = path.alphas[-1]
            better_ahead = far_loss < (1 - _GAIN) * path.cv_loss.min() and last > _FAR * reach
            if not (better_ahead or path.still_falling or last > reach):
                break
            path = extended(path, last * (grid[1] / grid[0]) ** np.arange(1, _FURTHER + 1), report)
    doubt = path.doubt(given=alphas is not None)
    if doubt is not None:
        warn(doubt, InferenceWarning)
    return path


def _check_units(estimator: Estimator) -> float:
    """Warn of columns in very different units, and return their ratio; without any, one.

    Only the rows that leave a column's median count, so that a rare dummy is in units of one.
    """
    spreads = []
    for name, column in zip(estimator.schema.names, estimator.sample.cases.X.T, strict=True):
        away = column - np.median(column)
        if away.any():
            spreads.append((float(np.linalg.norm(away) / np.count_nonzero(away) ** 0.5), str(name)))
    (least, small), (most, large) = min(spreads, default=(1, "")), max(spreads, default=(1, ""))
    if most <= _UNLIKE * least:
        return 1.0
    advice = "Divide the columns other than dummies by their standard deviations."
    if estimator.schema.formula is not None:
        advice = "Write standardize(x) for each numeric predictor x."
    warn(
        f"The columns are in very different units: {large!r} varies {most / least:,.0f} times as "
        f"much as {small!r}, which one penalty therefore shrinks far harder. {advice}",
        DataWarning,
    )
    return most / least


def _default_alphas(sample: Sample, q: float, weights: Array, penalised: Array) -> Array:
    """Start from a penalty at which every slope is zero."""
    X, resid = sample.cases.X, sample.cases.y
    if sample.constant is not None:
        resid = resid - loss_quantile(resid, q, sample.weights.values)
    pull = weights * (q - (resid < 0)) * (resid != 0)
    if sample.constant is not None:  # the cases on the fit balance the others
        pull[resid == 0] = -pull.sum() * weights[resid == 0] / weights[resid == 0].sum()
    unit = len(weights) if sample.weights.precision is not None else weights.sum()
    largest = 1.001 * float((np.abs(pull @ X) * penalised).max()) / unit or 1.0
    return largest * np.geomspace(1, 1e-3 if sample.nobs > X.shape[1] else 1e-2, _ALPHAS)
