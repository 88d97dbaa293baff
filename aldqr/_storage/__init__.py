"""The saved format.

A pickle of a model or of results holds a call to `restore` with plain containers,
NumPy arrays and the user's own pandas objects. It names no other part of this package
and nothing of statsmodels, so both are free to change. `restore` must keep its name,
and must keep reading every earlier `FORMAT_VERSION`.
"""

from __future__ import annotations

import copyreg
from dataclasses import asdict
from functools import partial
from typing import Any

from aldqr._api.influence import ALDInfluence
from aldqr._api.interval import IntervalResults
from aldqr._api.model import QuantileModel
from aldqr._api.overturn import OverturnResults
from aldqr._api.path import RegularizedPath
from aldqr._api.process import QuantileProcess
from aldqr._api.process_influence import ProcessInfluence
from aldqr._api.regularized import RegularizedResults
from aldqr._api.results import (
    ALDQuantRegResults,
    ALDQuantRegResultsWrapper,
    influence_of,
    results_of,
    wrapped,
)
from aldqr._core.estimator import Estimator
from aldqr._core.fitted import FittedProcess
from aldqr._core.interval import FittedInterval
from aldqr._core.lasso import FittedLasso, LassoPath
from aldqr._core.overturn import Overturned
from aldqr._core.scope import Scope
from aldqr._inference.conformal import Tail
from aldqr._influence.overturn import Search
from aldqr._input.formulas.formula import Formula

from . import states
from .formula import dump_formula, load_formula
from .migrations import State, migrate

FORMAT_VERSION = 3


def restore(state: State) -> Any:
    """Rebuild a saved model or results."""
    if state["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"These results were saved in format version {state['format_version']}, and this "
            f"aldqr reads up to version {FORMAT_VERSION}. Upgrade aldqr."
        )
    state = migrate(state)
    model = states.load_model(state["model"])
    estimator = model.__getstate__()[0]
    if state["kind"] == "model":
        return model
    if state["kind"] == "regularized":
        return RegularizedResults(model, FittedLasso(estimator, model.q, *state["lasso"]))
    if state["kind"] == "path":
        lassos = [FittedLasso(estimator, model.q, *parts) for parts in state["lassos"]]
        return RegularizedPath(model, LassoPath(state["alphas"], lassos, state["cv_loss"]))
    if state["kind"] == "interval":
        tails = (Tail(**tail) for tail in state["tails"])
        return IntervalResults(FittedInterval(estimator, state["coverage"], *tails))
    if state["kind"] == "process":
        fits = [states.load_fitted(fit, estimator) for fit in state["fits"]]
        kept = state["kept"] and states.load_process_statistics(state["kept"])
        return QuantileProcess(model, FittedProcess(fits, kept))
    if state["kind"] == "process influence":
        fits = [states.load_fitted(fit, estimator) for fit in state["fits"]]
        return ProcessInfluence([Scope(fitted, **state["scope"]) for fitted in fits])
    fitted = states.load_fitted(state["fit"], estimator)
    if state["kind"] == "influence":
        return influence_of(type(model), Scope(fitted, **state["scope"]))
    if state["kind"] == "overturn":
        outcome = Overturned(**state["outcome"] | {"search": Search(**state["outcome"]["search"])})
        wrap = partial(results_of, type(model))
        return OverturnResults(Scope(fitted, **state["scope"]), outcome, wrap)
    return wrapped(model, fitted) if state["wrapped"] else ALDQuantRegResults(model, fitted)


def _reduce(kind: str, estimator: Estimator, q: float, **parts: Any) -> tuple[Any, ...]:
    model = states.dump_model(estimator, q)
    return restore, ({"format_version": FORMAT_VERSION, "kind": kind, "model": model, **parts},)


def _reduce_model(model: QuantileModel) -> tuple[Any, ...]:
    return _reduce("model", *model.__getstate__())


def _reduce_results(results: Any) -> tuple[Any, ...]:
    fitted, labelled = results.__getstate__(), isinstance(results, ALDQuantRegResultsWrapper)
    fit = states.dump_fitted(fitted)
    return _reduce("results", fitted.estimator, fitted.fit.q, fit=fit, wrapped=labelled)


def _reduce_process(results: QuantileProcess) -> tuple[Any, ...]:
    process = results.__getstate__()
    if process.estimator.capabilities.lazy:  # Dask data are not saved
        process = process.without_data()
    fits = [states.dump_fitted(each) for each in process.each]
    kept = process.kept and states.dump_process_statistics(process.kept)
    return _reduce("process", process.estimator, results.model.q, fits=fits, kept=kept)


def _reduce_regularized(results: RegularizedResults) -> tuple[Any, ...]:
    lasso = results.__getstate__()
    return _reduce("regularized", lasso.estimator, lasso.q, lasso=_parts_of(lasso))


def _parts_of(lasso: FittedLasso) -> list[Any]:
    return [lasso.params, lasso.alpha, lasso.scale, lasso.converged]


def _reduce_path(results: RegularizedPath) -> tuple[Any, ...]:
    path = results.__getstate__()
    parts = {"alphas": path.alphas, "cv_loss": path.cv_loss, "lassos": [*map(_parts_of, path.fits)]}
    return _reduce("path", path.fits[0].estimator, results.q, **parts)


def _reduce_interval(results: IntervalResults) -> tuple[Any, ...]:
    found = results.__getstate__()
    tails = [dict(vars(found.lower)), dict(vars(found.upper))]
    return _reduce("interval", found.estimator, 0.5, coverage=found.coverage, tails=tails)


def _reduce_scope(kind: str, scope: Scope, **parts: Any) -> tuple[Any, ...]:
    fitted, what = (
        scope.fitted,
        {"focus": scope.focus, "codes": scope.codes, "groups": scope.groups},
    )
    parts |= {"fit": states.dump_fitted(fitted), "scope": what}
    return _reduce(kind, fitted.estimator, fitted.fit.q, **parts)


def _reduce_influence(influence: ALDInfluence[Any]) -> tuple[Any, ...]:
    return _reduce_scope("influence", influence.__getstate__())


def _reduce_overturn(found: OverturnResults[Any]) -> tuple[Any, ...]:
    scope, outcome = found.__getstate__()
    return _reduce_scope("overturn", scope, outcome=asdict(outcome))


def _reduce_process_influence(influence: ProcessInfluence) -> tuple[Any, ...]:
    scopes = influence.__getstate__()
    fits = [states.dump_fitted(scope.fitted) for scope in scopes]
    return _reduce_scope("process influence", scopes[0], fits=fits)


# Formulas travel to Dask's workers in the same form.
copyreg.pickle(Formula, lambda formula: (load_formula, (dump_formula(formula),)))
copyreg.pickle(ALDInfluence, _reduce_influence)
copyreg.pickle(OverturnResults, _reduce_overturn)
copyreg.pickle(ProcessInfluence, _reduce_process_influence)
copyreg.pickle(QuantileModel, _reduce_model)
copyreg.pickle(ALDQuantRegResults, _reduce_results)
copyreg.pickle(ALDQuantRegResultsWrapper, _reduce_results)
copyreg.pickle(QuantileProcess, _reduce_process)
copyreg.pickle(RegularizedResults, _reduce_regularized)
copyreg.pickle(RegularizedPath, _reduce_path)
copyreg.pickle(IntervalResults, _reduce_interval)
