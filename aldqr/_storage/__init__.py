"""The saved format.

A pickle of a model or of results holds a call to `restore` with plain containers,
NumPy arrays and the user's own pandas objects. It names no other part of this package
and nothing of statsmodels, so both are free to change; a user's subclass and attributes
are pickled apart within it. `restore` must keep its name, and must
keep reading every earlier `FORMAT_VERSION`.
"""

from __future__ import annotations

import copyreg
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

from aldqr._api.check import FitCheck
from aldqr._api.influence import ALDInfluence
from aldqr._api.interval import IntervalResults
from aldqr._api.lasso import RegularizedPath, RegularizedResults
from aldqr._api.model import QuantileModel
from aldqr._api.overturn import OverturnResults
from aldqr._api.process import QuantileProcess, to_save
from aldqr._api.process_influence import ProcessInfluence
from aldqr._api.results import ALDQuantRegResults, ALDQuantRegResultsWrapper, results_of, wrapped
from aldqr._core.check.record import Along, Checked
from aldqr._core.estimator import Estimator
from aldqr._core.fitted import Fitted, FittedProcess
from aldqr._core.interval import FittedInterval, Tail
from aldqr._core.lasso import FittedLasso, LassoPath
from aldqr._core.overturn import Overturned
from aldqr._core.scope import Scope
from aldqr._influence.overturn import Search
from aldqr._input.curves.curve import Curve
from aldqr._input.formulas.formula import Formula

from . import states
from .additions import dump_additions
from .curve import dump_curve, load_curve
from .formula import dump_formula, load_formula
from .migrations import State, migrate

FORMAT_VERSION = 4


def restore(state: State) -> Any:
    """Rebuild a saved model or results."""
    if state["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"These results were saved in format version {state['format_version']}, and this "
            f"aldqr reads up to version {FORMAT_VERSION}. Upgrade aldqr."
        )
    if state["kind"] == "check":  # it has no model
        along = [Along(**each) for each in state["found"]["along"]]
        return FitCheck(Checked(**state["found"] | {"along": along}))
    state = migrate(state)
    model = states.load_model(state["model"])
    estimator = QuantileModel.__getstate__(model)[0]
    each = [states.load_fitted(fit, estimator) for fit in state.get("fits", ())]
    lassos = [FittedLasso(estimator, model.q, *parts) for parts in state.get("lassos", ())]
    scopes = [Scope(fitted, **state.get("scope", {})) for fitted in each]
    match state["kind"]:
        case "results":
            return (wrapped if state["wrapped"] else ALDQuantRegResults)(model, each[0])
        case "process":
            kept = state["kept"] and states.load_process_statistics(state["kept"])
            return QuantileProcess(model, FittedProcess(each, kept))
        case "regularized":
            return RegularizedResults(model, lassos[0])
        case "path":
            return RegularizedPath(model, LassoPath(state["alphas"], lassos, state["cv_loss"]))
        case "interval":
            tails = (Tail(**tail) for tail in state["tails"])
            return IntervalResults(FittedInterval(estimator, state["coverage"], *tails))
        case "influence":
            return ALDInfluence(scopes[0], partial(results_of, model))
        case "process influence":
            return ProcessInfluence(scopes)
        case "overturn":
            found = Overturned(
                **state["outcome"] | {"search": Search(**state["outcome"]["search"])}
            )
            return OverturnResults(scopes[0], found, partial(results_of, model))
    return model


def _reduce(
    kind: str, estimator: Estimator, q: float, like: Any = None, **parts: Any
) -> tuple[Any, ...]:
    """`like` is the model that the user holds, if the saved object has one."""
    model = states.dump_model(estimator, q) | ({} if like is None else dump_additions(like))
    return restore, ({"format_version": FORMAT_VERSION, "kind": kind, "model": model, **parts},)


