"""The result of a search for the cases that a finding rests on."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr

from aldqr._base.progress import progress
from aldqr._core.fitted import Fitted
from aldqr._core.overturn import Finding, Overturned
from aldqr._core.scope import Scope
from aldqr._influence.fragility import FRAGILE
from aldqr._reports.plots.findings import plot_overturn
from aldqr._reports.records import OverturnRecord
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

    def __getstate__(self) -> tuple[Scope, Overturned]:
        return self._scope, self._outcome

    @cached_property
    def _refit(self) -> Fitted:
        return self._scope.without(self._outcome.search.units)

    @cached_property
    def results(self) -> _Results | None:
        """The exact fit without `cases`, with the same kind of covariance; else None."""
        return self._wrap(self._refit) if self.found else None

    def summary(self) -> Summary:
        """Report the count, beside what a clean sample of this size and z-value needs.

        Returns
        -------
        Summary
        """
        return overturn_summary(self._record())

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
        with progress(len(counts), "Refitting") as report:
            for count in counts:
                row = self._row(scope.without(units[:count]) if count else scope.fitted)
                path.append([count, row[0], *row[3:]])
                report(1)
        return plot_overturn(self._record(), np.array(path), ax)

    def _row(self, fitted: Fitted) -> list[float]:
        finding = Finding.of(fitted, self._outcome.column, self._outcome.alpha)
        z = -abs(finding.estimate) / finding.se if finding.se > 0 else np.nan
        p = 2 * (stdtr(fitted.df_inference, z) if fitted.use_t else ndtr(z))
        limits = finding.estimate - finding.margin, finding.estimate + finding.margin
        return [finding.estimate, finding.se, p, *limits]

    def _record(self) -> OverturnRecord:
        scope, outcome, full = self._scope, self._outcome, self._scope.fitted
        term, total = str(scope.labels.names[outcome.column]), scope.count
        level = f"at {100 * outcome.alpha:g}%"
        if outcome.target == "significance":
            lose = Finding.of(full, outcome.column, outcome.alpha).significant
            result = f"makes {term} {'in' * lose}significant {level}"
        elif outcome.target == "sign":
            result = f"takes {term} to zero or past it"
        else:
            result = f"makes {term} significant the other way {level}"
        fits = [full, self._refit] if self.found else [full]
        return OverturnRecord(
            response=str(full.estimator.schema.response),
            q=full.fit.q,
            term=term,
            noun=scope.noun,
            total=total,
            cov_type=full.options.kind.name,
            use_t=full.use_t,
            alpha=outcome.alpha,
            rows=[self._row(fitted) for fitted in fits],
            outcome=result,
            found=self.found,
            minimal=outcome.search.minimal,
            cases=self.cases,
            most=outcome.most,
            clean=outcome.clean,
            fragile=len(self.cases) < FRAGILE * (outcome.clean or total / 2),
            notes=self._notes(fits),
        )

    def _notes(self, fits: list[Fitted]) -> list[Any]:
        """Pass on the doubts about this coefficient's errors, where the target rests on them."""
        if self._outcome.target == "sign":
            return []
        notes = [
            lead + doubt.worded(self._scope.labels.names)
            for lead, fitted in zip(("", "Without these: "), fits, strict=False)
            for doubt in fitted.covariance.doubts
            if doubt.columns is None or doubt.columns[self._outcome.column]
        ]
        if fits[0].misfit is not None:
            notes.append(
                "The residuals do not follow the ALD, so these tests are not to be trusted. Fit "
                'with cov_type="nid" first.'
            )
        return notes
