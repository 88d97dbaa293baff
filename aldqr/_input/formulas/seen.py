"""What a fit remembers of its data, to check new cases against."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .columns import series_of
from .source import Columns

_PROBES = 64  # rows in a fingerprint


class Fingerprint:
    """A hash of some rows, to recognise the fit's own data when they come back.

    It equals its ``int``, which is what gets saved. As few fits ever need it, the rows are
    copied at once but hashed on first use.
    """

    def __init__(self, data: Columns | pd.Index) -> None:
        count = len(data)
        rows = np.linspace(0, count - 1, min(count, _PROBES)).astype(int)
        columns = [data] if isinstance(data, pd.Index) else data.arrays.values()
        self._state: int | tuple[int, list[Any]] = count, [each.take(rows) for each in columns]

    def __int__(self) -> int:
        state = self._state
        if not isinstance(state, int):
            count, probes = state
            columns = (each if isinstance(each, pd.Index) else series_of(each) for each in probes)
            text = repr([count, *([str(value) for value in column] for column in columns)])
            hashes = pd.util.hash_array(np.array([text], dtype=object), categorize=False)
            self._state = state = int(hashes[0])
        return state

    def __eq__(self, other: object) -> bool:
        return isinstance(other, int | Fingerprint) and int(self) == int(other)

    def __hash__(self) -> int:
        return hash(int(self))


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
