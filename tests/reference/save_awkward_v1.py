"""Wrote saved_v1_awkward.pickle, with release 0.1.0 and the oldest dependencies."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import aldqr
from aldqr._storage import FORMAT_VERSION

assert FORMAT_VERSION == 1
ais = aldqr.datasets.load_ais()[["BMI", "LBM", "Ht", "sport"]]
ais["size"] = pd.qcut(ais.Ht, 3, labels=["short", "medium", "tall"])
sports = aldqr.quantreg("BMI ~ LBM + sport", ais).fit(cov_type="iid").get_influence()
rounded = aldqr.quantreg("I(BMI // 3) ~ Ht", ais)
saved = {
    "ordered": aldqr.quantreg("LBM ~ I(size >= 'medium')", ais).fit(),
    "lost": sports.delete(ais.sport == "Gym"),
    "lost reference": sports.delete(ais.sport == "B_Ball"),
    "ties": rounded.fit(cov_type="nid"),
    "slim ties": rounded.fit(cov_type="nid"),
    "slim": aldqr.quantreg("BMI ~ LBM", ais).fit(0.9),
}
saved["slim"].remove_data()
saved["slim ties"].remove_data()
expected = {name: np.array([res.params, res.bse]) for name, res in saved.items()}
with Path(__file__).with_name("saved_v1_awkward.pickle").open("xb") as file:
    pickle.dump((saved, expected), file, protocol=4)
