"""The results of one fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.base.model import LikelihoodResultsWrapper
from statsmodels.base.wrapper import populate_wrapper
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ._distribution import ald
from ._fit import Fit, Statistics, doubt, null_loss, record
from ._inference.covariance import CovOptions, CovType
from ._inference.empirical import information
from ._inference.estimate import estimate
from ._inference.hypotheses import involves
from ._inference.misfit import Misfit, check_ald
from ._inference.rank import rank_intervals
from ._influence.influence import ALDInfluence
from ._influence.refits import fit_without
from ._input.cov_options import read_cov_options
from ._labels import label
from ._linalg import Array, gram
from ._options import check_fraction, listing
from ._prediction import PredictionResults, critical_value, interval
from ._solvers.solution import Solved
from ._summaries.fit import fit_summary, fit_summary2
from ._summaries.tables import Summary, Summary2
from ._wald import WaldInference
from ._warnings import InferenceWarning, warn

if TYPE_CHECKING:
    from ._model import ALDQuantReg


class ALDQuantRegResults(WaldInference):
    """The results of `ALDQuantReg.fit`.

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
        As for OLS. With clusters, t and F tests have one degree of freedom less than
        there are clusters.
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

    model: ALDQuantReg

    def __init__(self, model: ALDQuantReg, fit: Fit) -> None:
        self._lost = np.empty((len(fit.params), 0)) if fit.lost is None else fit.lost
        params = np.where(self._lost.any(axis=1), np.nan, fit.params)
        super().__init__(model, params, use_t=fit.use_t)
        self._fit, self._estimates, self._covariance = fit, fit.params, fit.reported
        solution = fit.solution
        self.q, self.nobs = solution.q, model.nobs
        self.df_model, self.df_resid = model.df_model, model.df_resid
        self.scale, self.bse_scale = solution.loss / model.nobs, fit.covariance.scale_se
        self.converged, self.is_unique = solution.converged, solution.unique
        self.method, self.history = solution.route, fit.history
        self.iterations = solution.pivots if "simplex" in solution.route else solution.steps
        self.cov_type, self.cov_kwds = fit.options.kind, dict(fit.options.settings)
        if fit.options.groups is not None:
            codes = label(fit.options.groups.copy(), model._sample.index)
            self.cov_kwds["groups"] = fit.options.groups_name or codes
        if "n_groups" in self.cov_kwds:
            self.df_resid_inference = self.cov_kwds["n_groups"] - 1.0
        self.cov_params_default = self._covariance.matrix
        if fit.statistics is not None:
            kept = fit.statistics
            self.__dict__.update(
                prsquared=kept.prsquared, _information=kept.information, _misfit=kept.misfit
            )

    @property
    def llf(self) -> float:
        """The maximised log-likelihood."""
        return self._fit.llf

    @property
    def bse(self) -> Array:
        """The standard errors of the coefficients."""
        return np.sqrt(self.cov_params_default.diagonal())

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the coefficients but not sigma, as OLS and R do."""
        return -2 * self.llf + 2 * (self.nobs - self.df_resid)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting the coefficients but not sigma."""
        return -2 * self.llf + float(np.log(self.nobs)) * (self.nobs - self.df_resid)

    @cached_property
    def prsquared(self) -> float:
        """One minus the check loss over that of the best constant (Koenker and Machado)."""
        cases = self.model._sample.cases
        null = null_loss(cases.y, cases.weights, self.q)
        return 1 - self._fit.solution.loss / null if null else np.nan

    @property
    def resid(self) -> Any:
        """The response less the fit, unweighted, and exactly zero where they meet."""
        if self.model._kept is None:
            return None
        resid = self._solved().resid
        return resid if self.model.weights is None else resid / self.model.weights

    @property
    def fittedvalues(self) -> Any:
        """The fitted quantile of each case."""
        return None if self.model._kept is None else self.model.endog - self.resid

    @property
    def empirical_information(self) -> Any:
        """Meilijson's information matrix of the coefficients and, last, sigma."""
        names = [*self.model.exog_names, "scale"]
        return self.model._labels.attach(self._information, names, names)

    @cached_property
    def _information(self) -> Array:
        if self.scale == 0:
            return np.full((len(self.params) + 1,) * 2, np.nan)
        X = self.model._weighted_exog()
        return information(X, gram(X), self._solved()) / self.scale**2

    @cached_property
    def _misfit(self) -> Misfit | None:
        if self.cov_type != "empirical" or self.scale == 0:
            return None
        return check_ald(self.model._sample.design, self._solved(), self.bse)

    def _solved(self) -> Solved:
        solution = self._fit.solution
        return Solved(solution, solution.resid(self.model._sample.design))

    @property
    def _df_tests(self) -> float | None:
        return getattr(self, "df_resid_inference", self.df_resid) if self.use_t else None

    def _predicted(self, X: Array) -> Array:
        return np.where(involves(X, self._lost), np.nan, X @ self._fit.params)

    def _without(self, positions: Array) -> ALDQuantRegResultsWrapper:
        fit = self._fit
        return _announce(*fit_without(self.model, positions, fit.options, self.use_t, fit.lost))

    def _fit_without_data(self) -> Fit:
        statistics = Statistics(self.prsquared, self._information, self._misfit)
        return self._fit.without_data(statistics)

    def _require_regular(self, purpose: str) -> None:
        if self.scale == 0:
            raise ValueError(f"{purpose} is undefined: the fit is perfect, so scale is 0.")
        if not self.converged:
            raise ValueError(f"{purpose} needs an optimal fit; see the warning that fit() gave.")

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return confidence intervals from the standard errors.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame or ndarray of shape (k, 2)
        """
        return interval(self.params, self.bse, alpha, self._df_tests)

    def conf_int_rank(self, alpha: float = 0.05) -> Any:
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
        self._require_regular("A rank interval")
        critical = critical_value(alpha, self.df_resid)
        bounds = rank_intervals(self.model._sample.design, self._fit.solution, critical)
        bounds[self._lost.any(axis=1)] = np.nan
        labels = self.model._labels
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

    def get_robustcov_results(
        self, cov_type: CovType = "nid", *, use_t: bool | None = None, **cov_kwds: Any
    ) -> ALDQuantRegResultsWrapper:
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
        use_t : bool, optional
            By default as in this fit.
        **cov_kwds
            `kernel` is "epa" (default), "gau", "biw", "cos" or "par". `bandwidth` is
            "hsheather" (default), "bofinger" or "chamberlain". `groups` is a column
            name, a Series (matched by index) or an array. `rng` is a seed or a NumPy
            Generator. `n_jobs` goes to joblib and does not change the result.

        Returns
        -------
        ALDQuantRegResults
        """
        sample = self.model._sample
        options = read_cov_options(cov_type, cov_kwds, sample.cases.rows)
        covariance = estimate(sample.design, self._solved(), options)
        use_t = self.use_t if use_t is None else bool(use_t)
        fit = replace(self._fit, covariance=covariance, options=options, use_t=use_t)
        return _announce(self.model, fit)

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Predict the quantile.

        Parameters
        ----------
        exog : DataFrame, mapping or array_like, optional
            New cases; by default the fit's own. Columns are matched by name, and a row
            with missing values gives NaN.
        transform : bool, default True
            Whether to apply the model's formula. If false, `exog` is a design matrix.

        Returns
        -------
        Series or ndarray
        """
        X, index = self.model._new_design(exog, transform)
        return label(self._predicted(X), index)

    def get_prediction(self, exog: Any = None, transform: bool = True) -> PredictionResults:
        """Predict the quantile, with standard errors and confidence intervals.

        Parameters
        ----------
        exog, transform
            As in `predict`.

        Returns
        -------
        PredictionResults
        """
        X, index = self.model._new_design(exog, transform)
        se = np.linalg.norm(X @ self._covariance.root, axis=1)
        se[involves(X, self._covariance.null)] = np.nan
        return PredictionResults(self._predicted(X), se, index, self._df_tests)

    def get_distribution(self, exog: Any = None, transform: bool = True) -> Any:
        """Return the fitted ALD of each case as one frozen SciPy distribution.

        Parameters
        ----------
        exog, transform
            As in `predict`. New cases have weight one.

        Returns
        -------
        frozen distribution
        """
        if self.scale == 0:
            raise ValueError("The distribution is undefined: the fit is perfect, so scale is 0.")
        weights = self.model.weights if exog is None else None
        location = np.asarray(self.predict(exog, transform))
        return ald(self.q, location, self.scale if weights is None else self.scale / weights)

    def get_influence(self) -> ALDInfluence:
        """Return the case diagnostics, each computed on first use.

        Returns
        -------
        ALDInfluence
        """
        self._require_regular("Influence")
        # Its own results object, which a later remove_data() on this one leaves whole.
        return ALDInfluence(ALDQuantRegResults(self.model, replace(self._fit, use_t=self.use_t)))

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
        return fit_summary(self, yname, xname, title, check_fraction(alpha, "alpha"))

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
        return fit_summary2(self, yname, xname, title, check_fraction(alpha, "alpha"), float_format)

    def remove_data(self) -> None:
        """Drop everything held per case, to make saved results small.

        Summaries, tests and predictions for new cases keep working. The model that was
        fitted and its other results keep their data.
        """
        self._fit, self.model = self._fit_without_data(), self.model._without_data()
        if self._fit.options.groups_name is None:
            self.cov_kwds.pop("groups", None)

    def __reduce__(self) -> tuple[Any, ...]:
        from ._storage import reduce_results

        return reduce_results(self, wrapped=False)


class ALDQuantRegResultsWrapper(LikelihoodResultsWrapper):
    """Puts the labels of pandas input on the outputs of `ALDQuantRegResults`."""

    _wrap_attrs = dict.fromkeys(("params", "bse", "tvalues", "pvalues"), "columns")
    _wrap_methods = {"conf_int": "columns"}  # noqa: RUF012

    @property
    def resid(self) -> Any:
        """The response less the fit, unweighted, and exactly zero where they meet."""
        return self._per_case(self._results.resid)

    @property
    def fittedvalues(self) -> Any:
        """The fitted quantile of each case."""
        return self._per_case(self._results.fittedvalues)

    def _per_case(self, values: Array | None) -> Any:
        return None if values is None else label(values, self._results.model._sample.index)

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance of the coefficients; see `ALDQuantRegResults.cov_params`."""
        matrix = self._results.cov_params(*args, **kwargs)
        if args or "r_matrix" in kwargs or "column" in kwargs:
            return matrix  # its rows are no longer the coefficients
        labels = self._results.model._labels
        return labels.per_coefficient(matrix, labels.names)

    def __reduce__(self) -> tuple[Any, ...]:
        from ._storage import reduce_results

        return reduce_results(self._results, wrapped=True)


populate_wrapper(ALDQuantRegResultsWrapper, ALDQuantRegResults)


def results_from(
    model: ALDQuantReg, solved: Solved, options: CovOptions, use_t: bool, limited: bool
) -> ALDQuantRegResultsWrapper:
    """Turn a solution into results, with a warning for each doubt."""
    if not solved.solution.converged:
        message = (
            f"The fit stopped after {solved.solution.pivots} pivots, short of the optimum. "
            "Raise maxiter or leave it out."
            if limited
            else "Rounding error prevents a verified optimum. Drop nearly collinear columns, or "
            "rows whose values are tiny or huge beside the rest."
        )
        warn(message, ConvergenceWarning)
    return _announce(model, record(model._sample.design, solved, options, use_t))


def _announce(model: ALDQuantReg, fit: Fit) -> ALDQuantRegResultsWrapper:
    message = doubt(fit.reported, model.exog_names)
    if message is not None:
        warn(message, InferenceWarning)
    return ALDQuantRegResultsWrapper(ALDQuantRegResults(model, fit))
