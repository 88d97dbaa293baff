"""Bring the states of earlier format versions up to date."""

from __future__ import annotations

from typing import Any

from .._input.columns import kind_of

State = dict[str, Any]


def migrate(state: State) -> State:
    """Return `state` in the current format."""
    if state["format_version"] == 1:
        state = _from_version_1(state)
    return state


def _from_version_1(state: State) -> State:
    model = state["model"]
    if model["formula"] is not None:
        frame = model.get("rows", {}).get("frame")
        names = [] if frame is None else [n for n in model["formula"]["variables"] if n in frame]
        seen = {"kinds": {name: kind_of(frame[name]) for name in names}}
        model = model | {"formula": model["formula"] | {"foreign": [], "seen": seen}}
    return state | {"model": model}
