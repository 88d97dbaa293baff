"""Time small fits from a formula, in loops over groups and over rolling windows.

python -m benchmarks.formulas [--save]
"""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from threadpoolctl import threadpool_limits

import aldqr

from . import harness, peers
from .timing import Q, ms, times

PARTS = 12  # frames in a loop
ROUNDS = 5
# Each formula as Python and as R write it. `m` has missing values.
FORMULAS = {
    "x1 + x2": "x1 + x2",
    "x1 + x2 + C(g)": "x1 + x2 + factor(g)",
    "x1 * g": "x1 * g",
    "np.log(x2) + x1 + I(x1**2)": "log(x2) + x1 + I(x1^2)",
    "bs(x1, df=4) + x2": "bs(x1, df=4) + x2",
    "m + x2 + g": "m + x2 + g",
}
CONTENDERS = (
    lambda formula, part: aldqr.quantreg(formula, part).fit(Q),
    lambda formula, part: smf.ols(formula, part).fit(),
    lambda formula, part: smf.quantreg(formula, part).fit(Q),
)


def simulate(n, unused):
    """Return a frame with numbers, text, gaps and some `unused` columns."""
    rng = np.random.default_rng(0)
    x1, x2, g = rng.normal(size=n), rng.lognormal(size=n), rng.choice(list("abcd"), n)
    y = x1 + x2 + (g == "b") + (1 + 0.5 * np.abs(x1)) * rng.standard_t(3, n)
    m = np.where(rng.random(n) < 0.05, np.nan, x1)
    others = {f"u{j}": rng.normal(size=n) if j % 5 else g for j in range(unused)}
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2, "g": g, "m": m} | others)


def groups():
    data = simulate(200 * PARTS, unused=0)
    return [part for _, part in data.groupby(np.arange(len(data)) % PARTS)]


def windows():
    data = simulate(500 + 20 * PARTS, unused=50)
    return [data.iloc[start : start + 500] for start in range(0, 20 * PARTS, 20)]


def seconds_per_fit(fit, formula, parts):
    start = time.perf_counter()
    for part in parts:
        res = fit(formula, part)
        res.params, res.bse  # noqa: B018
    return (time.perf_counter() - start) / len(parts)


def seconds_in_r(parts):
    with tempfile.TemporaryDirectory() as folder:
        stacked = pd.concat([part.assign(part=i) for i, part in enumerate(parts)])
        stacked.to_csv(path := Path(folder) / "parts.csv", index=False)
        formulas = [f"y ~ {terms}" for terms in FORMULAS.values()]
        return peers.run_r("formulas.R", (path, Q, *formulas), 60) or [np.nan] * len(formulas)


def rows_of(loop, parts):
    for terms, in_r in zip(FORMULAS, seconds_in_r(parts), strict=True):
        rounds = [  # in turns, so that the machine's drift hits all alike
            [seconds_per_fit(fit, f"y ~ {terms}", parts) for fit in CONTENDERS]
            for _ in range(ROUNDS)
        ]
        ours, *theirs = *np.min(rounds, axis=0), in_r
        ratios = [times(each / ours) if np.isfinite(each) else "no result" for each in theirs]
        yield [loop, f"``y ~ {terms}``", ms(ours), *ratios]


def main():
    args = harness.parser(__doc__).parse_args()
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows = [*rows_of("groups of 200", groups()), *rows_of("windows of 500", windows())]
    headers = ["loop", "formula", "aldqr, ms", "`smf.ols`", "`smf.quantreg`", "R `rq`"]
    harness.publish("speed_formulas", args.save, harness.table(headers, rows))


if __name__ == "__main__":
    main()
