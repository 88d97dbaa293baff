"""Bring the states of earlier format versions up to date."""

from __future__ import annotations

from typing import Any

import numpy as np

from aldqr._base.linalg import Array, gram, null_space
from aldqr._inference.ties import ties_advice
from aldqr._input.formulas.columns import kind_of

State = dict[str, Any]

_OWN_HISTORY = ("censored", "inside", "floored", "reps", "seed")
_OLD_ADVICE = {  # None stands for the advice on ties
    "Add uniform noise narrower than the spacing of the response's values (jittering), "
    "and fit again.": None,
    "; jitter a response with ties.": ".",
    " Cluster at a finer level.": "",
}


def migrate(state: State) -> State:
    """Return `state` in the current format.

    Version 4 only added fields that have defaults: the rows for which a count model's deletion
    had its noise drawn, and whether an overturned finding has a clean count.
    """
    if state["format_version"] == 1:
        state = _from_version_1(state)
    if state["format_version"] <= 2:
        state = _from_version_2(state)
    return state


def _from_version_2(state: State) -> State:
    """Version 2 knew its models by name, and gave each fit a vertex, real or not."""
    old = state["model"]
    model = old | {
        "columns": old["names"],
        "variant": "absorbed" if old["absorbed"] else "",
        "settings": {},
    }
    if "cases" in old:
        model["pandas"] = old["rows"]["labels"] is not None
        model["cases"] = {"extras": {}} | old["cases"]
    fits = state.get("fits", [state["fit"]] if "fit" in state else [])
    lassos = [state["lasso"]] if "lasso" in state else state.get("lassos", [])
    fits = [_fit_from_version_2(fit, model) for fit in fits]
    return state | {"model": model, "fits": fits, "lassos": lassos}


def _fit_from_version_2(fit: State, model: State) -> State:
    vertex, history, effects = dict(fit["solution"]), fit["history"], fit["effects"]
    vertex["dual"] = vertex.pop("share")
    own = {name: history[name] for name in _OWN_HISTORY if name in history}
    if effects is not None:
        own = {"effects": effects["values"], "parts": effects["parts"]}
    if "cases" not in model:
        nobs = model["counts"]["nobs"]
    elif model["weighting"] == "freq_weights":
        nobs = float(model["cases"]["weights"].sum())
    else:
        nobs = len(model["cases"]["y"])
    return fit | {
        **{name: vertex[name] for name in ("q", "loss", "converged", "unique")},
        "scale": vertex["loss"] / nobs,
        "method": vertex["route"],
        "iterations": vertex["pivots" if "simplex" in vertex["route"] else "steps"],
        "own": own,
        "options": fit["options"] | {"survey": _survey_of_kept_rows(fit["options"])},
        "vertex": vertex if "cases" in model and model["name"] != "CountQuantReg" else None,
    }


def _survey_of_kept_rows(options: State) -> State | None:
    """Version 2 counted each stratum's units among the rows of the fit."""
    strata, groups = options.get("strata"), options["groups"]
    if strata is None:
        return None
    sizes = np.bincount(strata if groups is None else strata[np.unique(groups, True)[1]])
    return {"sizes": sizes, "fractions": 0.0 * sizes, "centre_single": False, "given": {}}


def _from_version_1(state: State) -> State:
    weighted = state["model"].get("cases", {}).get("weights") is not None
    model = state["model"] | {
        "weighting": "weights" if weighted else None,
        "absorbed": (),
        "codes": [],
        "name": "ALDQuantReg",
        "extras": {},
    }
    if model["formula"] is not None:
        frame = model.get("rows", {}).get("frame")
        names = [] if frame is None else [n for n in model["formula"]["variables"] if n in frame]
        seen = {"kinds": {name: kind_of(frame[name]) for name in names}}
        model = model | {"formula": model["formula"] | {"foreign": [], "seen": seen}}
    state = state | {"model": model}
    if state["kind"] == "process":
        fits = [_fit_from_version_1(fit, model, None) for fit in state["fits"]]
        return state | {"fits": fits, "kept": None}
    if state["kind"] == "results":
        statistics = None if "cases" in model else state["statistics"]
        return state | {"fit": _fit_from_version_1(state["fit"], model, statistics)}
    return state


def _fit_from_version_1(fit: State, model: State, statistics: State | None) -> State:
    """Version 1 marked coefficients where directions are now kept, and gave unsafe advice."""
    covariance, k = dict(fit["covariance"]), len(fit["params"])
    undefined, text, suspect = (covariance.pop(key) for key in ("undefined", "doubt", "suspect"))
    lost, cases = fit["lost"], model.get("cases")
    advice = "Fit again for advice on the ties."
    if cases is not None and text is not None:
        advice = ties_advice(cases["y"], fit["solution"]["interpolated"])
    if lost is not None:
        undefined, text = undefined & ~lost, None
        lost = np.eye(k)[:, lost] if cases is None else _unseen_directions(cases["X"], lost)
    for old, new in _OLD_ADVICE.items():
        text = text and text.replace(old, advice if new is None else new)
    covariance |= {"null": np.eye(k)[:, undefined], "doubts": [(text, suspect)] if text else []}
    if statistics is not None and statistics["misfit"] is not None:
        factor = statistics["misfit"]
        misfit = {"factors": np.array([factor]), "ties": None if factor else advice}
        statistics = statistics | {"misfit": misfit}
    return fit | {"covariance": covariance, "lost": lost, "statistics": statistics, "effects": None}


def _unseen_directions(X: Array, lost: Array) -> Array:
    size = np.linalg.norm(X[:, lost], axis=0) + ~X[:, lost].any(axis=0)
    vanishing = null_space(gram(X[:, lost] / size))[1] / size[:, None]
    return np.eye(len(lost))[:, lost] @ vanishing
