"""What a user added to a model: a subclass, attributes, and other names for its columns.

Each is pickled apart, so that one that cannot be saved or loaded does not keep results shut.
"""

from __future__ import annotations

import contextlib
import copy
import pickle
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from aldqr._api.model import QuantileModel
from aldqr._api.saving import added_attributes, changed_names, rename, revive
from aldqr._base.options import listing
from aldqr._base.warnings import warn

from .formula import dump_variable, load_variable
from .migrations import State

# The values being written. One may hold results, whose model holds the value again.
_OPEN: ContextVar[tuple[int, ...]] = ContextVar("open", default=())


@dataclass(frozen=True)
class _Held:
    """A value that copies pass on, and that pickles turn into the ways of loading it."""

    value: Any

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return self._unless_open(lambda: _Held(copy.deepcopy(self.value, memo)))

    def __reduce__(self) -> tuple[Any, ...]:
        ways = self._unless_open(lambda: dump_variable(self.value))
        return dict, ({"circular": True} if ways is None else ways,)

    def _unless_open(self, write: Any) -> Any:
        if id(self.value) in _OPEN.get():
            return None
        token = _OPEN.set((*_OPEN.get(), id(self.value)))
        try:
            return write()
        finally:
            _OPEN.reset(token)


def dump_additions(model: QuantileModel) -> State:
    estimator, q = QuantileModel.__getstate__(model)  # a subclass may have its own
    kind = type(model)
    bare = revive(kind, (estimator, q))
    added = added_attributes(model, bare)
    state: State = {"attributes": {name: _Held(value) for name, value in added.items()}}
    state["renamed"] = changed_names(model, bare)
    named = [each for each in kind.__mro__ if each.__name__ == estimator.name]
    if named[-1:] != [kind]:
        state["subclass"] = f"{kind.__module__}.{kind.__qualname__}", _Held(kind)
    return state


def load_subclass(state: State, base: type[QuantileModel]) -> type[QuantileModel]:
    if "subclass" not in state:
        return base
    name, saved = state["subclass"]
    with contextlib.suppress(LookupError):
        found = _load(saved)
        if isinstance(found, type) and issubclass(found, base):
            return found
    warn(
        f"The model was saved as {name}, which cannot be imported, so it is loaded as "
        f"{base.__name__}. To keep that class, define it under the same name before loading.",
        UserWarning,
    )
    return base


def load_attributes(state: State, model: QuantileModel) -> None:
    rename(model, state.get("renamed", {}))
    lost = []
    for name, saved in state.get("attributes", {}).items():
        if saved is None or (isinstance(saved, dict) and "circular" in saved):
            continue
        try:
            model.__dict__[name] = _load(saved)
        except LookupError:
            lost.append(repr(name))
    if lost:
        warn(
            f"The model is loaded without {listing(lost)}, which could not be pickled or needs a "
            "class or function that cannot be imported.",
            UserWarning,
        )


def _load(saved: Any) -> Any:
    if isinstance(saved, _Held):
        return saved.value
    with contextlib.suppress(Exception):  # the loader's own class goes before a saved copy of it
        return pickle.loads(saved["pickle"])
    return load_variable(saved)
