"""Fits at several quantiles, and inference across them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModel
from statsmodels.stats.contrast import ContrastResults

from aldqr._base.linalg import Array
from aldqr._base.options import check_count, check_fraction, listing
from aldqr._base.warnings import InferenceWarning, warn
from aldqr._core.across import Across
from aldqr._core.fitted import FittedProcess, rearranged
from aldqr._core.naming import choose, choose_by_names
from aldqr._core.scope import read_scope
from aldqr._inference.hypotheses import critical_value, p_value
from aldqr._input.labels import Table, Vector, label
from aldqr._input.numbers import is_dask
from aldqr._reports.plots.fitted_lines import plot_fitted_lines
from aldqr._reports.plots.process import plot_paths
from aldqr._reports.tables.journal import ProcessSummary
from aldqr._reports.tables.process import Style, process_summary

from .centile import centiles
from .coefficients import plot_intervals
from .lazy import predict_lazily
from .prediction import (
    PredictionResults,
    band_of,
    cases_to_predict,
    check_options,
    predictions,
    warn_of_gaps,
)
from .process_influence import ProcessInfluence
from .process_tests import ProcessTests
from .results import ALDQuantRegResults, wrapped
from .saving import Saveable, at_quantile, remade

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LISTED = 5  # quantiles in the repr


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

    def __init__(self, model: LikelihoodModel, process: FittedProcess) -> None:
        self.model, self._process = model, process
        self._across = Across(process)
        self.qs = np.array(process.qs)
        self.cov_type = process.each[0].options.kind.name

    def __getstate__(self) -> FittedProcess:
        return self._process

    def __repr__(self) -> str:
        estimator, qs = self._process.estimator, self.qs
        where = f"q={listing(f'{q:g}' for q in qs)}"
        if len(qs) > _MOST_LISTED:
            where = f"{len(qs):,} quantiles, q={qs[0]:g} to {qs[-1]:g}"
        return (
            f"<QuantileProcess: {estimator.schema.response} at {where}, "
            f"from {estimator.nobs:,.0f} cases>"
        )

    def __len__(self) -> int:
        return len(self.qs)

    def __iter__(self) -> Iterator[ALDQuantRegResults]:
        return (self[q] for q in self.qs)

    def __contains__(self, q: float) -> bool:
        return bool(np.abs(self.qs - q).min() < 1e-12)

    def __getitem__(self, q: float) -> ALDQuantRegResults:
        if q not in self:
            raise KeyError(f"q={q!r} was not fitted; the quantiles are {listing(self.qs, 20)}.")
        fitted = self._process.each[int(np.abs(self.qs - q).argmin())]
        return wrapped(at_quantile(self.model, fitted.fit.q), fitted)

    @property
    def params(self) -> Table:
        """The coefficients, with a row for each quantile."""
        return self._by_quantile(np.array([each.fit.shown for each in self._process.each]))

    @property
    def bse(self) -> Table:
        """The standard errors, with a row for each quantile."""
        return self._by_quantile(np.array([each.covariance.bse for each in self._process.each]))

    @property
    def scale(self) -> Vector:
        """Sigma at each quantile."""
        return self._by_quantile(np.array([each.fit.scale for each in self._process.each]))

    def _by_quantile(self, values: Array) -> Any:
        labels = self._process.estimator.labels
        return labels.attach(values, pd.Index(self.qs, name="q"), labels.names)

    def _stacked_index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_product([self.qs, self.model.exog_names], names=["q", None])

    def cov_params(self) -> Table:
        """Return the joint covariance of all coefficients at all quantiles.

        Under the empirical `cov_type` it is the "nid" sandwich, and so does not match
        `bse`: errors cannot follow the ALD of more than one quantile.

        Returns
        -------
        DataFrame or ndarray
            A row and a column for each quantile and coefficient.
        """
        self._warn_of_stand_in()
        matrix, index = self._across.joint.covariance.matrix, self._stacked_index()
        return self._process.estimator.labels.attach(matrix, index, index)

    def test_equal_slopes(self, terms: Any = None) -> ContrastResults:
        """Test that the quantiles differ in their intercept only, as R's ``anova.rq`` does.

        The test uses `cov_params`, so "nid" stands in for the empirical covariance.
        Differences whose errors are undefined are left out, with a warning. So are those
        between quantiles that the levels of an absorbed factor are too short to tell apart.
        With clusters, strata or replicates it is the F test of `ALDQuantRegResults.wald_test`,
        on the slopes' degrees of freedom.

        For a nonlinear model it tests that the curves are parallel: each is another raised by a
        constant. A curve that cannot be raised so needs `terms`, which may be any coefficients.

        Parameters
        ----------
        terms : str or list of str, optional
            Test only these coefficients or formula terms: is their effect the same at every
            quantile? Of a term that holds the intercept, such as a factor in a formula without
            one, the differences between its coefficients are tested.

        Returns
        -------
        ContrastResults
            With ``fvalue``, ``pvalue``, ``df_num`` and ``df_denom``.
        """
        return self._tests.equal_slopes(terms)

    def wald_test(self, r_matrix: Any) -> ContrastResults:
        """Test a joint linear hypothesis, such as that a term has no effect at any quantile.

        It is an F test, with the covariance, degrees of freedom and warnings of
        `test_equal_slopes`.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            A coefficient or formula term, such as ``"x"``, is tested to be zero at every quantile.
            A constraint holds at every quantile too, as ``"x = z"``, unless it names them, as
            ``"x[0.9] = x[0.1]"``. A list tests several at once. A matrix has a column for each
            coefficient, or those of `cov_params`; a tuple adds its right-hand sides.

        Returns
        -------
        ContrastResults
            With ``fvalue``, ``pvalue``, ``df_num`` and ``df_denom``.
        """
        return self._tests.wald_test(r_matrix)

    @property
    def _tests(self) -> ProcessTests:
        return ProcessTests(self._across, self.model.exog_names)

    @property
    def tvalues(self) -> Table:
        """The coefficients over their standard errors, with a row for each quantile."""
        return self.params / self.bse

    @property
    def pvalues(self) -> Table:
        """The two-sided p-values of `tvalues`."""
        return self._by_quantile(p_value(np.asarray(self.tvalues), self._process.df_params))

    def _warn_of_stand_in(self) -> None:
        if self._across.doubt is not None:
            warn(self._across.doubt, InferenceWarning)

    def conf_int(self, alpha: float = 0.05, *, uniform: bool = False) -> Table:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        uniform : bool, default False
            Whether each coefficient's intervals hold at all the quantiles at once. These
            are sup-t bands from `cov_params`, so "nid" stands in for the empirical errors.

        Returns
        -------
        DataFrame or ndarray
            The lower and upper limit, with a row for each quantile and coefficient.
        """
        params, alpha = np.asarray(self.params), check_fraction(alpha, "alpha")
        df = self._process.df_params
        if uniform:
            self._warn_of_stand_in()
            paths = self._across.paths
            least = [None] * params.shape[1] if df is None else df.min(axis=0)
            half = paths.bse * paths.critical_values(alpha, least)
        else:
            half = np.asarray(self.bse) * critical_value(alpha, df)
        bounds = np.column_stack([(params - half).ravel(), (params + half).ravel()])
        return self._process.estimator.labels.attach(bounds, self._stacked_index())

    def summary_frame(self, alpha: float = 0.05, *, uniform: bool = False) -> pd.DataFrame:
        """Return a long frame, as plotting libraries take it.

        Parameters
        ----------
        alpha, uniform
            As in `conf_int`.

        Returns
        -------
        DataFrame
            A row for each quantile and coefficient, with the columns ``q``, ``term``,
            ``estimate``, ``se``, ``pvalue``, ``ci_lower`` and ``ci_upper``.
        """
        frame = self._stacked_index().to_frame(index=False, name=["q", "term"])
        for name, values in (("estimate", self.params), ("se", self.bse), ("pvalue", self.pvalues)):
            frame[name] = np.ravel(values)
        frame[["ci_lower", "ci_upper"]] = np.asarray(self.conf_int(alpha, uniform=uniform))
        return frame

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test each of some linear hypotheses, within or across quantiles, by `cov_params`.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            Such as ``"x[0.9] = x[0.1]"``: each coefficient has its quantile in brackets.
            Or a matrix with the columns of `cov_params`, or that and the right-hand sides.

        Returns
        -------
        ContrastResults
            NaN for a hypothesis that the data cannot test.
        """
        return self._tests.t_test(r_matrix)

    def predict(
        self,
        exog: Any = None,
        rearrange: bool = False,
        *,
        transform: bool = True,
        absorb: Any = None,
        groups: Any = None,
        exog_re: Any = None,
        which: Literal["observed", "latent"] = "observed",
        lower: Any = None,
        upper: Any = None,
        exposure: Any = None,
    ) -> Table:
        """Predict every quantile.

        Parameters
        ----------
        exog, transform, absorb, groups, exog_re, which, lower, upper, exposure
            As in `ALDQuantRegResults.predict`.
        rearrange : bool, default False
            Whether to sort each case's predictions, which repairs `crossings`
            (Chernozhukov, Fernández-Val and Galichon, 2010).

        Returns
        -------
        DataFrame or ndarray
            A row for each case and a column for each quantile.
        """
        extras = {"lower": lower, "upper": upper, "exposure": exposure}
        given = {"absorb": absorb, "groups": groups, "exog_re": exog_re} | extras
        estimator = self._process.estimator
        check_options(estimator, exog, which, **given)
        if is_dask(exog):
            if rearrange:
                raise ValueError(
                    "rearrange is not available for Dask data. Sort each row afterwards."
                )
            fits, columns = self._process.fits, pd.Index(self.qs, name="q")
            return predict_lazily(estimator, fits, exog, transform, columns)
        latent = which == "latent"
        new = estimator.new_cases(exog, transform, latent=latent, **given)
        predicted = warn_of_gaps(estimator, self._process.fits, new, self._process.predict(new))
        if rearrange:
            predicted = rearranged(predicted)
        return label(predicted, new.index, pd.Index(self.qs, name="q"))

    def centile(
        self,
        endog: Any = None,
        exog: Any = None,
        *,
        transform: bool = True,
        absorb: Any = None,
        groups: Any = None,
        exog_re: Any = None,
        lower: Any = None,
        upper: Any = None,
        exposure: Any = None,
    ) -> Vector:
        """Return where each response lies among its rearranged quantiles, between 0 and 1.

        Between two quantiles it is interpolated on the normal scale. Beyond the outermost it is
        that quantile, with a warning. A response that equals several quantiles, as a count or
        a censored value may, gets the middle of these. While the fit holds its data, a predictor
        well outside their range gets a warning too.

        For a mixed model it is the place within a typical group, or with `groups` within the
        case's own. Neither is its centile in the population, which is spread more widely.

        Parameters
        ----------
        endog : float, array_like or str, optional
            The responses, on the scale of `predict`: for ``np.log(y) ~ x``, logarithms. A Series
            is matched by index. By default they are computed from the columns of `exog`, as the
            formula says. A table in this place is taken for `exog`.
        exog : DataFrame, mapping or array_like, optional
            The cases; by default the fit's own. One case may have several responses.
        transform, absorb, groups, exog_re, lower, upper, exposure
            As in `ALDQuantRegResults.predict`.

        Returns
        -------
        Series or ndarray
            NaN where the response or a predictor is missing.
        """
        extras = {"lower": lower, "upper": upper, "exposure": exposure}
        given = {"absorb": absorb, "groups": groups, "exog_re": exog_re} | extras
        return centiles(self._process, endog, exog, transform, **given)

    def get_prediction(self, exog: Any = None, transform: bool = True) -> PredictionResults:
        """Predict every quantile, with standard errors and confidence intervals.

        For a mixed model they are those of a typical group, whose effects are zero.

        Parameters
        ----------
        exog, transform
            As in `ALDQuantRegResults.predict`.

        Returns
        -------
        PredictionResults
            Indexed by case and quantile; ``predicted.unstack()`` has a column for each.
        """
        each, new = self._process.each, cases_to_predict(self._process.estimator, exog, transform)
        cases = pd.RangeIndex(len(new.X)) if new.index is None else new.index
        index = pd.MultiIndex.from_product(
            [cases.to_flat_index(), self.qs], names=[cases.name, "q"]
        )
        return predictions(each, [fitted.reference for fitted in each], new, index)

    def crossings(self, exog: Any = None) -> pd.DataFrame:
        """List where a fitted quantile lies above the next higher one.

        For a mixed model it looks at a typical group. A known group's quantiles may still cross.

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
        new = self._process.estimator.new_cases(exog)
        gap, index = self._process.estimator.overshoot(self._process.fits, new), new.index
        case, pair = np.nonzero(gap)
        columns = {"q_low": self.qs[pair], "q_high": self.qs[pair + 1], "gap": gap[case, pair]}
        if exog is None:
            index = self._process.estimator.labels.index
        return pd.DataFrame(columns, index=case if index is None else index[case])

    def get_influence(
        self, *, terms: Any = None, groups: ArrayLike | str | None = None
    ) -> ProcessInfluence:
        """Return which cases move the fit at which quantiles, computed on first use.

        Parameters
        ----------
        terms, groups
            As in `ALDQuantRegResults.get_influence`.

        Returns
        -------
        ProcessInfluence
        """
        fits = self._process.each
        for each in fits:
            each.require_regular(f"Influence at q={each.fit.q:g}")
        first = read_scope(fits[0], terms, groups)
        return ProcessInfluence([replace(first, fitted=each) for each in fits])

    def summary(
        self,
        *,
        title: str | None = None,
        terms: Any = None,
        names: Mapping[Any, str] | Sequence[str] | None = None,
        digits: int | None = None,
        stars: bool = False,
    ) -> ProcessSummary:
        """Tabulate the coefficients and standard errors side by side.

        Parameters
        ----------
        title : str, optional
        terms : str or list of str, optional
            The coefficients or formula terms to show, in this order; by default all.
        names : dict or list of str, optional
            New names for some coefficients, terms or variables, or one for each coefficient that
            is shown.
        digits : int, optional
            The decimals of every number.
        stars : bool, default False
            Whether to mark p-values below 0.1, 0.05 and 0.01.

        Returns
        -------
        ProcessSummary
            Print it, or call ``as_html``, or ``as_latex`` for a paper's table.
        """
        shown = choose(self._process.estimator.schema, terms, names)
        digits = None if digits is None else check_count(digits, "digits", least=0)
        return process_summary(self, self._process, title, Style(shown, digits, stars))

    def plot(
        self,
        names: Any = None,
        *,
        terms: Any = None,
        alpha: float = 0.05,
        ols: bool = True,
        uniform: bool = False,
        ax: Axes | Sequence[Axes] | None = None,
    ) -> Figure:
        """Plot coefficients against the quantile, with bands and the OLS estimate.

        Parameters
        ----------
        names : dict, str or list of str, optional
            New names, as in `summary`. Without `terms`, anything but a dict stands for those, so
            that ``plot("x")`` shows x.
        terms : str or list of str, optional
            The coefficients or formula terms to show, in this order; by default all.
        alpha : float, default 0.05
            One minus the level of the bands.
        ols : bool, default True
            Whether to draw the least squares estimate. Count, mixed and nonlinear models have none.
        uniform : bool, default False
            Whether the bands hold at all quantiles at once; see `conf_int`.
        ax : Axes or list of Axes, optional
            One for each coefficient.

        Returns
        -------
        Figure
        """
        process, schema = self._process, self._process.estimator.schema
        selects = terms is None and not isinstance(names, Mapping | None)
        shown = choose_by_names(schema, names) if selects else choose(schema, terms, names)
        bounds = np.asarray(self.conf_int(alpha, uniform=uniform)).reshape(len(self), -1, 2)
        band = "uniform band" if uniform else f"band ({self.cov_type})"
        return plot_paths(process, shown, bounds, f"{100 * (1 - alpha):g}% {band}", ols, ax)

    def plot_coefficients(
        self,
        terms: Any = None,
        *,
        names: Mapping[Any, Any] | Sequence[Any] | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw coefficients and their intervals side by side, with a marker for each quantile.

        It suits a few quantiles, and takes nine at most. For more, use `plot`.

        Parameters
        ----------
        terms, names, alpha, ax
            As in `ALDQuantRegResults.plot_coefficients`.

        Returns
        -------
        Figure
        """
        return plot_intervals(self._process.each, self.conf_int(alpha), alpha, terms, names, ax)

    def plot_fit(
        self,
        name: Any,
        *,
        at: Mapping[Any, Any] | None = None,
        rearrange: bool = False,
        ols: bool = True,
        alpha: float | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw the fitted quantiles over the data, along one predictor.

        Cases so far out that they would flatten the lines are left off the axes, and a note
        counts them. It follows the axes' ``set_xlim`` and ``set_ylim``.

        A mixed model's lines are for a typical group, so the cases of all groups spread wider.

        A nonlinear model's predictor gets a logarithmic axis if its values are spread over two
        decades or more, with a place for zero. The axes' ``set_xscale`` changes that.

        Parameters
        ----------
        name : str
            A numeric variable of the formula, or a column of `exog`.
        at : dict, optional
            Values for the other variables. By default numbers are held at their
            median and categories at their commonest level. Cases at other levels are pale.
        rearrange : bool, default False
            Whether to sort the quantiles, as in `predict`, so that no lines cross.
        ols : bool, default True
            Whether to draw the least squares fit. Mixed and nonlinear models have none.
        alpha : float, optional
            Draw the pointwise intervals of `get_prediction` as bands, with one minus this level.
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        band = None if alpha is None else band_of(self._process, alpha)
        return plot_fitted_lines(self._process, name, dict(at or {}), rearrange, ols, ax, band)

    def remove_data(self) -> None:
        """Drop everything held per case, to make the saved process small.

        Summaries, tests, `plot` and predictions for new cases keep working.
        """
        self._process = self._across.without_data()
        self._across = Across(self._process)
        self.model = remade(self.model, (self._process.estimator, self.model.q))


def to_save(results: QuantileProcess) -> FittedProcess:
    """Dask data are not saved, and a joint covariance that is known needs no more passes."""
    across = results._across  # noqa: SLF001
    return across.without_data() if across.process.estimator.capabilities.lazy else across.process
