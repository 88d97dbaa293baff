"""statsmodels' tests, made safe for badly scaled and undefined standard errors."""

from __future__ import annotations

from itertools import compress
from types import SimpleNamespace
from typing import Any

import numpy as np
import patsy
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from aldqr._base.linalg import Array
from aldqr._base.options import column_listing, listing
from aldqr._base.warnings import InferenceWarning, warn
from aldqr._core.fitted import Fitted
from aldqr._inference.covariance import blank
from aldqr._inference.hypotheses import WaldStatistic, involves, wald_statistic
from aldqr._input.labels import Table

from .saving import shallow_copy


class WaldInference(LikelihoodModelResults):
    """The inherited tests, on a covariance that is set rather than scaled by sigma."""

    cov_params_default: Array
    _fitted: Fitted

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
            NaN for a hypothesis that the data cannot test.
        """
        test = LikelihoodModelResults.t_test(self._with_numbers(), r_matrix, cov_p, use_t)
        lost = self._fitted.fit.lost
        if lost is not None and (parsed := self._parse(r_matrix)) is not None:
            test.effect = np.where(involves(parsed.coefs, lost), np.nan, test.effect)
        return test

    def _with_numbers(self) -> WaldInference:
        """Return a twin whose coefficients are all numbers, as zero times NaN is NaN."""
        twin = shallow_copy(self)
        twin.__dict__["params"] = self._fitted.fit.params
        return twin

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
        found: list[WaldStatistic] = []
        df_denom = self._fitted.df_inference

        def test(hypothesis: Any, scalar: bool | None) -> Any:
            found.append(self._statistic(hypothesis))
            df = found[-1].df
            value: Any = found[-1].chi2 if scalar else np.array([[found[-1].chi2]])
            if self.use_t:
                return ContrastResults(F=value / max(df, 1), df_denom=df_denom, df_num=df)
            return ContrastResults(
                chi2=value, df_denom=df, statistic=value, distribution="chi2", distargs=(df,)
            )

        # statsmodels finds the terms and lays out the table, and is handed this test.
        stand_in = SimpleNamespace(
            model=self.model, params=self.params, use_t=self.use_t, wald_test=test
        )
        results = LikelihoodModelResults.wald_test_terms(stand_in, *args, **kwargs)
        results.table["df_constraint"] = results.df_constraints = [each.df for each in found]
        partial = [
            f"{term} ({each.df} of {each.df + each.untestable + each.singular} tested)"
            for term, each in zip(results.table.index, found, strict=True)
            if each.untestable or each.singular
        ]
        if partial:
            names = list(compress(self.model.exog_names, self._fitted.covariance.undefined))
            reasons = [f"the errors of {column_listing(names)} are undefined"] * bool(names)
            if any(each.singular for each in found):
                reasons.append("the covariance is singular (collinear columns, or few clusters)")
            warn(
                f"Some constraints are left out, as {' and '.join(reasons)}: {listing(partial)}.",
                InferenceWarning,
            )
        return results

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

        Parameters
        ----------
        r_matrix, cov_p, invcov, use_f, df_constraints, scalar
            As in statsmodels' ``LikelihoodModelResults.wald_test``.

        Returns
        -------
        ContrastResults
        """
        if invcov is None:
            r_matrix = self._standardised(r_matrix, cov_p)
        return LikelihoodModelResults.wald_test(
            self._with_numbers(), r_matrix, cov_p=cov_p, invcov=invcov, use_f=use_f,
            df_constraints=df_constraints, scalar=scalar,
        )  # fmt: skip

    def _standardised(self, hypothesis: Any, cov_p: Any) -> Any:
        """Divide each constraint by its standard error.

        statsmodels takes a pseudo-inverse of their covariance, which would drop the
        constraints on columns with very large units.
        """
        parsed = self._parse(hypothesis)
        if parsed is None:
            return hypothesis
        variance = np.diag(self.cov_params(r_matrix=parsed.coefs, cov_p=cov_p))
        if np.isnan(variance).any():
            raise ValueError(
                "The hypothesis involves coefficients whose standard errors are undefined; "
                "the notes of summary() say why."
            )
        se = np.sqrt(np.where(variance > 0, variance, 1.0))[:, None]
        return parsed.coefs / se, parsed.constants / se

    def _statistic(self, hypothesis: Any) -> WaldStatistic:
        if isinstance(hypothesis, np.ndarray) and not hypothesis.size:  # a factor of one level
            return WaldStatistic(np.nan, 0, 0, 0)
        parsed = self._parse(hypothesis)
        if parsed is None:
            raise ValueError(f"The constraint {hypothesis!r} cannot be read.")
        excess = parsed.coefs @ self._fitted.fit.params - parsed.constants[:, 0]
        return wald_statistic(
            parsed.coefs, excess, self._fitted.covariance.root, self._fitted.covariance.null
        )

    def _parse(self, hypothesis: Any) -> Any:
        """Return the constraints; None for formulaic's syntax, or a mistake."""
        try:
            names = [str(name) for name in self.model.exog_names]
            return patsy.DesignInfo(names).linear_constraint(hypothesis)
        except (patsy.PatsyError, AssertionError):
            return None
