"""The contenders. Peers are timed without standard errors wherever they allow it."""

import functools
import importlib
import os
import subprocess
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import aldqr

SECONDS = 2.0  # spent on repeats of each measurement


@dataclass(frozen=True)
class Timing:
    name: str
    seconds: float
    params: np.ndarray


def timed(run, seconds=SECONDS):
    """Return the best time of repeated calls, and the last result."""
    times = []
    while sum(times) < seconds and len(times) < 300:
        start = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - start)
    return min(times), result


def ours(X, y, q):
    res = aldqr.ALDQuantReg(y, X).fit(q)
    return res.params, res.bse


def _statsmodels(module, X, y, q):
    return module.QuantReg(y, X).fit(q).params


def _sklearn(module, X, y, q):
    return module.QuantileRegressor(quantile=q, alpha=0, fit_intercept=False).fit(X, y).coef_


def _pyqreg(module, X, y, q):
    return module.QuantReg(y, X).fit_ipm(q)


def _pyqreg_screened(module, X, y, q):
    return module.QuantReg(y, X).fit_preproc_ipm(q, np.random.default_rng(0))


def _pinball(method, module, X, y, q):
    return module.get_solver(method).solve(X, y, q).coefficients


# The module, the call, and the most rows at which it ends within minutes.
PYTHON = {
    "statsmodels": ("statsmodels.regression.quantile_regression", _statsmodels, np.inf),
    "scikit-learn": ("sklearn.linear_model", _sklearn, 20_000),
    "pyqreg2 ipm": ("pyqreg", _pyqreg, np.inf),
    "pyqreg2 preproc": ("pyqreg", _pyqreg_screened, np.inf),
    "pinball br": ("pinball", functools.partial(_pinball, "br"), 20_000),
    "pinball fn": ("pinball", functools.partial(_pinball, "fn"), np.inf),
    "pinball pfn": ("pinball", functools.partial(_pinball, "pfn"), np.inf),
}
# The fewest and most rows. On fewer, pfnb's subsample outgrows the data and it never returns.
R = {"R br": (0, 60_000), "R fn": (0, np.inf), "R pfn": (0, np.inf), "R pfnb": (2_000, np.inf)}


@functools.cache
def _load(module):
    try:
        return importlib.import_module(module)
    except ImportError:
        print(f"Skipping {module}: it is not installed.")
        return None


@functools.cache
def r_version():
    """Return the version of R's quantreg, or None."""
    command = ["Rscript", "-e", 'cat(format(packageVersion("quantreg")))']
    try:
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout
    except (OSError, subprocess.CalledProcessError):
        print("Skipping R: Rscript with quantreg is not installed.")
        return None


def import_peers():
    """Load every peer's BLAS now, so that a thread limit set afterwards covers them."""
    for module, _, _ in PYTHON.values():
        _load(module)


def run_r(script, arguments, limit):
    """Return the numbers that a script prints last, on one thread; None if it fails."""
    if not r_version():
        return None
    command = ["Rscript", Path(__file__).with_name(script), *map(str, arguments)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    try:
        done = subprocess.run(
            command, env=environment, capture_output=True, text=True, check=True, timeout=limit
        )
    except subprocess.SubprocessError as error:
        print(f"R failed on {arguments}: {type(error).__name__}")
        return None
    return [float(number) for number in done.stdout.splitlines()[-1].split()]


def _run_r(script, columns, arguments, limit):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data"
        np.vstack(columns).astype(float).tofile(path)
        return run_r(script, (path, *arguments), limit)


def in_r(method, X, y, q):
    """Time one of quantreg's methods inside R."""
    limit = 600 if method.startswith("boot") else 60
    found = _run_r("peers.R", [y, X.T], (*X.shape, q, method, SECONDS), limit)
    return found and Timing(f"R {method}", found[0], np.array(found[1:]))


def sparse_in_r(X, y, factors, q):
    """Return the time and the loss of R's sparse solver, with a dummy for each level."""
    return _run_r("absorb.R", [y, *factors, X.T], (*X.shape, len(factors), q), 120)


def race(X, y, q, skip=()):
    """Time every installed peer that can handle the problem."""
    timings = []
    for name, (module, call, most) in PYTHON.items():
        if name in skip or len(y) > most or _load(module) is None:
            continue
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                timings.append(
                    Timing(name, *timed(functools.partial(call, _load(module), X, y, q)))
                )
        except Exception as error:
            print(f"{name} failed at {X.shape}: {type(error).__name__}")
    timings += [in_r(name[2:], X, y, q) for name, (low, high) in R.items() if low <= len(y) <= high]
    return [timing for timing in timings if timing is not None]
