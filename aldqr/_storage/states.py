"""Models and fits as plain containers, and back."""

from __future__ import annotations

from dataclasses import asdict, replace
from itertools import starmap

import numpy as np

from aldqr._base.weights import Weights
from aldqr._core.estimator import Across, Estimator
from aldqr._core.fit import Fit, Statistics
from aldqr._core.fitted import ProcessStatistics
from aldqr._core.schema import Counts, Schema
from aldqr._inference.covariance import Covariance, CovOptions, Doubt
from aldqr._inference.misfit import Misfit
from aldqr._input.arrays import Cases
from aldqr._input.per_case import Grouping
from aldqr._input.rows import Rows
from aldqr._models.choice import kind_of_estimator
from aldqr._solvers.solution import Solution

from .formula import dump_formula, load_formula
from .migrations import State

_SOLUTION = (
    "q", "loss", "basis", "interpolated", "converged", "unique", "route", "steps", "pivots",
)  # fmt: skip


def dump_model(estimator: Estimator, q: float) -> State:
    schema = estimator.schema
    state = {
        name: getattr(schema, name)
        for name in ("hasconst", "response", "names", "named", "weighting", "absorbed")
    }
    state |= {"name": estimator.name, "extras": dict(schema.extras)}
    state |= {"q": q, "formula": schema.formula and dump_formula(schema.formula)}
    if estimator.data is None:
        return state | {"pandas": schema.pandas, "counts": asdict(estimator.counts)}
    cases = estimator.data.cases
    return state | {
        "cases": {
            "y": cases.y,
            "X": cases.X,
            "weights": cases.weights.values,
            "extras": dict(cases.extras),
        },
        "codes": [factor.codes for factor in cases.absorbed],
        "rows": {
            name: getattr(cases.rows, name) for name in ("labels", "frame", "stages", "chosen")
        },
    }


def load_estimator(state: State) -> Estimator:
    formula = state["formula"] and load_formula(state["formula"])
    response, names, named, hasconst = (
        state[k] for k in ("response", "names", "named", "hasconst")
    )
    kind = kind_of_estimator(bool(state["absorbed"]), state["name"])
    if "cases" not in state:
        schema = Schema(
            response,
            names,
            named,
            state["pandas"],
            hasconst,
            formula,
            state["weighting"],
            state["absorbed"],
            state["extras"],
        )
        return kind(schema, None, Counts(**state["counts"]))
    rows = Rows(len(state["cases"]["y"]), **state["rows"])
    factors = zip(state["absorbed"], state["codes"], strict=True)
    cases = Cases(
        **state["cases"] | {"weights": Weights.of(state["weighting"], state["cases"]["weights"])},
        rows=rows,
        response=response,
        columns=names,
        absorbed=tuple(Grouping(levels.name, codes, levels) for levels, codes in factors),
    )
    estimator = kind.of(cases, hasconst, formula)
    return replace(estimator, schema=replace(estimator.schema, named=named, extras=state["extras"]))


def dump_fit(fit: Fit) -> State:
    solution = {name: getattr(fit.solution, name) for name in _SOLUTION}
    return {
        "solution": solution | {"share": fit.solution.dual},
        "covariance": _dump_covariance(fit.covariance),
        "options": dict(vars(fit.options)) | {"names": fit.options.without_data().names},
        "statistics": fit.statistics and asdict(fit.statistics),
        **{
            name: getattr(fit, name)
            for name in ("params", "llf", "use_t", "history", "lost", "effects")
        },
    }


def load_fit(state: State, estimator: Estimator) -> Fit:
    # Working coordinates are not part of the format; the basic rows fix the fit in any.
    coef, solution, statistics = np.empty(0), state["solution"], state["statistics"]
    if estimator.data is not None:
        coef = estimator.coef(solution["basis"], state["params"])
    if statistics is not None:
        misfit = statistics["misfit"] and Misfit(**statistics["misfit"])
        statistics = Statistics(statistics["prsquared"], statistics["information"], misfit)
    return Fit(
        solution=Solution(coef=coef, dual=solution["share"], **{k: solution[k] for k in _SOLUTION}),
        covariance=_load_covariance(state["covariance"]),
        options=CovOptions(**state["options"]),
        statistics=statistics,
        **{name: state[name] for name in ("params", "llf", "use_t", "history", "lost", "effects")},
    )


def dump_process_statistics(kept: ProcessStatistics) -> State:
    across = vars(kept.across) | {"joint": _dump_covariance(kept.across.joint)}
    return vars(kept) | {"across": across}


def load_process_statistics(state: State) -> ProcessStatistics:
    saved = state["across"]
    across = Across(_load_covariance(saved["joint"]), saved["doubt"], saved["slopes"])
    return ProcessStatistics(across, state["crossed"], state["least_squares"])


def _dump_covariance(covariance: Covariance) -> State:
    state = {name: getattr(covariance, name) for name in ("root", "scale_se", "null", "draws")}
    return state | {"doubts": [(doubt.text, doubt.columns) for doubt in covariance.doubts]}


def _load_covariance(state: State) -> Covariance:
    doubts = tuple(starmap(Doubt, state["doubts"]))
    return Covariance(state["root"], state["scale_se"], state["null"], doubts, None, state["draws"])
