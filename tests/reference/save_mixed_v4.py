"""Wrote saved_v4_mixed.pickle, with format 4 and the oldest dependencies."""

import pickle
import warnings
from pathlib import Path

import numpy as np

import aldqr
from aldqr._storage import FORMAT_VERSION

assert FORMAT_VERSION == 4
warnings.simplefilter("ignore", aldqr.InferenceWarning)  # there are ten sports
ais = aldqr.datasets.load_ais()[["BMI", "LBM", "Ht", "sport"]]


def model(data=ais, **options):
    return aldqr.MixedQuantReg.from_formula("BMI ~ LBM", data, groups="sport", **options)


def slim(results):
    results.remove_data()
    return results


def numbers(res):
    names = ("params", "bse", "pvalues", "scale", "bse_scale", "llf", "aic", "prsquared", "cov_re")
    found = {name: np.asarray(getattr(res, name)) for name in names}
    found["effects"] = np.array([res.random_effects[sport] for sport in sorted(set(ais.sport))])
    found["typical"] = np.asarray(res.predict(ais[::40]))
    found["known"] = np.asarray(res.predict(ais[::40], groups="sport"))
    return found


slope = model(re_formula="~standardize(Ht)")
saved = {
    "intercept": model().fit(0.75),
    "slope": slope.fit(0.75),
    "zero": model(ais.assign(sport=np.random.default_rng(0).permutation(ais.sport))).fit(),
    "slim": slim(slope.fit(0.75)),
}
processes = {"process": model().fit_process([0.25, 0.75])}
processes["slim process"] = slim(slope.fit_process([0.25, 0.75]))
assert [np.linalg.matrix_rank(res.cov_re, 1e-4) for res in saved.values()] == [1, 2, 0, 2]
expected = {name: numbers(res) for name, res in saved.items()}
for name, process in processes.items():
    expected[name] = numbers(process[0.25]), np.asarray(process.cov_params())
with Path(__file__).with_name("saved_v4_mixed.pickle").open("xb") as file:
    pickle.dump((saved, processes, expected), file, protocol=4)
