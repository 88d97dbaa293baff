"""Which cases matter where in the distribution."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from aldqr._core.scope import ProcessScope, Scope
from aldqr._input.labels import Table
from aldqr._reports.plots.findings import plot_influence_map
from aldqr._reports.tables.influence import process_influence_summary
from aldqr._reports.tables.layout import Summary

from .saving import Loadable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ProcessInfluence(Loadable):
    """Exact deletion at every quantile, from `QuantileProcess.get_influence`.

    ``process[q].get_influence()`` has the full report for one quantile.
    """

    def __init__(self, scopes: Sequence[Scope]) -> None:
        self._scope = ProcessScope(scopes)

    def __getstate__(self) -> Sequence[Scope]:
        return self._scope.each

    @property
    def cooks_distance(self) -> Table:
        """Cook's exact distance, with a row for each case and a column for each quantile."""
        first = self._scope.each[0]
        distance = self._scope.shifts[0] ** 2 / first.measures.dimension
        return first.labels.attach(distance, first.labels.index, self._scope.qs)

    def flagged(self) -> pd.DataFrame:
        """List the cases that move the fit at some quantile, the largest shift first.

        Returns
        -------
        DataFrame
            Indexed by case, with a boolean column for each quantile: the ``cooks_d``
            flag of `ALDInfluence.flagged`.
        """
        cases, _, moving = self._scope.leading(self._scope.count_flagged)
        return pd.DataFrame(moving, cases, self._scope.qs)

    def summary(self) -> Summary:
        """Tabulate how far, and at which quantiles, the flagged cases move the fit.

        Returns
        -------
        Summary
        """
        return process_influence_summary(self._scope)

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Draw a map of the largest shifts, by case and quantile.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        return plot_influence_map(self._scope, ax)
