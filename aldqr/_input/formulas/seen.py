"""What a fit remembers of its data, to check new cases against."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .columns import series_of
from .source import Columns

_PROBES = 64  # rows in a fingerprint
_FEW_ROWS = 2_000  # up to here, copying a column is quicker than picking the probes


class Fingerprint:
    """A hash of some rows, to recognise the fit's own data when they come back.

    It equals its ``int``, which is what gets saved. As few fits ever need it, the rows are
    copied at once but hashed on first use.
    """

    def __init__(self, data: Columns | pd.Index) -> None:
        count = len(data)
        columns = [data] if isinstance(data, pd.Index) else data.arrays.values()
        copies = [each.copy() if count <= _FEW_ROWS else _probes(each) for each in columns]
        self._state: int | tuple[int, list[Any]] = count, copies

    def __int__(self) -> int:
        state = self._state
        if not isinstance(state, int):
            count, probes = state[0], map(_probes, state[1])
            columns = (each if isinstance(each, pd.Index) else series_of(each) for each in probes)
            text = repr([count, *([str(value) for value in column] for column in columns)])
            hashes = pd.util.hash_array(np.array([text], dtype=object), categorize=False)
            self._state = state = int(hashes[0])
        return state

    def __eq__(self, other: object) -> bool:
        return isinstance(other, int | Fingerprint) and int(self) == int(other)

    def __hash__(self) -> int:
        return hash(int(self))


def _probes(values: Any) -> Any:
    return values.take(np.linspace(0, len(values) - 1, min(len(values), _PROBES)).astype(int))


@dataclass(frozen=True)
class Seen:
    """What the fit saw of the data, beyond what the engine's spec records."""

    kinds: dict[str, Any] = field(default_factory=dict)  # of each column; see `kind_of`
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)  # of splines' variables
    pooled: tuple[str, ...] = ()  # factors such as x - x.mean(), which summarise all rows
    count: int | None = None  # of the rows supplied
    labels: Fingerprint | int | None = None  # of their index
    supplied: Fingerprint | int | None = None  # of their values
    chosen: Fingerprint | int | None = None  # of the values that `subset` left

    def hashed(self) -> Seen:
        """Return the record with plain numbers as fingerprints. Neither holds rows after this."""
        numbers: dict[str, Any] = {
            name: int(each) for name, each in vars(self).items() if isinstance(each, Fingerprint)
        }
        return replace(self, **numbers)
