"""The results of one fit."""

from __future__ import annotations

from abc import ABCMeta
from collections.abc import Hashable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.stats.distributions import rv_frozen
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.base.wrapper import populate_wrapper
from statsmodels.stats.contrast import ContrastResults, WaldTestResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from aldqr._base.linalg import Array
from aldqr._base.options import Seed, listing
from aldqr._base.progress import progress
from aldqr._base.warnings import InferenceWarning, warn
from aldqr._core.capabilities import Feature
from aldqr._core.estimator import Estimator
from aldqr._core.fitted import Fitted
from aldqr._core.scope import read_scope
from aldqr._inference.covariance import blank
from aldqr._inference.fit import Fit
from aldqr._inference.hypotheses import Reference, critical_value, involves, p_value
from aldqr._inference.kinds import CovType
from aldqr._inference.rank import rank_intervals
from aldqr._input.labels import Table, Vector, label
from aldqr._input.numbers import is_dask
from aldqr._reports.tables.fit import fit_summary, fit_summary2
from aldqr._reports.tables.layout import Summary, Summary2

from .check import FitCheck, check_fit
from .coefficients import plot_intervals
from .distribution import ald, warn_unless_ald
from .hypotheses import Tests
from .influence import ALDInfluence
from .lazy import predict_lazily
from .prediction import (
    PredictionResults,
    cases_to_predict,
    check_options,
    interval,
    predictions,
    warn_of_gaps,
)
from .saving import Stored, remade

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ALDQuantRegResults(Stored, LikelihoodModelResults, metaclass=ABCMeta):
    """The results of `ALDQuantReg.fit`, and of the other models' fits.

    statsmodels' ``t_test``, ``f_test``, ``wald_test_terms``, ``t_test_pairwise``,
    ``save`` and ``load`` work as on any of its results.

    Attributes
    ----------
    q : float
        The quantile.
    params, bse, tvalues, pvalues : Series or ndarray
        The k coefficients and their inference.
    scale : float
        Sigma, the mean check loss.
    bse_scale : float
        Its standard error: from the empirical information under that `cov_type`, and
        otherwise that of a mean, with clusters or lags as for the coefficients.
    llf : float
        The maximised log-likelihood.
    nobs, df_model, df_resid : float
        As for OLS.
    df_resid_inference : float
        The design's degrees of freedom: with clusters, their number less that of the strata.
        A contrast that few clusters carry has fewer, which `t_test` gives as ``df_denom``.
    converged : bool
        Whether the optimality condition was verified.
    is_unique : bool
        False if other coefficients have the same loss.
    method : str
        The route that the solver took.
    iterations : int
        Steps of EM or the interior point method, and otherwise pivots.
    history : dict
        ``"llf"``, ``"params"`` and ``"scale"`` list EM's iterates, if any, and then the
        final fit. ``"pivots"`` counts the pivots that ended it.
    cov_type : str
    cov_kwds : dict
        The covariance's options, with their defaults filled in. They can be passed
        to another fit.
    """

    model: LikelihoodModel
    tvalues: Vector

    def __init__(self, model: LikelihoodModel, fitted: Fitted) -> None:
        fit, options, sizes = fitted.fit, fitted.options, fitted.estimator.sizes
        super().__init__(model, fit.shown)
        self.params: Vector = self.params
        self._fitted = fitted
        self.q, self.nobs = fit.q, sizes.nobs
        self.df_model, self.df_resid = sizes.df_model, sizes.df_resid
        self.scale, self.bse_scale = fit.scale, fitted.covariance.scale_se
        self.converged, self.is_unique = fit.converged, fit.unique
        self.method, self.iterations, self.history = (
            fit.method,
            fit.iterations,
            deepcopy(fit.history),
        )
        self.cov_type, self.cov_kwds = options.kind.name, dict(options.settings)
        self.cov_kwds |= _per_case_options(fitted)
        self.df_resid_inference = fitted.df_inference
        self.cov_params_default = fitted.covariance.matrix

    def __getstate__(self) -> Fitted:
        return self._fitted

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use Student's t rather than the normal. It may be set."""
        return self._fitted.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._fitted = replace(self._fitted, asked_t=bool(value))

    @property
    def pvalues(self) -> Vector:
        """The two-sided p-values of `tvalues`."""
        return p_value(self.tvalues, self._df_params if self.use_t else None)

    @property
    def llf(self) -> float:
        """The maximised log-likelihood."""
        return self._fitted.fit.llf

    @property
    def bse(self) -> Vector:
        """The standard errors of the coefficients."""
        return np.sqrt(self.cov_params_default.diagonal())

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting all parameters but sigma, as OLS and R do.

        It trusts the ALD. With other errors it often favours random effects that are not there.
        """
        return -2 * self.llf + 2 * self._parameters

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting all parameters but sigma."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._parameters

    @property
    def _parameters(self) -> float:
        return self.nobs - self.df_resid + self._fitted.estimator.variance_parameters

    @property
    def prsquared(self) -> float:
        """One minus the check loss over that of the best constant (Koenker and Machado)."""
        return self._fitted.prsquared

    @property
    def resid(self) -> Vector:
        """The response less the fit, unweighted, and exactly zero where they meet."""
        estimator = self._fitted.estimator
        return estimator.resid(self._fitted.fit) if estimator.has_cases else None

    @property
    def fittedvalues(self) -> Vector:
        """The fitted quantile of each case."""
        estimator = self._fitted.estimator
        return estimator.fitted(self._fitted.fit) if estimator.has_cases else None

    @property
    def effects(self) -> dict[Hashable, pd.Series]:
        """Each absorbed factor's effects by level, or each random effect by group; else empty.

        The first absorbed factor's include the intercept. The others' are zero at their first
        level.
        """
        return self._fitted.estimator.effects(self._fitted.fit)

    @property
    def cov_re(self) -> Table:
        """The covariance of a group's random effects; empty unless the model is mixed."""
        estimator = self._fitted.estimator
        names = estimator.effect_names
        return estimator.labels.attach(estimator.cov_re(self._fitted.fit), names, names)

    @cached_property
    def random_effects(self) -> dict[Hashable, pd.Series]:
        """The posterior means of each group's effects, by its label; empty unless mixed."""
        table, found = self._fitted.estimator.random_effects(self._fitted.fit), {}
        with progress(len(table), "Random effects") as report:
            for group, row in zip(table.index, table.to_numpy(), strict=True):
                found[group] = pd.Series(row, table.columns.view(), copy=True)
                report(1)
        return found

    @property
    def empirical_information(self) -> Table:
        """Meilijson's information matrix of the coefficients and, last, sigma."""
        self._fitted.estimator.require(Feature.EMPIRICAL_INFORMATION)
        names = [*self.model.exog_names, "scale"]
        return self._fitted.estimator.labels.attach(self._fitted.information, names, names)

    @property
    def _reference(self) -> Reference:
        return replace(self._fitted.reference, most=self.df_resid_inference)  # users may set it

    @property
    def _df_params(self) -> Array:
        if self._reference.most == self._fitted.df_inference:
            return self._fitted.df_params
        return self._reference.each(np.eye(len(self.params)))

    @property
    def _tests(self) -> Tests:
        return Tests(self, self._fitted, self._reference)

    def conf_int(self, alpha: float = 0.05) -> Table:
        """Return confidence intervals from the standard errors.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame or ndarray of shape (k, 2)
        """
        return interval(self.params, self.bse, alpha, self._df_params if self.use_t else None)

    def conf_int_rank(self, alpha: float = 0.05) -> Table:
        """Return rank-inversion intervals, those of R's ``summary.rq(se="rank")``.

        They assume identically distributed errors, but need no density estimate and
        do not depend on `cov_type`. A bound that the data cannot fix is infinite.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level. R's default is 0.1.

        Returns
        -------
        DataFrame or ndarray of shape (k, 2)
        """
        self._fitted.require_regular("A rank interval")
        self._fitted.estimator.require(Feature.RANK_INTERVALS)
        critical = critical_value(alpha, self.df_resid)
        estimator, fit = self._fitted.estimator, self._fitted.fit
        bounds = rank_intervals(estimator.sample.design, fit.at_vertex, critical)
        bounds[np.isnan(self.params)] = np.nan
        labels = estimator.labels
        for odd, message in (
            (np.isinf(bounds).any(axis=1), "unbounded: too few cases lie beyond the quantile"),
            (
                np.isclose(bounds[:, 0], bounds[:, 1], rtol=1e-12, atol=0),
                "a single point, because of ties or an empty column",
            ),
        ):
            if odd.any():
                names = listing(repr(labels.names[j]) for j in np.flatnonzero(odd))
                warn(f"The rank interval of {names} is {message}.", InferenceWarning)
        return labels.per_coefficient(bounds)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Table:
        """Return the covariance of the coefficients, or of combinations of them.

        Parameters
        ----------
        r_matrix, column, scale, cov_p, other
            As in statsmodels' ``LikelihoodModelResults.cov_params``.

        Returns
        -------
        DataFrame or ndarray
        """
        if cov_p is not None:
            return super().cov_params(r_matrix, column, scale, cov_p, other)
        if r_matrix is None or other is not None or not self._fitted.covariance.null.size:
            return super().cov_params(
                r_matrix, column, scale, self.cov_params_default.copy(), other
            )
        # Zero times NaN would spread one undefined error to every contrast.
        contrasts = np.atleast_2d(r_matrix)
        spread = contrasts @ self._fitted.covariance.root
        return blank(spread @ spread.T, involves(contrasts, self._fitted.covariance.null))

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each of some linear hypotheses.

        Parameters
        ----------
        r_matrix, cov_p, use_t
            As in statsmodels' ``LikelihoodModelResults.t_test``.

        Returns
        -------
        ContrastResults
            NaN for a hypothesis that the data cannot test. Under Student's t, ``df_denom``
            has a value for each hypothesis if these differ.
        """
        return self._tests.t_test(r_matrix, cov_p, use_t)

    def wald_test_terms(self, *args: Any, **kwargs: Any) -> WaldTestResults:
        """Test each term of the formula, or each column.

        Constraints that the data cannot test are left out, with a warning.

        Parameters
        ----------
        *args, **kwargs
            As in statsmodels' ``LikelihoodModelResults.wald_test_terms``.

        Returns
        -------
        WaldTestResults
        """
        return self._tests.wald_test_terms(*args, **kwargs)

    def t_test_pairwise(self, term_name: str, *args: Any, **kwargs: Any) -> Any:
        """Compare each pair of a factor's levels, with p-values that allow for their number.

        Parameters
        ----------
        term_name, *args, **kwargs
            As in statsmodels' ``LikelihoodModelResults.t_test_pairwise``.

        Returns
        -------
        MultiCompResult
        """
        if self._fitted.estimator.schema.curve is not None:
            raise ValueError(
                "t_test_pairwise needs a factor's term, and a curve has only coefficients. Compare "
                "them by name, as in t_test('a = b, a = c')."
            )
        return super().t_test_pairwise(term_name, *args, **kwargs)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test a joint linear hypothesis.

        With clusters, strata or replicates the F test is Pustejovsky and Tipton's HTZ. It warns
        if too few clusters carry so many constraints.

        Parameters
        ----------
        r_matrix, cov_p, invcov, use_f, df_constraints, scalar
            As in statsmodels' ``LikelihoodModelResults.wald_test``.

        Returns
        -------
        ContrastResults
        """
        return self._tests.wald_test(
            r_matrix, cov_p, invcov, use_f=use_f, df_constraints=df_constraints, scalar=scalar
        )

    def get_robustcov_results(
        self, cov_type: CovType | None = "nid", *, use_t: bool | None = None, **cov_kwds: Any
    ) -> ALDQuantRegResults:
        """Return the same fit with another covariance.

        Parameters
        ----------
        cov_type : str, default "nid"
            - "empirical": the inverse empirical information, which trusts the ALD.
            - "nid": the sandwich of R's ``summary.rq(se="nid")``, for independent
              errors whose spread may vary. Option: `bandwidth`.
            - "robust", "iid": those of statsmodels' ``QuantReg``. Options: `kernel`,
              `bandwidth`.
            - "cluster": that of Parente and Santos Silva (2016). Options: `groups`,
              `bandwidth`.
            - "HAC": Newey-West, for rows in time order. Options: `maxlags` (by default
              ``floor(4 (n / 100) ** (2 / 9))``), `bandwidth`.
            - "bootstrap": refits to resampled cases, or clusters if `groups` is given.
              Options: `reps` (1000), `rng`, `groups`, `n_jobs` (1).
            - "replicate": refits to a survey's own weights. Options: `replicate_weights`
              (a table, or column names), `scale`, and `mse` (False), which takes
              deviations from the full fit rather than from their mean. `groups` and
              `strata`, if known, give the degrees of freedom.
        use_t : bool, optional
            By default as was chosen for this fit. If nothing was, Student's t is used
            wherever the new covariance has clusters, strata or replicates.
        **cov_kwds
            `kernel` is "epa" (default), "gau", "biw", "cos" or "par". `bandwidth` is
            "hsheather" (default), "bofinger" or "chamberlain". `groups` is a column
            name, a Series (matched by index) or an array. `rng` is a seed or a NumPy
            Generator. `n_jobs` goes to joblib and does not change the result. For
            "cluster", `groups` may list two crossed factors. "nid", "cluster" and
            "bootstrap" also take a survey's `strata`; `fpc`, the number of clusters (or
            cases) in each stratum's population, or the share of them sampled; and
            `single_cluster`, for strata with one: "raise" (default), "center" or
            "certainty". Rows outside `subset` still belong to the design. "nid", "cluster"
            and "HAC" are widened where the loss around the fit shows them to be too small,
            and the summary then says so; ``widen=False`` keeps the formula's value, and warns.

        Returns
        -------
        ALDQuantRegResults
        """
        estimator = self._fitted.estimator
        use_t = self._fitted.asked_t if use_t is None else use_t
        options = estimator.read_options(cov_type, cov_kwds)
        fitted = Fitted.of(estimator, self._fitted.fit, options, use_t)
        return announce(self.model, fitted)

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        absorb: Any = None,
        groups: Any = None,
        exog_re: Any = None,
        which: Literal["observed", "latent"] = "observed",
        lower: Any = None,
        upper: Any = None,
        exposure: Any = None,
    ) -> Vector:
        """Predict the quantile.

        Parameters
        ----------
        exog : DataFrame, mapping or array_like, optional
            New cases; by default the fit's own. Columns are matched by name, and a row
            with missing values gives NaN. Dask data give a Dask collection.
        transform : bool, default True
            Whether to apply the model's formula. If false, `exog` is a design matrix.
        absorb : array_like, or a list or table of them, optional
            The new cases' levels of the absorbed factors, unless `exog` has them as
            columns. A level that the fit did not see gives NaN, with a warning.
        groups : str, label or array_like, optional
            For a mixed model, whose prediction is otherwise for a typical group: the groups whose
            effects to add. A column of `exog`, a label for each case, or one for all. A group
            that the fit did not see counts as typical, with a warning; a missing one gives NaN.
        exog_re : array_like, optional
            With `groups`, the columns that the effects multiply, unless they follow from `exog`.
        which : {"observed", "latent"}, default "observed"
            For censored and count models. "latent" is the quantile before censoring, or
            that of the jittered count. "observed" is clipped, or a whole number.
        lower, upper, exposure : float or array_like, optional
            Those of the new cases. By default the model's number, or its column in `exog`.

        Returns
        -------
        Series or ndarray
        """
        extras = {"lower": lower, "upper": upper, "exposure": exposure}
        given = {"absorb": absorb, "groups": groups, "exog_re": exog_re} | extras
        estimator, fit = self._fitted.estimator, self._fitted.fit
        check_options(estimator, exog, which, **given)
        if exog is None and estimator.capabilities.lazy:
            return estimator.fitted(fit)
        if is_dask(exog):
            return predict_lazily(estimator, [fit], exog, transform, None)
        latent = which == "latent"
        new = estimator.new_cases(exog, transform, latent=latent, **given)
        predicted = warn_of_gaps(estimator, [fit], new, estimator.predict([fit], new))
        return label(predicted[:, 0], new.index)

    def get_prediction(self, exog: Any = None, transform: bool = True) -> PredictionResults:
        """Predict the quantile, with standard errors and confidence intervals.

        For a censored or count model it is the latent quantile. For a mixed model it is that of a
        typical group, whose effects are zero: the intervals leave out how groups differ.

        Parameters
        ----------
        exog, transform
            As in `predict`.

        Returns
        -------
        PredictionResults
        """
        new = cases_to_predict(self._fitted.estimator, exog, transform)
        return predictions([self._fitted], [self._reference], new, new.index)

    def get_distribution(self, exog: Any = None, transform: bool = True) -> rv_frozen:
        """Return the fitted ALD of each case as one frozen SciPy distribution.

        It assumes that the errors follow one ALD of one scale, which the fitted quantile itself
        does not need. It warns if the residuals' spread or shape contradicts that enough to
        mislead. Ranges and probabilities should then come from `ALDQuantReg.fit_process`.

        For Dask data, and after `remove_data`, it relies on the coarser check that `summary`
        makes of the default standard errors, and warns if there was none.

        Parameters
        ----------
        exog, transform
            As in `predict`. New cases have weight one.

        Returns
        -------
        frozen distribution
        """
        estimator = self._fitted.estimator
        estimator.require(Feature.DISTRIBUTION)
        if self.scale == 0:
            raise ValueError("The distribution is undefined: the fit is perfect, so scale is 0.")
        if exog is None and estimator.capabilities.lazy and estimator.schema.weighting == "weights":
            raise ValueError(
                "get_distribution() needs each case's weight, which is not at hand for Dask data. "
                "Pass exog, for cases of weight one."
            )
        weights = self.model.weights if exog is None else None
        location = np.asarray(self.predict(exog, transform))
        warn_unless_ald(self._fitted)
        return ald(self.q, location, self.scale if weights is None else self.scale / weights)

    def get_influence(
        self, *, terms: Any = None, groups: ArrayLike | str | None = None
    ) -> ALDInfluence[ALDQuantRegResults] | Any:
        """Return the diagnostics, each computed on first use.

        Parameters
        ----------
        terms : str or list of str, optional
            The coefficients that matter, by name or by formula term. Shifts and flags
            ignore the rest.
        groups : str or array_like, optional
            Delete whole groups, such as firms or years: a column name, a Series (matched
            by index) or an array. Outputs then have a row for each group. `MixedQuantReg`
            deletes its own by default; for single rows, pass the data's index.

        Returns
        -------
        ALDInfluence
            Or `PartitionedInfluence`, for Dask data.
        """
        own = self._fitted.estimator.own_influence(self._fitted.fit)
        if own is not None and terms is None and groups is None:
            self._fitted.require_regular("Influence")
            return own
        scope = read_scope(self.__getstate__(), terms, groups)
        return ALDInfluence(scope, partial(results_of, self.model))

    def check_fit(
        self,
        *,
        variables: Any = None,
        data: Any = None,
        weights: ArrayLike | str | None = None,
        groups: Any = None,
        reps: int = 1000,
        rng: Seed = None,
    ) -> FitCheck:
        """Check that a share q lies below the fit along the fitted value and each variable.

        The p-values allow for the fit's weights, and for its clusters, lags or replicates.

        Parameters
        ----------
        variables : str, Series, or a list, dict or table of them, optional
            By default the model's predictors, before any splines or logarithms. They may be
            columns that the model leaves out, but none that follows from the response.
        data : DataFrame or tuple, optional
            New cases with their responses, for a backtest: a frame, or ``(endog, exog)``. A
            mixed model may need ``(endog, exog, exog_re)``.
        weights, groups : str or array_like, optional
            The frequencies or sampling weights of the new cases, and their clusters. By default
            the columns of `data` that the fit used. A mixed model's clusters are its groups.
        reps : int, default 1000
            The number of true models to simulate. None of them is fitted.
        rng : int or Generator, optional
            Give it for p-values that can be repeated.

        Returns
        -------
        FitCheck

        Examples
        --------
        >>> import aldqr
        >>> res = aldqr.quantreg("BMI ~ Ht", aldqr.datasets.load_ais()).fit(0.75)
        >>> res.check_fit(variables=["Ht", "LBM"], rng=0).table.index[0]
        'LBM'
        """
        return check_fit(self._fitted, variables, data, weights, groups, reps, rng)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarise the fit, with notes on anything that needs care.

        Parameters
        ----------
        yname : str, optional
            A name for the response.
        xname : list of str, optional
            Names for the coefficients.
        title : str, optional
        alpha : float, default 0.05
            One minus the confidence level of the intervals.

        Returns
        -------
        Summary
            Print it, or call ``as_html`` or ``as_latex``.
        """
        return fit_summary(self, self._fitted, self._df_params, alpha, yname, xname, title)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary2:
        """Summarise the fit in statsmodels' second layout, whose tables are DataFrames.

        Parameters
        ----------
        yname, xname, title, alpha
            As in `summary`.
        float_format : str, default "%.4f"

        Returns
        -------
        Summary
        """
        return fit_summary2(
            self, self._fitted, self._df_params, alpha, yname, xname, title, float_format
        )

    def plot_coefficients(
        self,
        terms: Any = None,
        *,
        names: Mapping[Any, Any] | Sequence[Any] | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw coefficients side by side, with the intervals of `conf_int`.

        Each gets a row, as in a forest plot. The levels of one numeric factor, such as an event
        study's periods, run along the horizontal axis instead, with the reference level at zero.
        A curve's coefficients have their own units, so each gets an axis, unless `ax` is given.

        Parameters
        ----------
        terms : str or list of str, optional
            The coefficients or formula terms to show, in this order; by default all but the
            intercept.
        names : dict or list, optional
            New names for some coefficients, terms or variables, or one for each coefficient that
            is shown. If all are numbers, they are places on the horizontal axis.
        alpha : float, default 0.05
            One minus the confidence level.
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        return plot_intervals([self._fitted], self.conf_int(alpha), alpha, terms, names, ax)

    def remove_data(self) -> None:
        """Drop everything held per case, to make saved results small.

        Summaries, tests and predictions for new cases keep working. The model that was
        fitted and its other results keep their data.
        """
        self._fitted = self._fitted.without_data()
        self.model = remade(self.model, (self._fitted.estimator, self.q))
        self.cov_kwds = self._fitted.options.settings | self._fitted.options.names


class ALDQuantRegResultsWrapper(Stored, LikelihoodResultsWrapper):
    """Puts the labels of pandas input on the outputs of `ALDQuantRegResults`."""

    _wrap_attrs = dict.fromkeys(("params", "bse", "tvalues", "pvalues"), "columns")
    _wrap_methods = {"conf_int": "columns"}  # noqa: RUF012

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use Student's t rather than the normal. It may be set."""
        return self._results.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._results.use_t = value

    @property
    def resid(self) -> Vector:
        """The response less the fit, unweighted, and exactly zero where they meet."""
        return self._per_case(self._results.resid)

    @property
    def fittedvalues(self) -> Vector:
        """The fitted quantile of each case."""
        return self._per_case(self._results.fittedvalues)

    def _per_case(self, values: Array | None) -> Vector:
        labels = self._fitted.estimator.labels
        if values is None or is_dask(values):
            return values
        return label(values, labels.index if labels.pandas else None)

    def cov_params(self, *args: Any, **kwargs: Any) -> Table:
        """Return the covariance of the coefficients; see `ALDQuantRegResults.cov_params`."""
        matrix = self._results.cov_params(*args, **kwargs)
        if args or "r_matrix" in kwargs or "column" in kwargs:
            return matrix  # its rows are no longer the coefficients
        labels = self._fitted.estimator.labels
        return labels.per_coefficient(matrix, labels.names)

    def __getstate__(self) -> Fitted:
        return self._results.__getstate__()


