"""Which cases matter where in the distribution."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import listing
from aldqr._base.progress import progress
from aldqr._core.scope import Scope, shifts_across
from aldqr._input.labels import Table
from aldqr._reports.plots.findings import plot_influence_map
from aldqr._reports.records import InfluenceMap
from aldqr._reports.tables.influence import process_influence_summary
from aldqr._reports.tables.layout import Summary

from .saving import Loadable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SHOWN, _FEWEST_SHOWN = 20, 10


class ProcessInfluence(Loadable):
    """Exact deletion at every quantile, from `QuantileProcess.get_influence`.

    ``process[q].get_influence()`` has the full report for one quantile.
    """

    def __init__(self, scopes: Sequence[Scope]) -> None:
        self._scopes, self._labels = scopes, scopes[0].labels
        self._qs = pd.Index([scope.fitted.fit.q for scope in scopes], name="q")

    def __getstate__(self) -> Sequence[Scope]:
        return self._scopes

    @cached_property
    def _found(self) -> tuple[Array, Array]:
        with progress(len(self._qs), "Deleting at each quantile") as report:
            return shifts_across(self._scopes, report)

    @cached_property
    def _order(self) -> Array:
        """All units: those that move some fit first, and then by their largest shift."""
        shifts, moving = self._found
        return np.lexsort([-np.nan_to_num(shifts).max(axis=1), ~moving.any(axis=1)])

    @property
    def cooks_distance(self) -> Table:
        """Cook's exact distance, with a row for each case and a column for each quantile."""
        distance = self._found[0] ** 2 / self._scopes[0].measures.dimension
        return self._labels.attach(distance, self._labels.index, self._qs)

    def flagged(self) -> pd.DataFrame:
        """List the cases that move the fit at some quantile, the largest shift first.

        Returns
        -------
        DataFrame
            Indexed by case, with a boolean column for each quantile: the ``cooks_d``
            flag of `ALDInfluence.flagged`.
        """
        moving = self._found[1]
        rows = self._order[: np.count_nonzero(moving.any(axis=1))]
        return pd.DataFrame(moving[rows], self._labels.index[rows], self._qs)

    def summary(self) -> Summary:
        """Tabulate how far, and at which quantiles, the flagged cases move the fit.

        Returns
        -------
        Summary
        """
        return process_influence_summary(self._record())

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Draw a map of the largest shifts, by case and quantile.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        return plot_influence_map(self._record(), ax)

    def _record(self) -> InfluenceMap:
        scope, (shifts, moving) = self._scopes[0], self._found
        flagged = int(np.count_nonzero(moving.any(axis=1)))
        rows = self._order[: min(max(flagged, _FEWEST_SHOWN), _MOST_SHOWN)]
        return InfluenceMap(
            response=str(scope.fitted.estimator.schema.response),
            subject="the coefficients" if scope.focus is None else listing(scope.focal_names, 3),
            noun=scope.noun,
            nobs=int(scope.measures.n),
            qs=self._qs.to_numpy(),
            flagged=flagged,
            cases=self._labels.index[rows],
            shifts=shifts[rows],
            moving=moving[rows],
        )
