"""Coverage of a curve's default intervals: python -m benchmarks.nonlinear_coverage [--save]

Errors are shifted so that their q-quantile is zero, which makes the curve the true quantile.
"""

import itertools
import warnings
from argparse import Namespace
from typing import NamedTuple

import numpy as np
from scipy import stats

import aldqr

from . import harness


class Curve(NamedTuple):
    formula: str
    truth: dict
    doses: tuple  # a continuous x is uniform over their range
    short: tuple  # a range of x that stops short of the asymptote

    def at(self, x):
        return eval(self.formula, {"exp": np.exp, "x": x, **self.truth})


CURVES = {
    "Michaelis-Menten": Curve(
        "top * x / (half + x)",
        {"top": 200, "half": 0.1},
        (0.02, 0.06, 0.11, 0.22, 0.56, 1.1),
        (0.0005, 0.015),
    ),
    "logistic": Curve(
        "top / (1 + exp((mid - x) / width))",
        {"top": 20, "mid": 50, "width": 8},
        (15, 30, 45, 60, 75, 90),
        (15, 45),
    ),
    "decay": Curve(
        "floor + excess * exp(-rate * x)",
        {"floor": 10, "excess": 90, "rate": 0.5},
        (0, 1, 2, 4, 7, 10),
        (0, 2),
    ),
}
LAWS = {"normal": stats.norm(), "t3": stats.t(3), "skewed": stats.chi2(4, scale=8**-0.5)}
SPREADS, LAYOUTS = ("constant", "proportional"), ("continuous x", "six doses")
COLUMNS = list(itertools.product((200, 1_000), (0.1, 0.5, 0.9)))
NOISE, SUBJECTS = 0.1, 40  # the errors' scale, over the curve's height
OUTCOME = [("law", int), ("layout", int), ("hits", float, 3), ("band", bool, 3), ("warned", bool)]
QUANTILES = {(name, q): law.ppf(q) for name, law in LAWS.items() for _, q in COLUMNS}


def outcome(curve, x, y, q, law=0, layout=0, **options):
    """Tell which intervals hold the truth, for coefficients and for three heights of the curve."""
    start = {name: 1.2 * value for name, value in curve.truth.items()}
    model = aldqr.NonlinearQuantReg.from_formula(
        f"y ~ {curve.formula}", {"x": x, "y": y}, start=start
    )
    places, truth = np.quantile(x, [0.1, 0.5, 0.9]), list(curve.truth.values())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = model.fit(q, **options)
    hits = [*holds(results.conf_int(), truth), np.nan][:3]
    band = holds(results.get_prediction({"x": places}).conf_int(), curve.at(places))
    return np.array((law, layout, hits, band, bool(caught)), OUTCOME)


def holds(intervals, truth):
    low, high = np.asarray(intervals).T
    return (low <= truth) & (truth <= high)


def ordinary(rng, name, spread, n, q):
    curve, law, layout = CURVES[name], rng.integers(len(LAWS)), rng.integers(len(LAYOUTS))
    x = np.resize(curve.doses, n) if layout else rng.uniform(curve.doses[0], curve.doses[-1], n)
    height, called = curve.at(x), list(LAWS)[law]
    errors = LAWS[called].rvs(n, random_state=rng) - QUANTILES[called, q]
    y = height + NOISE * (height.mean() if spread == "constant" else height) * errors
    return outcome(curve, x, y, q, law, layout)


def repeated(rng, name, cov_type):
    """Each subject is seen at all doses, and half the variance is the subject's own."""
    curve = CURVES[name]
    x, subject = np.tile(curve.doses, SUBJECTS), np.arange(SUBJECTS).repeat(len(curve.doses))
    y = curve.at(x) * np.exp(NOISE * (rng.normal(size=SUBJECTS)[subject] + rng.normal(size=len(x))))
    cov_kwds = {"groups": subject} if cov_type == "cluster" else {}
    return outcome(curve, x, y, 0.5, cov_type=cov_type, cov_kwds=cov_kwds)


def stopping_short(rng, name):
    curve = CURVES[name]
    x = rng.uniform(*curve.short, 100)
    height = curve.at(x)
    return outcome(curve, x, height + 2 * NOISE * height.mean() * rng.normal(size=100), 0.5)


def span(samples, field="hits"):
    """Give the range of coverage over the columns of all these samples."""
    shares = 100 * np.concatenate([each[field].mean(axis=0) for each in samples])
    low, high = (round(extreme(shares)) for extreme in (np.nanmin, np.nanmax))
    return f"{low}" if low == high else f"{low} to {high}"


def ordinary_table(args):
    designs = [
        (*pair, *column) for pair in itertools.product(CURVES, SPREADS) for column in COLUMNS
    ]
    found = harness.replicate(ordinary, designs, args)
    rows = [
        [f"{name}, {spread} spread", *(span([found[name, spread, n, q]]) for n, q in COLUMNS)]
        for name, spread in itertools.product(CURVES, SPREADS)
    ]
    by_curve = [
        [np.concatenate([found[name, spread, n, q] for spread in SPREADS]) for name in CURVES]
        for n, q in COLUMNS
    ]
    for field, labels in (("law", [f"{law} errors" for law in LAWS]), ("layout", LAYOUTS)):
        for code, label in enumerate(labels):
            cells = (span([each[each[field] == code] for each in column]) for column in by_curve)
            rows.append([f"all with {label}", *cells])
    by_column = [[each for d, each in found.items() if d[2:] == column] for column in COLUMNS]
    rows.append(["predictions", *(span(column, "band") for column in by_column)])
    most = (max(each["warned"].mean() for each in column) for column in by_column)
    rows.append(["warned, at most", *(f"{100 * share:.1f}" for share in most)])
    return harness.table(["cases, q", *(f"{n:,}, {q}" for n, q in COLUMNS)], rows)


def harder_table(args):
    args = Namespace(reps=args.reps // 2, n_jobs=args.n_jobs)  # fits that drift are slow
    kinds = harness.replicate(repeated, [("logistic", "cluster"), ("logistic", "sandwich")], args)
    short = harness.replicate(stopping_short, [(name,) for name in CURVES], args)
    found = {f'logistic, {SUBJECTS} subjects, "{kind}"': each for (_, kind), each in kinds.items()}
    found |= {f"{name}, 100 cases that stop short": each for (name,), each in short.items()}
    rows = []
    for label, each in found.items():
        silent = ((each["hits"] == 0) & ~each["warned"][:, None]).mean(axis=0).max()
        shares = (f"{100 * share:.1f}" for share in (each["warned"].mean(), silent))
        rows.append([label, span([each]), span([each], "band"), *shares])
    return harness.table(
        ["median", "coefficients", "predictions", "warned", "missed unwarned"], rows
    )


if __name__ == "__main__":
    args = harness.study_parser(__doc__, reps=1000).parse_args()
    harness.publish(
        "coverage_nonlinear",
        args.save,
        ordinary_table(args),
        harder_table(args),
        f"Percent of {args.reps:,} samples whose 95% interval holds the truth, as a range over the "
        "coefficients, or over three heights of the curve. In the first six rows, each sample "
        "draws its errors' law and its kind of x; the next five regroup the same samples. The "
        f"second table has {args.reps // 2:,} samples a row.",
    )
