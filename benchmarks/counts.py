"""The count model's bootstrap and reports: python -m benchmarks.counts [--save]"""

import numpy as np

import aldqr

from . import harness

N, SLOPE, RESAMPLES, MORE = 300, 0.4, 100, 5
DESIGNS = {  # the mean at x = 0, the negative binomial's shape, and q
    "Poisson, mean 1, q = 0.75": (1.0, None, 0.75),
    "Poisson, mean 20, q = 0.5": (20.0, None, 0.5),
    "negative binomial, mean 5, q = 0.5": (5.0, 1.5, 0.5),
    "the same in clusters, q = 0.9": (5.0, 1.5, 0.9),
}
CLUSTER_ROWS = 5


def sample(rng, design, slope):
    """Return counts, a design with two normal predictors, and any clusters."""
    mean, shape, _ = DESIGNS[design]
    groups = np.arange(N) // (CLUSTER_ROWS if "clusters" in design else 1)
    X = np.column_stack([np.ones(N), rng.normal(size=N)[groups], rng.normal(size=N)])
    frailty = 1.0 if shape is None else rng.gamma(shape, 1 / shape, N)[groups]
    y = rng.poisson(mean * np.exp(X @ [0, slope, 0.3]) * frailty)
    return y, X, groups if "clusters" in design else None


def estimates(rng, design):
    """Return the slopes of several samples, as their spread needs more of them than errors do."""
    models = (aldqr.CountQuantReg(*sample(rng, design, SLOPE)[:2]) for _ in range(MORE))
    return [model.fit(DESIGNS[design][2], rng=rng).params[1] for model in models]


def errors(rng, design):
    """Return the slope's two errors, and the shares of cases flagged here and in a plain fit."""
    (y, X, groups), q = sample(rng, design, SLOPE), DESIGNS[design][2]
    kwds = {} if groups is None else {"groups": groups}
    res = aldqr.CountQuantReg(y, X).fit(q, rng=rng, cov_kwds=kwds)
    resampled = res.get_robustcov_results("bootstrap", reps=RESAMPLES, rng=rng, **kwds)
    plain = aldqr.ALDQuantReg(rng.normal(size=N), X).fit(q)
    flags = [each.get_influence().flagged() for each in (res, plain)]
    shares = [count / N for each in flags for count in (len(each), each.cooks_d.sum())]
    return res.bse[1], resampled.bse[1], *shares


def fragility(rng, design):
    """Return the count that takes a z near 3 to zero, over the yardstick."""
    q, state = DESIGNS[design][2], rng.bit_generator.state
    se = aldqr.CountQuantReg(*sample(rng, design, 0.0)[:2]).fit(q, reps=10, rng=0).bse[1]
    rng.bit_generator.state = state
    res = aldqr.CountQuantReg(*sample(rng, design, 3 * se)[:2]).fit(q, reps=10, rng=0)
    found = res.get_influence().overturn("x1", target="sign")
    text = " ".join(found.summary().extra_txt.split())
    clean = found.__getstate__()[1].clean
    return found.count / clean if clean and found.found else np.nan, "is unusually" in text


if __name__ == "__main__":
    args = harness.study_parser(__doc__, reps=200).parse_args()
    designs = [(design,) for design in DESIGNS]
    results, slopes = (harness.replicate(each, designs, args) for each in (errors, estimates))
    spreads, flags = [], []
    for (design,), run in results.items():
        ratios = np.sqrt(np.mean(run[:, :2] ** 2, axis=0)) / slopes[design,].std(ddof=1)
        spreads.append([design, *(f"{ratio:.2f}" for ratio in ratios)])
        flags.append([design, *(f"{share:.2%}" for share in run[:, 2:].mean(axis=0))])
    caption = f"{args.reps:,} samples of {N} cases."
    table = harness.table(["counts", "sandwich", "bootstrap"], spreads)
    more = f"Each has {RESAMPLES} resamples. The spread is that of {MORE * args.reps:,} samples."
    harness.publish("count_errors", args.save, table, f"{caption} {more}")
    headers = ["counts", "flagged", "moves the fit", "plain: flagged", "plain: moves the fit"]
    harness.publish("count_flags", args.save, harness.table(headers, flags), caption)

    args.reps //= 10
    results = harness.replicate(fragility, [(d,) for d in DESIGNS if "clusters" not in d], args)
    rows = [
        [design, f"{np.nanmedian(run[:, 0]):.2f}", f"{run[:, 1].mean():.0%}"]
        for (design,), run in results.items()
    ]
    headers = ["counts", "median count over the yardstick", "called fragile"]
    caption = f"{args.reps:,} samples of {N} cases, with 10 jitters and z near 3."
    harness.publish("count_fragility", args.save, harness.table(headers, rows), caption)
