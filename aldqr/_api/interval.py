"""Intervals for new responses."""

from __future__ import annotations

from typing import Any

import pandas as pd

from aldqr._core.interval import FittedInterval
from aldqr._reports.tables.interval import interval_summary, percent
from aldqr._reports.tables.layout import Summary

from .saving import Loadable


class IntervalResults(Loadable):
    """Prediction intervals, from `ALDQuantReg.fit_interval`.

    Attributes
    ----------
    coverage : float
        The share of new responses that the intervals aim to hold.
    """

    def __init__(self, interval: FittedInterval) -> None:
        self._interval, self.coverage = interval, interval.coverage

    def __getstate__(self) -> FittedInterval:
        return self._interval

    def __repr__(self) -> str:
        found = self._interval
        return (
            f"<IntervalResults: {percent(found.coverage)} intervals for "
            f"{found.estimator.schema.response}, from {found.nobs:,} cases>"
        )

    def summary(self) -> Summary:
        """Show the fits at the two tail quantiles, and how far the bounds lie from them.

        Returns
        -------
        Summary
            Print it, or call ``as_html`` or ``as_latex``.
        """
        return interval_summary(self._interval)

    def predict(self, exog: Any = None, transform: bool = True) -> pd.DataFrame:
        """Return an interval for the response of each new case.

        Parameters
        ----------
        exog, transform
            As in `ALDQuantRegResults.predict`.

        Returns
        -------
        DataFrame
            With the columns ``lower`` and ``upper``.
        """
        new = self._interval.estimator.new_cases(exog, transform)
        return pd.DataFrame(self._interval.bounds(new.X), new.index, ["lower", "upper"])
