"""Run the bootstrap on a Dask cluster."""

import joblib
from dask.distributed import Client

import aldqr

if __name__ == "__main__":
    res = aldqr.quantreg("BMI ~ LBM + sex", aldqr.datasets.load_ais()).fit(0.9)
    # A local cluster; give Client your scheduler's address to use another.
    client = Client(n_workers=2, host="127.0.0.1", dashboard_address=None)
    with client, joblib.parallel_config(backend="dask"):
        spread = res.get_robustcov_results("bootstrap", reps=2000, rng=0, n_jobs=-1)
    alone = res.get_robustcov_results("bootstrap", reps=2000, rng=0)
    print(spread.bse, f"Same as in one process: {spread.bse.equals(alone.bse)}", sep="\n")
