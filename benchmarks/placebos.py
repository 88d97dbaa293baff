"""Laws that were never passed, in real state data: python -m benchmarks.placebos [--save]"""

import warnings

import numpy as np

import aldqr

from . import harness, public_data

TREATED, YEARS = (2, 3, 5, 10, 25), (-4, -3, -2, 0, 1, 2, 3, 4)  # those around the law


def rejects(rng, count):
    """Test a law's effect and its event study, by default and by the normal; note warnings."""
    data = public_data.read("causaldata", "castle")
    treated = data.sid.isin(rng.choice(data.sid.unique(), count, replace=False)).to_numpy()
    since = data.year.to_numpy() - rng.integers(2004, 2007)
    law, events = (
        treated & (since >= 0),
        np.equal.outer(since.clip(-4, 4), YEARS) & treated[:, None],
    )
    found = []
    for X in (law[:, None], events):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = aldqr.ALDQuantReg(data.l_homicide, 1.0 * X, absorb=[data.sid, data.year])
            res, every = model.fit(), np.eye(X.shape[1])
            found += [res.f_test(every).pvalue < 0.05, bool(caught)]
            plain = res.get_robustcov_results("cluster", use_t=False, widen=False)
            defined = np.isfinite(plain.bse).all()
            found.append(plain.wald_test(every).pvalue < 0.05 if defined else np.nan)
    return np.array(found, float)


if __name__ == "__main__":
    args = harness.study_parser(__doc__, reps=1_000).parse_args()
    results = harness.replicate(rejects, [(count,) for count in TREATED], args)
    rows = [
        [count, *(f"{100 * share:.1f}" for share in np.nanmean(found, axis=0))]
        for (count,), found in results.items()
    ]
    headers = ["states", "law", "warned", "plain z", "event study", "warned", "plain χ²"]
    caption = f"Percent of {args.reps:,} placebos that a 5% test rejects, and that warn."
    harness.publish("placebos", args.save, harness.table(headers, rows), caption)
