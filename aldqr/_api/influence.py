"""The diagnostics that `get_influence` returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar, get_args

import numpy as np
import pandas as pd

from aldqr._base.options import check_choice, check_count, check_fraction, listing
from aldqr._core.capabilities import Feature
from aldqr._core.fitted import Fitted
from aldqr._core.overturn import Target, overturn, overturn_copies
from aldqr._core.scope import Scope
from aldqr._influence.flags import FLAGS
from aldqr._reports.tables.influence import influence_summary
from aldqr._reports.tables.layout import Summary

from .influence_plots import InfluencePlots
from .overturn import OverturnResults
from .saving import Loadable

_Results = TypeVar("_Results")


class ALDInfluence(InfluencePlots, Loadable, Generic[_Results]):
    """Which cases drive a fit, from `ALDQuantRegResults.get_influence`.

    The one-step measures (`gd1`, `qd1`) see large residuals only. Exact deletion
    (`cooks_distance`, `dfbetas`) also sees a far case that drags the fit through
    itself. `robust_distance` and `delete` deal with groups that hide each other.
    `summary` puts them together, and `overturn` tells what one finding rests on.

    Per-case measures carry the labels of pandas input, and use weighted residuals.
    Shifts are measured in "iid" standard errors, whatever the fit's `cov_type`.

    With ``groups``, read "group" for "case". Exact deletion and the one-step measures
    are of the whole group, `hat_matrix_diag` is a sum, and `w` is the sum of W put back
    on the exponential scale. Residuals, distances and `dffits` are means.

    Examples
    --------
    >>> import aldqr
    >>> res = aldqr.quantreg("BMI ~ LBM + sex", aldqr.datasets.load_ais()).fit()
    >>> int(res.get_influence().gd1.idxmax())
    178
    """

    def __init__(self, scope: Scope, wrap: Callable[[Fitted], _Results]) -> None:
        super().__init__(scope)
        self._wrap = wrap

    def __getstate__(self) -> Scope:
        return self._scope

    def overturn(
        self,
        term: Any,
        *,
        target: Target = "significance",
        alpha: float = 0.05,
        max_cases: int | None = None,
    ) -> OverturnResults[_Results]:
        """Search for the fewest cases, or groups, whose deletion changes a finding.

        Parameters
        ----------
        term : str
            One coefficient.
        target : {"significance", "sign", "reversal"}, default "significance"
            To lose significance, or gain it; to reach zero or the other sign; or to
            become significant the other way. Tests use the fit's kind of covariance.
        alpha : float, default 0.05
            The level of the two-sided test.
        max_cases : int, optional
            The most cases or groups to delete. By default half of them.

        Returns
        -------
        OverturnResults
            Its answer is confirmed by an exact refit.

        Examples
        --------
        >>> import aldqr
        >>> res = aldqr.quantreg("BMI ~ LBM + Ht", aldqr.datasets.load_ais()).fit()
        >>> found = res.get_influence().overturn("Ht", target="sign")
        >>> bool(res.params["Ht"] < 0 <= found.results.params["Ht"])
        True
        """
        check_choice(target, "target", get_args(Target))
        alpha, count = check_fraction(alpha, "alpha"), self._scope.count
        columns = self._fitted.estimator.schema.positions(term, "term")
        if len(columns) > 1:
            names = listing(repr(self._labels.names[j]) for j in columns)
            raise ValueError(f"term must be one coefficient; choose among {names}.")
        most = count // 2 if max_cases is None else check_count(max_cases, "max_cases")
        most = min(
            most, count - (2 if self._scope.groups is not None else self._measures.parameters + 1)
        )
        self._fitted.estimator.require(Feature.OVERTURN)
        task = int(columns[0]), target, alpha, most
        if self._units.frequencies is None:
            outcome = overturn(self._fitted, self._measures, *task)
        else:
            outcome = overturn_copies(self._scope, *task)
        return OverturnResults(self._scope, outcome, self._wrap)

    def delete(self, cases: Any) -> _Results:
        """Fit again without some cases.

        A formula keeps the levels, centres and knots of the full data, so that the
        coefficients stay comparable. One that can no longer be estimated is NaN.

        Parameters
        ----------
        cases : label, list of labels, boolean mask or DataFrame
            Row numbers in the input if that had no labels. A frame such as `flagged` stands for
            its index. A repeated label deletes all its rows, and under ``freq_weights``
            one copy of each goes. With ``groups``, these are
            the groups' labels.

        Returns
        -------
        ALDQuantRegResults
            With the same kind of covariance.
        """
        return self._wrap(self._scope.without(self._labels.locate(cases, "cases")))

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
        headers = [*columns, *(f"dfb_{name}" for name in self._scope.focal_names)]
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
              ``max(4.5 sqrt(k / (n q (1 - q))), 0.5)``.
              The shift must also stand out from the other cases', and not be one that
              many ordinary cases have in common;
            - ``leverage``: far out in the predictors, allowing for skew and long tails,
              or the only case that determines a coefficient.
        """
        rows, flags = self._scope.flags.table
        return pd.DataFrame(flags.copy(), self._labels.index[rows], list(FLAGS))

    def summary(self) -> Summary:
        """Report the flagged cases, why they are flagged, and what deleting them does.

        Returns
        -------
        Summary
            At most a page, whatever the number of cases.
        """
        return influence_summary(self._scope)
