"""A far longer search for a censored fit, with which the sweep compares the default."""

import numpy as np

from aldqr._solvers.censored.descent import polish
from aldqr._solvers.censored.loss import Powell
from aldqr._solvers.censored.search import optima

ROUNDING = 1e-9  # a smaller shortfall is none


def shortfall(model, q, effort=1.0):
    """Return the relative excess of the fit's loss over that of a far longer search, or zero.

    That search takes the rows as given and other seeds, and never stops early. Half of it
    shares only the descent with the default. A hidden quantile raises the fit's ValueError.
    """
    loss = model.fit(q).scale * model.__getstate__()[0].nobs
    lowest, noise = _longer_search(model, q, effort)
    return (loss - lowest) / max(lowest, noise) if loss - lowest > noise else 0.0


def _longer_search(model, q, effort):
    """Return its loss, and the rounding error of a loss, which is all of a perfect fit's."""
    estimator, rng = model.__getstate__()[0], np.random.default_rng(1)
    design, cases = estimator.design, estimator.sample.cases
    room = cases.extras["lower"] - cases.y, cases.extras["upper"] - cases.y
    problem = Powell.of(design, room, q).times(design.weights.case)
    seen, k = np.flatnonzero(~problem.censored), design.rank
    best = None
    for _ in range(int(200 * effort)):  # unscreened fits through a few uncensored rows
        rows = rng.choice(seen, min(k, len(seen)), replace=False)
        end = polish(problem, np.linalg.lstsq(problem.X[rows], problem.y[rows], rcond=None)[0])
        best = end if best is None or end.beats(best) else best
    longer = optima(problem, [best.coef], effort=2 * effort, seed=1, patient=True)[0]
    return min(best.loss, longer.loss), 10 * problem.noise
