"""Count fits under other weights, by HiGHS on the jitters of the first fit."""

import numpy as np

from aldqr._solvers.jitter.noise import Jitters
from tests.oracles import highs


def by_highs(res, weights, exposure=1.0, by_position=False, floor=1e-9):
    """Return the mean of the optima, with these `weights` in place of the rows' own."""
    model, q = res.model, res.q
    table = np.column_stack(np.broadcast_arrays(model.endog, *np.transpose(model.exog), exposure))
    rows, of_row = np.unique(table, axis=0, return_inverse=True)
    copies = np.bincount(of_row.ravel(), model.freq_weights)
    if by_position:
        rows, of_row, copies = table, np.arange(len(table)), np.ones(len(table))
    jitters = Jitters(res.history["reps"], res.history["seed"], copies)
    rows = rows.repeat(jitters.parts, axis=0)
    left = np.bincount(of_row.ravel(), np.asarray(weights, float)).repeat(jitters.parts)
    fits = []
    for noise, shares in jitters.draws():
        y = np.log(np.maximum(rows[:, 0] + noise - q, floor) / rows[:, -1])
        w = left * shares / left.mean()
        # A slightly lower q takes the lowest of several optima.
        fits.append(highs(rows[:, 1:-1] * w[:, None], y * w, q - 1e-7))
    return np.mean(fits, axis=0)
