"""Read ``cov_type`` and ``cov_kwds``."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import check_choice, check_count, listing, suggestion
from aldqr._inference.covariance import CovOptions
from aldqr._inference.density import BANDWIDTHS, KERNELS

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
_ELSEWHERE = {  # the names of least squares, and of R
    **dict.fromkeys(("hc0", "hc1", "hc2", "hc3", "hc", "ker"), ("nid", "unequal spread")),
    **dict.fromkeys(("nonrobust", "unadjusted", "classical"), ("iid", "identical errors")),
    **dict.fromkeys(("hac-panel", "hac-groupsum", "crv1"), ("cluster", "dependence in groups")),
}


def read_cov_options(cov_type: str, cov_kwds: Mapping[str, Any] | None, rows: Rows) -> CovOptions:
    """Check the options of a covariance type, and fill in its defaults."""
    if isinstance(cov_type, str) and cov_type.lower() in _ELSEWHERE:
        meant, reason = _ELSEWHERE[cov_type.lower()]
        raise ValueError(
            f"cov_type={cov_type!r} is not available for quantiles. For {reason}, use {meant!r}."
        )
    check_choice(cov_type, "cov_type", _DEFAULTS)
    known, cov_kwds = _DEFAULTS[cov_type], dict(cov_kwds or {})
    # A result's own cov_kwds also hold what was derived from the options.
    seed = cov_kwds.pop("seed", None) if cov_type == "bootstrap" else None
    if "groups" in known and cov_kwds.pop("n_groups", None) and cov_kwds.get("groups") is None:
        raise ValueError("cov_kwds has n_groups but no groups. Pass the groups themselves.")
    for name in cov_kwds:
        if name not in known:
            raise ValueError(
                f"cov_type={cov_type!r} has no option {name!r}; it takes "
                f"{listing(known) or 'none'}." + suggestion(name, known)
            )
    settings = {**known, **cov_kwds}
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
        rng = settings.pop("rng")
        if seed is None or rng is not None:
            seed = int(np.random.default_rng(rng).integers(2**63))
        settings["seed"] = check_count(seed, "seed", least=0)
        n_jobs = settings["n_jobs"] = 1 if settings["n_jobs"] is None else settings["n_jobs"]
        if not isinstance(n_jobs, Integral) or n_jobs == 0:
            raise ValueError(f"n_jobs must be a positive integer or -1 for all, not {n_jobs!r}.")
    column = groups if isinstance(groups, str) else None
    if groups is not None:
        groups = read_groups(groups, rows)[0]
        settings["n_groups"] = int(groups.max()) + 1
    return CovOptions(cov_type, settings, groups, column)


def read_groups(groups: Any, rows: Rows, sort: bool = False) -> tuple[Array, pd.Index]:
    """Number each kept row's group from zero, and return the groups' labels too."""
    codes, levels = pd.factorize(pd.Series(rows.align(groups, "groups")), sort=sort)
    if (codes < 0).any():
        raise ValueError(
            f"groups is missing in {rows.describe(codes < 0)}. "
            "Drop these rows or give them a group."
        )
    if len(levels) < 2:
        raise ValueError("groups must have at least two clusters.")
    name = groups if isinstance(groups, str) else getattr(groups, "name", None)
    return codes, pd.Index(list(levels), name=name)
