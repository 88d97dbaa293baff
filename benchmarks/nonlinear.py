"""Measure nonlinear fits: against R's nlrq, from poor starts, and on a million rows.

python -m benchmarks.nonlinear [--save] [--verbose] [--only PART ...] [--sets SET ...]
"""

import itertools
import tempfile
import warnings
import zlib
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import aldqr

from . import harness, peers
from .curves import HELD_OUT, TUNING, Curve
from .public_data import QUANTILES
from .timing import ms, simulate, times

SETS = {"tuning": TUNING, "held-out": HELD_OUT}
PARTS = ("nlrq", "starts", "large")
SAME, NEAR = 1e-8, 0.01  # relative differences in the loss
FACTOR = 3  # by which a poor start is off
R_REPEATS, OUR_SECONDS = 2, 0.05  # spent on each fit's best time
FUNCTIONS = {"exp": np.exp, "log": np.log, "sin": np.sin}

LOGISTIC = "y ~ low + (top - low) / (1 + exp((mid - x) / width))"
START = {"low": 0.5, "top": 8.0, "mid": 4.0, "width": 2.0}
CEILING = 9.0  # below the data's upper plateau


@dataclass(frozen=True, eq=False)
class Problem:
    curve: Curve
    data: pd.DataFrame
    q: float
    start: dict

    def __str__(self):
        start = ", ".join(f"{name}={value:.4g}" for name, value in self.start.items())
        return f"{self.curve.label}, q={self.q}, from {start}"

    def loss(self, params):
        """Evaluate the formula here, so that neither contender reports its own loss."""
        left, right = self.curve.formula.split("~")
        columns = {name: column.to_numpy() for name, column in self.data.items()}
        names = FUNCTIONS | columns | dict(zip(self.start, np.asarray(params), strict=True))
        with np.errstate(all="ignore"):
            resid = eval(left, names) - eval(right, names)
            return resid @ (self.q - (resid < 0))

    def poor_starts(self, count):
        """Return different problems in which each coefficient is `FACTOR` times too big or small.

        Two coefficients have only four such starts.
        """
        rng = np.random.default_rng(zlib.crc32(f"{self.curve.label} {self.q}".encode()))
        corners = itertools.product(*[(b / FACTOR, b * FACTOR) for b in self.start.values()])
        chosen = rng.permutation(list(corners))[:count].tolist()
        return [replace(self, start=dict(zip(self.start, b, strict=True))) for b in chosen]


@dataclass(frozen=True)
class Outcome:
    loss: float = np.nan  # after an error
    seconds: float = np.nan
    converged: bool = False
    warned: frozenset = frozenset()  # the warnings' categories
    message: str = ""


def problems_of(curves):
    frames = [(curve, curve.load()) for curve in curves]
    return [Problem(curve, data, q, curve.start) for curve, data in frames for q in QUANTILES]


def by_formula(formula, data, q, start, **options):
    res = aldqr.NonlinearQuantReg.from_formula(formula, data, start=start, **options).fit(q)
    res.bse  # noqa: B018
    return res


def ours(problem, seconds=1e-9):
    """Fit at least once, and again until `seconds` have passed."""
    run = partial(by_formula, problem.curve.formula, problem.data, problem.q, problem.start)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            best, res = peers.timed(run, seconds)
        except ValueError as error:
            return Outcome(message=str(error))
    loss = problem.loss(res.params[list(problem.start)])
    message = " ".join(dict.fromkeys(str(each.message) for each in caught))
    return Outcome(loss, best, res.converged, frozenset(each.category for each in caught), message)


