"""The coefficients of a process, and inference across its quantiles."""

from __future__ import annotations

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.base.model import LikelihoodModel
from statsmodels.stats.contrast import ContrastResults

from aldqr._base.linalg import Array
from aldqr._base.options import check_fraction, column_listing
from aldqr._base.warnings import InferenceWarning, warn
from aldqr._core.fitted import FittedProcess
from aldqr._inference.covariance import Covariance, moved
from aldqr._inference.hypotheses import involves, uniform_critical_value, wald_statistic
from aldqr._input.labels import Table, Vector


class ProcessInference:
    """What `QuantileProcess` derives from its coefficients and their joint covariance."""

    model: LikelihoodModel
    qs: Array
    _process: FittedProcess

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
        index = self._stacked_index()
        return self._process.estimator.labels.attach(self._joint().matrix, index, index)

    def test_equal_slopes(self) -> ContrastResults:
        """Test that the quantiles differ in their intercept only, as R's ``anova.rq`` does.

        The test uses `cov_params`, so "nid" stands in for the empirical covariance.
        Differences whose errors are undefined are left out, with a warning.

        Returns
        -------
        ContrastResults
            With ``fvalue``, ``pvalue``, ``df_num`` and ``df_denom``.
        """
        if len(self.qs) < 2 or not len(self._process.joint.slopes):
            raise ValueError("The test needs at least two quantiles and one slope.")
        joint, names = self._process.joint.covariance, self.model.exog_names
        contrasts = np.kron(np.diff(np.eye(len(self.qs)), axis=0), self._process.joint.slopes)
        test = wald_statistic(
            contrasts, contrasts @ self._process.params.ravel(), joint.root, joint.null
        )
        cause = self._process.joint.doubt or self._process.doubt
        if test.untestable == len(contrasts):
            raise ValueError(f"No slope can be tested, as their errors are undefined. {cause}")
        if test.singular:
            raise ValueError(
                f"The joint covariance cannot test {test.df + test.singular} constraints. Use "
                "fewer quantiles, or more resamples or clusters."
            )
        cautions = [self._process.joint.doubt]
        if test.untestable:
            left_out = compress(names, moved(joint.undefined.reshape(len(self.qs), -1).T))
            cautions.insert(
                0,
                f"The test leaves out {test.untestable} of {len(contrasts)} constraints, as the "
                f"errors of {column_listing(left_out)} are undefined at some quantiles.",
            )
        if any(cautions):
            warn(" ".join(filter(None, cautions)), InferenceWarning)
        df_denom = self._process.each[0].options.df or self.model.nobs * len(self.qs) - test.df
        return ContrastResults(F=test.chi2 / test.df, df_num=test.df, df_denom=df_denom)

    @property
    def tvalues(self) -> Table:
        """The coefficients over their standard errors, with a row for each quantile."""
        return self.params / self.bse

    @property
    def pvalues(self) -> Table:
        """The two-sided p-values of `tvalues`."""
        law = stats.norm if self._df is None else stats.t(self._df)
        return self._by_quantile(2 * law.sf(np.abs(np.asarray(self.tvalues))))

    @property
    def _df(self) -> float | None:
        return self._process.each[0].df_tests

    def _joint(self) -> Covariance:
        if self._process.joint.doubt is not None:
            warn(self._process.joint.doubt, InferenceWarning)
        return self._process.joint.covariance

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
        if uniform:
            joint, k = self._joint(), params.shape[1]
            bse = np.where(joint.undefined, np.nan, np.linalg.norm(joint.root, axis=1))
            roots = [joint.root[j::k][bse[j::k] > 0] for j in range(k)]
            critical = [uniform_critical_value(root, alpha, self._df) for root in roots]
            half = bse.reshape(params.shape) * critical
        else:
            half = np.asarray(self.bse) * self._process.each[0].critical(alpha)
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
        (contrasts, values), joint = self._constraints(r_matrix), self._joint()
        effect, sd = (
            contrasts @ self._process.params.ravel(),
            np.linalg.norm(contrasts @ joint.root, axis=1),
        )
        sd[involves(contrasts, joint.null) | (sd == 0)] = np.nan
        t = (effect - values) / sd
        if self._df is not None:
            return ContrastResults(effect=effect, t=t, sd=sd, df_denom=self._df)
        return ContrastResults(effect=effect, statistic=t, sd=sd, distribution="norm")

    def _constraints(self, hypothesis: Any) -> tuple[Array, Array]:
        names = [f"{name}[{q:g}]" for q, name in self._stacked_index()]
        try:
            parsed = patsy.DesignInfo(names).linear_constraint(hypothesis)
        except (patsy.PatsyError, AssertionError, ValueError) as error:
            raise ValueError(
                f"r_matrix cannot be read. Name coefficients with their quantile, as in "
                f"{names[-1]!r}, or pass a matrix of {len(names)} columns."
            ) from error
        return parsed.coefs, parsed.constants[:, 0]
