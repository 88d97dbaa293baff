"""How often 95% intervals cover a slope: python -m benchmarks.coverage [--save]"""

import itertools

import numpy as np
from scipy import signal, stats

import aldqr

from . import harness

N, CLUSTER_SIZE, CORRELATION = 1_000, 10, 0.6
ERRORS = ("ALD", "normal", "t3", "heteroscedastic", "clustered", "autocorrelated")
OPTIONS = ("empirical", "iid", "robust", "nid", "cluster", "HAC", "bootstrap", "rank")
GROUPS = np.arange(N) // CLUSTER_SIZE


def gaussian(rng, errors):
    """Draw standard normals with the dependence that `errors` names."""
    fresh = rng.normal(size=N + 100)
    if errors == "clustered":
        shared = rng.normal(size=N // CLUSTER_SIZE)[GROUPS]
        return np.sqrt(CORRELATION) * shared + np.sqrt(1 - CORRELATION) * fresh[:N]
    if errors == "autocorrelated":
        return signal.lfilter([np.sqrt(1 - CORRELATION**2)], [1, -CORRELATION], fresh)[100:]
    return fresh[:N]


def covers(rng, errors, q):
    x1, x2 = stats.norm.cdf(gaussian(rng, errors)), rng.uniform(size=N)
    noise, slope = gaussian(rng, errors), 1.0
    if errors == "ALD":
        noise = aldqr.ald(q).rvs(N, random_state=rng)
    elif errors == "t3":
        noise = rng.standard_t(3, N)
    elif errors == "heteroscedastic":
        noise, slope = noise * (0.2 + 3 * x1), 1 + 3 * stats.norm.ppf(q)
    res = aldqr.ALDQuantReg(1 + x1 + x2 + noise, np.column_stack([np.ones(N), x1, x2])).fit(q)

    settings = {
        "cluster": {"groups": GROUPS},
        "HAC": {"maxlags": 10},
        "bootstrap": {"reps": 200, "rng": rng, "groups": GROUPS if errors == "clustered" else None},
    }
    intervals = [
        res.get_robustcov_results(o, **settings.get(o, {})).conf_int() for o in OPTIONS[:-1]
    ]
    return [bounds[1, 0] <= slope <= bounds[1, 1] for bounds in (*intervals, res.conf_int_rank())]


if __name__ == "__main__":
    args = harness.study_parser(__doc__, reps=1_000).parse_args()
    designs, warned = list(itertools.product(ERRORS, (0.5, 0.9))), []
    results = harness.replicate(covers, designs, args, warned)
    rows = [
        [*design, *map(harness.coverage, hits.mean(axis=0))] for design, hits in results.items()
    ]
    caption = harness.coverage_caption(args.reps, warned)
    harness.publish("coverage", args.save, harness.table(["errors", "q", *OPTIONS], rows), caption)