def in_r(problems, repeats=1):
    """Return nlrq's outcomes, from one session because R is slow to start; None without R."""
    if not problems:
        return None
    with tempfile.TemporaryDirectory() as folder:
        files, jobs = {}, []
        for problem in problems:
            file = files.setdefault(problem.curve.label, Path(folder) / f"{len(files)}.csv")
            if not file.exists():
                problem.data.to_csv(file, index=False)
            start = ", ".join(f"{name} = {value!r}" for name, value in problem.start.items())
            jobs.append([file, problem.curve.r_formula, problem.q, f"list({start})"])
        path = Path(folder) / "jobs.csv"
        pd.DataFrame(jobs, columns=["file", "formula", "q", "start"]).to_csv(path, index=False)
        print(f"Running nlrq on {len(problems)} problems.", flush=True)
        found = peers.run_r("nonlinear.R", (path, repeats), 60 + 2 * repeats * len(problems))
    if found is None:
        return None
    parts = np.split(found, np.cumsum([1 + len(problem.start) for problem in problems])[:-1])
    return [Outcome(p.loss(part[1:]), part[0]) for p, part in zip(problems, parts, strict=True)]


def column(outcomes, name):
    return np.array([getattr(outcome, name) for outcome in outcomes])


def excess(outcomes, others):
    """Return each loss's relative excess over the other; NaN if either fit failed."""
    return column(outcomes, "loss") / column(others, "loss") - 1


def percent(flags):
    return f"{100 * np.mean(flags):.1f}%"


def show(problem, outcome, gap):
    state = "converged" if outcome.converged else "not converged"
    print(f"{problem}: {gap:+.2e}, {state}. {outcome.message}".rstrip())


def against_nlrq(problems, fits, verbose):
    """Return a column of the table that compares losses and times, by the labels of its rows."""
    cells = {"fits": len(fits), "converged": percent(column(fits, "converged"))}
    theirs = in_r(problems, R_REPEATS)
    gaps = excess(fits, theirs or [Outcome()] * len(fits))
    for problem, fit, gap in zip(problems, fits, gaps, strict=True):
        if verbose and (gap > SAME or not fit.converged):
            show(problem, fit, gap)
    if theirs is None:
        return cells

    def extent(gaps):
        beyond = gaps[gaps > SAME]
        return f"{len(beyond)}, by up to {100 * beyond.max():.2g}%" if len(beyond) else 0

    failures = [np.isnan(column(each, "loss")).sum() for each in (fits, theirs)]
    mine, other = (column(each, "seconds")[~np.isnan(gaps)] for each in (fits, theirs))
    return cells | {
        "loss above `nlrq`'s": extent(gaps),
        "loss below `nlrq`'s": extent(-gaps),
        "no result: aldqr, `nlrq`": "{}, {}".format(*failures),
        "median ms: aldqr, `nlrq`": f"{ms(np.median(mine))}, {ms(np.median(other))}",
        "time over `nlrq`'s, median": times(np.median(mine / other)),
        "time over `nlrq`'s, in total": times(mine.sum() / other.sum()),
        "time over `nlrq`'s, at worst": times(np.max(mine / other)),
    }


def from_poor_starts(problems, fits, args):
    """Return a column of the table of poor starts, which aim at our loss from the good one."""
    trials = [
        (poor, fit, number < args.r_starts)
        for problem, fit in zip(problems, fits, strict=True)
        for number, poor in enumerate(problem.poor_starts(args.starts))
    ]
    poor, targets, shared = map(np.array, zip(*trials, strict=True))
    found = [ours(problem) for problem in tqdm(poor, disable=None)]
    gaps = excess(found, targets)
    misses = np.flatnonzero(~(gaps <= SAME))
    # A warning that the good start gets too says nothing of the miss.
    told = sum(not found[i].converged or bool(found[i].warned - targets[i].warned) for i in misses)
    for i in misses if args.verbose else ():
        show(poor[i], found[i], gaps[i])
    cells = {
        "starts": len(poor),
        "the same loss, or lower": percent(gaps <= SAME),
        "misses": len(misses),
        "misses with a warning or an error": told,
    }
    theirs = in_r(list(poor[shared]))
    if theirs is None:
        return cells
    both = gaps[shared], excess(theirs, targets[shared])
    return cells | {
        "starts also given to `nlrq`": len(theirs),
        "the same loss: aldqr, `nlrq`": ", ".join(percent(each <= SAME) for each in both),
        f"within {NEAR:.0%}: aldqr, `nlrq`": ", ".join(percent(each <= NEAR) for each in both),
    }


