"""Coverage of the default intervals in surveys and panels: python -m benchmarks.designs [--save]"""

import itertools

import numpy as np
from scipy import stats

import aldqr

from . import harness

N, CLUSTER_SIZE, STRATA, UNITS, UNEVEN_ROWS = 1_000, 10, 5, 100, 20
QS = (0.5, 0.75, 0.9)
SURVEYS = ("stratified", "stratified on y", "clustered", "stratified and clustered")


def survey_covers(rng, design, q):
    """Sample strata of the error, or of another variable, at very different rates."""
    stratum, cluster = np.arange(N) * STRATA // N, np.arange(N) // CLUSTER_SIZE
    shares = 2.0 ** np.arange(STRATA) / (2**STRATA - 1)
    x, e = rng.normal(size=(2, N))
    if design == "stratified on y":
        e = stats.norm.ppf((shares.cumsum() - shares)[stratum] + shares[stratum] * rng.random(N))
    if "clustered" in design:
        x, e = (0.6**0.5 * rng.normal(size=N)[cluster] + 0.4**0.5 * v for v in (x, e))
    weights = shares[stratum] if "stratified" in design else rng.uniform(1, 5, N)[cluster]
    kwds = {"strata": stratum} if "stratified" in design else {}
    kwds |= {"groups": cluster} if "clustered" in design else {}
    X = np.column_stack([np.ones(N), x])
    bounds = aldqr.ALDQuantReg(x + e, X, sampling_weights=weights).fit(q, cov_kwds=kwds).conf_int()
    return bounds[1, 0] <= 1 <= bounds[1, 1]


def panel_covers(rng, errors, rows, q):
    unit = np.repeat(np.arange(UNITS), rows)
    effect = rng.normal(size=UNITS)[unit]
    x = stats.norm.cdf(0.6 * effect + 0.8 * rng.normal(size=len(unit)))
    noise, slope = rng.standard_t(3, len(unit)), 1.0
    if errors == "unequal":
        noise, slope = rng.normal(size=len(unit)) * (0.2 + 3 * x), 1 + 3 * stats.norm.ppf(q)
    bounds = aldqr.ALDQuantReg(effect + x + noise, x, absorb=unit).fit(q).conf_int()
    return bounds[0, 0] <= slope <= bounds[0, 1]


def uneven_covers(rng, spread, q):
    """Both the predictor and the error are in proportion to a unit's size."""
    unit = np.repeat(np.arange(UNITS), UNEVEN_ROWS)
    x, noise = rng.lognormal(0, spread, UNITS)[unit] * rng.normal(size=(2, len(unit)))
    bounds = aldqr.ALDQuantReg(x + noise, x, absorb=unit).fit(q).conf_int()
    return bounds[0, 0] <= 1 <= bounds[0, 1]


def study(name, covers, labels, designs, args):
    """Publish a row for each design, with the quantile as the last argument of `covers`."""
    warned = []
    hits = harness.replicate(covers, [(*d, q) for d in designs for q in QS], args, warned)
    rows = [[*d, *(harness.coverage(hits[(*d, q)].mean()) for q in QS)] for d in designs]
    table = harness.table([*labels, *(f"q = {q}" for q in QS)], rows)
    harness.publish(name, args.save, table, harness.coverage_caption(args.reps, warned))


if __name__ == "__main__":
    args = harness.study_parser(__doc__, reps=500).parse_args()
    study("coverage_surveys", survey_covers, ["design"], [(each,) for each in SURVEYS], args)
    panels = list(itertools.product(("t3", "unequal"), (5, 10, 40)))
    study("coverage_panels", panel_covers, ["errors", "rows a unit"], panels, args)
    study("coverage_sizes", uneven_covers, ["s"], [(1,), (1.5,), (2,)], args)
