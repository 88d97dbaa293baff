"""The diagnostics that `get_influence` returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._influence.measures import FLAGS
from aldqr._models.fitted import Fitted
from aldqr._reports.tables.influence import influence_summary
from aldqr._reports.tables.layout import Summary

from .influence_plots import InfluencePlots
from .records import influence_record

_Results = TypeVar("_Results")


class ALDInfluence(InfluencePlots, Generic[_Results]):
    """Which cases drive a fit, from `ALDQuantRegResults.get_influence`.

    The one-step measures (`gd1`, `qd1`) see large residuals only. Exact deletion
    (`cooks_distance`, `dfbetas`) also sees a far case that drags the fit through
    itself. `robust_distance` and `delete` deal with groups that hide each other.
    `summary` puts them together.

    Per-case measures carry the labels of pandas input, and use weighted residuals.
    Shifts are measured in "iid" standard errors, whatever the fit's `cov_type`.

    Examples
    --------
    >>> import aldqr
    >>> res = aldqr.quantreg("BMI ~ LBM + sex", aldqr.datasets.load_ais()).fit()
    >>> int(res.get_influence().gd1.idxmax())
    178
    """

    def __init__(self, fitted: Fitted, refit: Callable[[Array], _Results]) -> None:
        super().__init__(fitted)
        self._refit = refit

    def delete(self, cases: Any) -> _Results:
        """Fit again without some cases.

        A formula keeps the levels, centres and knots of the full data, so that the
        coefficients stay comparable. One that can no longer be estimated is NaN.

        Parameters
        ----------
        cases : label, list of labels, boolean mask or DataFrame
            Row numbers in the input if that had no labels. A frame such as `flagged` stands for
            its index. A repeated label deletes all its rows.

        Returns
        -------
        ALDQuantRegResults
            With the same kind of covariance.
        """
        return self._refit(self._labels.locate(cases, "cases"))

    def summary_frame(self, exact: bool = True) -> pd.DataFrame:
        """Collect the measures in a table with a row for each case.

        Parameters
        ----------
        exact : bool, default True
            Whether to include exact deletion, which takes far longer than the rest.

        Returns
        -------
        DataFrame
            The columns ``w``, ``distance``, ``em_weights``, ``gd1``, ``gd1_beta``,
            ``gd1_sigma``, ``qd1``, ``hat_diag`` and ``student_resid``. With `exact`
            also ``cooks_d``, ``dffits``, ``likelihood_displacement`` and, for each
            coefficient, ``dfb_<name>`` (`dfbetas`).
        """
        measures = self._measures
        names = ("w", "distance", "em_weights", "gd1", "gd1_beta", "gd1_sigma", "qd1")
        columns = {name: np.asarray(getattr(self, name)) for name in names}
        columns |= {"hat_diag": measures.hat, "student_resid": measures.studentized}
        if not exact:
            return pd.DataFrame(columns, self._labels.index)
        columns |= {
            "cooks_d": measures.cooks_d,
            "dffits": measures.dffits,
            "likelihood_displacement": measures.displacement,
        }
        headers = [*columns, *(f"dfb_{name}" for name in self._labels.names)]
        values = np.column_stack([*columns.values(), self.dfbetas])
        return pd.DataFrame(values, self._labels.index, headers)

    def flagged(self) -> pd.DataFrame:
        """List the cases that pass a cut-off, gravest first.

        Returns
        -------
        DataFrame
            Indexed by case, with the boolean columns

            - ``gd1``: above ``2 (k + 1) / n``;
            - ``qd1``: above its mean plus 3.5 standard deviations;
            - ``cooks_d``: deleting the case moves one coefficient by more than 1.8
              standard errors, or some combination of them by more than
              ``max(4.5 sqrt(k / (n q (1 - q))), 0.5)``;
            - ``leverage``: a `robust_distance` that normal predictors would reach in
              one sample of a hundred (without it, a hat value above ``3 k / n``), or
              the only case that determines a coefficient.
        """
        rows, flags = self._measures.flags
        return pd.DataFrame(flags.copy(), self._labels.index[rows], list(FLAGS))

    def summary(self) -> Summary:
        """Report the flagged cases, why they are flagged, and what deleting them does.

        Returns
        -------
        Summary
            At most a page, whatever the number of cases.
        """
        return influence_summary(influence_record(self._fitted, self._measures))
