"""The plot of a lasso path."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from aldqr._core.lasso import LassoPath

from .canvas import FLAGGED, GUIDE, PLAIN, literal, panels, shorten

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED = 8


def plot_lasso_path(path: LassoPath, ax: Any) -> Figure:
    shown, names = np.flatnonzero(path.fits[0].alpha), path.fits[0].estimator.schema.names
    params = np.array([fit.params[shown] for fit in path.fits])
    figure, (left, right) = panels(ax, 2)
    order = np.lexsort((-np.abs(params).max(axis=0), -np.abs(params[path.chosen])))
    if len(order) > _MOST_NAMED:
        left.plot(path.alphas, params[:, order[_MOST_NAMED:]], color=GUIDE, lw=0.5, alpha=0.5)
    named = order[:_MOST_NAMED]
    lines = left.plot(path.alphas, params[:, named])
    left.legend(lines, [literal(shorten(str(names[shown[j]]))) for j in named], fontsize="x-small")
    right.plot(path.alphas, path.cv_loss, "o-", color=PLAIN, markersize=3)
    for axis, label in ((left, "Coefficient"), (right, "Held-out check loss")):
        chosen = axis.axvline(path.alphas[path.chosen], color=FLAGGED, ls="--", lw=1)
        axis.set(xscale="log", xlabel="alpha", ylabel=label)
    right.legend([chosen], [f"alpha = {path.alphas[path.chosen]:.3g}"], fontsize="small")
    return figure
