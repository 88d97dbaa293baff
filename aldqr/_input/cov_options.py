"""Read ``cov_type`` and ``cov_kwds``."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .._inference.covariance import CovOptions
from .._inference.density import BANDWIDTHS, KERNELS
from .._linalg import Array
from .._options import check_choice, check_count, listing, suggestion
from .rows import Rows

_DEFAULTS: dict[str, dict[str, Any]] = {
    "empirical": {},
    "nid": {"bandwidth": "hsheather"},
    "robust": {"kernel": "epa", "bandwidth": "hsheather"},
    "iid": {"kernel": "epa", "bandwidth": "hsheather"},
    "cluster": {"groups": None, "bandwidth": "hsheather"},
    "HAC": {"maxlags": None, "bandwidth": "hsheather"},
    "bootstrap": {"reps": 1000, "rng": None, "groups": None, "n_jobs": 1},
}


def read_cov_options(cov_type: str, cov_kwds: Mapping[str, Any] | None, rows: Rows) -> CovOptions:
    """Check the options of a covariance type, and fill in its defaults."""
    check_choice(cov_type, "cov_type", _DEFAULTS)
    known = _DEFAULTS[cov_type]
    for name in cov_kwds or ():
        if name not in known:
            raise ValueError(
                f"cov_type={cov_type!r} has no option {name!r}; it takes "
                f"{listing(known) or 'none'}." + suggestion(name, known)
            )
    settings = {**known, **(cov_kwds or {})}
    for name, choices in (("kernel", KERNELS), ("bandwidth", BANDWIDTHS)):
        if name in settings:
            check_choice(settings[name], name, choices)

    groups = settings.pop("groups", None)
    if cov_type == "cluster" and groups is None:
        raise ValueError('cov_type="cluster" needs groups: a column name, a Series or an array.')
    if cov_type == "HAC":
        lags = settings["maxlags"]
        lags = int(4 * (rows.count / 100) ** (2 / 9)) if lags is None else lags  # Newey and West
        settings["maxlags"] = check_count(lags, "maxlags", least=0)
        if lags >= rows.count:
            raise ValueError(f"maxlags must be below the number of cases, {rows.count:,}.")
    if cov_type == "bootstrap":
        settings["reps"] = check_count(settings["reps"], "reps", least=2)
        # One seed serves every quantile of a process, so that they share resamples.
        settings["seed"] = int(np.random.default_rng(settings.pop("rng")).integers(2**63))
        n_jobs = settings["n_jobs"] = 1 if settings["n_jobs"] is None else settings["n_jobs"]
        if not isinstance(n_jobs, Integral) or n_jobs == 0:
            raise ValueError(f"n_jobs must be a positive integer or -1 for all, not {n_jobs!r}.")
    if groups is not None:
        groups = _codes(groups, rows)
        settings["n_groups"] = int(groups.max()) + 1
    return CovOptions(cov_type, settings, groups)


def _codes(groups: Any, rows: Rows) -> Array:
    codes, levels = pd.factorize(pd.Series(rows.align(groups, "groups")))
    if (codes < 0).any():
        raise ValueError(
            f"groups is missing in {rows.describe(codes < 0)}. "
            "Drop these rows or give them a group."
        )
    if len(levels) < 2:
        raise ValueError("groups must have at least two clusters.")
    return codes
