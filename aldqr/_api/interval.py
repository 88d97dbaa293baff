"""Intervals for new responses."""

from __future__ import annotations

from typing import Any

import pandas as pd

from aldqr._core.interval import FittedInterval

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
