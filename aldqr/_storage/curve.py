"""Save a curve: a formula as text, and each of the user's functions apart."""

from __future__ import annotations

import sys
from dataclasses import asdict, dataclass
from typing import Any

from aldqr._input.curves.curve import Curve
from aldqr._input.curves.layouts import Layout

from .formula import dump_variable, load_variable
from .migrations import State

_FIELDS = ("names", "start", "lower", "upper", "label", "text", "arithmetic", "plain", "levels")


@dataclass(frozen=True)
class _Live:
    """An object that copies share, and that pickles turn into the ways of loading it."""

    value: Any

    def __deepcopy__(self, memo: dict[int, Any]) -> _Live:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dump_variable(self.value),)


def dump_curve(curve: Curve) -> State:
    # Each goes with the name under which a script could define it again.
    objects: State = {
        key: (key if curve.text else getattr(value, "__name__", key), _Live(value))
        for key, value in curve.objects.items()
    }
    objects |= {key: (name, {}) for key, name in curve.lost.items()}
    state = {name: getattr(curve, name) for name in _FIELDS}
    return state | {"layout": asdict(curve.layout), "objects": objects}


def load_curve(state: State) -> Curve:
    objects, lost = {}, {}
    for key, (name, ways) in state["objects"].items():
        name = name if name.isidentifier() else key  # a lambda has none
        try:
            objects[key] = ways.value if isinstance(ways, _Live) else load_variable(ways)
        except LookupError:
            if key == "jac" and state["text"] is None:
                continue  # differences take its place
            if hasattr(sys.modules["__main__"], name):
                objects[key] = getattr(sys.modules["__main__"], name)
            else:
                lost[key] = name
    plain = {name: state[name] for name in _FIELDS}
    return Curve(layout=Layout(**state["layout"]), objects=objects, lost=lost, **plain)
