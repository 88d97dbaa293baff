"""Wrote saved_v4_nonlinear.pickle, with format 4 and the oldest dependencies.

From the root: python -m tests.reference.save_nonlinear_v4
"""

import pickle
import warnings
from pathlib import Path

import numpy as np

import aldqr
from aldqr._storage import FORMAT_VERSION
from tests.reference.saved_curves import allometric, allometric_jac

assert FORMAT_VERSION == 4
warnings.simplefilter("ignore", aldqr.InferenceWarning)  # some fits are on their bound
ais = aldqr.datasets.load_ais()[["Wt", "Ht", "sex"]]
START, usual = {"size": 75, "power": 2}, 180.0


def formula(text="size * (Ht / usual) ** power * exp(gap * (sex == 'male'))", **options):
    start = START | {"gap": 0}
    return aldqr.NonlinearQuantReg.from_formula(f"Wt ~ {text}", ais, start=start, **options)


def function(func=allometric, **options):
    return aldqr.NonlinearQuantReg(ais.Wt, ais.Ht, func, start=START, **options)


def in_the_script(height, size, power):
    return size * (height / 180) ** power


def slim(results):
    results.remove_data()
    return results


def numbers(res):
    names = ("params", "bse", "pvalues", "scale", "llf", "aic", "prsquared", "df_model")
    found = {name: np.asarray(getattr(res, name)) for name in names}
    new = ais[::40] if hasattr(res.model, "formula") else ais.Ht[::40]
    return found | {"predictions": res.get_prediction(new).summary_frame().to_numpy()}


bounded = formula(bounds={"gap": (-1, 0.05)})
saved = {
    "formula": formula().fit(0.75),
    "formula with a function": formula("allometric(Ht, size, power) + gap").fit(0.75),
    "bound": formula(bounds={"power": (0, 2)}).fit(0.75),
    "undetermined": formula("size * exp(gap) * (Ht / 180) ** power").fit(0.75),
    "function": function().fit(0.75),
    "jac": function(jac=allometric_jac).fit(0.75),
    "script": function(in_the_script).fit(0.75),
    "slim formula": slim(formula().fit(0.75)),
    "slim function": slim(function().fit(0.75)),
}
processes = {"process": function().fit_process([0.25, 0.75])}
processes["slim process"] = slim(bounded.fit_process([0.25, 0.75]))
assert np.isnan(saved["bound"].bse.power)
assert processes["slim process"].bse.gap.isna().sum() == 1, processes["slim process"].params
expected = {name: numbers(res) for name, res in saved.items()}
for name, process in processes.items():
    expected[name] = numbers(process[0.25]), np.asarray(process.cov_params())
with Path(__file__).with_name("saved_v4_nonlinear.pickle").open("xb") as file:
    pickle.dump((saved, processes, expected), file, protocol=4)
