"""The saved format.

A pickle of a model or of results holds a call to `restore` with plain containers,
NumPy arrays and the user's own pandas objects. It names no other part of this package
and nothing of statsmodels, so both are free to change. `restore` must keep its name,
and must keep reading every earlier `FORMAT_VERSION`.
"""

from __future__ import annotations

import copyreg
from typing import Any

from aldqr._api.base import QuantileModel
from aldqr._api.model import ALDQuantReg
from aldqr._api.process import QuantileProcess
from aldqr._api.regularized import RegularizedResults
from aldqr._api.results import ALDQuantRegResults, ALDQuantRegResultsWrapper, wrapped
from aldqr._api.saving import revive
from aldqr._models.estimator import Estimator
from aldqr._models.fitted import Fitted, FittedProcess
from aldqr._models.lasso import FittedLasso

from . import states
from .migrations import State, migrate

FORMAT_VERSION = 2


def restore(state: State) -> Any:
    """Rebuild a saved model or results."""
    if state["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"These results were saved in format version {state['format_version']}, and this "
            f"aldqr reads up to version {FORMAT_VERSION}. Upgrade aldqr."
        )
    state = migrate(state)
    estimator = states.load_estimator(state["model"])
    model = revive(ALDQuantReg, (estimator, state["model"]["q"]))
    if state["kind"] == "model":
        return model
    if state["kind"] == "regularized":
        return RegularizedResults(model, FittedLasso(estimator, model.q, *state["lasso"]))
    if state["kind"] == "process":
        fits = [Fitted(estimator, states.load_fit(fit, estimator)) for fit in state["fits"]]
        kept = state["kept"] and states.load_process_statistics(state["kept"])
        return QuantileProcess(model, FittedProcess(fits, kept))
    fitted = Fitted(estimator, states.load_fit(state["fit"], estimator))
    return wrapped(model, fitted) if state["wrapped"] else ALDQuantRegResults(model, fitted)


def _reduce(kind: str, estimator: Estimator, q: float, **parts: Any) -> tuple[Any, ...]:
    model = states.dump_model(estimator, q)
    return restore, ({"format_version": FORMAT_VERSION, "kind": kind, "model": model, **parts},)


def _reduce_model(model: QuantileModel) -> tuple[Any, ...]:
    return _reduce("model", *model.__getstate__())


def _reduce_results(results: Any) -> tuple[Any, ...]:
    fitted, labelled = results.__getstate__(), isinstance(results, ALDQuantRegResultsWrapper)
    fit = states.dump_fit(fitted.fit)
    return _reduce("results", fitted.estimator, fitted.fit.q, fit=fit, wrapped=labelled)


def _reduce_process(results: QuantileProcess) -> tuple[Any, ...]:
    process = results.__getstate__()
    fits = [states.dump_fit(each.fit) for each in process.fits]
    kept = process.statistics and states.dump_process_statistics(process.statistics)
    return _reduce("process", process.estimator, results.model.q, fits=fits, kept=kept)


def _reduce_regularized(results: RegularizedResults) -> tuple[Any, ...]:
    lasso = results.__getstate__()
    parts = [lasso.params, lasso.alpha, lasso.scale, lasso.converged]
    return _reduce("regularized", lasso.estimator, lasso.q, lasso=parts)


copyreg.pickle(QuantileModel, _reduce_model)
copyreg.pickle(ALDQuantRegResults, _reduce_results)
copyreg.pickle(ALDQuantRegResultsWrapper, _reduce_results)
copyreg.pickle(QuantileProcess, _reduce_process)
copyreg.pickle(RegularizedResults, _reduce_regularized)
