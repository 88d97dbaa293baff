"""Wrote saved_v4_check.pickle, with format 4 and the oldest dependencies."""

import pickle
from pathlib import Path

import aldqr
from aldqr._storage import FORMAT_VERSION

assert FORMAT_VERSION == 4
res = aldqr.quantreg("BMI ~ Ht", aldqr.datasets.load_ais()).fit(0.75)
check = res.check_fit(variables=["Ht", "LBM", "sport"], rng=0)
table = check.table.astype({"worst": str})
with Path(__file__).with_name("saved_v4_check.pickle").open("xb") as file:
    pickle.dump((check, table.to_dict()), file, protocol=4)
