"""How often check_fit rejects true and bent models: python -m benchmarks.model_check [--save]"""

from argparse import Namespace
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal, stats

import aldqr

from . import harness

ROWS, QS, DRAWS = 600, (0.5, 0.9), 499
MIXED_REPS = 200  # as these fits take longer
FORMULA, BEND = "y ~ u + x + z", 0.25  # the bend is this times the square of x, standardised


def sample(rng, bend, rows=ROWS, x=0.0, z=0.0):
    """Return predictors, with `x` and `z` added to their own noise, and the true curve."""
    data = pd.DataFrame({"u": rng.uniform(0, 2, rows), "z": z + rng.normal(size=rows)})
    data["x"] = x + 0.5 * data.z + rng.normal(size=rows)
    return data.assign(y=1 + data.u + data.x - 0.5 * data.z + bend * stats.zscore(data.x) ** 2)


def shared(rng, codes):
    return rng.normal(size=codes.max() + 1)[codes]


def plain(rng, q, bend):
    data = sample(rng, bend)
    data["y"] += rng.normal(size=ROWS)
    return aldqr.quantreg(FORMULA, data).fit(q)


def unequal(rng, bend, rows=ROWS):
    data = sample(rng, bend, rows)
    return data.assign(y=data.y + (0.1 + data.u) * rng.standard_t(4, rows))


def unequal_spread(rng, q, bend):
    return aldqr.quantreg(FORMULA, unequal(rng, bend)).fit(q)


def skewed(rng, q, bend):
    """The spread follows a predictor whose largest few values decide its slope."""
    data, u = sample(rng, bend), rng.lognormal(0, 1.5, ROWS)
    data = data.assign(y=data.y - data.u + u * rng.normal(1, 1, ROWS), u=u)
    return aldqr.quantreg(FORMULA, data).fit(q)


def precision(rng, q, bend):
    data = sample(rng, bend).assign(w=rng.lognormal(0, 0.7, ROWS))
    data["y"] += (rng.normal(size=ROWS) - stats.norm.ppf(q)) / data.w
    return aldqr.quantreg(FORMULA, data, weights="w").fit(q)


def sampling(rng, q, bend):
    """Cases with a positive error are four times as likely to be drawn."""
    data, errors = sample(rng, bend, 3 * ROWS), rng.normal(size=3 * ROWS)
    data = data.assign(y=data.y + errors, w=np.where(errors > 0, 15 / 8, 15 / 2))
    drawn = data[rng.random(len(data)) < 1 / data.w]
    return aldqr.quantreg(FORMULA, drawn, sampling_weights="w").fit(q)


def clustered(rng, q, bend, clusters):
    g = np.arange(ROWS) % clusters
    data = sample(rng, bend, x=shared(rng, g), z=shared(rng, g)).assign(g=g)
    data["y"] += (shared(rng, g) + rng.normal(size=ROWS)) / 2**0.5
    return aldqr.quantreg(FORMULA, data).fit(q, cov_kwds={"groups": "g"})


def two_way(rng, q, bend):
    g, t = np.divmod(np.arange(ROWS), 20)
    data = sample(rng, bend, x=shared(rng, g) + shared(rng, t)).assign(g=g, t=t)
    data["y"] += (shared(rng, g) + shared(rng, t)) / 2 + rng.normal(size=ROWS) / 2**0.5
    return aldqr.quantreg(FORMULA, data).fit(q, cov_kwds={"groups": ["g", "t"]})


def series(rng, q, bend):
    x, z, errors = signal.lfilter([0.8], [1, -0.6], rng.normal(size=(3, ROWS)))
    data = sample(rng, bend, x=2 * x, z=2 * z)
    return aldqr.quantreg(FORMULA, data.assign(y=data.y + errors)).fit(q, cov_type="HAC")


def panel(rng, q, bend, years, absorb=("g",), rows=ROWS, within=False):
    """The units differ in spread as well as in level; `within` them, spread may follow u."""
    g, t = np.divmod(np.arange(rows), years)
    effect = shared(rng, g)
    data = sample(rng, bend, rows, x=effect).assign(g=g, t=t)
    spread = np.exp(shared(rng, g) / 2) * (0.5 + data.u if within else 1)
    data["y"] += effect + spread * rng.normal(size=rows)
    data["y"] += shared(rng, t) if "t" in absorb else 0
    return aldqr.quantreg(FORMULA, data, absorb=list(absorb)).fit(q)


def censored(rng, q, bend):
    """Four cases in ten are censored."""
    data = unequal(rng, bend)
    data["y"] = data.y.clip(lower=1.6)
    return aldqr.CensoredQuantReg.from_formula(FORMULA, data, lower=1.6).fit(q)


