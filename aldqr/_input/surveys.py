"""Read a survey's design: its strata, clusters and population sizes, or its replicates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._base.options import check_choice, listing
from aldqr._base.warnings import DataWarning, warn
from aldqr._inference.survey import Survey

from .numbers import as_floats
from .per_case import are_names, require_levels, several
from .rows import Rows

_SINGLE_CLUSTER = ("raise", "center", "certainty")
_INSTEAD_OF_SEVERAL = {
    "groups": "Give the clusters of the first stage.",
    "strata": "Join several into one.",
    "fpc": "Give that of the first stage, with a value for each row.",
}


def read_survey(
    given: Mapping[str, Any], single_cluster: Any, rows: Rows
) -> tuple[Array | None, Array | None, Survey]:
    """Return each kept row's cluster and stratum, if there are such, and the whole design."""
    check_choice(single_cluster, "single_cluster", _SINGLE_CLUSTER)
    factors = {name: _only(given[name], name) for name in ("groups", "strata") if name in given}
    whole = {name: _factor(values, rows, name) for name, values in factors.items()}
    supplied = rows.supplied
    layers, labels = pd.factorize(whole.get("strata", np.zeros(supplied)))
    kept, known, groups = layers[rows.positions], layers >= 0, None
    if "groups" in whole:
        units = pd.factorize(whole["groups"])[0]
        # Surveys number their clusters afresh in each stratum.
        nested = units * len(labels) + layers
        known &= units >= 0
        of_units = pd.unique(nested[known]) % len(labels)
        groups = pd.factorize(nested[rows.positions])[0]
    else:
        of_units = layers[known] if rows.stages else layers
    strata, present = pd.factorize(kept) if rows.stages else (kept, np.arange(len(labels)))
    sizes, names = np.bincount(of_units)[present], pd.Index(labels)[present]
    if groups is None:
        if rows.stages:  # a row that `subset` names twice is two cases
            repeated = pd.Index(rows.positions).duplicated()
            sizes += np.bincount(strata[repeated], minlength=len(sizes))
    elif not groups.any():
        raise ValueError("groups must have at least two clusters among the fit's cases.")

    if given.keys() & {"strata", "fpc"} and _stops_short(factors, int(known.sum()), rows):
        warn(
            "strata or groups do not reach the rows that subset, zero weights or missing values "
            "left out, so those do not count as sampled and the errors may be wrong. Pass them "
            "for all rows of the data.",
            DataWarning,
        )

    unit, fractions = "case" if groups is None else "cluster", np.zeros(len(sizes))
    if "fpc" in given:
        fpc = given["fpc"]
        is_number = np.ndim(fpc) == 0 and not isinstance(fpc, str | Mapping)
        fpc = np.full(supplied, fpc) if is_number else _only(fpc, "fpc")
        whole["fpc"] = rows.spread(fpc, "fpc")
        fractions = _fractions(as_floats(whole["fpc"], "fpc"), rows, strata, sizes, unit)
    single = (sizes < 2) & (fractions < 1)
    if single.any() and single_cluster == "raise":
        raise ValueError(
            f"These strata have only one {unit}, so their variance is unknown: "
            f"{listing(names[single], 12)}. Merge each with a similar stratum, or add "
            'single_cluster="center" (cautious) or "certainty" (they were not sampled by chance).'
        )
    arrays = {name: values.to_numpy(copy=True) for name, values in whole.items()}
    survey = Survey(sizes, fractions, single_cluster == "center", arrays)
    if not survey.factors.any():
        raise ValueError(
            f"By fpc and single_cluster, every {unit} was certain to be sampled, so there is no "
            "sampling error. Leave them out for errors that treat the population as a sample."
        )
    return groups, strata if "strata" in whole else None, survey


def _only(given: Any, name: str) -> Any:
    """Return the one column that an option holds, perhaps in a list or a table."""
    parts = several(given)
    if len(parts) != 1:
        raise ValueError(f"{name} must be one column. {_INSTEAD_OF_SEVERAL[name]}")
    return parts[0][1]


def _factor(given: Any, rows: Rows, name: str) -> pd.Series:
    """Return a factor for all rows supplied. Only the kept ones must have a level."""
    values = rows.spread(given, name)
    require_levels(values.isna().to_numpy()[rows.positions], rows, name)
    return values


def _stops_short(factors: Mapping[str, Any], known: int, rows: Rows) -> bool:
    """Tell whether a design that places `known` rows was given for the fit's domain alone.

    Dropped rows whose design is blank may never have been sampled, unless `subset` dropped them.
    """
    if rows.chosen is not None and known <= len(rows.chosen) < rows.supplied:
        return True
    lengths = [len(values) for values in factors.values() if not isinstance(values, str)]
    return known <= rows.count and min(lengths, default=rows.supplied) < rows.supplied


def _fractions(fpc: Array, rows: Rows, strata: Array, sizes: Array, unit: str) -> Array:
    """Read `fpc` as populations' sizes if any exceeds one, and else as sampling fractions."""
    kept, found = fpc[rows.positions], np.empty(len(sizes))
    wrong = np.asarray(np.isnan(kept) | (kept < 0))
    if wrong.any():
        raise ValueError(f"fpc is missing or negative in {rows.describe(wrong)}. Correct these.")
    found[strata[::-1]] = kept[::-1]
    varies = ~np.isclose(kept, found[strata], rtol=1e-6, atol=0)
    if varies.any():
        raise ValueError(
            f"fpc must be the same throughout a stratum; see {rows.describe(varies)}. Give the "
            f"number of {unit}s in the stratum's population, or the share of them sampled."
        )
    if not (fpc > 1).any():
        return found
    small = (found < sizes)[strata]
    if small.any():
        raise ValueError(
            f"fpc is below the number of {unit}s sampled in the stratum of "
            f"{rows.describe(small)}. Give populations' sizes throughout, or shares up to one."
        )
    return sizes / found


def read_replicates(given: Any, settings: dict[str, Any], rows: Rows) -> Array:
    """Return a row of weights for each replicate, and check their ``scale`` in `settings`."""
    if given is None or settings["scale"] is None:
        raise ValueError(
            "Replicate errors need replicate_weights and their scale, from the survey's manual: "
            "the factor on the sum of squared deviations, such as 1/R for balanced half samples."
        )
    parts = given if are_names(given) else [values for _, values in several(given)]
    name = "replicate_weights"
    weights = np.array([as_floats(rows.align(each, name), name) for each in parts])
    if not np.isfinite(weights).all():
        wrong = rows.describe((~np.isfinite(weights)).sum(axis=0) > 0)
        raise ValueError(f"replicate_weights must be finite; see {wrong}.")
    if (weights < 0).any():
        raise ValueError(
            "replicate_weights must be finite and not negative; see "
            f"{rows.describe(weights.min(axis=0) < 0)}. No fit exists under negative weights. "
            "If they are few and small, as calibration leaves them, use .clip(lower=0)."
        )
    if np.count_nonzero(weights.any(axis=1)) < 2:
        raise ValueError(
            "replicate_weights must have a column for each replicate, and at least two that give "
            "the fit's cases some weight."
        )
    scale = as_floats(settings["scale"], "scale")
    if scale.shape not in ((), (len(weights),)) or not (np.isfinite(scale) & (scale > 0)).all():
        raise ValueError("scale must be a positive number, or one for each replicate.")
    settings["scale"] = scale.tolist()
    return weights
