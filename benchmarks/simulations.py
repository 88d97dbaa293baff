"""The two simulation studies of Benites, Lachos and Vilca.

python -m benchmarks.simulations [--save] [--reps 10000] [--n-jobs 8]
"""

import itertools

import numpy as np
from matplotlib.figure import Figure
from scipy import optimize, stats

import aldqr

from . import harness

LAWS = ("normal", "t3", "heteroscedastic", "bimodal")
METHODS = ("EM", "simplex", "lasso")
SIZES = (50, 100, 150, 200, 300, 400, 500, 700, 800)
MODES, MASSES = np.array([-20.0, 15.0]), np.array([0.6, 0.4])


def true_params(law, q, scale):
    """Return the coefficients of the true conditional quantile."""
    if law == "bimodal":
        shift = optimize.brentq(lambda e: MASSES @ stats.t.cdf(e, 3, MODES, scale) - q, -99, 99)
    else:
        shift = scale * (stats.t.ppf(q, 3) if law == "t3" else stats.norm.ppf(q))
    return 1 + shift * np.array([1, law == "heteroscedastic", 0])


def estimates(rng, law, q, n, scale):
    """Return the coefficients, with a row for each of `METHODS`."""
    X = np.column_stack([np.ones(n), rng.uniform(size=(n, 2))])
    noise = scale * (rng.standard_t(3, n) if law in ("t3", "bimodal") else rng.normal(size=n))
    if law == "heteroscedastic":
        noise *= 1 + X[:, 1]
    elif law == "bimodal":
        noise += rng.choice(MODES, n, p=MASSES)
    model = aldqr.ALDQuantReg(X.sum(axis=1) + noise, X, q=q)
    fits = model.fit(method="em"), model.fit(method="simplex"), model.fit_regularized(alpha=0.5 / n)
    return np.array([fit.params for fit in fits])


def estimation_errors(designs, args):
    results = harness.replicate(estimates, designs, args)
    return {d: results[d] - true_params(d[0], d[1], d[3]) for d in designs}


def bias_and_rmse(errors):
    """Return the two along the first axis, ahead of method and coefficient."""
    bias = errors.mean(axis=0)
    return np.array([bias, np.sqrt(errors.var(axis=0, ddof=1) + bias**2)])


def largest_gap(results):
    gap = max(np.abs(errors[:, 0] - errors[:, 1]).max() for errors in results.values())
    return f"The EM and simplex estimates never differ by more than {gap:.0e}."


def robustness(args):
    designs = list(itertools.product(LAWS, (0.1, 0.5, 0.9), [202], [1.0]))
    results = estimation_errors(designs, args)
    rows = []
    for (law, q, *_), errors in results.items():
        bias, rmse = bias_and_rmse(errors)
        for i, method in enumerate(METHODS):
            cells = [f"{b:+.3f} ({r:.3f})" for b, r in zip(bias[i], rmse[i], strict=True)]
            rows.append([law, q, method, *cells])
    table = harness.table(
        ["errors", "q", "method", "intercept", "first slope", "second slope"], rows
    )
    caption = f"Bias (RMSE) over {args.reps:,} replicates.\n{largest_gap(results)}"
    harness.publish("study_1", args.save, table, caption)


def consistency(args):
    designs = list(itertools.product(LAWS, [0.5], SIZES, [2**0.5]))
    results = estimation_errors(designs, args)
    curves = np.reshape(
        [bias_and_rmse(e) for e in results.values()], (len(LAWS), len(SIZES), 2, 3, 3)
    )
    rows = [
        [law, method, *("{:+.2f} ({:.2f})".format(*curves[i, j, :, m, 1]) for j in (0, 1, 3, 5, 8))]
        for (i, law), (m, method) in itertools.product(enumerate(LAWS), enumerate(METHODS))
    ]
    headers = ["errors", "method", *(f"n = {SIZES[j]}" for j in (0, 1, 3, 5, 8))]
    caption = (
        f"Bias (RMSE) of the first slope over {args.reps:,} replicates.\n{largest_gap(results)}"
    )
    harness.publish("study_2", args.save, harness.table(headers, rows), caption)

    figure = Figure(figsize=(11, 6), layout="constrained")
    axes = figure.subplots(2, 3, sharex=True)
    for (measure, j), ax in np.ndenumerate(axes):
        for i, law in enumerate(LAWS):
            ax.plot(SIZES, curves[i, :, measure, 0, j], f"C{i}o-", markersize=3, label=law)
            ax.plot(SIZES, curves[i, :, measure, 2, j], f"C{i}:")
        if measure:
            ax.set(yscale="log", xlabel="n", ylabel="RMSE")
        else:
            ax.set_yscale("symlog", linthresh=0.1)
            ax.set(ylabel="Bias", title=("Intercept", "First slope", "Second slope")[j])
    title = "EM and simplex, which coincide; the lasso is dotted"
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), title=title, loc="outside upper center", ncols=4
    )
    if args.save:
        figure.savefig(harness.MEASURED / "study_2.png", dpi=90)


if __name__ == "__main__":
    arguments = harness.study_parser(__doc__, reps=1_000).parse_args()
    robustness(arguments)
    consistency(arguments)
