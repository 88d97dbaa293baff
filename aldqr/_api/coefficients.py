"""The plot of coefficients and their intervals, which one fit and a process share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from aldqr._core.fitted import Fitted
from aldqr._core.naming import choose
from aldqr._reports.plots.intervals import Estimates, plot_estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_intervals(
    each: Sequence[Fitted], bounds: Any, alpha: float, terms: Any, names: Any, ax: Axes | None
) -> Figure:
    """`bounds` is what ``conf_int(alpha)`` gives."""
    shown = choose(each[0].estimator.schema, terms, names, intercept=False)
    rows = [one.position for one in shown]
    estimates = Estimates(
        qs=[fitted.fit.q for fitted in each],
        values=np.array([fitted.fit.shown for fitted in each])[:, rows],
        bounds=np.asarray(bounds).reshape(len(each), -1, 2)[:, rows],
        level=1 - alpha,
        own_units=each[0].estimator.schema.curve is not None,
    )
    return plot_estimates(estimates, shown, ax)
