"""The tests of one fit. statsmodels computes and lays them out, with our degrees of freedom."""

from __future__ import annotations

from dataclasses import dataclass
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
from aldqr._inference.hypotheses import FTest, Reference, WaldStatistic, involves, wald_statistic

from .saving import shallow_copy


@dataclass(frozen=True)
class Tests:
    res: LikelihoodModelResults
    fitted: Fitted
    reference: Reference

    def t_test(self, hypothesis: Any, cov_p: Any, use_t: bool | None) -> ContrastResults:
        contrasts, values = self._parse(hypothesis)
        test = LikelihoodModelResults.t_test(self._twin(), (contrasts, values), cov_p, use_t)
        if self.fitted.fit.lost is not None:
            test.effect = np.where(involves(contrasts, self.fitted.fit.lost), np.nan, test.effect)
        if test.distribution != "t":
            return test
        return t_results(test.effect, test.tvalue, test.sd, self.reference.each(contrasts))

    def wald_test(
        self, hypothesis: Any, cov_p: Any, invcov: Any, **options: Any
    ) -> ContrastResults:
        contrasts, values = self._parse(hypothesis)
        se = self._errors(contrasts, cov_p) if invcov is None else 1.0
        test = LikelihoodModelResults.wald_test(
            self._twin(), (contrasts / se, values / se), cov_p=cov_p, invcov=invcov, **options
        )
        if test.distribution != "F":
            return test
        found = self.reference.f_test(contrasts, test.df_num)
        if found.caution is not None:
            warn(found.caution, InferenceWarning)
        return f_results(test.fvalue * test.df_num, found)

    def wald_test_terms(self, *args: Any, **kwargs: Any) -> WaldTestResults:
        res = self.res
        found: list[WaldStatistic] = []
        f_tests: list[FTest] = []

        def test(hypothesis: Any, scalar: bool | None) -> Any:
            found.append(self._statistic(hypothesis))
            df = found[-1].df
            value: Any = found[-1].chi2 if scalar else np.array([[found[-1].chi2]])
            if res.use_t:
                f_tests.append(self.reference.f_test(found[-1].tested, df))
                return f_results(value, f_tests[-1])
            return ContrastResults(
                chi2=value, df_denom=df, statistic=value, distribution="chi2", distargs=(df,)
            )

        # statsmodels finds the terms and lays out the table, and is handed this test.
        stand_in = SimpleNamespace(
            model=res.model, params=res.params, use_t=res.use_t, wald_test=test
        )
        results = LikelihoodModelResults.wald_test_terms(stand_in, *args, **kwargs)
        results.table["df_constraint"] = results.df_constraints = [each.df for each in found]
        terms = list(results.table.index)
        cautions = [self._left_out(terms, found), _too_few_clusters(terms, f_tests)]
        if any(cautions):
            warn(" ".join(filter(None, cautions)), InferenceWarning)
        return results

    def _left_out(self, terms: list[Any], found: list[WaldStatistic]) -> str | None:
        incomplete = [
            f"{term} ({each.df} of {each.df + each.untestable + each.singular} tested)"
            for term, each in zip(terms, found, strict=True)
            if each.untestable or each.singular
        ]
        if not incomplete:
            return None
        names = list(compress(self.res.model.exog_names, self.fitted.covariance.undefined))
        reasons = [f"the errors of {column_listing(names)} are undefined"] if names else []
        if any(each.singular for each in found):
            reasons.append("the covariance is singular (collinear columns, or few clusters)")
        return f"Some constraints are left out, as {' and '.join(reasons)}: {listing(incomplete)}."

    def _twin(self) -> LikelihoodModelResults:
        """Return results whose coefficients are all numbers, as zero times NaN is NaN."""
        twin = shallow_copy(self.res)
        twin.__dict__["params"] = self.fitted.fit.params
        return twin

    def _errors(self, contrasts: Array, cov_p: Any) -> Array:
        """Return the standard errors by which to divide the constraints, as a column.

        statsmodels takes a pseudo-inverse of their covariance, which would drop the
        constraints on columns with very large units.
        """
        variance = np.diag(self.res.cov_params(r_matrix=contrasts, cov_p=cov_p))
        if np.isnan(variance).any():
            raise ValueError(
                "The hypothesis involves coefficients whose standard errors are undefined; "
                "the notes of summary() say why."
            )
        return np.sqrt(np.where(variance > 0, variance, 1.0))[:, None]

    def _statistic(self, hypothesis: Any) -> WaldStatistic:
        if isinstance(hypothesis, np.ndarray) and not hypothesis.size:  # a factor of one level
            return WaldStatistic(np.nan, 0, 0, 0, hypothesis)
        try:
            contrasts, values = self._parse(hypothesis)
        except Exception as error:  # each formula engine has its own
            raise ValueError(f"The constraint {hypothesis!r} cannot be read.") from error
        excess, covariance = (
            contrasts @ self.fitted.fit.params - values[:, 0],
            self.fitted.covariance,
        )
        return wald_statistic(contrasts, excess, covariance.root, covariance.null)

    def _parse(self, hypothesis: Any) -> tuple[Array, Array]:
        """Return the constraints' rows, and their right-hand sides as a column."""
        try:
            names = [str(name) for name in self.res.model.exog_names]
            parsed = patsy.DesignInfo(names).linear_constraint(hypothesis)
        except (patsy.PatsyError, AssertionError):
            pass
        else:
            return parsed.coefs, parsed.constants
        return self._parse_as_statsmodels(hypothesis)

    def _parse_as_statsmodels(self, hypothesis: Any) -> tuple[Array, Array]:
        """Read formulaic's syntax, or raise statsmodels' own error. Its parser is private.

        With coefficients of zero and errors of one, t is minus the right-hand side.
        """
        seen = []

        def cov_params(r_matrix: Array, cov_p: None) -> Array:
            seen.append(np.asarray(r_matrix, dtype=float))
            return np.eye(len(r_matrix))

        twin = self._twin()
        twin.__dict__.update(params=np.zeros(len(twin.params)), cov_params=cov_params)
        test = LikelihoodModelResults.t_test(twin, hypothesis)
        return seen[0], -np.reshape(test.statistic, (-1, 1))


def t_results(effect: Array, t: Array, sd: Array, df: Array) -> ContrastResults:
    """The degrees of freedom are one number if all contrasts have the same."""
    df_denom = float(df[0]) if (df == df[0]).all() else df
    return ContrastResults(effect=effect, t=t, sd=sd, df_denom=df_denom)


def f_results(chi2: Any, test: FTest) -> ContrastResults:
    return ContrastResults(F=chi2 * test.factor, df_num=test.df_num, df_denom=test.df_denom)


def _too_few_clusters(terms: list[Any], tests: list[FTest]) -> str | None:
    """Word one caution for all terms."""
    doubted = [(term, test) for term, test in zip(terms, tests, strict=False) if test.caution]
    if not doubted:
        return None
    others = f" Likewise for {listing(term for term, _ in doubted[1:])}." if doubted[1:] else ""
    return f"For {doubted[0][0]}: {doubted[0][1].caution}{others}"
