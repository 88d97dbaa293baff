"""The linear model, whose data may be in memory or in Dask, with or without absorbed factors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from aldqr._api.interval import IntervalResults
from aldqr._api.lasso import RegularizedPath, RegularizedResults
from aldqr._api.model import QuantileModel
from aldqr._api.process import QuantileProcess
from aldqr._api.results import ALDQuantRegResults
from aldqr._api.saving import at_quantile, revive
from aldqr._base.linalg import Floats
from aldqr._base.options import (
    Seed,
    check_choice,
    check_count,
    check_fraction,
    check_quantile,
    generator,
)
from aldqr._base.warnings import InferenceWarning, warn
from aldqr._core.capabilities import Feature
from aldqr._core.estimator import Estimator
from aldqr._core.interval import fit_interval, rank_of_bound
from aldqr._core.lasso import fit_lasso, fit_path
from aldqr._inference.kinds import CovType
from aldqr._input.arrays import Cases, Missing, read_arrays
from aldqr._input.formulas.formula import Formula
from aldqr._input.formulas.reader import FormulaCall, read_formula
from aldqr._input.labels import Vector
from aldqr._input.numbers import as_floats, computed, is_dask
from aldqr._input.per_case import PerCase
from aldqr._solvers.routes.em import moment_estimates
from aldqr._solvers.solve import Method

from .absorbed.estimator import AbsorbedEstimator
from .linear import LinearEstimator
from .partitioned.estimator import PartitionedEstimator


class ALDQuantReg(QuantileModel):
    """Linear quantile regression as maximum likelihood under the asymmetric Laplace law.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The response.
    exog : array_like of shape (n, k)
        The design matrix. No intercept is added. A float64 array of more than a million
        cells is used in place, so do not edit it while the results are in use. Dask
        arrays are read by chunk.
    q : float, default 0.5
        The quantile that `fit` and the likelihood methods use by default.
    weights : array_like of shape (n,), optional
        Multiply the rows of `endog` and `exog`, as in R's ``rq``: case i has scale
        sigma / weight i. A zero drops the row. A Series is matched by its index.
    freq_weights : array_like of shape (n,), optional
        Whole numbers. Results are those of the rows repeated so often.
    sampling_weights : array_like of shape (n,), optional
        Inverse probabilities of being sampled, in any unit.
    absorb : array_like, or a list or table of them, optional
        Factors with a fixed effect for each level. The fit is that with their dummies,
        but these are never built and stay out of `params`; see the results' `effects`.
        Leave the constant out of `exog`.
    missing : {"none", "drop", "raise"}, default "none"
        "drop" leaves out rows with NaN. The others raise an error for them.
    hasconst : bool, optional
        Whether the columns span a constant, for `df_model`. Detected by default.

    See Also
    --------
    quantreg : Build the model from a formula.

    Examples
    --------
    >>> import numpy as np
    >>> import aldqr
    >>> X = np.column_stack([np.ones(5), np.arange(5)])
    >>> aldqr.ALDQuantReg([1, 3, 5, 7, 100], X).fit().params
    array([1., 2.])
    """

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        *,
        q: float = 0.5,
        weights: ArrayLike | None = None,
        freq_weights: ArrayLike | None = None,
        sampling_weights: ArrayLike | None = None,
        absorb: ArrayLike | Sequence[ArrayLike] | None = None,
        missing: Missing = "none",
        hasconst: bool | None = None,
    ) -> None:
        options = PerCase.of(weights, freq_weights, sampling_weights, absorb)
        estimator: Estimator
        if is_dask(exog) or is_dask(endog):
            estimator = PartitionedEstimator.from_arrays(endog, exog, options, missing, hasconst)
        else:
            estimator = _in_memory(read_arrays(endog, exog, options, missing), hasconst, None)
        super().__setstate__((estimator, q))  # a user's subclass may have its own

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame | Mapping[str, Any],
        subset: ArrayLike | slice | None = None,
        *,
        q: float = 0.5,
        weights: ArrayLike | str | None = None,
        freq_weights: ArrayLike | str | None = None,
        sampling_weights: ArrayLike | str | None = None,
        absorb: ArrayLike | str | Sequence[ArrayLike | str] | None = None,
        missing: Missing = "drop",
        hasconst: bool | None = None,
        eval_env: int | Mapping[str, Any] | None = None,
        max_design_gb: float | None = None,
    ) -> ALDQuantReg:
        """Build the model from a formula. ``aldqr.quantreg`` is this method.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x + C(g)"``. It may use the caller's functions and variables.
        data : DataFrame or mapping of columns
            Or a Dask frame, which is read by partition.
        subset : array_like, optional
            A boolean mask, or labels, of the rows to use.
        q : float, default 0.5
            The default quantile.
        weights, freq_weights, sampling_weights : str or array_like, optional
            A column name, a Series (matched by index) or an array (by position). They
            follow `subset` and dropped rows. See `ALDQuantReg`.
        absorb : str, array_like or list of them, optional
            Factors with a fixed effect for each level; see `ALDQuantReg`.
        missing : {"drop", "raise", "none"}, default "drop"
            "drop" leaves out incomplete rows. The others raise an error for them.
        hasconst : bool, optional
            Whether the columns span a constant. Detected by default.
        eval_env : int or dict, optional
            Where to find variables that are not in `data`: that many frames above the
            caller, in a dict, or nowhere if -1.
        max_design_gb : float, optional
            The largest design matrix to build, in gigabytes; by default 2. For Dask data it is
            that of one partition, and by default there is no limit.

        Returns
        -------
        ALDQuantReg

        Examples
        --------
        >>> import aldqr
        >>> ais = aldqr.datasets.load_ais()
        >>> res = aldqr.quantreg("BMI ~ LBM + sex", ais).fit(q=0.9)
        >>> print(f"{res.params['LBM']:.2f}")
        0.27
        """
        check_quantile(q)
        call = FormulaCall.of(formula, data, subset, missing, eval_env, max_design_gb)
        options = PerCase.of(weights, freq_weights, sampling_weights, absorb)
        if is_dask(data):
            return revive(cls, (PartitionedEstimator.from_formula(call, options, hasconst), q))
        cases, parsed = read_formula(call, options)
        return revive(cls, (_in_memory(cases, hasconst, parsed), q))

    def fit(
        self,
        q: float | None = None,
        *,
        method: Method = "auto",
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        start_params: ArrayLike | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
    ) -> ALDQuantRegResults:
        """Fit one quantile exactly.

        Every method ends with simplex pivots and a check of the optimality condition.
        If several fits are optimal, all methods return the same one.

        Parameters
        ----------
        q : float, optional
            The quantile, strictly between 0 and 1. By default the model's.
        method : {"auto", "em", "simplex", "interior"}, default "auto"
            "auto" is the fastest, and screens large data down to a band of rows. "em" is
            the algorithm of Benites, Lachos and Vilca.
        cov_type : str, optional
            By default "empirical"; "nid" under `sampling_weights`; and "cluster" if
            `cov_kwds` has groups or, on the first factor, under `absorb`.
            "empirical" trusts the ALD. "nid", "robust", "iid", "cluster", "HAC" and
            "bootstrap" do not; see `ALDQuantRegResults.get_robustcov_results`.
        cov_kwds : dict, optional
            The options of `cov_type`.
        use_t : bool, optional
            Whether tests and intervals use Student's t rather than the normal. By default
            they do wherever there are clusters, strata or replicates. Each coefficient or
            contrast then has its own degrees of freedom, from how few clusters carry it.
        start_params : array_like of shape (k,), optional
            Where to start. EM's default is `moment_estimates`.
        maxiter : int, optional
            For "em" and "interior", the most steps before pivots take over (500 and 100).
            For "simplex" and "auto", the most pivots (at least k are always taken); if
            they run out, the fit warns and `converged` is false.
        tol : float, optional
            When pivots take over: EM's gain in log-likelihood per case, or the interior
            point method's relative duality gap (both 1e-9). It does not change the result.

        Returns
        -------
        ALDQuantRegResults
            Wrapped, so that outputs carry the labels of pandas input.
        """
        self._check_controls(method, start_params, maxiter, tol)
        controls: dict[str, Any] = {"method": method}
        if start_params is not None:
            controls["start"] = self._estimator.schema.per_column(start_params, "start_params")
        if maxiter is not None:
            controls["maxiter"] = check_count(maxiter, "maxiter")
        if tol is not None:
            controls["tol"] = check_fraction(tol, "tol")
        return self._fit(self._estimator, q, cov_type, cov_kwds, use_t, **controls)

    def _check_controls(self, method: Method, *others: Any) -> None:
        check_choice(method, "method", get_args(Method))
        own = self._estimator.capabilities.methods
        if method not in own or any(each is not None for each in others):
            self._estimator.require(Feature.SOLVER_CONTROLS)

    def fit_process(
        self,
        qs: ArrayLike,
        *,
        method: Method = "auto",
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> QuantileProcess:
        """Fit several quantiles, each starting from its neighbour.

        Parameters
        ----------
        qs : array_like
            Distinct quantiles. The results hold them in increasing order.
        method, cov_type, cov_kwds, use_t
            As in `fit`. The bootstrap uses the same resamples at every quantile.

        Returns
        -------
        QuantileProcess

        Examples
        --------
        >>> import aldqr
        >>> model = aldqr.quantreg("BMI ~ LBM + sex", aldqr.datasets.load_ais())
        >>> model.fit_process([0.1, 0.5, 0.9]).params["LBM"].round(4).tolist()
        [0.1705, 0.216, 0.27]
        """
        self._check_controls(method)
        return self._fit_process(self._estimator, qs, cov_type, cov_kwds, use_t, method=method)

    def predict(self, params: ArrayLike, exog: ArrayLike | None = None) -> Floats:
        """Return the quantiles ``exog @ params``. With `absorb` they need a fit's effects.

        Parameters
        ----------
        params : array_like
            The k coefficients.
        exog : array_like, optional
            Rows of the design matrix; by default the model's own. Columns that have the
            model's names may come in any order.

        Returns
        -------
        ndarray
        """
        estimator = self._estimator
        estimator.require(Feature.PREDICTION_FROM_PARAMS)
        X = estimator.sample.cases.X if exog is None else _design(exog, estimator.schema.columns)
        coefficients = self._read_params(params)
        if coefficients.shape != X.shape[-1:]:
            raise ValueError(f"exog must have {len(coefficients)} columns, not shape {X.shape}.")
        return X @ coefficients

    def fit_regularized(self, q: float | None = None, *, alpha: ArrayLike) -> RegularizedResults:
        """Fit the exact lasso: minimise mean check loss + sum of ``alpha_j * abs(beta_j)``.

        With `weights` the weighted loss is divided by the number of cases. scikit-learn
        divides by the sum of the weights, so its `alpha` is ours over their mean.
        `freq_weights` and `sampling_weights` do divide by their sum.

        There may be more columns than rows. The penalty depends on the columns' units,
        so standardise them first unless they are comparable.

        Parameters
        ----------
        q : float, optional
            The quantile. By default the model's.
        alpha : float, array_like of shape (k,) or dict
            The penalty. A single number applies to every column but the intercept.

        Returns
        -------
        RegularizedResults
        """
        model = at_quantile(self, self.q if q is None else q)
        self._estimator.require(Feature.LASSO)
        single = np.ndim(alpha) == 0 and not isinstance(alpha, Mapping)
        penalty = self._estimator.schema.per_column(
            [alpha] * len(self.exog_names) if single else alpha, "alpha"
        )
        if penalty.min() < 0:
            raise ValueError("alpha must not be negative.")
        if single and self._estimator.sample.constant is not None:
            penalty[self._estimator.sample.constant] = 0.0
        lasso = fit_lasso(self._estimator, model.q, penalty)
        if not lasso.converged:
            warn("Rounding error kept the lasso from a verified optimum.", ConvergenceWarning)
        return RegularizedResults(model, lasso)

    def fit_regularized_path(
        self,
        q: float | None = None,
        *,
        alphas: ArrayLike | None = None,
        cv: int = 5,
        rng: Seed = None,
    ) -> RegularizedPath:
        """Fit the lasso at many penalties, and choose one by cross-validated check loss.

        Parameters
        ----------
        q : float, optional
            The quantile. By default the model's.
        alphas : array_like, optional
            Positive penalties, each for every column but the intercept. By default 30,
            from one that zeroes all slopes down to a thousandth of it (a hundredth
            if there are no more rows than columns). That grid goes on while smaller
            penalties do better, and far enough for columns in small units to enter.
            There is a warning of such columns, and of a best penalty at the grid's end.
        cv : int, default 5
            The number of random folds. The copies that `freq_weights` count part, as rows would.
        rng : int or Generator, optional
            The source of the folds.

        Returns
        -------
        RegularizedPath
        """
        model, estimator = at_quantile(self, self.q if q is None else q), self._estimator
        estimator.require(Feature.LASSO)
        if check_count(cv, "cv", least=2) > estimator.nobs:
            raise ValueError("cv must not exceed the number of rows.")
        grid = (
            None if alphas is None else np.unique(as_floats(np.atleast_1d(alphas), "alphas"))[::-1]
        )
        if grid is not None and not (len(grid) and np.isfinite(grid).all() and grid[-1] > 0):
            raise ValueError("alphas must be positive, finite numbers.")
        path = fit_path(estimator, model.q, grid, cv, generator(rng))
        if not all(fit.converged for fit in path.fits):
            warn("Rounding error kept the lasso from a verified optimum.", ConvergenceWarning)
        return RegularizedPath(model, path)

    def fit_interval(self, coverage: float = 0.9) -> IntervalResults:
        """Fit intervals for new responses: jackknife+ on the two tail quantiles.

        If the fit's cases and a new one are exchangeable, its interval holds its response
        with a chance of at least ``2 * coverage - 1``, whether or not the model is right,
        and in practice of about `coverage`. That is an average over cases, not a promise
        at each value of the predictors.

        Parameters
        ----------
        coverage : float, default 0.9

        Returns
        -------
        IntervalResults
        """
        coverage, estimator = check_fraction(coverage, "coverage"), self._estimator
        check_quantile((1 + coverage) / 2, "(1 + coverage) / 2")
        estimator.require(Feature.PREDICTION_INTERVALS)
        estimator.warn_of_redundancy()
        found = fit_interval(estimator, coverage)
        usable, n = int(np.isfinite(found.upper.scores).sum()), len(found.upper.scores)
        if rank_of_bound(n, coverage) > usable:
            alone = f", and {n - usable} alone determine a coefficient" if usable < n else ""
            warn(
                f"The bounds are infinite: there are {n} cases{alone}, too few for "
                f"coverage={coverage:g}. Ask for at most {int(1000 * usable / (n + 1)) / 1000:g}.",
                InferenceWarning,
            )
        return IntervalResults(found)

    def moment_estimates(self, q: float | None = None) -> tuple[Vector, float]:
        """Return the method-of-moments estimates, from which EM starts.

        Parameters
        ----------
        q : float, optional
            The quantile. By default the model's.

        Returns
        -------
        params : Series or ndarray
            Least squares, shifted by the ALD's mean.
        scale : float
            The mean check loss at `params`.
        """
        self._estimator.require(Feature.MOMENTS)
        design = self._estimator.sample.design
        moments = moment_estimates(design, check_quantile(self.q if q is None else q))
        if moments is None:
            raise ValueError(
                "The moment equations have no solution at this q. Add an intercept, or use "
                "more even weights."
            )
        return self._estimator.labels.per_coefficient(design.params(moments[0])), moments[1]


def _in_memory(cases: Cases, hasconst: bool | None, formula: Formula | None) -> Estimator:
    kind = AbsorbedEstimator if cases.groupings else LinearEstimator
    return kind.of(cases, hasconst, formula)


def _design(exog: Any, columns: list[Any]) -> Floats:
    """Read rows of any shape by position, unless their labels are the model's in another order."""
    exog = computed(exog)
    labels = list(exog.axes[-1]) if isinstance(exog, pd.Series | pd.DataFrame) else columns
    if labels != columns and len(labels) == len(set(columns)) and set(labels) == set(columns):
        exog = exog[columns]
    return as_floats(exog, "exog")
