"""Fit Parquet files on threads and on a local cluster: python -m benchmarks.partitioned [--save]"""

import logging
import os
import tempfile
import time
from functools import partial
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from tqdm import tqdm
from tqdm.contrib.concurrent import thread_map

import aldqr

from . import harness

PART, Q, WORKERS = 500_000, 0.9, 2
NAMES = [f"x{j}" for j in range(1, 10)]
FORMULA = "y ~ " + " + ".join(NAMES)
PLAIN, FIT, NID = "a plain pass: the cross-products", "formula to `bse`", "with `nid`"
LOSS = "losing a worker midway"
LOST_AT = 1.5  # passes, when the workers hold half of the band


def write(folder, part):
    rng, path = np.random.default_rng(part), Path(folder) / f"{part}.parquet"
    X = rng.normal(size=(len(NAMES), PART))
    y = 1 + X.sum(axis=0) + (1 + 0.5 * np.abs(X[0])) * rng.standard_t(3, PART)
    pd.DataFrame(dict(zip(NAMES, X, strict=True), y=y)).to_parquet(path, use_dictionary=False)
    return str(path)


def cross_products(frame):
    values = frame.to_numpy()
    return values.T @ values


def plain(frame):
    return dask.compute(*map(dask.delayed(cross_products), frame.to_delayed()))


def fit(frame, **options):
    res = aldqr.quantreg(FORMULA, frame).fit(Q, **options)
    return np.array([res.params, res.bse])


class Turns:
    """Times each task between two plain passes, so that the machine's drift hits both."""

    def __init__(self, files, rounds, label):
        few = dd.read_parquet(files[: 2 * WORKERS])
        fit(few, cov_type="nid")  # every worker has then imported all that it needs
        self.frame, self.seconds, self.passes = dd.read_parquet(files), {}, {}
        self._clocked(PLAIN, plain)
        for _ in tqdm(range(rounds), desc=label, disable=None):
            self.answer = self.take(FIT, fit)
            self.take(NID, partial(fit, cov_type="nid"))

    def _clocked(self, task, run):
        start = time.perf_counter()
        result = run(self.frame)
        self.seconds.setdefault(task, []).append(time.perf_counter() - start)
        return result

    def take(self, task, run, last=False):
        result = self._clocked(task, run)
        if not last:
            self._clocked(PLAIN, plain)
        unit = np.mean(self.seconds[PLAIN][-1 if last else -2 :])
        self.passes.setdefault(task, []).append(self.seconds[task][-1] / unit)
        return result

    def cells(self, task):
        if task not in self.seconds:
            return ["", ""]
        passes = 1 if task == PLAIN else np.median(self.passes[task])
        return [f"{np.median(self.seconds[task]):.1f}", f"{passes:.1f}"]


def die_at(last_read, tally, part):
    """Count the partitions that all workers have read, and end the one that makes `last_read`."""
    with open(tally, "ab", buffering=0) as file:
        file.write(b".")
        if file.tell() == last_read:
            os._exit(1)
    return part


def fit_losing_a_worker(client, frame):
    workers = set(client.nthreads())
    with tempfile.TemporaryDirectory() as folder:
        fatal = partial(die_at, int(LOST_AT * frame.npartitions), Path(folder) / "reads")
        answer = fit(
            frame.map_partitions(fatal, meta=dd.utils.make_meta(frame), enforce_metadata=False)
        )
    if workers <= set(client.nthreads()):
        raise RuntimeError("No worker was lost.")
    return answer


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


def on_cluster(files, rounds, memory):
    """Return the turns, and how much the loss of a worker changed the answer."""
    with (
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=f"{memory:.2f}GB",
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        turns = Turns(files, rounds, "On a cluster")
        again = turns.take(LOSS, partial(fit_losing_a_worker, client), last=True)
    return turns, np.abs(again - turns.answer).max()


def main(args):
    few, many = (max(int(rows) // PART, 1) for rows in (args.thread_rows, args.rows))
    gigabytes = many * PART * 80 / 1e9
    memory = max(0.22 * gigabytes, 1.5)
    with tempfile.TemporaryDirectory() as folder:
        parts = range(max(few, many))
        files = thread_map(
            partial(write, folder), parts, max_workers=WORKERS, desc="Writing", disable=None
        )
        with dask.config.set(scheduler="threads", num_workers=WORKERS):
            threads = Turns(files[:few], args.thread_rounds, "On threads")
        cluster, change = on_cluster(files[:many], args.rounds, memory)
        with dask.config.set(scheduler="threads", num_workers=WORKERS):
            breach = optimality(cluster.frame, cluster.answer[0])
    harness.publish(
        "speed_partitioned",
        args.save,
        harness.table(
            ["task", "threads: seconds", "plain passes", "cluster: seconds", "plain passes"],
            [
                [task, *threads.cells(task), *cluster.cells(task)]
                for task in (PLAIN, FIT, NID, LOSS)
            ],
        ),
        f"Two threads fit {few * PART:,} × 10. The cluster fits {many * PART:,} × 10 "
        f"({gigabytes:.1f} GB), and its two one-thread\nworkers have {memory:.2f} GB each. Losing "
        f"one changed coefficients and errors by {change:g}. An independent pass\nfound the "
        f"optimality condition breached by {breach:g}.",
    )


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--rows", type=float, default=1e8, help="on the cluster; 80 bytes each")
    parser.add_argument("--thread-rows", type=float, default=2e7, help="on threads")
    parser.add_argument("--rounds", type=int, default=1, help="of both fits, on the cluster")
    parser.add_argument("--thread-rounds", type=int, default=3, help="likewise, on threads")
    main(parser.parse_args())
