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

from .arrays import Cases
from .numbers import as_floats
from .per_case import read_groups, several
from .rows import Rows

_DEFAULTS: dict[str, dict[str, Any]] = {
    "empirical": {},
    "nid": {"bandwidth": "hsheather", "strata": None},
    "robust": {"kernel": "epa", "bandwidth": "hsheather"},
    "iid": {"kernel": "epa", "bandwidth": "hsheather"},
    "cluster": {"groups": None, "bandwidth": "hsheather", "strata": None},
    "HAC": {"maxlags": None, "bandwidth": "hsheather"},
    "bootstrap": {"reps": 1000, "rng": None, "groups": None, "n_jobs": 1, "strata": None},
    "replicate": {"replicate_weights": None, "scale": None, "mse": False},
}
_ELSEWHERE = {  # the names of least squares, and of R
    **dict.fromkeys(("hc0", "hc1", "hc2", "hc3", "hc", "ker"), ("nid", "unequal spread")),
    **dict.fromkeys(("nonrobust", "unadjusted", "classical"), ("iid", "identical errors")),
    **dict.fromkeys(("hac-panel", "hac-groupsum", "crv1"), ("cluster", "dependence in groups")),
}
_REFUSED = {  # by option of the model: the types that it rules out, and why
    "sampling_weights": (("empirical", "iid"), "they would ignore the sampling"),
    "freq_weights": (("HAC", "replicate"), "copies of a row have no order and no replicates"),
    "weights": (("replicate",), "replicates stand in for sampling_weights"),
    "absorb": (("empirical", "iid", "robust", "HAC", "replicate"), "effects need their own errors"),
}


def read_cov_options(
    cov_type: str | None, cov_kwds: Mapping[str, Any] | None, cases: Cases
) -> CovOptions:
    """Check the options of a covariance type, and fill in its defaults."""
    given = dict(cov_kwds or {})
    kind = _read_kind(cov_type, given, cases)
    known, rows = _DEFAULTS[kind], cases.rows
    # A result's own cov_kwds also hold what was derived from the options.
    seed = given.pop("seed", None) if kind == "bootstrap" else None
    derived = [
        given.pop(name, None) for name in ("n_groups", "n_strata", "n_replicates", "two_way")
    ]
    if derived[0] and given.get("groups") is None and not cases.absorbed:
        raise ValueError("cov_kwds has n_groups but no groups. Pass the groups themselves.")
    for name in given:
        if name not in known:
            raise ValueError(
                f"cov_type={kind!r} has no option {name!r}; it takes "
                f"{listing(known) or 'none'}." + suggestion(name, known)
            )
    settings = {**known, **given}
    for name, choices in (("kernel", KERNELS), ("bandwidth", BANDWIDTHS)):
        if name in settings:
            check_choice(settings[name], name, choices)
    if kind == "HAC":
        lags = settings["maxlags"]
        lags = int(4 * (rows.count / 100) ** (2 / 9)) if lags is None else lags  # Newey and West
        settings["maxlags"] = check_count(lags, "maxlags", least=0)
        if lags >= rows.count:
            raise ValueError(f"maxlags must be below the number of cases, {rows.count:,}.")
    if kind == "bootstrap":
        _read_resampling(settings, seed)
    per_case = {
        name: settings.pop(name, None) for name in ("groups", "strata", "replicate_weights")
    }
    names = {
        name: value
        for name, value in per_case.items()
        if isinstance(value, str) or (_are_names(value) and len(value) != rows.count)
    }
    if kind == "replicate":
        replicates = _read_replicates(per_case["replicate_weights"], settings, rows)
        return CovOptions(kind, settings, replicates=replicates, names=names).counted()
    design = _read_design(kind, per_case["groups"], per_case["strata"], cases)
    return CovOptions(kind, settings, *design, names=names).counted()


def read_partitioned_options(
    cov_type: str | None, cov_kwds: Mapping[str, Any] | None, sampled: bool
) -> CovOptions:
    """Check the options for Dask data, whose groups stay where they are."""
    given = {name: value for name, value in (cov_kwds or {}).items() if name != "n_groups"}
    kind = cov_type or ("cluster" if "groups" in given else "nid" if sampled else "empirical")
    kinds = {"empirical": (), "nid": ("bandwidth",), "cluster": ("bandwidth", "groups")}
    if kind not in list(kinds)[sampled:] or not set(given) <= set(kinds[kind]):
        raise ValueError(
            'Dask data take cov_type="nid" or "cluster", with the options bandwidth and groups; '
            'and "empirical" unless they have sampling_weights.'
        )
    if kind == "cluster" and given.get("groups") is None:
        raise ValueError('cov_type="cluster" needs groups: a column name, or a Dask array.')
    settings = {} if kind == "empirical" else {"bandwidth": given.pop("bandwidth", "hsheather")}
    check_choice(settings.get("bandwidth", "hsheather"), "bandwidth", BANDWIDTHS)
    return CovOptions(kind, settings, names=given)


