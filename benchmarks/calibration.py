"""False alarms and catches of the reports: python -m benchmarks.calibration [--save]"""

import itertools
import re

import numpy as np

import aldqr

from . import harness

QS = (0.5, 0.9)


def sample(rng, n, k, errors, q):
    X = np.column_stack([np.ones(n), rng.normal(size=(n, k - 1))])
    if errors == "ALD":
        return X, X.sum(axis=1) + aldqr.ald(q).rvs(n, random_state=rng)
    return X, X.sum(axis=1) + (rng.normal(size=n) if errors == "normal" else rng.standard_t(3, n))


def moves_the_fit(X, y, q):
    # The flag alone: flagged() would also spend time on robust distances.
    return aldqr.ALDQuantReg(y, X).fit(q).get_influence()._scope.flags.past_cutoff("cooks_d")


def cook_flag(rng, n, k, errors, q):
    """Return the share flagged on clean data; then whether a planted case counts, and is caught."""
    X, y = sample(rng, n, k, errors, q)
    clean = aldqr.ALDQuantReg(y, X).fit(q, cov_type="iid")
    planted = np.ones(k)
    planted[1] = rng.uniform(0.3, 3) * n**0.5
    response = (
        planted @ clean.params
        + rng.choice([-1, 1]) * rng.uniform(1, 30) * planted[1] * clean.bse[1]
    )
    X_all, y_all = np.vstack([X, planted]), np.append(y, response)
    counts = (
        abs(aldqr.ALDQuantReg(y_all, X_all).fit(q).params[1] - clean.params[1]) >= 2 * clean.bse[1]
    )
    return moves_the_fit(X, y, q).mean(), counts, counts and moves_the_fit(X_all, y_all, q)[-1]


def misfit_note(rng, errors, q):
    X, y = sample(rng, 500, 3, errors, q)
    return "do not follow the ALD" in aldqr.ALDQuantReg(y, X).fit(q).summary().extra_txt


def fragility(rng, n, predictor, q):
    """Return the count that overturns a clean z near 4, over the yardstick; and the verdict."""
    X, y = sample(rng, n, 3, "normal", q)
    y -= X[:, 1]
    if predictor == "dummy":
        X[:, 1] = 2.0 * (X[:, 1] > 0)
    y += X[:, 1] * 4 * aldqr.ALDQuantReg(y, X).fit(q, cov_type="iid").bse[1]
    found = (
        aldqr.ALDQuantReg(y, X).fit(q, cov_type="nid").get_influence().overturn("x1", target="sign")
    )
    text = " ".join(found.summary().extra_txt.split())
    clean = re.search(r"needs about (\d+)", text)
    return found.count / int(clean[1]) if clean and found.found else np.nan, "is unusually" in text


if __name__ == "__main__":
    args = harness.study_parser(__doc__, reps=500).parse_args()
    caption = f"{args.reps:,} replicates of each design."

    laws, ks = ("normal", "t3"), (2, 3, 10)
    results = harness.replicate(
        cook_flag, list(itertools.product((200, 2_000), ks, laws, QS)), args
    )
    rows = []
    for n, errors, q in itertools.product((200, 2_000), laws, QS):
        runs = [results[n, k, errors, q] for k in ks]
        _, counted, caught = np.vstack(runs).sum(axis=0)
        shares = [f"{100 * run[:, 0].mean():.2f}%" for run in runs]
        rows.append([f"{n:,}", errors, q, *shares, f"{caught:.0f} of {counted:.0f}"])
    headers = ["n", "errors", "q", *(f"flagged, k = {k}" for k in ks), "planted cases caught"]
    harness.publish("cook_flag", args.save, harness.table(headers, rows), caption)

    laws = ("ALD", "normal", "t3")
    results = harness.replicate(misfit_note, list(itertools.product(laws, QS)), args)
    rows = [[f"q = {q}", *(f"{100 * results[law, q].mean():.1f}%" for law in laws)] for q in QS]
    headers = ["note shown", *(f"{law} errors" for law in laws)]
    harness.publish("misfit_note", args.save, harness.table(headers, rows), caption)

    args.reps //= 10
    results = harness.replicate(
        fragility, list(itertools.product((200, 2_000), ("normal", "dummy"), QS)), args
    )
    rows = [
        [f"{n:,}", predictor, q, f"{np.nanmedian(run[:, 0]):.2f}", f"{run[:, 1].mean():.0%}"]
        for (n, predictor, q), run in results.items()
    ]
    headers = ["n", "predictor", "q", "median count over the yardstick", "called fragile"]
    caption = f"{args.reps:,} replicates of each design."
    harness.publish("fragility", args.save, harness.table(headers, rows), caption)
