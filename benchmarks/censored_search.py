"""How often a far longer search beats a censored fit: python -m benchmarks.censored_search"""

import argparse
import warnings

import numpy as np
import patsy
from threadpoolctl import threadpool_limits

import aldqr
from aldqr._solvers.censored.descent import polish
from aldqr._solvers.censored.loss import Powell
from aldqr._solvers.censored.search import optima

from . import public_data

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


def censored(package, item, draw=0):
    """Return a model and a quantile, or None. A pile at the minimum is taken as the limit.

    Other responses are censored at a sample quantile, from below or from above.
    """
    found = public_data.generate(package, item, draw)
    if found is None:
        return None
    y, X = patsy.dmatrices(found.formula, found.data)
    y, X, rng = np.asarray(y)[:, 0], np.asarray(X), np.random.default_rng(found.seed)
    share, below = np.mean(y == y.min()), True
    if share < 0.05:
        share, below = rng.choice([0.1, 0.2, 0.3, 0.5]), rng.random() < 0.7
    qs = [q for q in public_data.QUANTILES if q >= share] or [0.95]
    q = float(rng.choice(qs))
    if below:
        limit = y.min() if np.mean(y == y.min()) >= 0.05 else np.quantile(y, share)
        return aldqr.CensoredQuantReg(np.maximum(y, limit), X, lower=limit), q
    limit = np.quantile(y, 1 - share)
    return aldqr.CensoredQuantReg(np.minimum(y, limit), X, upper=limit), 1 - q


def main(args):
    sets, gaps = public_data.catalogue(), []
    for index in np.random.default_rng(0).permutation(len(sets))[args.first :][: args.sets]:
        try:
            found = censored(*sets[index])
            if found is None:
                continue
            gaps.append(shortfall(*found, args.effort))
        except (ValueError, patsy.PatsyError) as error:
            print("/".join(sets[index]), "refused:", str(error)[:60], flush=True)
            continue
        print("/".join(sets[index]), f"{gaps[-1]:.1e}", flush=True)
    print(f"A lower loss in {np.sum(np.array(gaps) > ROUNDING)} of {len(gaps)} fits.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=200, help="earlier sets tuned the search")
    parser.add_argument("--sets", type=int, default=300)
    parser.add_argument("--effort", type=float, default=1.0)
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.showwarning = lambda *_: None  # statsmodels resets the filters
        main(parser.parse_args())
