"""The result of checking a model's shape."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from aldqr._base.options import Seed, check_count, generator
from aldqr._base.warnings import InferenceWarning, warn
from aldqr._core.check.backtest import new_cases
from aldqr._core.check.cases import own_cases
from aldqr._core.check.record import Along, Checked
from aldqr._core.check.run import check
from aldqr._core.fitted import Fitted
from aldqr._reports.plots.check import plot_check
from aldqr._reports.tables.check import check_summary, headline
from aldqr._reports.tables.layout import Summary

from .saving import Loadable

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEAST_REPS = 19  # the fewest that can give a p-value of 5%


class FitCheck(Loadable):
    """What `ALDQuantRegResults.check_fit` found. It holds no data on single cases.

    Attributes
    ----------
    pvalue : float
        Of the hypothesis that a share q lies below the fit along all the variables at once. It
        is at least ``1 / (reps + 1)``.
    """

    def __init__(self, checked: Checked) -> None:
        self._checked, self.pvalue = checked, checked.pvalue

    def __getstate__(self) -> Checked:
        return self._checked

    def __repr__(self) -> str:
        return f"<FitCheck: {headline(self._checked)}>"

    @property
    def table(self) -> pd.DataFrame:
        """A row for each variable, the most to blame first.

        ``pvalue`` is its own, and ``pvalue_adjusted`` allows for having looked at all of them.
        ``worst`` is the level, or the `pandas.Interval`, with the clearest miss. Of the cases
        there, ``share_below`` lie below the fit; they are ``share_of_cases`` of all. A variable
        that cannot be tested, such as a factor with a coefficient for each level, has NaN.

        Random effects keep that share near q along a variable that varies mostly between groups.
        Its miss is then in a further column, ``too_high_by``: how far the fit for a typical
        group lies above the quantile there, in the units of the response.
        """
        along = self._checked.along
        index = pd.Index([each.name for each in along], name="variable", tupleize_cols=False)
        columns = {
            "pvalue": [each.pvalue for each in along],
            "pvalue_adjusted": [each.pvalue_adjusted for each in along],
            "worst": pd.Series([_worst(each) for each in along], index, object),
            "share_below": [each.worst_share if each.heights is None else np.nan for each in along],
            "share_of_cases": [each.worst_weight for each in along],
        }
        if any(each.heights is not None for each in along):
            columns["too_high_by"] = [each.worst_height for each in along]
        return pd.DataFrame(columns, index)

    def summary(self) -> Summary:
        """Say where the fit misses most, by how much, and what to try.

        Returns
        -------
        Summary
        """
        return check_summary(self._checked)

    def plot(self, *, ax: Axes | Sequence[Axes] | None = None) -> Figure:
        """Plot the share below the fit against each variable that was tested, as in `table`.

        A true model keeps all the points of a panel inside its band 95% of the time. The worst
        range or level is marked for each variable that is rejected at 5%. Where random effects
        hide a miss from the share, the panel shows how far the fit is too high.

        Parameters
        ----------
        ax : Axes or sequence of them, optional
            Given fewer than there are variables, it draws those most to blame. A figure of
            its own has the first 12.

        Returns
        -------
        Figure
        """
        return plot_check(self._checked, ax)


def _worst(along: Along) -> Any:
    if not along.is_tested or along.role == "all":
        return np.nan
    low, high = along.worst_ends
    if along.role == "fitted":  # rid of what rounding them in binary left
        low, high = float(f"{low:.14g}"), float(f"{high:.14g}")
    return pd.Interval(low, high, "both") if along.ordered else low


def check_fit(
    fitted: Fitted, variables: Any, data: Any, weights: Any, groups: Any, reps: int, rng: Seed
) -> FitCheck:
    reps, source = check_count(reps, "reps", _LEAST_REPS), generator(rng)
    if not fitted.fit.converged:
        raise ValueError("check_fit needs an optimal fit; see the warning that fit() gave.")
    if data is not None:
        cases = new_cases(fitted, data, variables, weights, groups)
    elif weights is None and groups is None:
        fitted.require_regular("check_fit")
        cases = own_cases(fitted, variables)
    else:
        raise ValueError(
            "weights and groups are those of new cases, so pass data too. For the fit's own "
            'cases in clusters, check get_robustcov_results("cluster", groups=...).'
        )
    checked = check(cases, reps, source)
    if checked.doubt is not None:
        warn(checked.doubt, InferenceWarning)
    return FitCheck(checked)
