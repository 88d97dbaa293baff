"""The model: data in, fits out."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal, TypeVar, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ._compat import attach_spec
from ._inference.covariance import CovType
from ._input.arrays import Cases, as_floats, read_arrays, read_new_design
from ._input.cov_options import read_cov_options
from ._input.formula import Formula
from ._input.reader import read_formula, variables_in_reach
from ._labels import Labels, label
from ._likelihood import ALDLikelihood
from ._linalg import Array
from ._options import check_choice, check_count, check_fraction, check_quantile, check_quantiles
from ._process import QuantileProcess, fit_process
from ._regularized import RegularizedResults, fit_lasso
from ._results import ALDQuantRegResultsWrapper, results_from
from ._sample import Sample
from ._solvers.em import moment_estimates
from ._solvers.solve import Method, solve

Missing = Literal["none", "drop", "raise"]
_T = TypeVar("_T")


class ALDQuantReg(ALDLikelihood):
    """Linear quantile regression as maximum likelihood under the asymmetric Laplace law.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The response.
    exog : array_like of shape (n, k)
        The design matrix. No intercept is added. A float64 array of more than a
        million cells is used in place, so do not edit it while the results are in use.
    q : float, default 0.5
        The quantile that `fit` and the likelihood methods use by default.
    weights : array_like of shape (n,), optional
        Multiply the rows of `endog` and `exog`, as in R's ``rq``: case i has scale
        sigma / weight i. A zero drops the row. A Series is matched by its index.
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
        missing: Missing = "none",
        hasconst: bool | None = None,
    ) -> None:
        self._adopt(read_arrays(endog, exog, weights, missing), q, hasconst, None)

    def _adopt(
        self, cases: Cases, q: float, hasconst: bool | None, formula: Formula | None
    ) -> None:
        """Set the model up from data that have passed the checks."""
        self.q = check_quantile(q)
        sample = Sample(cases)
        self._kept: Sample | None = sample
        self._formula, self._named = formula, cases.columns is not None
        self._pandas = sample.index is not None
        endog, exog = cases.y, cases.X
        if self._pandas:
            endog = label(endog, sample.index, name=cases.response)
            exog = label(exog, sample.index, sample.names)
        # hasconst=False skips statsmodels' own passes over exog, which outlast the fit.
        super().__init__(endog, exog, hasconst=False)
        self.data.xnames = list(sample.names)
        self.data.ynames = "y" if cases.response is None else cases.response
        self.weights, self.hasconst, self.nobs = cases.weights, hasconst, float(len(cases.y))
        self._init_keys = ["q", "weights", "hasconst"]
        if hasconst is None:
            hasconst = sample.spans_constant()
        self.k_constant = self.data.k_constant = int(bool(hasconst))
        self.data.const_idx = sample.constant if hasconst else None
        if formula is not None:
            self.formula = self.data.formula = formula.text
            attach_spec(self.data, formula.spec)
            frame = cases.rows.frame
            self.data.frame = None if frame is None else frame.iloc[cases.rows.positions]

    @classmethod
    def _from_cases(
        cls, cases: Cases, q: float, hasconst: bool | None, formula: Formula | None
    ) -> ALDQuantReg:
        model = cls.__new__(cls)
        model._adopt(cases, q, hasconst, formula)
        return model

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        q: float = 0.5,
        weights: ArrayLike | str | None = None,
        missing: Missing = "drop",
        hasconst: bool | None = None,
        eval_env: Any = None,
        max_design_gb: float = 2.0,
    ) -> ALDQuantReg:
        """Build the model from a formula. ``aldqr.quantreg`` is this method.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x + C(g)"``. It may use the caller's functions and variables.
        data : DataFrame or mapping of columns
        subset : array_like, optional
            A boolean mask, or labels, of the rows to use.
        q : float, default 0.5
            The default quantile.
        weights : str or array_like, optional
            A column name, a Series (matched by index) or an array (by position). They
            follow `subset` and dropped rows. See `ALDQuantReg`.
        missing : {"drop", "raise", "none"}, default "drop"
            "drop" leaves out incomplete rows. The others raise an error for them.
        hasconst : bool, optional
            Whether the columns span a constant. Detected by default.
        eval_env : int or dict, optional
            Where to find variables that are not in `data`: that many frames above the
            caller, in a dict, or nowhere if -1.
        max_design_gb : float, default 2
            The largest design matrix to build, in gigabytes.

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
        if not max_design_gb > 0:
            raise ValueError(f"max_design_gb must be positive, not {max_design_gb!r}.")
        here = inspect.currentframe()
        reach = variables_in_reach(eval_env, here and here.f_back)
        del here  # a frame that refers to itself would keep the data alive
        cases, parsed = read_formula(formula, data, subset, weights, missing, reach, max_design_gb)
        return cls._from_cases(cases, q, hasconst, parsed)

    @cached_property
    def df_model(self) -> float:
        """The rank of the design, less one for a constant."""
        return float(self._sample.design.rank - self.k_constant)

    @cached_property
    def df_resid(self) -> float:
        """The number of cases less the rank of the design."""
        return self.nobs - self._sample.design.rank

    def fit(
        self,
        q: float | None = None,
        *,
        method: Method = "auto",
        cov_type: CovType = "empirical",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
        start_params: ArrayLike | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
    ) -> ALDQuantRegResultsWrapper:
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
        cov_type : str, default "empirical"
            "empirical" trusts the ALD. "nid", "robust", "iid", "cluster", "HAC" and
            "bootstrap" do not; see `ALDQuantRegResults.get_robustcov_results`.
        cov_kwds : dict, optional
            The options of `cov_type`.
        use_t : bool, default False
            Whether tests and intervals use Student's t rather than the normal.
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
        model = self._at(self.q if q is None else q)
        check_choice(method, "method", get_args(Method))
        options = read_cov_options(cov_type, cov_kwds, self._sample.cases.rows)
        maxiter = None if maxiter is None else check_count(maxiter, "maxiter")
        tol = None if tol is None else check_fraction(tol, "tol")
        design = self._sample.design
        start = None
        if start_params is not None:
            fitted = self.predict(self._per_column(start_params, "start_params") - design.offset)
            start = design.coef(fitted if self.weights is None else fitted * self.weights)
        self._sample.warn_of_redundancy()
        solved = solve(design, model.q, method, start, maxiter, tol)
        return results_from(model, solved, options, use_t, limited=maxiter is not None)

    def fit_process(
        self,
        qs: ArrayLike,
        *,
        method: Method = "auto",
        cov_type: CovType = "empirical",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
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
        quantiles = check_quantiles(qs)
        check_choice(method, "method", get_args(Method))
        options = read_cov_options(cov_type, cov_kwds, self._sample.cases.rows)
        self._sample.warn_of_redundancy()
        return fit_process(self, quantiles, method, options, use_t)

    def fit_regularized(self, q: float | None = None, *, alpha: ArrayLike) -> RegularizedResults:
        """Fit the exact lasso: minimise mean check loss + sum of ``alpha_j * abs(beta_j)``.

        With `weights` the weighted loss is divided by the number of cases. scikit-learn
        divides by the sum of the weights, so its `alpha` is ours over their mean.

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
        model = self._at(self.q if q is None else q)
        single = np.ndim(alpha) == 0 and not isinstance(alpha, Mapping)
        penalty = self._per_column([alpha] * len(self.exog_names) if single else alpha, "alpha")
        if penalty.min() < 0:
            raise ValueError("alpha must not be negative.")
        if single and self._sample.constant is not None:
            penalty[self._sample.constant] = 0.0
        return fit_lasso(model, penalty)

    def moment_estimates(self, q: float | None = None) -> tuple[Any, float]:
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
        design = self._sample.design
        moments = moment_estimates(design, check_quantile(self.q if q is None else q))
        if moments is None:
            raise ValueError(
                "The moment equations have no solution at this q. Add an intercept, or use "
                "more even weights."
            )
        return self._labels.per_coefficient(design.params(moments[0])), moments[1]

    @property
    def _sample(self) -> Sample:
        if self._kept is None:
            raise ValueError("This needs the data, which remove_data() took away. Fit again.")
        return self._kept

    @property
    def _labels(self) -> Labels:
        index = pd.RangeIndex(0) if self._kept is None else self._kept.case_names
        return Labels(index, self.exog_names, self._pandas)

    def _per_column(self, values: Any, name: str) -> Array:
        """Read one finite number per column, matching a Series or dict by name."""
        names = self.exog_names
        if isinstance(values, Mapping):
            values = pd.Series(values)
        if isinstance(values, pd.Series) and self._named and list(values.index) != names:
            if set(values.index) != set(names):
                raise ValueError(f"{name} must be labelled with the model's columns, {names}.")
            values = values.loc[names]
        numbers = as_floats(values, name).copy()
        if numbers.shape != (len(names),) or not np.isfinite(numbers).all():
            raise ValueError(
                f"{name} must hold one finite number for each of {len(names)} columns."
            )
        return numbers

    def _new_design(self, exog: Any, transform: bool) -> tuple[Array, pd.Index | None]:
        """Return the design matrix to predict for, and its labels if it has any."""
        if exog is None:
            return self._sample.cases.X, self._sample.index
        if transform and self._formula is not None:
            return self._formula.design(exog)
        return read_new_design(exog, self.exog_names, self._named)

    def _design_along(self, grid: Mapping[Any, Any]) -> Array:
        """Return the design of made-up cases, for drawing the fit along one variable."""
        if self._formula is None:
            return self._new_design(pd.DataFrame(grid)[self.exog_names], False)[0]
        return self._formula.along(self._sample.cases.rows, grid)

    def _predictors(self) -> Array:
        """Return the columns in which a case can be far out: a spline's x, not its basis."""
        X = self._sample.cases.X
        return X if self._formula is None else self._formula.unexpanded(X, self.data.frame)

    def _at(self, q: float) -> ALDQuantReg:
        """Return a model for quantile `q` that shares this one's data."""
        model = _shallow_copy(self)
        model.q = check_quantile(q)
        return model

    def _without_data(self) -> ALDQuantReg:
        """Return a model that can still name and predict, but holds nothing per case."""
        model = _shallow_copy(self)
        try:
            model.df_model, model.df_resid = self.df_model, self.df_resid
        except ValueError:  # a lasso's design may have more columns than rows
            model.df_model = model.df_resid = np.nan
        model.data = data = _shallow_copy(self.data)
        model._kept = model.endog = model.exog = model.weights = None
        data.endog = data.exog = data.orig_endog = data.orig_exog = data.frame = None
        data._cache = {"xnames": self.exog_names, "ynames": self.endog_names, "row_labels": None}
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        from ._storage import reduce_model

        return reduce_model(self)


def _shallow_copy(original: _T) -> _T:
    """Copy attributes only; ``copy.copy`` would take the long way through pickling."""
    twin = object.__new__(type(original))
    twin.__dict__.update(original.__dict__)
    return twin
