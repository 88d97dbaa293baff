"""Wrote saved_v4_deletion.pickle, with format 4 and the oldest dependencies."""

import pickle
from pathlib import Path

import numpy as np

import aldqr
from aldqr._storage import FORMAT_VERSION

assert FORMAT_VERSION == 4
ais = aldqr.datasets.load_ais()[["Fe", "LBM"]][::2]
res = aldqr.CountQuantReg.from_formula("Fe ~ LBM", ais).fit(reps=5, rng=0)
first, second = ais.index[:2]
both = res.get_influence().delete([first, second])
saved = res.get_influence().delete(first), second, np.array([both.params, both.bse])
with Path(__file__).with_name("saved_v4_deletion.pickle").open("xb") as file:
    pickle.dump(saved, file, protocol=4)
