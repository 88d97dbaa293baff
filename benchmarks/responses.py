"""Censored and count models, for coverage and against R: python -m benchmarks.responses [--save]"""

import itertools
from functools import partial

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import aldqr

from . import harness, peers
from .timing import in_turns, ms, simulate, times, versus

N, QS = 1_000, (0.5, 0.75, 0.9)
CENSORED = {  # the limits, and how the spread grows with x
    "20% below": (-0.14, np.inf, 0),
    "40% below": (0.65, np.inf, 0),
    "40% below, unequal spread": (0.6, np.inf, 1),
    "20% below, 10% above, unequal spread": (-0.2, 3.3, 1),
    "40% below, clustered": (0.65, np.inf, 0),
}
COUNTS = {  # the mean in the first group, and the negative binomial's shape
    "Poisson, mean 1 to 2": (1.2, None),
    "Poisson, mean 20 to 30": (20, None),
    "negative binomial, mean 3 to 5": (3, 2),
    "negative binomial, mean 100 to 160": (100, 2),
}


def censored_covers(rng, design, q):
    lower, upper, growth = CENSORED[design]
    x, e, groups = rng.normal(size=N), rng.normal(size=N), np.arange(N) // 10
    if "clustered" in design:
        x, e = (0.5**0.5 * (rng.normal(size=N)[groups] + v) for v in (x, e))
    x = stats.norm.cdf(x) * 3.2
    y = np.clip(x - 0.6 + (1 + growth * (x - 1.6) / 3.2) * e, lower, upper)
    model = aldqr.CensoredQuantReg(y, np.column_stack([np.ones(N), x]), lower=lower, upper=upper)
    bounds = model.fit(q, cov_kwds={"groups": groups} if "clustered" in design else {}).conf_int()
    return bounds[1, 0] <= 1 + growth / 3.2 * stats.norm.ppf(q) <= bounds[1, 1]


def count_law(mean, shape):
    return stats.poisson(mean) if shape is None else stats.nbinom(shape, shape / (shape + mean))


def count_covers(rng, design, q):
    """With two groups the model holds exactly, so the true effect is known."""
    (mean, shape), group = COUNTS[design], rng.integers(2, size=N)
    law = count_law(mean * np.exp([0, 0.45]), shape)
    whole = law.ppf(q)
    logs = np.log(whole + (q - law.cdf(whole - 1)) / law.pmf(whole) - q)
    y = count_law(mean * np.exp(0.45 * group), shape).rvs(random_state=rng)
    X = np.column_stack([np.ones(N), group])
    bounds = aldqr.CountQuantReg(y, X).fit(q, rng=rng).conf_int()
    return bounds[1, 0] <= logs[1] - logs[0] <= bounds[1, 1]


def coverage(args):
    rows, warned = [], []
    for covers, designs in ((censored_covers, CENSORED), (count_covers, COUNTS)):
        hits = harness.replicate(covers, list(itertools.product(designs, QS)), args, warned)
        rows += [[d, *(harness.coverage(hits[d, q].mean()) for q in QS)] for d in designs]
    harness.publish(
        "coverage_responses",
        args.save,
        harness.table(["design", *(f"q = {q}" for q in QS)], rows),
        harness.coverage_caption(args.reps, warned, f" of {N:,} cases"),
    )


def speed(args):
    def fit(X, y):
        return aldqr.CensoredQuantReg(np.maximum(y, 0), X, lower=0).fit(0.5)

    rows = []
    for n, k in [(2_000, 5), (1_000_000, 10)]:
        X, y = simulate(n, k)
        seconds, plain = in_turns(partial(fit, X, y), partial(peers.ours, X, y, 0.5), rounds=3)
        theirs = peers.in_r("crq", X, np.maximum(y, 0), 0.5) if n < 10_000 else None
        against = ["not run", ""]
        if theirs:
            loss = np.abs(np.maximum(y, 0) - np.maximum(X @ theirs.params, 0)).mean() / 2
            against = [versus(theirs.seconds, seconds), f"{loss / fit(X, y).scale - 1:.0e}"]
        rows.append([f"{n:,} × {k}", ms(seconds), times(seconds / plain), *against])
    headers = ["data", "aldqr", "over a plain fit", "crq (Powell)", "its excess loss"]
    harness.publish("speed_censored", args.save, harness.table(headers, rows))


if __name__ == "__main__":
    parser = harness.study_parser(__doc__, reps=400)
    parser.add_argument("--only", choices=["coverage", "speed"])
    args = parser.parse_args()
    if args.only != "coverage":
        with threadpool_limits(1):
            speed(args)
    if args.only != "speed":
        coverage(args)
