"""The result of a search for the cases that a finding rests on."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd

from aldqr._base.progress import progress
from aldqr._core.fitted import Fitted
from aldqr._core.overturn import Finding, Overturned
from aldqr._core.scope import Scope
from aldqr._reports.plots.findings import plot_overturn
from aldqr._reports.tables.layout import Summary
from aldqr._reports.tables.overturn import overturn_summary

from .saving import Loadable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_Results = TypeVar("_Results")
_POINTS = 24  # refits along the plotted path


class OverturnResults(Loadable, Generic[_Results]):
    """What `ALDInfluence.overturn` found.

    Attributes
    ----------
    found : bool
    count : int or None
        The number of cases or groups deleted. The fewest possible is at most this.
    cases : Index
        Their labels, the hardest puller first. Empty if nothing was found.
    is_minimal : bool
        True only where it is proved that no fewer will do.
    """

    def __init__(
        self, scope: Scope, outcome: Overturned, wrap: Callable[[Fitted], _Results]
    ) -> None:
        self._scope, self._outcome, self._wrap = scope, outcome, wrap
        search = outcome.search
        self.found, self.is_minimal = search.found, search.found and search.minimal
        self.count = len(search.units) if search.found else None
        self.cases: pd.Index = scope.labels.index[search.units[: self.count or 0]]

    def __getstate__(self) -> tuple[Scope, Overturned, Any]:
        return self._scope, self._outcome, self._wrap

    @cached_property
    def _refit(self) -> Fitted:
        return self._scope.without(self._outcome.search.units)

    @cached_property
    def results(self) -> _Results | Any:
        """The exact fit without `cases`, with the same kind of covariance; else None."""
        return self._wrap(self._refit) if self.found else None

    def summary(self) -> Summary:
        """Report the count, beside what a clean sample of this size and z-value needs.

        Returns
        -------
        Summary
        """
        return overturn_summary(self._scope, self._outcome, self._refit if self.found else None)

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Plot the estimate and its interval against the number deleted.

        If nothing was found, it follows the deletions that the search tried.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        scope, units, path = self._scope, self._outcome.search.units, []
        room = scope.measures.n - scope.measures.parameters - scope.units.sizes[units].cumsum()
        counts = np.unique(np.linspace(0, np.count_nonzero(room > 0), _POINTS).round().astype(int))
        column, alpha = self._outcome.column, self._outcome.alpha
        with progress(len(counts), "Refitting") as report:
            for count in counts:
                if count:
                    rows = scope.units.rows(units[:count])
                    finding = Finding.without(scope.fitted, rows, column, alpha)
                else:
                    finding = Finding.of(scope.fitted, column, alpha)
                path.append([count, finding.estimate, *finding.limits])
                report(1)
        return plot_overturn(scope, self._outcome, np.array(path), ax)
