"""Time and weigh uniform bands at 99 quantiles: python -m benchmarks.bands [--save]"""

import time
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import aldqr

from . import harness
from .timing import peak_megabytes, simulate

QS = np.arange(1, 100) / 100


def setups():
    """Yield the kind of errors, the model, and the options of `fit_process`."""
    rng, rows = np.random.default_rng(1), np.arange(100_000)
    X, y = simulate(10_000, 50)
    yield "`nid`", aldqr.ALDQuantReg(y, X), {"cov_type": "nid"}
    X, y = simulate(len(rows), 20)
    yield (
        "sampling weights",
        aldqr.ALDQuantReg(y, X, sampling_weights=rng.uniform(1, 5, len(y))),
        {},
    )
    X, y = simulate(len(rows), 10)
    model = aldqr.ALDQuantReg(y, X)
    yield "clusters of ten rows", model, {"cov_kwds": {"groups": rows // 10}}
    yield "50 strata", model, {"cov_kwds": {"strata": rows % 50}}
    yield "two-way clusters", model, {"cov_kwds": {"groups": [rows // 50, rows % 50]}}
    yield "empirical, so `nid` stands in", model, {}
    X, y = simulate(30_000, 9)
    yield "3,000 absorbed levels", aldqr.ALDQuantReg(y, X[:, 1:], absorb=rows[: len(y)] // 10), {}


def once(run):
    start = time.process_time()
    result = run()
    return time.process_time() - start, result


def bands(process):
    """Start from the fits alone, as a process remembers what it has computed."""
    fresh = aldqr.QuantileProcess(process.model, replace(process.__getstate__()))
    return fresh.conf_int(uniform=True)


def measure(kind, model, options):
    model.fit(**options)  # the first fit also prepares the design
    fitting, process = once(partial(model.fit_process, QS, **options))
    run, (n, k) = partial(bands, process), model.exog.shape
    seconds, megabytes = once(run)[0], peak_megabytes(run)
    figures = f"{fitting:.2f}", f"{seconds:.2f}", f"{seconds / fitting:.1f}", f"{megabytes:.0f}"
    return [kind, f"{n:,} × {k}", *figures, f"{1e6 * megabytes / (8 * n * k):.1f}"]


if __name__ == "__main__":
    args = harness.parser(__doc__).parse_args()
    warnings.simplefilter("ignore", aldqr.InferenceWarning)
    with threadpool_limits(1):
        found = [measure(*setup) for setup in tqdm(list(setups()), disable=None)]
    headers = ["errors", "data", "process, s", "bands, s", "in processes", "peak MB", "in designs"]
    harness.publish("speed_bands", args.save, harness.table(headers, found))
