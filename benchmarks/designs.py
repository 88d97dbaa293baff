"""Coverage of the default intervals in surveys and panels: python -m benchmarks.designs [--save]"""

import itertools

import numpy as np
from scipy import stats

import aldqr

from . import harness

N, CLUSTER_SIZE, STRATA, UNITS = 1_000, 10, 5, 100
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


def panel_covers(rng, rows, q, errors):
    unit = np.repeat(np.arange(UNITS), rows)
    effect = rng.normal(size=UNITS)[unit]
    x = stats.norm.cdf(0.6 * effect + 0.8 * rng.normal(size=len(unit)))
    noise, slope = rng.standard_t(3, len(unit)), 1.0
    if errors == "unequal":
        noise, slope = rng.normal(size=len(unit)) * (0.2 + 3 * x), 1 + 3 * stats.norm.ppf(q)
    bounds = aldqr.ALDQuantReg(effect + x + noise, x, absorb=unit).fit(q).conf_int()
    return bounds[0, 0] <= slope <= bounds[0, 1]


if __name__ == "__main__":
    args = harness.study_parser(__doc__, reps=500).parse_args()
    caption = f"Percent of {args.reps:,} replicates; 92 to 98 in bold."
    qs = (0.5, 0.75, 0.9)
    headers = [f"q = {q}" for q in qs]

    hits = harness.replicate(survey_covers, list(itertools.product(SURVEYS, qs)), args)
    rows = [[design, *(harness.coverage(hits[design, q].mean()) for q in qs)] for design in SURVEYS]
    harness.publish(
        "coverage_surveys", args.save, harness.table(["design", *headers], rows), caption
    )

    sizes, laws = (5, 10, 40), ("t3", "unequal")
    hits = harness.replicate(panel_covers, list(itertools.product(sizes, qs, laws)), args)
    rows = [
        [law, size, *(harness.coverage(hits[size, q, law].mean()) for q in qs)]
        for law, size in itertools.product(laws, sizes)
    ]
    table = harness.table(["errors", "rows a unit", *headers], rows)
    harness.publish("coverage_panels", args.save, table, caption)
