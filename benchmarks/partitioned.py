"""Fit Parquet files that outsize a local cluster: python -m benchmarks.partitioned [--save]"""

import logging
import tempfile
import threading
import time
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from tqdm import trange

import aldqr

from . import harness

PART, Q = 500_000, 0.9
NAMES = [f"x{j}" for j in range(1, 10)]
FORMULA = "y ~ " + " + ".join(NAMES)


def write(folder, parts):
    for part in trange(parts, desc="Writing", disable=None):
        rng = np.random.default_rng(part)
        X = rng.normal(size=(len(NAMES), PART))
        y = 1 + X.sum(axis=0) + (1 + 0.5 * np.abs(X[0])) * rng.standard_t(3, PART)
        frame = pd.DataFrame(dict(zip(NAMES, X, strict=True), y=y))
        frame.to_parquet(folder / f"{part}.parquet", use_dictionary=False)


def clocked(run):
    start = time.perf_counter()
    result = run()
    return time.perf_counter() - start, result


def cross_products(frame):
    values = frame.to_numpy()
    return values.T @ values


def optimality(frame, params):
    """Return how far the duals lie outside [q - 1, q], by a pass that uses nothing of aldqr."""

    def one(part):
        X = np.column_stack([np.ones(len(part)), part[NAMES]])
        resid = part["y"].to_numpy() - X @ params
        on_fit = np.abs(resid) < 1e-11
        return np.vstack([np.where(on_fit, 0, Q - (resid < 0)) @ X, X[on_fit]])

    found = dask.compute(*(dask.delayed(one)(part) for part in frame.to_delayed()))
    basis = np.vstack([each[1:] for each in found])
    duals = np.linalg.solve(basis.T, -sum(each[0] for each in found))
    return max(0.0, (duals - Q).max(), (Q - 1 - duals).max())


def main(args):
    parts = int(args.rows) // PART
    gigabytes = parts * PART * 80 / 1e9
    memory = max(0.22 * gigabytes, 1.5)
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": f"{memory:.2f}GB"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(**options, dashboard_address=None, silence_logs=logging.CRITICAL) as cluster,
        Client(cluster) as client,
    ):
        write(Path(folder), parts)
        frame = dd.read_parquet(folder)

        def fit(**options):
            return aldqr.quantreg(FORMULA, frame).fit(Q, **options)

        def plain():
            return dask.compute(*map(dask.delayed(cross_products), frame.to_delayed()))

        unit = min(clocked(plain)[0] for _ in range(2))
        seconds, res = clocked(fit)
        rows = [("a plain pass: the cross-products", unit), ("formula to fit", seconds)]
        rows.append(("with `nid`", clocked(lambda: fit(cov_type="nid"))[0]))
        victim = next(iter(client.nthreads()))
        loss = threading.Timer(seconds / 2, client.restart_workers, [[victim]])
        loss.start()
        seconds, again = clocked(fit)
        loss.join()
        if victim in client.nthreads():
            raise RuntimeError("The worker was not lost.")
        rows.append(("losing a worker midway", seconds))
        breach = optimality(frame, res.params.to_numpy())
    change = max((again.params - res.params).abs().max(), (again.bse - res.bse).abs().max())
    harness.publish(
        "speed_partitioned",
        args.save,
        harness.table(
            ["task", "seconds", "in plain passes"],
            [[task, f"{each:.1f}", f"{each / unit:.1f}"] for task, each in rows],
        ),
        f"The data are {parts * PART:,} × 10 ({gigabytes:.1f} GB), and two one-thread workers have "
        f"{memory:.2f} GB each.\nLosing one changed coefficients and errors by {change:g}. "
        f"An independent pass found the optimality\ncondition breached by {breach:g}.",
    )


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--rows", type=float, default=1e8, help="each takes 80 bytes of disk")
    main(parser.parse_args())
