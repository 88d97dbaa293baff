"""The timings of absorbed factors, which `speed` runs."""

from functools import partial

import numpy as np

import aldqr

from . import harness, peers
from .peers import timed
from .timing import ms, peak_megabytes, versus

HEADERS = ["aldqr", "peak extra MB", "rq.fit.sfn", "its excess loss"]


def panel(n, k, levels, second=0):
    """Return a response, predictors, and one or two factors to absorb."""
    rng, unit = np.random.default_rng(0), np.arange(n) // (n // levels)
    X = rng.normal(size=(n, k)) + rng.normal(size=levels)[unit, None]
    y = X.sum(axis=1) + rng.normal(size=levels)[unit] + rng.standard_t(3, n)
    return y, X, [unit, rng.integers(second, size=n)] if second else [unit]


def workers(n, firms):
    """Workers have five rows each, and a quarter of the rows are at a firm drawn anew."""
    y, X, (worker,) = panel(n, 5, n // 5)
    rng = np.random.default_rng(1)
    home = rng.integers(firms, size=n // 5)[worker]
    firm = np.where(rng.random(n) < 0.25, rng.integers(firms, size=n), home)
    return y + rng.normal(size=firms)[firm], X, [worker, firm]


def beside_r(y, X, factors, q):
    def run():
        return aldqr.ALDQuantReg(y, X, absorb=factors).fit(q)

    seconds, res = timed(run, 4)
    if not res.converged:
        raise RuntimeError("A fit was not certified.")
    cells = [ms(seconds), f"{peak_megabytes(run):,.0f}"]
    theirs = peers.sparse_in_r(X, y, factors, q) if len(y) <= 10**5 else None
    if theirs is None:
        return [*cells, "not run", ""]
    return [*cells, versus(theirs[0], seconds), f"{theirs[1] / (len(y) * res.scale) - 1:.0e}"]


def absorbed(save):
    rows = []
    for n, second in (10**4, 0), (10**5, 0), (10**6, 0), (10**5, 200):
        counts = f"{n // 10:,}" + f" and {second}" * bool(second)
        rows.append([f"{n:,} × 5", counts, *beside_r(*panel(n, 5, n // 10, second), 0.5)])
    harness.publish("speed_absorbed", save, harness.table(["data", "levels", *HEADERS], rows))


def crossed(save):
    usual = partial(workers, 50_000, 1_000)
    rows = [["50,000", "1,000", q, *beside_r(*usual(), q)] for q in (0.05, 0.25, 0.5, 0.53, 0.9)]
    y, X, factors = usual()
    rows.append(
        ["50,000, all whole numbers", "1,000", 0.5, *beside_r(y.round(), X.round(), factors, 0.5)]
    )
    rows.append(["1,000,000", "10,000", 0.5, *beside_r(*workers(10**6, 10**4), 0.5)])
    harness.publish("speed_crossed", save, harness.table(["rows", "firms", "q", *HEADERS], rows))