def side_by_side(corner, columns):
    labels = max(columns.values(), key=len)
    rows = [[label, *(cells.get(label, "") for cells in columns.values())] for label in labels]
    return harness.table([corner, *columns], rows)


def logistic(x, low, top, mid, width):
    return low + (top - low) / (1 + np.exp((mid - x) / width))


def by_function(data, q):
    res = aldqr.NonlinearQuantReg(data.y.to_numpy(), data.x.to_numpy(), logistic, start=START).fit(
        q
    )
    res.bse  # noqa: B018
    return res


def large(n):
    """Return the table of times on `n` rows, whose errors are t3 and grow with the curve."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, n)
    curve = logistic(x, low=1, top=10, mid=5, width=1)
    y = curve + (0.5 + 0.05 * curve) * rng.standard_t(3, n)
    data = pd.DataFrame({"x": x, "y": y})
    wavy = data.assign(y=y + 1.5 * np.sin(2 * x))
    bounds = {"top": (0, CEILING)}
    cases = {
        "formula": partial(by_formula, LOGISTIC, data, start=START),
        "function": partial(by_function, data),
        "formula, the wrong shape": partial(by_formula, LOGISTIC, wavy, start=START),
        "formula, on a bound": partial(by_formula, LOGISTIC, data, start=START, bounds=bounds),
    }
    linear, quantiles = simulate(n, len(START)), (0.5, 0.9)
    plain = {q: peers.timed(partial(peers.ours, *linear, q), 1)[0] for q in quantiles}
    rows = [["plain linear fit", *(f"{plain[q]:.2g}" for q in quantiles)]]
    for label, run in tqdm(cases.items(), disable=None):
        rows.append([label])
        for q in quantiles:
            seconds, res = peers.timed(partial(run, q))
            if "bound" in label:
                assert np.isclose(res.params["top"], CEILING), "the bound is not active"
            note = "" if res.converged else ", not converged"
            rows[-1].append(f"{seconds:.2f} ({times(seconds / plain[q])}){note}")
    return harness.table([f"{n:,} rows", *(f"q = {q}" for q in quantiles)], rows)


def main():
    arguments = harness.parser(__doc__)
    arguments.add_argument("--verbose", action="store_true", help="list the fits that fall short")
    arguments.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the tables")
    arguments.add_argument("--sets", nargs="+", choices=SETS, default=SETS, help="the curves")
    arguments.add_argument("--starts", type=int, default=4, help="poor starts for each fit")
    arguments.add_argument("--r-starts", type=int, default=2, help="how many of them nlrq gets")
    arguments.add_argument("--rows", type=int, default=1_000_000, help="of the large fits")
    args = arguments.parse_args()

    compared, restarted = {}, {}
    for name in args.sets if {"nlrq", "starts"} & set(args.only) else ():
        problems = problems_of(SETS[name])
        fits = [ours(problem, OUR_SECONDS) for problem in tqdm(problems, disable=None)]
        if "nlrq" in args.only:
            compared[name] = against_nlrq(problems, fits, args.verbose)
        if "starts" in args.only:
            restarted[name] = from_poor_starts(problems, fits, args)

    if compared:
        caption = (
            f"Each curve is fitted at {len(QUANTILES)} quantiles. Losses differ if they are more "
            f"than {SAME:.0e} apart, relatively.\nOur times include the formula and the standard "
            "errors; those of `nlrq` have no standard errors."
        )
        harness.publish("nonlinear_nlrq", args.save, side_by_side("Curves", compared), caption)
    if restarted:
        caption = (
            f"Every coefficient of the start is multiplied or divided by {FACTOR}. The loss to "
            "reach is ours from the\nunchanged start."
        )
        harness.publish("nonlinear_starts", args.save, side_by_side("Curves", restarted), caption)
    if "large" in args.only:
        caption = (
            "Seconds for a logistic curve of four coefficients, with standard errors, and the "
            "multiple of a\nplain fit of four columns."
        )
        harness.publish("speed_nonlinear", args.save, large(args.rows), caption)


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", aldqr.InferenceWarning)
        main()
