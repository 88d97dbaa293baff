"""The saved format.

A pickle of a model or of results holds a call to `restore` with plain containers,
NumPy arrays and the user's own pandas objects. It names no other part of this package
and nothing of statsmodels, so both are free to change. `restore` must keep its name,
and must keep reading every earlier `FORMAT_VERSION`.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import starmap
from typing import Any

import numpy as np
import pandas as pd

from .._fit import Fit, Statistics
from .._inference.covariance import Covariance, CovOptions, Doubt
from .._inference.misfit import Misfit
from .._input.arrays import Cases
from .._input.rows import Rows
from .._model import ALDQuantReg
from .._process import Across, QuantileProcess
from .._regularized import RegularizedResults
from .._results import ALDQuantRegResults, ALDQuantRegResultsWrapper
from .._solvers.simplex import interpolate
from .._solvers.solution import Solution
from .formula import dump_formula, load_formula
from .migrations import State, migrate

FORMAT_VERSION = 2

_SOLUTION = (
    "q", "loss", "basis", "interpolated", "share", "converged", "unique", "route", "steps",
    "pivots",
)  # fmt: skip


def reduce_model(model: ALDQuantReg) -> tuple[Any, ...]:
    return _reduce("model", model)


def reduce_results(results: ALDQuantRegResults, wrapped: bool) -> tuple[Any, ...]:
    fit = _dump_fit(replace(results._fit, use_t=results.use_t))
    return _reduce("results", results.model, fit=fit, wrapped=wrapped)


def reduce_process(process: QuantileProcess) -> tuple[Any, ...]:
    kept = None
    if process.model._kept is None:
        across = process._across
        kept = {
            "across": vars(across) | {"joint": _dump_covariance(across.joint)},
            "crossed": process._crossed,
            "least_squares": process._least_squares,
            "weighted": process._weighted,
        }
    fits = [_dump_fit(fit) for fit in process._fits]
    return _reduce("process", process.model, fits=fits, kept=kept)


def reduce_regularized(results: RegularizedResults) -> tuple[Any, ...]:
    lasso = [
        np.asarray(results.params),
        np.asarray(results.alpha),
        results.scale,
        results.converged,
    ]
    return _reduce("regularized", results.model, lasso=lasso)


def _reduce(kind: str, model: ALDQuantReg, **parts: Any) -> tuple[Any, ...]:
    state = {"format_version": FORMAT_VERSION, "kind": kind, "model": _dump_model(model), **parts}
    return restore, (state,)


def restore(state: State) -> Any:
    """Rebuild a saved model or results."""
    if state["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"These results were saved in format version {state['format_version']}, and this "
            f"aldqr reads up to version {FORMAT_VERSION}. Upgrade aldqr."
        )
    state = migrate(state)
    model = _load_model(state["model"])
    if state["kind"] == "model":
        return model
    if state["kind"] == "regularized":
        return RegularizedResults(model, *state["lasso"])
    if state["kind"] == "process":
        process = QuantileProcess(model, [_load_fit(fit, model) for fit in state["fits"]])
        if state["kept"] is not None:
            across = state["kept"]["across"]
            across = Across(**across | {"joint": _load_covariance(across["joint"])})
            vars(process).update({f"_{k}": v for k, v in state["kept"].items()}, _across=across)
        return process
    results = ALDQuantRegResults(model, _load_fit(state["fit"], model))
    return ALDQuantRegResultsWrapper(results) if state["wrapped"] else results


def _dump_model(model: ALDQuantReg) -> State:
    state = {
        "q": model.q,
        "hasconst": model.hasconst,
        "response": model.endog_names,
        "names": model.exog_names,
        "named": model._named,
        "formula": None if model._formula is None else dump_formula(model._formula),
    }
    if model._kept is None:
        counts = {
            name: getattr(model, name) for name in ("nobs", "df_model", "df_resid", "k_constant")
        }
        return state | {"pandas": model._pandas, "counts": counts}
    cases = model._kept.cases
    rows = cases.rows
    return state | {
        "cases": {"y": cases.y, "X": cases.X, "weights": cases.weights},
        "rows": {name: getattr(rows, name) for name in ("labels", "frame", "stages", "chosen")},
    }


def _load_model(state: State) -> ALDQuantReg:
    formula = None if state["formula"] is None else load_formula(state["formula"])
    if "cases" in state:
        data, rows = state["cases"], Rows(len(state["cases"]["y"]), **state["rows"])
    else:  # statsmodels cannot build a model from nothing, so lend it a row
        data = {"y": np.ones(1), "X": np.ones((1, len(state["names"]))), "weights": None}
        rows = Rows(1, pd.RangeIndex(1) if state["pandas"] else None)
    cases = Cases(**data, rows=rows, response=state["response"], columns=state["names"])
    model = ALDQuantReg._from_cases(cases, state["q"], state["hasconst"], formula)
    model._named = state["named"]
    if "cases" not in state:
        model = model._without_data()
        for name, count in state["counts"].items():
            setattr(model, name, count)
    return model


def _dump_covariance(covariance: Covariance) -> State:
    state = {name: getattr(covariance, name) for name in ("root", "scale_se", "null", "draws")}
    return state | {"doubts": [(doubt.text, doubt.columns) for doubt in covariance.doubts]}


def _load_covariance(state: State) -> Covariance:
    doubts = tuple(starmap(Doubt, state["doubts"]))
    return Covariance(state["root"], state["scale_se"], state["null"], doubts, None, state["draws"])


def _dump_fit(fit: Fit) -> State:
    statistics = None
    if fit.statistics is not None:
        misfit = fit.statistics.misfit
        statistics = vars(fit.statistics) | {"misfit": misfit and dict(vars(misfit))}
    return {
        "solution": {name: getattr(fit.solution, name) for name in _SOLUTION},
        "covariance": _dump_covariance(fit.covariance),
        "options": dict(vars(fit.options)),
        "statistics": statistics,
        "params": fit.params,
        "llf": fit.llf,
        "use_t": fit.use_t,
        "history": fit.history,
        "lost": fit.lost,
    }


def _load_fit(state: State, model: ALDQuantReg) -> Fit:
    # Working coordinates are not part of the format; the basic rows fix the fit in any.
    coef = np.empty(0)
    if model._kept is not None:
        design, basis = model._kept.design, state["solution"]["basis"]
        coef = interpolate(design.X[basis], design.y[basis])[0]
    statistics = state["statistics"]
    if statistics is not None:
        misfit = statistics["misfit"] and Misfit(**statistics["misfit"])
        statistics = Statistics(**statistics | {"misfit": misfit})
    return Fit(
        Solution(coef=coef, **state["solution"]),
        state["params"],
        state["llf"],
        _load_covariance(state["covariance"]),
        CovOptions(**state["options"]),
        state["use_t"],
        state["history"],
        state["lost"],
        statistics,
    )
