"""Save a formula with what it learned, so that loading needs neither data nor imports.

patsy refuses to pickle its objects, and statsmodels' way round is to evaluate the
formula again, in whatever namespace the loader happens to have.
"""

from __future__ import annotations

import contextlib
import importlib
import io
import pickle
import sys
from types import ModuleType
from typing import Any

import patsy

from .._input.factors import BUILTINS
from .._input.formula import Formula


class _SpecPickler(pickle.Pickler):
    """Saves patsy's objects as their attributes, and leaves out their namespaces."""

    def persistent_id(self, obj: Any) -> str | None:
        return "namespace" if isinstance(obj, patsy.EvalEnvironment) else None

    def reducer_override(self, obj: Any) -> Any:
        if type(obj).__module__.startswith("patsy.") and hasattr(obj, "__dict__"):
            return object.__new__, (type(obj),), vars(obj)
        return NotImplemented


class _SpecUnpickler(pickle.Unpickler):
    def __init__(self, saved: bytes, namespace: dict[str, Any]) -> None:
        super().__init__(io.BytesIO(saved))
        self.environment = patsy.EvalEnvironment([namespace, BUILTINS])

    def persistent_load(self, pid: Any) -> Any:
        return self.environment


def dump_formula(formula: Formula) -> dict[str, Any]:
    spec = io.BytesIO()
    _SpecPickler(spec, protocol=4).dump(formula.spec)
    namespace = {name: _dump_variable(value) for name, value in formula.namespace.items()}
    return {
        "text": formula.text,
        "engine": formula.engine,
        "spec": spec.getvalue(),
        "variables": formula.variables,
        "namespace": namespace | {name: {} for name in formula.lost},
    }


def load_formula(state: dict[str, Any]) -> Formula:
    namespace = {}
    for name, ways in state["namespace"].items():
        with contextlib.suppress(AttributeError):
            namespace[name] = _load_variable(name, ways)
    lost = tuple(name for name in state["namespace"] if name not in namespace)
    spec = _SpecUnpickler(state["spec"], namespace).load()
    return Formula(state["text"], state["engine"], spec, state["variables"], namespace, lost)


def _dump_variable(value: Any) -> dict[str, Any]:
    """Return the ways in which `value` can be saved; there may be none."""
    if isinstance(value, ModuleType):
        return {"module": value.__name__}
    ways: dict[str, Any] = {}
    with contextlib.suppress(Exception):  # lambdas and local functions fail in several ways
        ways["pickle"] = pickle.dumps(value, protocol=4)
    if not ways or getattr(value, "__module__", None) == "__main__":
        # Only cloudpickle can save a function's code, and only for this Python version.
        for module in ("cloudpickle", "joblib.externals.cloudpickle"):
            with contextlib.suppress(Exception):
                code = importlib.import_module(module).dumps(value)
                return ways | {"code": (tuple(sys.version_info[:2]), code)}
    return ways


def _load_variable(name: str, ways: dict[str, Any]) -> Any:
    """Load a variable, or else take its namesake in the running script."""
    with contextlib.suppress(Exception):  # one stale function must not keep results shut
        if "module" in ways:
            return importlib.import_module(ways["module"])
        if "code" in ways and ways["code"][0] == sys.version_info[:2]:
            return pickle.loads(ways["code"][1])
        if "pickle" in ways:
            return pickle.loads(ways["pickle"])
    return getattr(sys.modules["__main__"], name)
