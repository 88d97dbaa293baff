"""Write the fixture of the other kinds of results: python tests/reference/save_more_results.py

The rules of save_results.py apply.
"""

import pickle
from pathlib import Path

import numpy as np

import aldqr
from aldqr._storage import FORMAT_VERSION

ais = aldqr.datasets.load_ais()[["BMI", "LBM", "Fe", "Wt", "sport"]]
model, capped = aldqr.quantreg("BMI ~ LBM + Fe", ais), ais.assign(BMI=ais.BMI.clip(upper=25))
saved = {
    "absorbed": aldqr.quantreg("BMI ~ LBM", ais, absorb="sport").fit(),
    "censored": aldqr.CensoredQuantReg.from_formula("BMI ~ LBM", capped, upper=25).fit(),
    "count": aldqr.CountQuantReg.from_formula("Fe ~ LBM", ais, exposure="Wt").fit(rng=0),
    "interval": model.fit_interval(),
}
path = model.fit_regularized_path(alphas=[1, 0.1], rng=0)
expected = {name: np.asarray(each.predict(ais[3:8])) for name, each in saved.items()}
file = Path(__file__).with_name(f"saved_v{FORMAT_VERSION}_more.pickle")
with file.open("xb") as out:
    pickle.dump((saved, path, expected | {"path": np.asarray(path.params)}), out, protocol=4)
