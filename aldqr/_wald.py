"""statsmodels' tests, made safe for badly scaled and undefined standard errors."""

from __future__ import annotations

from typing import Any

import numpy as np
import patsy
from statsmodels.base.model import LikelihoodModelResults

from ._inference.covariance import blank
from ._linalg import Array


class WaldInference(LikelihoodModelResults):
    """The inherited tests, on a covariance that is set rather than scaled by sigma."""

    cov_params_default: Array

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the coefficients, or of combinations of them.

        Parameters
        ----------
        r_matrix, column, scale, cov_p, other
            As in statsmodels' ``LikelihoodModelResults.cov_params``.

        Returns
        -------
        DataFrame or ndarray
        """
        undefined = np.isnan(self.cov_params_default.diagonal())
        if cov_p is not None:
            return super().cov_params(r_matrix, column, scale, cov_p, other)
        if r_matrix is None or other is not None or not undefined.any():
            return super().cov_params(
                r_matrix, column, scale, self.cov_params_default.copy(), other
            )
        # Zero times NaN would spread one undefined error to every contrast.
        contrasts = np.atleast_2d(r_matrix)
        matrix = contrasts @ np.nan_to_num(self.cov_params_default) @ contrasts.T
        return blank(matrix, np.abs(contrasts) @ undefined > 0)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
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
        return super().wald_test(
            r_matrix, cov_p=cov_p, invcov=invcov, use_f=use_f, df_constraints=df_constraints,
            scalar=scalar,
        )  # fmt: skip

    def _standardised(self, hypothesis: Any, cov_p: Any) -> Any:
        """Divide each constraint by its standard error.

        statsmodels takes a pseudo-inverse of their covariance, which would drop the
        constraints on columns with very large units.
        """
        try:
            names = [str(name) for name in self.model.exog_names]
            parsed = patsy.DesignInfo(names).linear_constraint(hypothesis)
        except (patsy.PatsyError, AssertionError):
            return hypothesis  # formulaic's syntax, or a mistake for statsmodels to report
        variance = np.diag(self.cov_params(r_matrix=parsed.coefs, cov_p=cov_p))
        if np.isnan(variance).any():
            raise ValueError(
                "The hypothesis involves coefficients whose standard errors are undefined; "
                "the notes of summary() say why."
            )
        se = np.sqrt(np.where(variance > 0, variance, 1.0))[:, None]
        return parsed.coefs / se, parsed.constants / se
