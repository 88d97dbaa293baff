"""Write the fixture of the current saved format: python tests/reference/save_results.py

Run it once for each new format version, with the oldest supported dependencies, and
never again for an old one: later releases must open those very bytes.
"""

import pickle
from pathlib import Path

import numpy as np

import aldqr
from aldqr._storage import FORMAT_VERSION

ais = aldqr.datasets.load_ais()[["BMI", "LBM", "Ht", "SSF", "sex", "sport", "Wt"]]
ais.loc[3, "Ht"] = None
formula = "BMI ~ np.log(LBM) + center(Ht) + bs(SSF, df=3) + C(sex, Sum)"
model = aldqr.quantreg(formula, ais, weights=ais.Wt / 70)
slim = model.fit(0.5, cov_type="nid")
slim.remove_data()
saved = {
    "results": model.fit(0.9, method="em", maxiter=5),
    "slim": slim,
    "process": model.fit_process(
        [0.25, 0.75], cov_type="bootstrap", cov_kwds={"reps": 50, "rng": 0}
    ),
    "lasso": model.fit_regularized(alpha=0.01),
}
expected = {name: np.asarray(each.predict(ais[3:8])) for name, each in saved.items()}
expected |= {
    "bse": np.asarray([saved["results"].bse, slim.bse]),
    "cooks_d": np.asarray(saved["results"].get_influence().cooks_distance[0]),
    "joint": np.asarray(saved["process"].cov_params()),
}
path = Path(__file__).with_name(f"saved_v{FORMAT_VERSION}.pickle")
with path.open("xb") as file:
    pickle.dump((saved, expected), file, protocol=4)
