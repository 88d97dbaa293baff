"""Wrote saved_v2_kinds.pickle, with the last release of format 2 and the oldest dependencies."""

import pickle
from pathlib import Path

import dask.dataframe as dd
import numpy as np

import aldqr
from aldqr._storage import FORMAT_VERSION

assert FORMAT_VERSION == 2
ais = aldqr.datasets.load_ais()[["BMI", "LBM", "Fe", "sex", "sport"]][::2]
ais = ais.assign(copies=1 + np.arange(len(ais)) % 3, capped=ais.BMI.clip(upper=25))
plain = aldqr.quantreg("BMI ~ LBM + Fe", ais, freq_weights="copies")
models = {
    "absorbed": (aldqr.quantreg("BMI ~ LBM", ais, absorb=["sport", "sex"]), {}),
    "censored": (aldqr.CensoredQuantReg.from_formula("capped ~ LBM", ais, upper=25), {}),
    "count": (aldqr.CountQuantReg.from_formula("Fe ~ LBM", ais), {"reps": 5, "rng": 0}),
    "dask": (aldqr.quantreg("BMI ~ LBM", dd.from_pandas(ais, 2)), {"cov_type": "nid"}),
}
saved = {}
for name, (model, options) in models.items():
    saved[name], slim = model.fit_process([0.4, 0.6], **options), model.fit(**options)
    slim.remove_data()
    saved[f"slim {name}"] = slim
saved["influence"] = plain.fit().get_influence(groups="sport", terms="LBM")
saved["censored influence"] = models["censored"][0].fit().get_influence()
saved["process influence"] = plain.fit_process([0.4, 0.6]).get_influence()
saved["overturn"] = plain.fit(cov_type="nid").get_influence().overturn("Fe", target="sign")
expected = {name: str(each.summary()) for name, each in saved.items()}
expected |= {f"joint {name}": np.asarray(saved[name].cov_params()) for name in models}
with Path(__file__).with_name("saved_v2_kinds.pickle").open("xb") as file:
    pickle.dump((saved, expected), file, protocol=4)
