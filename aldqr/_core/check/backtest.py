"""Read new cases to check a model on. They have the weights and clusters that the fit's have."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csc_array

from aldqr._base.linalg import Array
from aldqr._base.options import counted, listing
from aldqr._base.weights import UNWEIGHTED, Weights
from aldqr._inference.check.chance import Dependence, pull_on
from aldqr._input.arrays import as_frame
from aldqr._input.formulas.response import new_response
from aldqr._input.levels import named_columns
from aldqr._input.numbers import as_floats, is_dask
from aldqr._input.per_case import Grouping, PerCase, read_groupings, require_levels
from aldqr._input.rows import Rows
from aldqr._input.surveys import read_replicates

from ..estimator import Estimator, NewCases
from ..fitted import Fitted
from .cases import CasesToCheck, plain_tally
from .variables import read_variables

_ROUNDING = 1e-11  # of a response: a smaller residual is a tie
_AS_PAIR = "pass data=(endog, exog)"
_EFFECTS_MISS = (
    "The error in the {} effects counts as a miss. Effects from few rows put too many new cases "
    "beyond an outer quantile, even if the model is right."
)


def new_cases(fitted: Fitted, data: Any, variables: Any, weights: Any, groups: Any) -> CasesToCheck:
    estimator = fitted.estimator
    is_mixed = estimator.capabilities.random_effects
    y, new, rows = _read(estimator, data, groups)
    afresh = is_mixed and _needs_effects(fitted, new)
    given, predicted = _case_weights(estimator, weights, rows, afresh), fitted.predict(new)
    if np.isinf(y).any():
        raise ValueError(f"The response is infinite in {rows.describe(np.isinf(y))}. Drop these.")
    weight = np.ones(len(y)) if given.values is None else given.values
    complete = ~np.isnan(weight * (y + predicted))
    kept = np.flatnonzero(complete & (weight > 0))
    if not len(kept):
        raise ValueError("data has no row with a response, a prediction and some weight.")
    y, new, rows, given = y[kept], new.part(kept), rows.keep(kept), given.take(kept).normalised()
    resid = y - predicted[kept]
    resid[np.abs(resid) <= _ROUNDING * (np.abs(y) + np.median(np.abs(y)))] = 0.0
    root, notes = _root(fitted)
    if not complete.all():
        lacking = counted(int((~complete).sum()), "row")
        notes.append(f"It leaves out {lacking} without a response, a prediction or a weight.")
    sides = estimator.sides(fitted.fit, new, y, resid, given)
    given = sides.counting(given)
    if is_mixed:
        dependence, more = _by_group(fitted, given, new, rows)
        notes += [*_of_random_effects(fitted, new), *more]
    else:
        dependence = _dependence(fitted, groups, given, new, rows)
        notes += [_EFFECTS_MISS.format("absorbed")] * bool(estimator.schema.groupings)
    gradient = sides.after_effects(estimator.total_gradient(fitted.fit, new))
    return CasesToCheck(
        fitted=fitted,
        rows=rows,
        sides=sides,
        dependence=dependence,
        variables=read_variables(fitted, variables, new, rows),
        tally=plain_tally,
        error=partial(_error, given, gradient, root),
        notes=tuple(notes),
    )


def _read(estimator: Estimator, data: Any, groups: Any) -> tuple[Array, NewCases, Rows]:
    is_mixed, exog_re = estimator.capabilities.random_effects, None
    if is_mixed and isinstance(data, tuple) and len(data) == 3:
        data, exog_re = data[:2], data[2]
    schema, paired = estimator.schema, isinstance(data, tuple) and len(data) == 2
    endog, exog = data if paired else (None, data)
    if is_dask(endog) or is_dask(exog):
        raise ValueError("data must be in memory. Take a sample of it, and call compute().")
    has_frame = schema.formula is not None and not isinstance(exog, np.ndarray)
    frame = as_frame(exog, ()) if has_frame or isinstance(exog, pd.DataFrame) else None
    if not paired and (schema.formula is None or frame is None):
        raise ValueError(
            f"data can be one frame only for a model from a formula. Otherwise {_AS_PAIR}."
        )
    exog = exog if frame is None else frame
    new = estimator.new_cases(exog)
    rows = Rows(len(new.X), new.index, frame)
    if is_mixed:
        new = estimator.in_groups(new, exog, _groups(estimator, groups, rows), exog_re)
    if paired or schema.formula is None or frame is None:
        return as_floats(rows.align(endog, "endog"), "endog"), new, rows
    return new_response(schema.formula, frame, "data", _AS_PAIR), new, rows


def _groups(estimator: Estimator, given: Any, rows: Rows) -> Grouping:
    """Read the groups that have random effects."""
    name = estimator.schema.groupings[0].name
    if given is None and (rows.frame is None or name not in named_columns(rows.frame)):
        column = "" if rows.frame is None else f"add the column {name!r} to data, or "
        raise ValueError(f"New cases need their groups: {column}pass them as groups=.")
    if given is None:
        given = np.asarray(named_columns(rows.frame)[name], dtype=object)
    first, *others = read_groupings(given, rows, "groups")
    if others:
        raise ValueError("groups must be the one factor that has the random effects.")
    return first


def _needs_effects(fitted: Fitted, new: NewCases) -> bool:
    """Tell whether groups vary, and the fit has not seen some of these."""
    known, own = new.codes
    return bool(((known < 0) & (own >= 0)).any() and fitted.estimator.cov_re(fitted.fit).any())


def _of_random_effects(fitted: Fitted, new: NewCases) -> list[str]:
    if not _needs_effects(fitted, new):
        return [_EFFECTS_MISS.format("predicted")] * bool(fitted.estimator.cov_re(fitted.fit).any())
    known, own = new.codes
    unseen, count = len(np.unique(own[known < 0])), len(np.unique(own))
    return [
        f"The fit has not seen {unseen:,} of the {counted(count, 'group')}, so all effects are "
        "estimated from the new cases, with the fit's parameters held. This checks the model, "
        "not its predictions."
    ]


def _by_group(
    fitted: Fitted, weights: Weights, new: NewCases, rows: Rows
) -> tuple[Dependence, list[str]]:
    """The groups are the clusters, unless the fit has wider ones. Also return any notes."""
    options, by_group = fitted.options, Dependence(weights, (pd.factorize(new.codes[1])[0],))
    count = len(fitted.estimator.schema.groupings[0])
    if options.settings.get("n_groups") == count:
        return by_group, []
    with suppress(ValueError):
        return _dependence(fitted, None, weights, new, rows), []
    return by_group, [
        "data lacks the fit's clusters or replicates, so groups count as independent."
    ]


def _case_weights(estimator: Estimator, given: Any, rows: Rows, for_effects: bool) -> Weights:
    """Precision weights have no part in a share, unless effects are to be estimated."""
    kind = estimator.schema.weighting
    if kind is None or (kind == "weights" and not for_effects):
        if given is not None and not (kind and estimator.capabilities.random_effects):
            raise ValueError(
                "weights stands for the freq_weights or sampling_weights of new cases, and this "
                "fit has neither. Leave it out."
            )
        return UNWEIGHTED
    if given is not None:
        return PerCase(given, kind).read_weights(rows)
    names = _columns_of_weights(estimator)
    present = [name for name in names if rows.frame is not None and name in rows.frame]
    if not present:
        column = f"add the column {names[0]!r} to data, or " if names else ""
        raise ValueError(
            f"The fit has {kind}, so new cases need theirs: {column}pass them as weights=."
        )
    first, *others = (as_floats(rows.align(name, "data"), "data") for name in present)
    if not all(np.array_equal(first, other, equal_nan=True) for other in others):
        raise ValueError(
            f"The fit's {kind} equal each of {listing(map(repr, present))}, which differ in data. "
            "Name one as weights=."
        )
    return PerCase(present[0], kind).read_weights(rows)


def _columns_of_weights(estimator: Estimator) -> list[str]:
    """A fit keeps the values of its weights, and not their name."""
    cases = None if estimator.data is None else estimator.data.cases
    if cases is None or cases.rows.frame is None:
        return []
    kept, weights = cases.rows.positions, np.asarray(cases.weights.values)
    return [
        name
        for name, column in cases.rows.frame.select_dtypes("number").items()
        if isinstance(name, str) and np.array_equal(as_floats(column, "data")[kept], weights)
    ]


def _dependence(
    fitted: Fitted, groups: Any, weights: Weights, new: NewCases, rows: Rows
) -> Dependence:
    options, absorbed = fitted.options, fitted.estimator.schema.groupings
    names, clusters = options.names, options.settings.get("n_groups")
    if groups is not None:
        return _clustered(groups, weights, rows)
    with suppress(ValueError):  # data lacks the columns
        if "groups" in names:
            return _clustered(names["groups"], weights, rows, names.get("strata"))
        if "replicate_weights" in names and clusters is None:
            replicates = read_replicates(names["replicate_weights"], dict(options.settings), rows)
            return Dependence.of(replace(options, replicates=replicates), weights, rows.count)
    is_absorbed = absorbed and not fitted.estimator.capabilities.random_effects
    if is_absorbed and "groups" not in names and clusters in (None, len(absorbed[0])):
        # New cases share the error of their effect, whatever the fit's covariance.
        return Dependence(weights, (pd.factorize(new.codes[0])[0],))
    if clusters is not None or "n_replicates" in options.settings:
        given = [names.get(option) for option in ("groups", "strata", "replicate_weights")]
        columns = listing(map(repr, np.hstack([[], *filter(None, given)]).tolist()), 4)
        add = f"give data all values of {columns}, or " if columns else ""
        raise ValueError(
            f"The fit allows for dependent cases, so new ones need clusters too: {add}pass groups=."
        )
    if options.maxlags is not None:
        return Dependence.in_time(weights, rows.count, options.maxlags)
    return Dependence(weights)


def _clustered(groups: Any, weights: Weights, rows: Rows, strata: Any = None) -> Dependence:
    """Clusters may be numbered afresh in each stratum."""
    factors = read_groupings(groups, rows, "groups")
    if len(factors) > 2:
        raise ValueError("groups may list two factors at most.")
    nests = () if strata is None else read_groupings(strata, rows, "strata")
    for factor in (*factors, *nests):
        require_levels(factor.codes < 0, rows, "groups")
    clusters = [factor.codes for factor in factors]
    for nest in nests:
        clusters = [pd.factorize(each * len(nest.levels) + nest.codes)[0] for each in clusters]
    return Dependence(weights, tuple(clusters))


def _root(fitted: Fitted) -> tuple[Array, list[str]]:
    """Return that of the coefficients' covariance, and any notes on it."""
    estimator, covariance, notes = fitted.estimator, fitted.of_predictions, []
    if fitted.options.kind.trusts_ald and fitted.kept is None:
        nid = estimator.read_options("nid", None)
        covariance = Fitted.of(estimator, fitted.fit, nid, None).of_predictions
    elif fitted.options.kind.trusts_ald:
        notes.append(
            "The allowance for the coefficients' error trusts the ALD, and may be too small. Fit "
            'with cov_type="nid" before removing the data.'
        )
    if (covariance.undefined & ~np.isnan(fitted.fit.shown)).any():
        notes.append("Some coefficients have no standard error, so their error counts as a miss.")
    return covariance.root, notes


def _error(
    weights: Weights,
    gradient: Array,
    root: Array,
    cells: csc_array,
    density: Array,
    reps: int,
    rng: np.random.Generator,
) -> Array:
    pull = pull_on(cells, weights.apply(density), gradient) @ root
    return np.asarray(pull @ rng.standard_normal((pull.shape[1], reps)))
