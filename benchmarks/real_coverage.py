"""Coverage with public data sets as populations: python -m benchmarks.real_coverage [--save]"""

import itertools
import re
import sys
import warnings
import zlib

import joblib
import numpy as np
import pandas as pd
from tqdm import tqdm

import aldqr

from . import harness, populations
from .sampling import KINDS, Frame

QS = (0.25, 0.5, 0.9)
LEAST_COVERAGE, MOST_WARNED, MOST_FAILING, FAILING = 0.92, 0.3, 1 / 20, 0.85
RESAMPLES, RESAMPLED = 40, 2  # the bootstrap that warnings advise, for so many fits in a cell


def covered(res, truth, slopes):
    """Return the share of slopes that their intervals hold. An undefined interval holds none."""
    low, high = res.conf_int().T
    rounding = 1e-9 * np.abs(truth)
    return np.mean(((low <= truth + rounding) & (truth - rounding <= high))[slopes])


def cell(kind, population, q, reps):
    """Return a record of each sample that can be fitted."""
    frame, found, resampled = Frame.read(kind, population), [], 0
    slopes = frame.X.columns != "Intercept"
    warnings.simplefilter("ignore")
    try:
        truth = frame.fit(frame.whole(), q).params
    except ValueError:  # the limit hides this quantile
        return found
    for rep in range(reps):
        rng = np.random.default_rng([zlib.crc32(population.name.encode()), int(100 * q), rep])
        draw = frame.draw(rng)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", aldqr.InferenceWarning)
            try:
                res = frame.fit(draw, q)
            except ValueError:
                continue
        told = " ".join(str(each.message) for each in caught)
        plain = res.get_robustcov_results(res.cov_type, use_t=False, **res.cov_kwds, widen=False)
        record = {
            "covered": covered(res, truth, slopes),
            "warned": bool(told),
            "plain": covered(plain, truth, slopes),
            "widened": not np.allclose(res.bse, plain.bse, rtol=1e-6, atol=0, equal_nan=True),
            "bootstrap": np.nan,
        }
        if "bootstrap" in told and resampled < RESAMPLED:
            design = {"groups": draw.units, "strata": draw.strata}
            other = res.get_robustcov_results("bootstrap", reps=RESAMPLES, rng=rng, **design)
            record["bootstrap"], resampled = covered(other, truth, slopes), resampled + 1
        found.append({"kind": kind, "data": population.name, "q": q} | record)
    return found


def failing(fits):
    """Return the cells that mostly do not warn, and cover too little when they do not."""
    cells = ["kind", "data", "q"]
    silent = fits[~fits.warned].groupby(cells, sort=False).covered.mean()
    mostly_silent = fits.groupby(cells).warned.mean() <= 0.5
    return silent[(silent < FAILING) & mostly_silent.reindex(silent.index)]


def percent(share):
    return "" if np.isnan(share) else f"{100 * share:.1f}"


def row(kind, fits):
    """Return a kind's line of the table, and whether it meets the targets."""
    cells, short = fits.groupby(["data", "q"]).ngroups, len(failing(fits))
    silent, warned = fits.covered[~fits.warned].mean(), fits.warned.mean()
    shares = [silent, warned, fits.widened.mean(), fits.plain.mean()]
    tried = fits.bootstrap.count()
    advice = f"{percent(fits.bootstrap.mean())} ({tried})" if tried else ""
    met = silent >= LEAST_COVERAGE and warned <= MOST_WARNED and short <= MOST_FAILING * cells
    covers, warns, widened, plain = map(percent, shares)
    return [kind, covers, warns, f"{short} of {cells}", widened, plain, advice], met


def publish(fits, args):
    rows, met = zip(*itertools.starmap(row, fits.groupby("kind", sort=False)), strict=True)
    headers = ["kind", "covered", "warned", "under 85", "widened", "plain sandwich", "bootstrap"]
    short = [
        f"{data} ({kind}, q = {q}) {100 * share:.0f}"
        for (kind, data, q), share in failing(fits).items()
    ]
    if args.save:
        rows = harness.with_saved_rows("coverage_real", KINDS, rows)
        earlier = re.findall(r"(\S+ \((\w+), q = [\d.]+\) \d+)", harness.saved("coverage_real"))
        short = [text for text, kind in earlier if kind not in args.kinds] + short
    caption = f"Percent, of {args.reps} samples for each data set and quantile."
    caption += f" Under 85: {'; '.join(short)}." if short else ""
    harness.publish("coverage_real", args.save, harness.table(headers, rows), caption)
    return all(met)


if __name__ == "__main__":
    parser = harness.study_parser(__doc__, reps=100)
    parser.add_argument("--kinds", nargs="+", choices=list(KINDS), default=list(KINDS))
    parser.add_argument("--tuning", action="store_true", help="use the sets that set the cut-offs")
    args = parser.parse_args()
    lists = populations.TUNING if args.tuning else populations.REPORTED
    calls = [
        joblib.delayed(cell)(kind, population, q, args.reps)
        for kind in args.kinds
        for name in KINDS[kind]
        for population, q in itertools.product(lists[name], QS)
    ]
    finished = joblib.Parallel(args.n_jobs, return_as="generator")(calls)
    records = itertools.chain.from_iterable(tqdm(finished, total=len(calls), disable=None))
    sys.exit(not publish(pd.DataFrame(records), args))
