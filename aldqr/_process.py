"""Fits at several quantiles, and inference across them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from statsmodels.stats.contrast import ContrastResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ._fit import Fit, doubt, record
from ._graphics.process import plot_coefficients, plot_fitted_lines
from ._inference.covariance import Covariance, CovOptions, moved
from ._inference.estimate import estimate, joint_covariance
from ._inference.hypotheses import wald_statistic
from ._input.cov_options import read_cov_options
from ._labels import label
from ._linalg import EPS, Array
from ._options import check_fraction, column_listing, listing
from ._progress import progress
from ._results import ALDQuantRegResults, ALDQuantRegResultsWrapper
from ._saving import Saveable
from ._solvers.grid import solve_grid
from ._solvers.solution import Solved
from ._solvers.solve import Method, solve
from ._summaries.process import process_summary
from ._summaries.tables import Summary
from ._warnings import InferenceWarning, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ._model import ALDQuantReg


KEPT_WITHOUT_DATA = ("_across", "_crossed", "_least_squares", "_weighted")


@dataclass(frozen=True)
class Across:
    """What inference across quantiles needs of the data, kept when those are removed."""

    joint: Covariance
    doubt: str | None  # of the "nid" errors that stand in for the empirical ones
    slopes: Array  # contrasts that span all but the intercept, and stay well conditioned


class QuantileProcess(Saveable):
    """The results of `ALDQuantReg.fit_process`.

    ``process[q]`` gives the ordinary results at one quantile, and iterating gives them
    all in increasing order.

    Attributes
    ----------
    qs : ndarray
        The quantiles, in increasing order.
    cov_type : str
    model : ALDQuantReg
    """

    def __init__(self, model: ALDQuantReg, fits: Sequence[Fit]) -> None:
        self.model, self._fits = model, list(fits)
        self.qs = np.array([fit.solution.q for fit in fits])
        self.cov_type = fits[0].options.kind

    def __len__(self) -> int:
        return len(self._fits)

    def __iter__(self) -> Iterator[ALDQuantRegResultsWrapper]:
        return (self[q] for q in self.qs)

    def __contains__(self, q: float) -> bool:
        return bool(np.abs(self.qs - q).min() < 1e-12)

    def __getitem__(self, q: float) -> ALDQuantRegResultsWrapper:
        if q not in self:
            raise KeyError(f"q={q!r} was not fitted; the quantiles are {listing(self.qs, 20)}.")
        fit = self._fits[np.abs(self.qs - q).argmin()]
        return ALDQuantRegResultsWrapper(ALDQuantRegResults(self.model._at(fit.solution.q), fit))

    @property
    def params(self) -> Any:
        """The coefficients, with a row for each quantile."""
        return self._by_quantile(self._params)

    @property
    def bse(self) -> Any:
        """The standard errors, with a row for each quantile."""
        return self._by_quantile(np.sqrt([fit.covariance.matrix.diagonal() for fit in self._fits]))

    @property
    def scale(self) -> Any:
        """Sigma at each quantile."""
        return self._by_quantile(np.array([f.solution.loss for f in self._fits]) / self.model.nobs)

    @property
    def _params(self) -> Array:
        return np.array([fit.params for fit in self._fits])

    def _by_quantile(self, values: Array) -> Any:
        labels = self.model._labels
        return labels.attach(values, pd.Index(self.qs, name="q"), labels.names)

    def _stacked_index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_product([self.qs, self.model.exog_names], names=["q", None])

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return pointwise confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame or ndarray
            The lower and upper limit, with a row for each quantile and coefficient.
        """
        bounds = np.vstack([results.conf_int(alpha) for results in self])
        return self.model._labels.attach(bounds, self._stacked_index())

    def cov_params(self) -> Any:
        """Return the joint covariance of all coefficients at all quantiles.

        Under the empirical `cov_type` it is the "nid" sandwich, and so does not match
        `bse`: errors cannot follow the ALD of more than one quantile.

        Returns
        -------
        DataFrame or ndarray
            A row and a column for each quantile and coefficient.
        """
        index = self._stacked_index()
        if self._across.doubt is not None:
            warn(self._across.doubt, InferenceWarning)
        return self.model._labels.attach(self._across.joint.matrix, index, index)

    @cached_property
    def _across(self) -> Across:
        sample, options = self.model._sample, self._fits[0].options
        design, doubts = sample.design, None
        solutions = [fit.solution for fit in self._fits]
        covariances = [fit.covariance for fit in self._fits]
        if options.kind == "empirical":
            options = read_cov_options("nid", None, sample.cases.rows)
        if options.kind != "bootstrap" and any(c.bread is None for c in covariances):
            covariances = [estimate(design, Solved(s, s.resid(design)), options) for s in solutions]
            if options.kind != self.cov_type:
                doubts = _doubts(self.qs, covariances, self.model.exog_names)
        slopes = design.whiten.T @ (design.X.T @ self.model._weighted_exog())
        size = np.linalg.norm(slopes, axis=0)
        if sample.level is not None:
            slopes = null_space(np.linalg.solve(design.whiten, sample.level)[None]).T @ slopes
        slopes[np.abs(slopes) < 1e-13 * size] = 0.0
        return Across(joint_covariance(design, solutions, covariances, options), doubts, slopes)

    @cached_property
    def _crossed(self) -> int:
        return int(np.count_nonzero(self._overshoot(self.model.exog).any(axis=1)))

    @cached_property
    def _least_squares(self) -> Array:
        design = self.model._sample.design
        return design.params(design.least_squares)

    @cached_property
    def _weighted(self) -> bool:
        return self.model.weights is not None

    def test_equal_slopes(self) -> ContrastResults:
        """Test that the quantiles differ in their intercept only, as R's ``anova.rq`` does.

        The test uses `cov_params`, so "nid" stands in for the empirical covariance.
        Differences whose errors are undefined are left out, with a warning.

        Returns
        -------
        ContrastResults
            With ``fvalue``, ``pvalue``, ``df_num`` and ``df_denom``.
        """
        if len(self) < 2 or not len(self._across.slopes):
            raise ValueError("The test needs at least two quantiles and one slope.")
        joint, names = self._across.joint, self.model.exog_names
        contrasts = np.kron(np.diff(np.eye(len(self)), axis=0), self._across.slopes)
        test = wald_statistic(contrasts, contrasts @ self._params.ravel(), joint.root, joint.null)
        cause = self._across.doubt or _doubts(self.qs, [f.covariance for f in self._fits], names)
        if test.untestable == len(contrasts):
            raise ValueError(f"No slope can be tested, as their errors are undefined. {cause}")
        if test.singular:
            raise ValueError(
                f"The joint covariance cannot test {test.df + test.singular} constraints. Use "
                "fewer quantiles, or more resamples or clusters."
            )
        cautions = [self._across.doubt]
        if test.untestable:
            left_out = compress(names, moved(joint.undefined.reshape(len(self), -1).T))
            cautions.insert(
                0,
                f"The test leaves out {test.untestable} of {len(contrasts)} constraints, as the "
                f"errors of {column_listing(left_out)} are undefined at some quantiles.",
            )
        if any(cautions):
            warn(" ".join(filter(None, cautions)), InferenceWarning)
        clusters = self._fits[0].options.settings.get("n_groups")
        df_denom = self.model.nobs * len(self) - test.df if clusters is None else clusters - 1
        return ContrastResults(F=test.chi2 / test.df, df_num=test.df, df_denom=df_denom)

    def predict(self, exog: Any = None, rearrange: bool = False, *, transform: bool = True) -> Any:
        """Predict every quantile.

        Parameters
        ----------
        exog, transform
            As in `ALDQuantRegResults.predict`.
        rearrange : bool, default False
            Whether to sort each case's predictions, which repairs `crossings`
            (Chernozhukov, Fernández-Val and Galichon, 2010).

        Returns
        -------
        DataFrame or ndarray
            A row for each case and a column for each quantile.
        """
        X, index = self.model._new_design(exog, transform)
        predicted = X @ self._params.T
        if rearrange:
            predicted.sort(axis=1)
        return label(predicted, index, pd.Index(self.qs, name="q"))

    def crossings(self, exog: Any = None) -> pd.DataFrame:
        """List where a fitted quantile lies above the next higher one.

        Parameters
        ----------
        exog : DataFrame, mapping or array_like, optional
            The cases to check; by default the fit's own.

        Returns
        -------
        DataFrame
            Indexed by case, with a row for each crossing: the neighbouring quantiles
            ``q_low`` and ``q_high``, and the ``gap`` by which the lower one's fit is
            higher. Empty if nothing crosses.
        """
        X, index = self.model._new_design(exog, True)
        gap = self._overshoot(X)
        case, pair = np.nonzero(gap)
        columns = {"q_low": self.qs[pair], "q_high": self.qs[pair + 1], "gap": gap[case, pair]}
        if exog is None:
            index = self.model._labels.index
        return pd.DataFrame(columns, index=case if index is None else index[case])

    def _overshoot(self, X: Array) -> Array:
        """Return by how much each quantile's fit exceeds the next one's, or zero."""
        params = self._params
        gap = X @ (params[:-1] - params[1:]).T
        # Two fits through the same case differ there by rounding error only.
        rounding = 1e3 * EPS * (np.abs(X) @ np.abs(params).max(axis=0))
        return np.where(gap > rounding[:, None], gap, 0.0)

    def summary(self, *, title: str | None = None) -> Summary:
        """Tabulate the coefficients and standard errors side by side.

        Parameters
        ----------
        title : str, optional

        Returns
        -------
        Summary
        """
        return process_summary(self, title)

    def plot(
        self, names: Any = None, *, alpha: float = 0.05, ols: bool = True, ax: Any = None
    ) -> Figure:
        """Plot coefficients against the quantile, with bands and the OLS estimate.

        Parameters
        ----------
        names : str or list of str, optional
            The coefficients to show; by default all.
        alpha : float, default 0.05
            One minus the level of the pointwise bands.
        ols : bool, default True
            Whether to draw the least squares estimate.
        ax : Axes or list of Axes, optional
            One for each coefficient.

        Returns
        -------
        Figure
        """
        return plot_coefficients(self, names, check_fraction(alpha, "alpha"), ols, ax)

    def plot_fit(self, name: Any, *, at: Any = None, ax: Axes | None = None) -> Figure:
        """Draw the fitted quantiles over the data, along one predictor.

        Parameters
        ----------
        name : str
            A numeric variable of the formula, or a column of `exog`.
        at : dict, optional
            Values for the other variables. By default numbers are held at their
            median and categories at their commonest level. Cases at other levels are pale.
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        return plot_fitted_lines(self, name, dict(at or {}), ax)

    def remove_data(self) -> None:
        """Drop everything held per case, to make the saved process small.

        Summaries, tests, `plot` and predictions for new cases keep working.
        """
        for name in KEPT_WITHOUT_DATA:
            getattr(self, name)  # cached now, while the data are here
        self._fits = [results._results._fit_without_data() for results in self]
        self.model = self.model._without_data()

    def __reduce__(self) -> tuple[Any, ...]:
        from ._storage import reduce_process

        return reduce_process(self)


def fit_process(
    model: ALDQuantReg, qs: list[float], method: Method, options: CovOptions, use_t: bool
) -> QuantileProcess:
    design = model._sample.design
    solved = solve_grid(design, qs) if method == "auto" else (solve(design, q, method) for q in qs)
    fits = []
    with progress(len(qs), "Quantiles") as report:
        for each in solved:
            fits.append(record(design, each, options, use_t))
            report(1)
    short = [f"{fit.solution.q:g}" for fit in fits if not fit.solution.converged]
    if short:
        warn(
            f"Rounding error prevents a verified optimum at q={listing(short)}.", ConvergenceWarning
        )
    message = _doubts(qs, [fit.covariance for fit in fits], model.exog_names)
    if message is not None:
        warn(message, InferenceWarning)
    return QuantileProcess(model, fits)


def _doubts(qs: Any, covariances: Sequence[Covariance], names: list[Any]) -> str | None:
    """Word one warning for all quantiles, led by the gravest doubt."""
    doubted = [(q, c) for q, c in zip(qs, covariances, strict=True) if c.doubts]
    if not doubted:
        return None
    q, gravest = max(doubted, key=lambda pair: bool(pair[1].undefined.any()))
    others = listing(f"{other:g}" for other, _ in doubted if other != q)
    more = f" There are doubts at q={others} too; see their summaries." if others else ""
    return f"At q={q:g}: {doubt(gravest, names)}{more}"
