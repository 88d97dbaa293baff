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
from types import FunctionType, ModuleType
from typing import Any

import patsy

from aldqr._input.formulas.formula import Formula
from aldqr._input.formulas.seen import Seen
from aldqr._input.formulas.terms import BUILTINS

_LIBRARIES = {"builtins", "collections", "copyreg", "datetime", "decimal", "enum", "zoneinfo"}
_LIBRARIES |= {"dateutil", "formulaic", "numpy", "pandas", "patsy", "pyarrow", "pytz", "scipy"}


def _reduce_patsy(obj: Any) -> Any:
    if type(obj).__module__.startswith("patsy.") and hasattr(obj, "__dict__"):
        return object.__new__, (type(obj),), vars(obj)
    return NotImplemented


class _SpecPickler(pickle.Pickler):
    """Leaves out namespaces, and sets the user's own objects aside in `foreign`."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=4)
        self.foreign: list[Any] = []

    def persistent_id(self, obj: Any) -> str | int | None:
        if isinstance(obj, patsy.EvalEnvironment):
            return "namespace"
        if str(_maker(obj).__module__).partition(".")[0].lstrip("_") in _LIBRARIES:
            return None
        if not any(obj is each for each in self.foreign):
            self.foreign.append(obj)
        return [obj is each for each in self.foreign].index(True)

    def reducer_override(self, obj: Any) -> Any:
        return _reduce_patsy(obj)


def _maker(obj: Any) -> Any:
    """Return the class or function by whose name pickle would save `obj`."""
    return obj if isinstance(obj, type | FunctionType) else type(obj)


class _SpecUnpickler(pickle.Unpickler):
    def __init__(self, saved: bytes, namespace: dict[str, Any], foreign: list[Any]) -> None:
        super().__init__(io.BytesIO(saved))
        self.environment, self.foreign = patsy.EvalEnvironment([namespace, BUILTINS]), foreign
        self.lost: list[str] = []

    def persistent_load(self, pid: Any) -> Any:
        return self.environment if pid == "namespace" else self.foreign[pid]

    def find_class(self, module: str, name: str) -> Any:
        try:
            return super().find_class(module, name)
        except (AttributeError, ImportError):
            if module.partition(".")[0] in _LIBRARIES:
                raise
            self.lost.append(name)  # version 1 kept the user's classes in the spec, by name
            return type(name, (), {})


def dump_formula(formula: Formula) -> dict[str, Any]:
    spec = io.BytesIO()
    pickler = _SpecPickler(spec)
    pickler.dump(formula.spec)
    namespace = {name: dump_variable(value) for name, value in formula.namespace.items()}
    return {
        "text": formula.text,
        "engine": formula.engine,
        "spec": spec.getvalue(),
        "foreign": [(_maker(each).__name__, dump_variable(each)) for each in pickler.foreign],
        "variables": formula.variables,
        "namespace": namespace | {name: {} for name in formula.lost},
        "seen": dict(vars(formula.seen.hashed())),
    }


def load_formula(state: dict[str, Any]) -> Formula:
    namespace, lost = {}, []
    for name, ways in state["namespace"].items():
        try:
            namespace[name] = load_variable(ways)
        except LookupError:
            if hasattr(sys.modules["__main__"], name):
                namespace[name] = getattr(sys.modules["__main__"], name)
            else:
                lost.append(name)
    foreign = []
    for name, ways in state["foreign"]:
        try:
            foreign.append(load_variable(ways))
        except LookupError:
            foreign.append(None)
            lost.append(name)
    loader = _SpecUnpickler(state["spec"], namespace, foreign)
    return Formula(
        state["text"], state["engine"], loader.load(), state["variables"], namespace,
        Seen(**state["seen"]), tuple(dict.fromkeys([*lost, *loader.lost])),
    )  # fmt: skip


def _dumps(value: Any, base: Any) -> bytes:
    """Pickle with the pickler class `base`, taught to save patsy's contrasts."""

    class Pickler(base):
        def reducer_override(self, obj: Any) -> Any:
            reduced = _reduce_patsy(obj)
            if reduced is NotImplemented and hasattr(base, "reducer_override"):
                return super().reducer_override(obj)
            return reduced

    file = io.BytesIO()
    Pickler(file, protocol=4).dump(value)
    return file.getvalue()


def dump_variable(value: Any) -> dict[str, Any]:
    """Return the ways in which `value` can be saved; there may be none."""
    if isinstance(value, ModuleType):
        return {"module": value.__name__}
    ways: dict[str, Any] = {}
    with contextlib.suppress(Exception):  # lambdas and local functions fail in several ways
        ways["pickle"] = _dumps(value, pickle.Pickler)
    if not ways or b"__main__" in ways["pickle"]:
        # Only cloudpickle can save a function's code, and only for this Python version.
        for module in ("cloudpickle", "joblib.externals.cloudpickle"):
            with contextlib.suppress(Exception):
                code = _dumps(value, importlib.import_module(module).CloudPickler)
                return ways | {"code": (tuple(sys.version_info[:2]), code)}
    return ways


def load_variable(ways: dict[str, Any]) -> Any:
    """Load a variable in the first way that works; raise LookupError if none does."""
    with contextlib.suppress(Exception):  # one stale function must not keep results shut
        if "module" in ways:
            return importlib.import_module(ways["module"])
        if "code" in ways and ways["code"][0] == sys.version_info[:2]:
            return pickle.loads(ways["code"][1])
    with contextlib.suppress(Exception):
        return pickle.loads(ways["pickle"])
    raise LookupError
