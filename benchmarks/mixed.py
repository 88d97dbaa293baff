"""Time the mixed model against its targets: python -m benchmarks.mixed [--save]"""

import sys
import time
import warnings
from functools import partial

import numpy as np
from statsmodels.regression.mixed_linear_model import MixedLM
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import aldqr

from . import harness
from .timing import ms, peak_megabytes, times

Q, SMALL, GROUP_ROWS = 0.75, 10_000, 10
MOST_FITS, MOST_SECONDS, MOST_MEGABYTES = 40, 15, 1000
MOST_GROWTH = 2  # of the time for each row
DESIGNS = {  # deviations of the intercepts and slopes, their correlation, the largest group's share
    "usual": (1, 0.5, 0.3, 0),
    "correlation of one": (1, 0.5, 1, 0),
    "no variance": (0, 0, 0, 0),
    "half in one group": (1, 0.5, 0.3, 0.5),
}


def simulate(n, level, slope, rho, share):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 5))
    X[:, 0] = 1
    groups = np.maximum(np.arange(n) - int(share * n), 0) // GROUP_ROWS
    u = rng.normal(size=(groups[-1] + 1, 2))[groups]
    effects = level * u[:, 0] + slope * (u @ [rho, (1 - rho**2) ** 0.5]) * X[:, 1]
    return X.sum(axis=1) + effects + rng.standard_t(3, n), X, groups


def plain(y, X, groups):
    return aldqr.ALDQuantReg(y, X).fit(Q).bse


def mixed(effects, y, X, groups):
    results = aldqr.MixedQuantReg(y, X, groups, X[:, :effects]).fit(Q)
    assert results.converged
    return results.bse


def peer(effects, y, X, groups):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return MixedLM(y, X, groups, X[:, :effects]).fit().bse


def weigh(megabytes, run, *data):
    megabytes.append(peak_megabytes(partial(run, *data)))


def seconds(run, data, repeats=1):
    """Return the least processor time."""
    found = []
    for _ in range(repeats):
        start = time.process_time()
        run(*data)
        found.append(time.process_time() - start)
    return min(found)


def main():
    arguments = harness.parser(__doc__)
    arguments.add_argument("--rows", type=int, default=1_000_000, help="the larger size")
    args = arguments.parse_args()
    warnings.simplefilter("ignore", aldqr.InferenceWarning)
    intercept, slope = partial(mixed, 1), partial(mixed, 2)
    # A slope takes most of a minute at the larger size, so some designs have a fifth of it.
    sizes = dict(zip(DESIGNS, args.rows // np.array([1, 5, 5, 1]), strict=True))
    cells = [(name, n) for name in DESIGNS for n in (SMALL, sizes[name])]
    rows, memory, targets, per_row = [], [], {}, {}
    for name, n in tqdm(cells, disable=None):
        data, repeats, label = simulate(n, *DESIGNS[name]), 3 if n == SMALL else 1, f"{name}, {n:,}"
        base = seconds(plain, data, 3 * repeats)
        runs = [intercept, slope]
        if (name, n) == cells[
            -1
        ]:  # weighing slows these two a little, and saves running them again
            runs = [partial(weigh, memory, run) for run in runs]
        one, two = (seconds(run, data, repeats) for run in runs)
        targets[f"{label}: a slope's time"] = two <= MOST_FITS * one
        if n == SMALL:
            targets[f"{label}: an intercept's time"] = one <= MOST_FITS * base
            per_row[name] = np.array([one, two]) / n
        else:
            targets[f"{label}: seconds"] = one < MOST_SECONDS
            targets[f"{label}: growth"] = max([one / n, two / n] / per_row[name]) <= MOST_GROWTH
        one, two = f"{ms(one)} ({times(one / base)})", f"{ms(two)} ({times(two / one)})"
        rows.append([name, f"{n:,}", ms(base), one, two])

    targets["memory"] = max(memory) < MOST_MEGABYTES
    theirs = [seconds(partial(peer, d), simulate(SMALL, *DESIGNS["usual"])) for d in (1, 2)]
    headers = ["Effects", "rows", "plain fit", "intercept (× plain)", "slope (× intercept)"]
    caption = (
        f"With half of {args.rows:,} rows in one group, an intercept allocates at most "
        f"{memory[0]:,.0f} MB and a slope {memory[1]:,.0f} MB.\nOn the first line's data, "
        f"statsmodels' `MixedLM` fits the mean in {ms(theirs[0])} and {ms(theirs[1])} ms."
    )
    harness.publish("speed_mixed", args.save, harness.table(headers, rows), caption)
    missed = [target for target, met in targets.items() if not met]
    return "Missed: " + "; ".join(missed) if missed else 0


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