def poisson_quantiles(q):
    """Return the jittered count's quantile at each of many means, and those means."""
    means = np.geomspace(1e-3, 1e4, 1_000)
    whole = stats.poisson.ppf(q, means)
    return whole + (q - stats.poisson.cdf(whole - 1, means)) / stats.poisson.pmf(
        whole, means
    ), means


def counts(rng, q, bend):
    data = sample(rng, bend)
    data["y"] = rng.poisson(np.interp(q + np.exp(0.5 * data.y), *poisson_quantiles(q)))
    return aldqr.CountQuantReg.from_formula(FORMULA, data).fit(q, reps=10, rng=rng)


def visits(rng, bend, sizes, first=0, between=False, slope=0.0, within=False):
    """Groups of these `sizes`. x may vary only `between` them, and spread follow u `within`."""
    g = np.repeat(np.arange(len(sizes)), sizes)
    data = sample(rng, 0.0 if between else bend, len(g)).assign(g=g + first)
    if between:  # the groups hide more, so the bend is larger
        x = shared(rng, g)
        data = data.assign(x=x, y=data.y - data.x + x + 2.5 * bend * stats.zscore(x) ** 2)
    data["y"] += shared(rng, g) + slope * shared(rng, g) * data.u
    return data.assign(y=data.y + (0.5 + data.u if within else 1) * rng.normal(size=len(g)))


def mixed(rng, q, bend, sizes=(10,) * 60, **options):
    data, re_formula = visits(rng, bend, sizes, **options), "~u" if "slope" in options else None
    return aldqr.MixedQuantReg.from_formula(FORMULA, data, groups="g", re_formula=re_formula).fit(q)


DESIGNS = {
    "normal errors": plain,
    "unequal spread": unequal_spread,
    "the same, lognormal predictor": skewed,
    "precision weights": precision,
    "sampling weights": sampling,
    "50 clusters": partial(clustered, clusters=50),
    "15 clusters": partial(clustered, clusters=15),
    "two-way clusters": two_way,
    "time series": series,
    "absorbed, 5 rows a unit": partial(panel, years=5),
    "two factors, 12 rows": partial(panel, years=12, absorb=("g", "t")),
    "5 rows, unequal spread": partial(panel, years=5, within=True),
    "the same, 3,000 rows": partial(panel, years=5, within=True, rows=3_000),
    "censored": censored,
    "counts": counts,
    "backtest": unequal_spread,
    "mixed, 60 groups of 10": mixed,
    "mixed, groups of 1 to 20": partial(mixed, sizes=[*range(1, 21)] * 3),
    "mixed, x between groups": partial(mixed, between=True),
    "mixed, random slope": partial(mixed, slope=1.0),
    "mixed, 600 of 5, unequal": partial(mixed, sizes=(5,) * 600, within=True),
    "mixed, backtest, new groups": mixed,
}
NEW_CASES = {
    "backtest": unequal,
    "mixed, backtest, new groups": partial(visits, sizes=(10,) * 60, first=60),
}


def verdicts(rng, name, q, bend):
    """Tell whether the check rejects, and whether it then blames x."""
    data = NEW_CASES[name](rng, bend) if name in NEW_CASES else None
    check = DESIGNS[name](rng, q, bend).check_fit(data=data, reps=DRAWS, rng=rng)
    return check.pvalue <= 0.05, check.pvalue <= 0.05 and check.table.index[0] == "x"


def measure(names, args):
    designs = [(name, q, bend) for name in names for q in QS for bend in (0, BEND)]
    return harness.replicate(verdicts, designs, args) if designs else {}


def row(name, results):
    true, bent = ([results[name, q, bend].mean(axis=0) for q in QS] for bend in (0, BEND))
    rejected, blamed = np.sum(bent, axis=0)
    shares = [f"{100 * each[0]:.1f}" for each in true] + [f"{100 * each[0]:.0f}" for each in bent]
    return [name, *shares, f"{100 * blamed / rejected:.0f}"]


if __name__ == "__main__":
    parser = harness.study_parser(__doc__, reps=500)
    parser.add_argument("names", nargs="*", default=list(DESIGNS), help="by default all designs")
    args = parser.parse_args()
    slow = [name for name in args.names if name.startswith("mixed")]
    fewer = Namespace(reps=min(args.reps, MIXED_REPS), n_jobs=args.n_jobs)
    results = measure([name for name in args.names if name not in slow], args)
    for name in slow:
        results |= measure([name], fewer)
    headers = ["design", *(f"{kind}, q={q}" for kind in ("true", "bent") for q in QS), "blames x"]
    caption = (
        f"Percent of {args.reps:,} samples ({fewer.reps} for mixed models) that are rejected at "
        "5%, and percent of the bent models' rejections that name x first."
    )
    rows = [row(name, results) for name in args.names]
    rows = harness.with_saved_rows("model_check", DESIGNS, rows) if args.save else rows
    harness.publish("model_check", args.save, harness.table(headers, rows), caption)
