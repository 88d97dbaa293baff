"""Coverage of the mixed model's default intervals: python -m benchmarks.mixed_coverage [--save]"""

import itertools
import sys

import numpy as np
from scipy import stats

import aldqr

from . import harness

QS = (0.5, 0.75, 0.9)
ERRORS = {"normal": stats.norm(), "t3": stats.t(3), "skewed": stats.expon()}
# Groups, rows in each, the errors, and the deviation of a random slope.
EVEN = [
    *((50, rows, errors, 0) for rows, errors in itertools.product((5, 20), ERRORS)),
    *((200, 5, errors, 0) for errors in ERRORS),
    (50, 10, "t3", 1),
]
# Rows in each of 100 groups, and the ratio of the widest spread to the narrowest.
UNEVEN = list(itertools.product((5, 20), (1.7, 5)))


def covers(rng, groups, rows, errors, slope, ratio, q):
    """Tell whether the slope within groups is covered, and the one between them."""
    group, law = np.repeat(np.arange(groups), rows), ERRORS[errors]
    X = np.column_stack([np.ones(len(group)), rng.uniform(-1, 1, len(group)), group % 2])
    effects, rise = rng.normal(size=(2, groups))[:, group], (ratio - 1) / (ratio + 1)
    noise = law.rvs(len(group), random_state=rng) * (1 + rise * X[:, 1])
    y = X.sum(axis=1) + effects[0] + slope * effects[1] * X[:, 1] + noise
    res = aldqr.MixedQuantReg(y, X, group, X[:, :2] if slope else None).fit(q)
    (low, high), truth = res.conf_int()[1:].T, [1 + rise * law.ppf(q), 1]
    return (low <= truth) & (truth <= high)


def even(args):
    warned = []
    hits = harness.replicate(covers, [(*d, 1, q) for d in EVEN for q in QS], args, warned)
    shares = np.reshape([each.mean(axis=0) for each in hits.values()], (len(EVEN), len(QS), 2))
    rows = [
        [f"{groups} of {size}", errors + ", random slope" * slope]
        + [harness.coverage(share) for share in own.T.ravel()]
        for (groups, size, errors, slope), own in zip(EVEN, shares, strict=True)
    ]
    columns = [f"{kind}, {q}" for kind in ("within", "between") for q in QS]
    table = harness.table(["groups", "errors", *columns], rows)
    harness.publish("coverage_mixed", args.save, table, harness.coverage_caption(args.reps, warned))
    return ((shares >= 0.92) & (shares <= 0.98)).all()


def uneven(args):
    designs, warned = [(100, m, "normal", 0, ratio, q) for m, ratio in UNEVEN for q in QS], []
    hits = harness.replicate(covers, designs, args, warned)
    cells = iter(
        f"{100 * each[:, 0].mean():.0f} ({100 * told:.0f})"
        for each, told in zip(hits.values(), warned, strict=True)
    )
    rows = [[f"100 of {m}", ratio, *itertools.islice(cells, len(QS))] for m, ratio in UNEVEN]
    table = harness.table(["groups", "ratio of spreads", *(f"q = {q}" for q in QS)], rows)
    caption = f"Percent of {args.reps:,} replicates that cover the slope, and (that warn)."
    harness.publish("coverage_mixed_spread", args.save, table, caption)


if __name__ == "__main__":
    arguments = harness.study_parser(__doc__, reps=1000).parse_args()
    met = even(arguments)
    uneven(arguments)
    sys.exit(not met)
