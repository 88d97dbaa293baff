"""Read ``cov_type`` and ``cov_kwds``."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.options import check_choice, check_count, counted, generator, listing, suggestion
from aldqr._base.warnings import DataWarning, warn
from aldqr._inference.covariance import CovOptions
from aldqr._inference.density import BANDWIDTHS, KERNELS
from aldqr._inference.kinds import UNSET, CovKind

from .arrays import Cases
from .per_case import Grouping, are_names, read_groupings, read_groups, several
from .rows import Rows
from .surveys import read_replicates, read_survey

_PER_CASE = ("groups", "strata", "fpc", "replicate_weights")
# A result's own cov_kwds also hold these traces of its options.
_TRACES = {"n_groups": "groups", "two_way": "groups", "n_strata": "strata", "finite": "fpc"}
_DERIVED = (*_TRACES, "n_replicates", "replicate_rank")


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
    settings = {k: v for k, v in settings.items() if v is not None or k not in UNSET}
    for name, choices in (("kernel", KERNELS), ("bandwidth", BANDWIDTHS)):
        if name in settings:
            check_choice(settings[name], name, choices)
    if not isinstance(settings.get("widen", True), bool | np.bool_):
        raise ValueError(f"widen must be True or False, not {settings['widen']!r}.")
    if kind.is_random:
        _read_resampling(settings, seed)
    return settings


def read_cov_options(
    kind: CovKind, cov_kwds: Mapping[str, Any], cases: Cases, default_groups: Grouping | None
) -> CovOptions:
    """Check all options, and read those that have a value for each case."""
    if cov_kwds.get("n_groups") and cov_kwds.get("groups") is None and default_groups is None:
        raise ValueError("cov_kwds has n_groups but no groups. Pass the groups themselves.")
    options = _read_options(kind, cov_kwds, cases, default_groups)
    lost = {
        option
        for trace, option in _TRACES.items()
        if option not in cov_kwds
        and trace in cov_kwds
        and cov_kwds[trace] != options.settings.get(trace)
    }
    if lost:
        warn(
            f"cov_kwds come from a fit with {listing(sorted(lost))}, but no longer hold these, as "
            "after remove_data(). Pass them again, or as None to do without.",
            DataWarning,
        )
    return options


def _read_options(
    kind: CovKind, cov_kwds: Mapping[str, Any], cases: Cases, default_groups: Grouping | None
) -> CovOptions:
    settings, rows = read_settings(kind, cov_kwds), cases.rows
    if "maxlags" in settings:
        settings["maxlags"] = _read_lags(settings["maxlags"], rows.count)
    per_case = {name: settings.pop(name, None) for name in _PER_CASE}
    given = {name: value for name, value in per_case.items() if value is not None}
    if "single_cluster" in settings and "strata" not in given:
        raise ValueError("single_cluster says how to treat strata. Give those, or leave it out.")
    options = CovOptions(kind, settings, names=_names(given))
    if "replicate_weights" in kind.defaults:
        return _with_replicates(options, given, rows).with_counts()
    factors = len(several(given["groups"])) if "groups" in given else 0
    designed = bool(given.keys() & {"strata", "fpc"})
    if factors > 2 or (factors == 2 and (kind.resamples or designed)):
        raise ValueError(
            'groups may list two factors at most, and only for cov_type="cluster" without strata '
            "or fpc."
        )
    if not (designed or (factors == 1 and cases.weights.sampled)):
        first, second = _read_clusters(kind, given.get("groups"), rows, default_groups)
        return replace(options, groups=first, second=second).with_counts()
    if not factors and default_groups is not None and kind.takes_groups:
        given["groups"] = as_groups(default_groups, rows)
    if cases.weights.frequencies is not None and "groups" not in given:
        raise ValueError('With this model, strata and fpc need cov_type="cluster" and groups.')
    groups, strata, survey = read_survey(given, settings.get("single_cluster", "raise"), rows)
    options = replace(options, groups=groups, strata=strata, survey=survey).with_counts()
    if cases.weights.frequencies is not None and rows.chosen is None:
        _warn_of_empty_cells(int(survey.sizes.sum()) - options.settings["n_groups"])
    return options


def _warn_of_empty_cells(clusters: int) -> None:
    """A full table crosses every cluster with every stratum, whether or not they ever met."""
    if clusters:
        warn(
            f"The design counts {counted(clusters, 'cluster')} without any case as sampled. If "
            "these are only the empty cells of a table, drop the rows whose freq_weights are zero "
            "from the data. If they lie outside a subpopulation, give that as subset.",
            DataWarning,
        )


def _names(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that name columns or are one number, and so outlast the data."""
    names: dict[str, Any] = {}
    for option, value in given.items():
        if isinstance(value, str):
            names[option] = value
        elif isinstance(value, Real):
            names[option] = float(value)
        elif are_names(value) and (option == "replicate_weights" or len(value) <= 2):
            names[option] = value[0] if len(value) == 1 else list(value)
    return names


def _read_lags(lags: Any, n: int) -> int:
    lags = int(4 * (n / 100) ** (2 / 9)) if lags is None else lags  # Newey and West
    if check_count(lags, "maxlags", least=0) >= n:
        raise ValueError(f"maxlags must be below the number of cases, {n:,}.")
    return int(lags)


def _read_resampling(settings: dict[str, Any], seed: int | None) -> None:
    settings["reps"] = check_count(settings["reps"], "reps", least=2)
    # One seed serves every quantile of a process, so that they share resamples.
    rng = settings.pop("rng")
    if seed is None or rng is not None:
        seed = int(generator(rng).integers(2**63))
    settings["seed"] = check_count(seed, "seed", least=0)
    n_jobs = settings["n_jobs"] = 1 if settings["n_jobs"] is None else settings["n_jobs"]
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be a positive integer or -1 for all, not {n_jobs!r}.")


def _read_clusters(
    kind: CovKind, groups: Any, rows: Rows, default: Grouping | None
) -> tuple[Array | None, Array | None]:
    if groups is not None:
        first, *more = read_groups(groups, rows, "groups")
        return first.codes, more[0].codes if more else None
    if default is not None and kind.takes_groups:
        if len(default.levels) < 2:
            raise ValueError(
                f"Standard errors are clustered on {default.name!r}, which has one level; use "
                'cov_type="nid".'
            )
        return default.codes, None
    if kind.needs_groups:
        raise ValueError('cov_type="cluster" needs groups: a column name, a Series or an array.')
    return None, None


def as_groups(factor: Grouping, rows: Rows) -> str | Array:
    """Prefer the column that a factor came from, which reaches the dropped rows too.

    The name alone does not tell: a Series keeps that of the column it was computed from.
    """
    if isinstance(factor.name, str):
        with suppress(ValueError):
            (column,) = read_groupings(factor.name, rows, "groups")
            if np.array_equal(column.codes, factor.codes):
                return factor.name
    return factor.codes


def _with_replicates(options: CovOptions, given: dict[str, Any], rows: Rows) -> CovOptions:
    """Clusters and strata, where they are known as well, give the degrees of freedom."""
    replicates = read_replicates(given.pop("replicate_weights", None), options.settings, rows)
    if "groups" not in given:
        if given:
            raise ValueError("With replicate_weights, strata need groups. Give both or neither.")
        return replace(options, replicates=replicates)
    groups, strata, survey = read_survey(given, "center", rows)
    return replace(options, groups=groups, strata=strata, replicates=replicates, survey=survey)