def _reduce_model(model: QuantileModel) -> tuple[Any, ...]:
    return _reduce("model", *QuantileModel.__getstate__(model), like=model)


def _reduce_fits(kind: str, each: Sequence[Fitted], q: float, **parts: Any) -> tuple[Any, ...]:
    return _reduce(kind, each[0].estimator, q, fits=[*map(states.dump_fitted, each)], **parts)


def _reduce_results(results: Any) -> tuple[Any, ...]:
    labelled = isinstance(results, ALDQuantRegResultsWrapper)
    each = [results.__getstate__()]
    return _reduce_fits("results", each, results.q, like=results.model, wrapped=labelled)


def _reduce_process(results: QuantileProcess) -> tuple[Any, ...]:
    process = to_save(results)
    kept = process.kept and states.dump_process_statistics(process.kept)
    return _reduce_fits("process", process.each, results.model.q, like=results.model, kept=kept)


def _reduce_lassos(kind: str, fits: Sequence[FittedLasso], **parts: Any) -> tuple[Any, ...]:
    lassos = [[fit.params, fit.alpha, fit.scale, fit.converged] for fit in fits]
    return _reduce(kind, fits[0].estimator, fits[0].q, lassos=lassos, **parts)


def _reduce_path(results: RegularizedPath) -> tuple[Any, ...]:
    path = results.__getstate__()
    like = results.best.model
    return _reduce_lassos("path", path.fits, like=like, alphas=path.alphas, cv_loss=path.cv_loss)


def _reduce_interval(results: IntervalResults) -> tuple[Any, ...]:
    found = results.__getstate__()
    tails = [dict(vars(found.lower)), dict(vars(found.upper))]
    return _reduce("interval", found.estimator, 0.5, coverage=found.coverage, tails=tails)


def _reduce_scopes(kind: str, scopes: Sequence[Scope], **parts: Any) -> tuple[Any, ...]:
    first, each = scopes[0], [scope.fitted for scope in scopes]
    what = {"focus": first.focus, "codes": first.codes, "groups": first.groups}
    return _reduce_fits(kind, each, first.fitted.fit.q, scope=what, **parts)


def _reduce_overturn(found: OverturnResults[Any]) -> tuple[Any, ...]:
    scope, outcome, wrap = found.__getstate__()
    return _reduce_scopes("overturn", [scope], like=wrap.args[0], outcome=asdict(outcome))


def _reduce_influence(influence: ALDInfluence[Any]) -> tuple[Any, ...]:
    scope, wrap = influence.__getstate__()  # `wrap` is `results_of`, given the model
    return _reduce_scopes("influence", [scope], like=wrap.args[0])


def _reduce_check(check: FitCheck) -> tuple[Any, ...]:
    found = asdict(check.__getstate__())
    return restore, ({"format_version": FORMAT_VERSION, "kind": "check", "found": found},)


# Formulas travel to Dask's workers in the same form.
copyreg.pickle(Formula, lambda formula: (load_formula, (dump_formula(formula),)))
copyreg.pickle(Curve, lambda curve: (load_curve, (dump_curve(curve),)))
copyreg.pickle(QuantileModel, _reduce_model)
copyreg.pickle(ALDQuantRegResults, _reduce_results)
copyreg.pickle(ALDQuantRegResultsWrapper, _reduce_results)
copyreg.pickle(QuantileProcess, _reduce_process)
copyreg.pickle(
    RegularizedResults, lambda it: _reduce_lassos("regularized", [it.__getstate__()], like=it.model)
)
copyreg.pickle(RegularizedPath, _reduce_path)
copyreg.pickle(IntervalResults, _reduce_interval)
copyreg.pickle(ALDInfluence, _reduce_influence)
copyreg.pickle(ProcessInfluence, lambda it: _reduce_scopes("process influence", it.__getstate__()))
copyreg.pickle(OverturnResults, _reduce_overturn)
copyreg.pickle(FitCheck, _reduce_check)