populate_wrapper(ALDQuantRegResultsWrapper, ALDQuantRegResults)
ALDQuantRegResults.register(ALDQuantRegResultsWrapper)  # it forwards every member


def _per_case_options(fitted: Fitted) -> dict[str, Any]:
    """Return the covariance's clusters, strata and replicates, so that they can be passed on."""
    options, found = fitted.options, {}
    if options.groups is not None:
        factors = [
            fitted.estimator.labels.per_case(codes)
            for codes in (options.groups, options.second)
            if codes is not None
        ]
        found["groups"] = factors if len(factors) > 1 else factors[0]
    if options.strata is not None:
        found["strata"] = fitted.estimator.labels.per_case(options.strata)
    if options.replicates is not None:
        rows, replicates = fitted.estimator.sample.cases.rows, options.replicates.T.copy()
        if rows.count == rows.supplied:  # it is read in the data's order, which `subset` may change
            replicates[rows.positions] = options.replicates.T
        found["replicate_weights"] = replicates
    survey = options.survey
    if survey is not None:  # a domain's design is that of all rows
        in_part = bool(fitted.estimator.sample.cases.rows.stages)
        found |= {k: v.copy() for k, v in survey.given.items() if in_part or k not in found}
    return found | options.names


def wrapped(model: LikelihoodModel, fitted: Fitted) -> ALDQuantRegResults:
    """Return results whose outputs carry the labels of pandas input."""
    return ALDQuantRegResultsWrapper(ALDQuantRegResults(model, fitted))


def announce(model: LikelihoodModel, fitted: Fitted) -> ALDQuantRegResults:
    """Return labelled results, after one warning of any doubts about their errors."""
    message = fitted.covariance.warning(fitted.estimator.schema.names)
    if message is not None:
        warn(message, InferenceWarning)
    return wrapped(model, fitted)


def warn_unverified(estimator: Estimator, fits: Sequence[Fit], where: str = "") -> None:
    cause, advice = estimator.why_unverified(fits)
    warn(f"{cause} prevents a verified optimum{where}. {advice}", ConvergenceWarning)


def results_of(like: LikelihoodModel, fitted: Fitted) -> ALDQuantRegResults:
    """Return the results of a refit, for a new model with the class and attributes of `like`."""
    if not fitted.estimator.measures.is_verified(fitted.fit):
        warn_unverified(fitted.estimator, [fitted.fit])
    return announce(remade(like, (fitted.estimator, fitted.fit.q)), fitted)
