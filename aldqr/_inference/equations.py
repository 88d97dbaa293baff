"""A fit as the root of a sum of scores: all that covariances and diagnostics ask of a model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Protocol, TypeAlias

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csc_array

from aldqr._base.linalg import Array, gram, null_space, row_blocks
from aldqr._base.loss import check_loss
from aldqr._inference.fit import Fit
from aldqr._solvers.design import Design

from .check.chance import Tally, tally_after_fitting
from .check.sides import Sides
from .covariance import Covariance, CovOptions, Doubt, variance_of_sums
from .density import FORCED, invert_density, residual_window, sparsity
from .empirical import ScoreSums
from .freedom import Freedom, of_clusters, of_replicates, score_rows
from .kinds import Density
from .misfit import Misfit
from .stacked import stacked_variance
from .surroundings import Around, Surroundings
from .ties import Ties, ties_advice, too_many_ties

# For each resample: its whitened step from the full fit, and any directions that it leaves open.
Refits: TypeAlias = tuple[Array, list[Array | None]]
Draw: TypeAlias = Callable[[Any], Array]  # from a seed to a factor on each row's case weight
Resampler: TypeAlias = Callable[[Draw, Sequence[Any]], Refits]

_PERFECT_FIT = (
    "The fit passes through every case (the response is constant, or an exact function of the "
    "predictors), so scale is 0 and standard errors, tests and influence are undefined."
)
_IF_POPULATIONS = (
    "But if freq_weights are the sizes of populations, not counts of equal observations, just "
    "give them as sampling_weights."
)


class TooLittleLeftError(ValueError):
    """What a deletion leaves cannot be fitted. A search passes over such deletions."""


class Refittable(Protocol):
    """The part of `Estimator` that the defaults below are made of."""

    def design_at(self, fit: Fit) -> Design: ...
    def resid(self, fit: Fit) -> Array: ...
    def resid_at(self, q: float, params: Array) -> Array: ...
    def on_bounds(self, fit: Fit) -> Array: ...
    def refit(self, fit: Fit, case_weights: Array) -> tuple[Any, Fit]: ...


@dataclass(frozen=True)
class Bread:
    """The inverse derivative of the summed score."""

    matrix: Array  # from the summed score to the user's coefficients
    null: Array  # its columns span the coefficients' directions that have no density
    why_null: Doubt | None = None  # if the model knows better than the usual sentence

    @classmethod
    def of(cls, design: Design, inverse: Array, null: Array) -> Bread:
        """Convert from the whitened coordinates of `design`."""
        return cls(design.whitened_to_params @ inverse, design.in_params(null))


@dataclass(frozen=True)
class Equations:
    """The defaults suit any quantile that is smooth in its coefficients.

    Scores and steps are in the whitened coordinates of `design`. A model overrides what
    differs for it, or what it can do sooner.
    """

    # Whether resamples give exponential weights rather than counts, so that none loses a level.
    keeps_levels: ClassVar[bool] = False
    why_absent: ClassVar[str] = (  # what befell the resamples that left a coefficient open
        "lost a rare factor level, or a survey's small domain. The standard errors of {columns} "
        "come from the other resamples and are too small if it has very few cases. Merge rare "
        "levels, or widen the domain."
    )
    finding_a_case: ClassVar[str] = (  # that carries a coefficient
        'get_influence() names the case, and for data in memory cov_type="bootstrap" shows how '
        "much hangs on it."
    )
    spreading_the_load: ClassVar[str] = (  # of that case
        "Taking logs of a skewed predictor, or merging a rare level, spreads the load."
    )
    where_scarce: ClassVar[str] = "a small factor level"  # where a coefficient has too few cases
    simplifying: ClassVar[str] = "Merge rare levels"  # what helps then
    second_opinion: ClassVar[str] = (  # on errors that are in doubt
        'For data in memory, check them with cov_type="bootstrap".'
    )
    # Whether all quantiles have one `design`. If not, `meat` must allow for that.
    one_design: ClassVar[bool] = True
    # Per row, beside a plain refit. It sizes the batches of resamples.
    refit_cost: ClassVar[int] = 1

    estimator: Refittable
    fit: Fit
    options: CovOptions

    def anew(self) -> Equations:
        """Return the same equations, whose values for each case go when they do."""
        return replace(self)

    @cached_property
    def design(self) -> Design:
        return self.estimator.design_at(self.fit)

    @property
    def bearing(self) -> Design:
        """Rows whose leverage shows how much one case or cluster bears on the coefficients."""
        return self.design

    @property
    def q(self) -> float:
        return self.fit.q

    @property
    def n(self) -> float:
        return self.design.n

    @property
    def effective_n(self) -> float:
        return self.design.effective_n

    @property
    def gauge(self) -> float:
        """The size of the columns in `scores`, over that of whitened ones."""
        return 1.0

    @property
    def informative(self) -> float:
        """The number of cases that bear on the coefficients."""
        return self.n

    @cached_property
    def resid(self) -> Array:
        """The residuals times their precision weights, exactly zero on the fit."""
        return self.design.weights.scale(self.estimator.resid(self.fit))

    @property
    def on_fit(self) -> Array:
        vertex = self.fit.vertex
        return np.flatnonzero(self.resid == 0) if vertex is None else vertex.interpolated

    @cached_property
    def psi(self) -> Array:
        """Each case's score is this times its row of the design."""
        return self.q - (self.resid < 0)

    def psi_at(self, params: Array) -> Array:
        """Return `psi` at other coefficients."""
        return self.q - (self.estimator.resid_at(self.q, params) < 0)

    @property
    def typical_resid(self) -> float:
        """The size of a residual, in the units of the design's fit."""
        return float(np.median(np.abs(self.resid[self.resid != 0])))

    def scores(self, rows: slice = slice(None)) -> Array:
        """Return the score of one case in each of some rows."""
        return self.design.X[rows] @ self.design.whiten * self.psi[rows, None]

    @property
    def has_plain_scores(self) -> bool:
        """Whether `design` and `psi` say all about them."""
        return type(self).scores is Equations.scores

    def bread(self) -> Bread:
        design, options = self.design, self.options
        if options.kind.density is Density.POOLED:
            kernel, identity = options.settings["kernel"], np.eye(design.rank)
            level = sparsity(design, self.resid, self.q, kernel, options.bandwidth)
            null = identity[:, :0] if level else identity
            return Bread.of(design, level * identity, null)
        window = residual_window(design, self.resid, self.resid, self.q, options.bandwidth)
        density = (np.abs(self.resid) < window) / (2 * window or 1.0)
        if design.weights.sampled:
            density[self.on_fit] *= FORCED
        return Bread.of(design, *invert_density(design, density))

    def surroundings(self, meat: Array, reach: float) -> Around:
        """Return at least the cases that a whitened step of length `reach` can bring the fit to."""
        design, resid = self.design, self.resid
        rows = np.flatnonzero(np.abs(resid) / reach <= np.sqrt(design.leverage))
        rows = rows if len(rows) else np.arange(len(resid))  # a curve need not pass through any
        return Surroundings(
            q=self.q,
            rows=design.whitened_rows(rows),
            resid=resid[rows],
            weights=design.weights.apply(np.ones(len(rows)), rows),
            to_params=design.whitened_to_params,
            meat=meat,
            reach=reach if len(rows) < len(resid) else np.inf,
        )

    def meat(self, each: Sequence[Equations]) -> Array:
        """Return the variance of the summed scores of `each`, stacked. These are among them.

        A model may sum them sooner, or scale the result. Bands take their correlations from
        `scores`, unless the data are lazy.
        """
        design, options = self.design, self.options
        if has_expected_meat(options, design.weights.sampled):
            return expected_meat([equations.q for equations in each], design.rank)
        if len(each) > 1 and (found := stacked_variance(each, options)) is not None:
            return found

        def scores(rows: slice) -> Array:
            return np.hstack([equations.scores(rows) for equations in each])

        blocks, weights = row_blocks(design.X), design.weights
        if options.independent:  # never hold all the scores
            return np.asarray(sum(gram(score_rows(scores(b), weights.take(b))) for b in blocks))
        stacked = np.empty((len(design.y), scores(slice(1)).shape[1]))
        for block in blocks:
            stacked[block] = scores(block)
        return variance_of_sums(stacked, options, weights, len(each))

    def scale_se(self) -> float:
        """Return the standard error of sigma as a mean of check losses, whatever their law."""
        scale, resid, weights = self.fit.scale, self.resid, self.design.weights
        if self.options.independent and weights.case is None:
            parts = (check_loss(resid[block], self.q) / scale - 1 for block in row_blocks(resid))
            variance = sum(part @ part for part in parts)
        else:
            centred = np.empty(len(resid))
            for block in row_blocks(resid):
                centred[block] = check_loss(resid[block], self.q) / scale - 1
            variance = variance_of_sums(centred[:, None], self.options, weights)[0, 0]
        return scale * float(np.sqrt(max(variance, 0))) / self.n

    def information(self) -> Array:
        """Return `ScoreSums.information` in the working coordinates of the design."""
        sums = ScoreSums.of(self.design.X, self.resid, self.q, self.design.weights)
        return sums.information(self.q, self.n)

    def information_in_params(self) -> Array:
        """Return the same for the user's coefficients."""
        back = np.linalg.pinv(block_diag(self.design.to_params, 1.0))
        return back.T @ self.information() @ back

    def step_under(self, case_weights: Array) -> tuple[Fit, Array, Array | None]:
        """Refit; also return the step there, and any directions that the rows left do not see."""
        refit = self.estimator.refit(self.fit, case_weights)[1]
        return refit, *self.step_to(refit, np.flatnonzero(case_weights))

    def step_to(self, refit: Fit, rows: Array) -> tuple[Array, Array | None]:
        """Return the last two for a `refit` to these `rows`."""
        step = self.design.params_to_whitened @ (refit.params - self.fit.params)
        unseen = null_space(gram(self.design.whitened_rows(rows)))[1]
        return step - unseen @ (step @ unseen), unseen if unseen.size else None

    def resampler(self) -> Resampler:
        """Return what refits the resamples. It may be sent to other processes."""
        return partial(_refit_each, self)

    def clusters(self) -> list[tuple[Design, Array]]:
        """Return, for each factor of clusters, rows that show their leverage and their codes."""
        factors = (self.options.groups, self.options.second)
        return [(self.bearing, codes) for codes in factors if codes is not None]

    def freedom(self) -> tuple[Freedom, ...]:
        """Return what gives each contrast its degrees of freedom, if there is a design."""
        options = self.options
        if not options.has_design:
            return ()
        if options.groups is None and options.replicates is not None:
            return (of_replicates(self.bearing, options.replicates, options.settings["scale"]),)
        factors = self.clusters() or [(self.bearing, np.arange(len(self.design.y)))]
        return tuple(
            of_clusters(design, codes, options.survey, options.strata_of_units(codes.max() + 1))
            for design, codes in factors
        )

    def own_sides(self, sides: Sides) -> Sides:
        """Add what fitting tells of the cases on the fit, for the check of the model."""
        return replace(sides, vertex=self.fit.vertex)

    def tally(self, cells: csc_array, density: Array) -> Tally:
        """Return what a refit would leave of any excesses below the fit, in each of the `cells`."""
        return tally_after_fitting(self.design, cells, density)

    def why_undefined(self) -> str | None:
        """Say why there are no standard errors of any kind, if so."""
        return None if self.fit.loss > 0 else _PERFECT_FIT

    def ties(self) -> Ties | None:
        design, rows = self.design, self.on_fit
        count = design.weights.count(rows)
        if not self.heavily_tied(count):
            return None
        advice = ties_advice(design.response, rows, design.weights.case)
        by_frequencies = not self.heavily_tied(len(rows))
        return Ties(count, f"{advice} {_IF_POPULATIONS}" if by_frequencies else advice)

    def heavily_tied(self, count: int) -> bool:
        """Tell whether so many cases on the fit spoil an estimate of the density."""
        return too_many_ties(count, self.design.rank, self.informative, self.q)

    def doubts(self, covariance: Covariance) -> list[Doubt]:
        """Return the model's own, beyond those that `doubts.py` finds for all."""
        return []

    def misfit(self, bse: Array) -> Misfit | None:
        """Check standard errors that trust the ALD; None if they seem right, or cannot be told."""
        return None


def has_expected_meat(options: CovOptions, sampled: bool) -> bool:
    """A survey needs the scores themselves, as its weights may depend on the response."""
    return options.kind.expected_meat and options.survey is None and not sampled


def expected_meat(qs: Sequence[float], rank: int) -> Array:
    return np.kron(psi_covariance(qs), np.eye(rank))


def psi_covariance(qs: Sequence[float]) -> Array:
    return np.asarray(np.minimum.outer(qs, qs) - np.outer(qs, qs))


def psi_on_fit(dual: Array, q: float) -> Array:
    """Return the psi of cases on the fit, from the sign of their least-norm dual values.

    statsmodels' iterations leave tiny residuals with these same signs, so its tables carry over.
    """
    return np.where(np.abs(dual) < 1e-9, q - (q < 0.5), q - (dual < 0))


def _refit_each(equations: Equations, draw: Draw, seeds: Sequence[Any]) -> Refits:
    found = [equations.step_under(equations.design.weights.apply(draw(seed))) for seed in seeds]
    return np.array([step for _, step, _ in found]), [unseen for _, _, unseen in found]
