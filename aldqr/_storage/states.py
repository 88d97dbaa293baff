"""Models and fits as plain containers, and back."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import asdict, fields
from inspect import isabstract
from itertools import starmap
from typing import Any

import numpy as np

from aldqr._api.model import QuantileModel
from aldqr._api.saving import revive
from aldqr._base.weights import Weights
from aldqr._core.estimator import Estimator
from aldqr._core.fitted import Fitted, Joint, ProcessStatistics, Statistics
from aldqr._core.sample import Sample
from aldqr._core.schema import Schema, Sizes
from aldqr._inference.covariance import Covariance, CovOptions, Doubt
from aldqr._inference.fit import Fit
from aldqr._inference.freedom import Freedom
from aldqr._inference.misfit import Misfit
from aldqr._inference.shares import Shares
from aldqr._inference.survey import Survey
from aldqr._input.arrays import Cases
from aldqr._input.per_case import Grouping
from aldqr._input.rows import Rows
from aldqr._solvers.solution import Solution

from .additions import load_attributes, load_subclass
from .curve import dump_curve, load_curve
from .formula import dump_formula, load_formula
from .migrations import State

# The fields are listed, so that the format changes only when these lists do.
_SCHEMA = ("response", "names", "columns", "named", "pandas", "hasconst", "weighting", "extras")
_ROWS = ("labels", "frame", "stages", "chosen")
_FIT = (
    "q", "params", "loss", "scale", "llf", "method", "converged", "unique", "iterations", "history",
    "own", "lost",
)  # fmt: skip
_VERTEX = (
    "q", "loss", "basis", "interpolated", "dual", "converged", "unique", "route", "steps", "pivots",
)  # fmt: skip
_OPTIONS = ("settings", "groups", "second", "strata", "replicates")
_FREEDOM = ("df", "to_whitened", "own", "rest")
_SHARES = ("values", "vectors", "codes", "strata", "factors", "centring")
_SURVEY = ("sizes", "fractions", "centre_single", "given")


def dump_model(estimator: Estimator, q: float) -> State:
    estimator = estimator.without_data() if estimator.capabilities.lazy else estimator
    schema, own = estimator.schema, fields(estimator)[len(fields(Estimator)) :]
    state = _pick(schema, _SCHEMA) | {
        "name": estimator.name,
        "variant": estimator.variant,
        "settings": _pick(estimator, [each.name for each in own]),
        "q": q,
        "formula": schema.formula and dump_formula(schema.formula),
        "absorbed": schema.groupings,  # whether they are absorbed or not
    }
    if schema.re_formula is not None:
        state["re_formula"] = dump_formula(schema.re_formula)
    if schema.curve is not None:
        state["curve"] = dump_curve(schema.curve)
    if estimator.data is None:
        return state | {"counts": asdict(estimator.sizes)}
    cases = estimator.data.cases
    return state | {
        "cases": _pick(cases, ("y", "X", "extras")) | {"weights": cases.weights.values},
        "codes": [factor.codes for factor in cases.groupings],
        "rows": _pick(cases.rows, _ROWS),
    }


def load_model(state: State) -> QuantileModel:
    name, variant = state["name"], state["variant"]
    model = _subclass(QuantileModel, name, lambda each: each.__name__ == name)
    kind = _subclass(
        Estimator, name, lambda each: getattr(each, "name", "") == name and each.variant == variant
    )
    schema = Schema(
        formula=state["formula"] and load_formula(state["formula"]),
        re_formula=load_formula(state["re_formula"]) if "re_formula" in state else None,
        curve=load_curve(state["curve"]) if "curve" in state else None,
        groupings=state["absorbed"],
        **{field: state[field] for field in _SCHEMA},
    )
    if "cases" in state:
        estimator = kind(schema, Sample(_load_cases(state)), **state["settings"])
    else:
        estimator = kind(schema, None, Sizes(**state["counts"]), **state["settings"])
    loaded = revive(load_subclass(state, model), (estimator, state["q"]))
    load_attributes(state, loaded)
    return loaded


def _subclass(base: Any, name: str, wanted: Callable[[Any], bool]) -> Any:
    """Find the class that was saved, as near to `base` as there is one."""
    classes = base.__subclasses__()
    for each in classes:
        if wanted(each) and not isabstract(each):
            return each
        classes += each.__subclasses__()
    raise ValueError(f"These are results of {name}. Import the module that defines it first.")


def _load_cases(state: State) -> Cases:
    saved, factors = state["cases"], zip(state["absorbed"], state["codes"], strict=True)
    return Cases(
        y=saved["y"],
        X=saved["X"],
        weights=Weights.of(state["weighting"], saved["weights"]),
        rows=Rows(len(saved["y"]), **state["rows"]),
        response=state["response"],
        columns=state["columns"],
        groupings=tuple(Grouping(levels.name, codes, levels) for levels, codes in factors),
        extras=saved["extras"],
    )


def dump_fitted(fitted: Fitted) -> State:
    fitted = fitted.without_data() if fitted.estimator.capabilities.lazy else fitted
    fit, options = fitted.fit, fitted.options
    named: State = {"kind": options.kind.name, "names": options.without_data().names}
    named["survey"] = options.survey and _pick(options.survey, _SURVEY)
    return _pick(fit, _FIT) | {
        "vertex": fit.vertex and _pick(fit.vertex, _VERTEX),
        "options": _pick(options, _OPTIONS) | named,
        "covariance": _dump_covariance(fitted.estimated),
        "use_t": fitted.use_t,
        "default_t": fitted.asked_t is None,
        "statistics": fitted.kept and asdict(fitted.kept),
    }


def load_fitted(state: State, estimator: Estimator) -> Fitted:
    vertex = state["vertex"] and Solution(coef=np.empty(0), **state["vertex"])
    fit = estimator.restored(Fit(vertex=vertex, **{field: state[field] for field in _FIT}))
    kind = estimator.capabilities.covariances[state["options"]["kind"]]
    survey, kept = state["options"].get("survey"), state["statistics"]
    options = CovOptions(**state["options"] | {"kind": kind, "survey": survey and Survey(**survey)})
    if kept is not None:
        misfit = kept["misfit"] and Misfit(**kept["misfit"])
        kept = Statistics(kept["prsquared"], kept["information"], misfit)
    covariance = _load_covariance(state["covariance"])
    asked_t = None if state.get("default_t") else state["use_t"]
    return Fitted(estimator, fit, options, covariance, asked_t, kept)


def dump_process_statistics(kept: ProcessStatistics) -> State:
    joint = _pick(kept.joint, ("doubt", "slopes", "alike"))
    joint["joint"] = _dump_covariance(kept.joint.covariance)
    return _pick(kept, ("crossed", "least_squares")) | {"across": joint}


def load_process_statistics(state: State) -> ProcessStatistics:
    saved = state["across"]
    covariance = _load_covariance(saved["joint"])
    joint = Joint(covariance, saved["doubt"], saved["slopes"], saved.get("alike", ()))
    return ProcessStatistics(joint, state["crossed"], state["least_squares"])


def _pick(record: object, names: Iterable[str]) -> State:
    return {name: getattr(record, name) for name in names}


def _dump_covariance(covariance: Covariance) -> State:
    state = _pick(covariance, ("root", "scale_se", "null", "draws", "widened"))
    state["freedom"] = [
        _pick(each, _FREEDOM) | {"shares": each.shares and _pick(each.shares, _SHARES)}
        for each in covariance.freedom
    ]
    return state | {"doubts": [(doubt.text, doubt.columns) for doubt in covariance.doubts]}


def _load_covariance(state: State) -> Covariance:
    doubts = tuple(starmap(Doubt, state["doubts"]))
    freedom = tuple(
        Freedom(**each | {"shares": each["shares"] and Shares(**each["shares"])})
        for each in state.get("freedom", ())
    )
    root, scale_se, null = state["root"], state["scale_se"], state["null"]
    more = {"draws": state["draws"], "freedom": freedom, "widened": state.get("widened")}
    return Covariance(root, scale_se, null, doubts, **more)
