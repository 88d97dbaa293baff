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
from aldqr._inference.kinds import CovKind

from .arrays import Cases
from .numbers import as_floats
from .per_case import Grouping, read_groups, several
from .rows import Rows

_PER_CASE = ("groups", "strata", "replicate_weights")
_DERIVED = ("n_groups", "n_strata", "n_replicates", "two_way")  # in a result's own cov_kwds


def read_settings(kind: CovKind, cov_kwds: Mapping[str, Any]) -> dict[str, Any]:
    """Check the options that do not depend on the data, and fill in all defaults."""
    given = {name: value for name, value in cov_kwds.items() if name not in _DERIVED}
    seed = given.pop("seed", None) if kind.is_random else None
    for name in given:
        if name not in kind.defaults:
            raise ValueError(
                f"cov_type={kind.name!r} has no option {name!r}; it takes "
                f"{listing(kind.defaults) or 'none'}." + suggestion(name, kind.defaults)
            )
    settings = {**kind.defaults, **given}
    for name, choices in (("kernel", KERNELS), ("bandwidth", BANDWIDTHS)):
        if name in settings:
            check_choice(settings[name], name, choices)
    if kind.is_random:
        _read_resampling(settings, seed)
    return settings


def read_cov_options(
    kind: CovKind, cov_kwds: Mapping[str, Any], cases: Cases, default_groups: Grouping | None
) -> CovOptions:
    """Check all options, and read those that have a value for each case."""
    if cov_kwds.get("n_groups") and cov_kwds.get("groups") is None and default_groups is None:
        raise ValueError("cov_kwds has n_groups but no groups. Pass the groups themselves.")
    settings, rows = read_settings(kind, cov_kwds), cases.rows
    if "maxlags" in settings:
        settings["maxlags"] = _read_lags(settings["maxlags"], rows.count)
    per_case = {name: settings.pop(name) for name in _PER_CASE if name in settings}
    names = {
        name: value
        for name, value in per_case.items()
        if isinstance(value, str) or (_are_names(value) and len(value) != rows.count)
    }
    if "replicate_weights" in per_case:
        replicates = _read_replicates(per_case["replicate_weights"], settings, rows)
        return CovOptions(kind, settings, replicates=replicates, names=names).with_counts()
    clusters = _read_clusters(kind, per_case.get("groups"), rows, default_groups)
    design = _read_design(kind, clusters, per_case.get("strata"), cases)
    return CovOptions(kind, settings, *design, names=names).with_counts()


def _read_lags(lags: Any, n: int) -> int:
    lags = int(4 * (n / 100) ** (2 / 9)) if lags is None else lags  # Newey and West
    if check_count(lags, "maxlags", least=0) >= n:
        raise ValueError(f"maxlags must be below the number of cases, {n:,}.")
    return int(lags)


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


def _read_clusters(kind: CovKind, groups: Any, rows: Rows, default: Grouping | None) -> list[Array]:
    if groups is not None:
        return [each.codes for each in read_groups(groups, rows, "groups")]
    if default is None or not kind.takes_groups:
        return []
    if len(default.levels) < 2:
        raise ValueError(
            f"Standard errors are clustered on {default.name!r}, which has one level; use "
            'cov_type="nid".'
        )
    return [default.codes]


def _read_design(
    kind: CovKind, found: list[Array], strata: Any, cases: Cases
) -> tuple[Array | None, Array | None, Array | None]:
    """Return each case's cluster, second cluster and stratum, where there are such."""
    rows = cases.rows
    if kind.needs_groups and not found and strata is None:
        raise ValueError('cov_type="cluster" needs groups: a column name, a Series or an array.')
    if len(found) > 2 or (len(found) == 2 and (kind.resamples or strata is not None)):
        raise ValueError(
            'groups may list two factors at most, and only for cov_type="cluster" without strata.'
        )
    first, second = [*found, None, None][:2]
    if strata is None:
        return first, second, None
    if cases.weights.frequencies is not None and not found:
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
