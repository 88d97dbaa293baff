"""Time each model's tasks at two sizes: python -m benchmarks.growth [--save]"""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import aldqr

from . import harness
from .timing import ms, times

Q, QS = 0.6, np.linspace(0.5, 0.9, 9)
FORMULA = "y ~ x1 + x2 + x3 + x4"
GROUP_ROWS, RESAMPLES = 20, 100
ENOUGH = 0.5  # seconds, for which a task is repeated


def simulate(n):
    """Return a panel with heteroscedastic t3 errors, and weights, strata and counts for it."""
    rng, firm = np.random.default_rng(0), np.arange(n) // GROUP_ROWS
    X = rng.normal(size=(n, 4))
    index = 1 + X.sum(axis=1) / 2 + 0.3 * rng.normal(size=n)[firm]
    return pd.DataFrame(X, columns=["x1", "x2", "x3", "x4"]).assign(
        y=index + (1 + 0.5 * np.abs(X[:, 0])) * rng.standard_t(3, n),
        visits=rng.poisson(np.exp(1 + index / 3)),
        weight=rng.lognormal(0, 0.5, n),
        firm=firm,
        region=firm % 10,
    )


def censored(data):
    return aldqr.CensoredQuantReg.from_formula(FORMULA, data.assign(y=data.y.clip(0)), lower=0)


def counts(data):
    return aldqr.CountQuantReg.from_formula(FORMULA, data.assign(y=data.visits))


def curve(data):
    formula = "exp(y / 4) ~ exp(b0 + b1 * x1 + b2 * x2 + b3 * x3 + b4 * x4)"
    start = {f"b{j}": 0 for j in range(5)}
    return aldqr.NonlinearQuantReg.from_formula(formula, data, start=start)


MODELS = {  # the model, and the options of its fit
    "plain": (partial(aldqr.quantreg, FORMULA), {}),
    "survey": (
        partial(aldqr.quantreg, FORMULA, sampling_weights="weight"),
        {"cov_kwds": {"strata": "region"}},
    ),
    "absorbed": (partial(aldqr.quantreg, FORMULA, absorb="firm"), {}),
    "censored": (censored, {}),
    "counts": (counts, {"rng": 0}),
    "mixed": (partial(aldqr.MixedQuantReg.from_formula, FORMULA, groups="firm"), {}),
    "curve": (curve, {}),
}


def fit(model, options):
    return lambda: model.fit(Q, **options).bse


def with_errors(cov_type, cov_kwds, model, options):
    cov_kwds = options.get("cov_kwds", {}) | cov_kwds
    return fit(model, options | {"cov_type": cov_type, "cov_kwds": cov_kwds})


def influence(groups, model, options):
    results = model.fit(Q, **options)
    return lambda: results.get_influence(groups=groups).summary()


def check(model, options):
    results = model.fit(Q, **options)
    return lambda: results.check_fit(rng=0)


def process(model, options):
    return lambda: model.fit_process(QS, **options).bse


TASKS = {  # each takes a model and its options, and returns the call to time
    "fit": fit,
    "clustered fit": partial(with_errors, "cluster", {"groups": "firm"}),
    "bootstrap": partial(with_errors, "bootstrap", {"reps": RESAMPLES, "rng": 0}),
    "influence": partial(influence, None),
    "influence by group": partial(influence, "firm"),
    "check_fit": check,
    "process": process,
}


def seconds(name, task, data):
    """Return the least processor time of a task. Each run has a new model, with nothing cached."""
    (build, options), runs = MODELS[name], []
    first = time.process_time()
    while not runs or time.process_time() - first < ENOUGH:
        call = TASKS[task](build(data), options)
        start = time.process_time()
        call()
        runs.append(time.process_time() - start)
    return min(runs)


def main():
    arguments = harness.parser(__doc__)
    arguments.add_argument("--rows", type=int, default=3_000, help="the usual size")
    args = arguments.parse_args()
    warnings.simplefilter("ignore", aldqr.InferenceWarning)
    samples = simulate(args.rows), simulate(10 * args.rows)
    cells = {(name, task): "" for task in TASKS for name in MODELS}
    for cell in tqdm(list(cells), disable=None):
        usual, larger = (seconds(*cell, data) for data in samples)
        cells[cell] = f"{ms(usual)} ({times(larger / usual)})"
    rows = [[task, *(cells[name, task] for name in MODELS)] for task in TASKS]
    caption = (
        f"Milliseconds for {args.rows:,} × 5 and, in brackets, how many times as long "
        f"{10 * args.rows:,} rows take."
    )
    harness.publish("speed_growth", args.save, harness.table(["Task", *MODELS], rows), caption)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