def _read_kind(cov_type: str | None, given: Mapping[str, Any], cases: Cases) -> str:
    if "replicate_weights" in given and cov_type in (None, "bootstrap"):
        cov_type = "replicate"
    if cov_type is None:
        sampled = cases.weights.kind == "sampling_weights" or "strata" in given
        clustered = cases.absorbed or "groups" in given
        cov_type = "cluster" if clustered else "nid" if sampled else "empirical"
    if isinstance(cov_type, str) and cov_type.lower() in _ELSEWHERE:
        meant, reason = _ELSEWHERE[cov_type.lower()]
        raise ValueError(
            f"cov_type={cov_type!r} is not available for quantiles. For {reason}, use {meant!r}."
        )
    check_choice(cov_type, "cov_type", _DEFAULTS)
    for option in filter(None, [cases.weights.kind, "absorb" if cases.absorbed else None]):
        if cov_type in _REFUSED[option][0]:
            raise ValueError(
                f"cov_type={cov_type!r} cannot be combined with {option}: {_REFUSED[option][1]}. "
                'Use "nid", "cluster" or "bootstrap".'
            )
    return cov_type


def _are_names(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(each, str) for each in value)


def _read_resampling(settings: dict[str, Any], seed: int | None) -> None:
    settings["reps"] = check_count(settings["reps"], "reps", least=2)
    # One seed serves every quantile of a process, so that they share resamples.
    rng = settings.pop("rng")
    if seed is None or rng is not None:
        seed = int(np.random.default_rng(rng).integers(2**63))
    settings["seed"] = check_count(seed, "seed", least=0)
    n_jobs = settings["n_jobs"] = 1 if settings["n_jobs"] is None else settings["n_jobs"]
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be a positive integer or -1 for all, not {n_jobs!r}.")


def _read_design(
    kind: str, groups: Any, strata: Any, cases: Cases
) -> tuple[Array | None, Array | None, Array | None]:
    """Return each case's cluster, second cluster and stratum, where there are such."""
    rows = cases.rows
    found = [] if groups is None else [each.codes for each in read_groups(groups, rows, "groups")]
    if not found and cases.absorbed and kind != "nid":
        found = [cases.absorbed[0].codes]
        if not found[0].any():
            raise ValueError('The first absorbed factor has one level; use cov_type="nid".')
    if kind == "cluster" and not found and strata is None:
        raise ValueError('cov_type="cluster" needs groups: a column name, a Series or an array.')
    if len(found) > 2 or (len(found) == 2 and (kind != "cluster" or strata is not None)):
        raise ValueError(
            'groups may list two factors at most, and only for cov_type="cluster" without strata.'
        )
    first, second = [*found, None, None][:2]
    if strata is None:
        return first, second, None
    if (cases.absorbed and kind == "bootstrap") or (
        cases.weights.kind == "freq_weights" and not found
    ):
        raise ValueError('With this model, strata need cov_type="cluster" and groups.')
    layer, *more = read_groups(strata, rows, "strata")
    if more:
        raise ValueError("strata must be one factor. Join several into one column.")
    sizes = np.bincount(layer.codes)
    if first is not None:  # surveys number their clusters afresh in each stratum
        first, pairs = pd.factorize(first * len(sizes) + layer.codes)
        sizes = np.bincount(pairs % len(sizes))
    if sizes.min() < 2:
        unit = "case" if first is None else "cluster"
        raise ValueError(
            f"These strata have only one {unit}, so their variance "
            f"is unknown: {listing(layer.levels[sizes < 2])}. Merge each with a similar stratum."
        )
    return first, None, layer.codes


def _read_replicates(given: Any, settings: dict[str, Any], rows: Rows) -> Array:
    if given is None or settings["scale"] is None:
        raise ValueError(
            "Replicate errors need replicate_weights and their scale, from the survey's manual: "
            "the factor on the sum of squared deviations, such as 1/R for balanced half samples."
        )
    parts = given if _are_names(given) else [values for _, values in several(given)]
    name = "replicate_weights"
    weights = np.array([as_floats(rows.align(each, name), name) for each in parts])
    wrong = ~(weights >= 0) | np.isinf(weights)
    if len(weights) < 2 or not weights.any(axis=1).all():
        raise ValueError("replicate_weights must have a column for each replicate, none all zero.")
    if wrong.any():
        raise ValueError(
            "replicate_weights must be finite and not negative; see "
            f"{rows.describe(wrong.any(axis=0))}."
        )
    scale = as_floats(settings["scale"], "scale")
    if scale.shape not in ((), (len(weights),)) or not (np.isfinite(scale) & (scale > 0)).all():
        raise ValueError("scale must be a positive number, or one for each replicate.")
    settings["scale"] = scale.tolist()
    return weights
