"""A formula that only lists numeric columns, whose partitions need neither engine nor copy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from aldqr._base.linalg import Array
from aldqr._input.arrays import Cases
from aldqr._input.formulas.terms import Terms


@dataclass(frozen=True)
class PlainColumns:
    response: str
    design: Sequence[str | None]  # None is the intercept

    @classmethod
    def of(cls, terms: Terms, cases: Cases, specimen: pd.DataFrame) -> PlainColumns | None:
        """Return None unless the engine made the `cases` by copying columns of the `specimen`."""
        bare = {name: each.bare for each in terms.factors() for name in (each.code, each.expr)}
        each_alone = all(len(term) <= 1 for term in (terms.response, *terms.predictors))
        if not each_alone or None in bare.values() or "Intercept" in bare:
            return None
        names = cases.columns or []
        if not set(names) <= {"Intercept", *bare}:
            return None
        plain = cls(str(terms.response[0].bare), [bare.get(name) for name in names])
        found = plain.read(specimen)
        if found is None or {plain.response, *plain.design} - {None} != set(bare.values()):
            return None
        y, columns = found
        same = np.array_equal(y, cases.y) and np.array_equal(np.transpose(columns), cases.X)
        return plain if same else None

    def read(self, frame: pd.DataFrame) -> tuple[Array, tuple[Array, ...]] | None:
        """Return the response and the design's columns, if all are NumPy's numbers here."""
        found: dict[str | None, Array] = {None: np.broadcast_to(1.0, len(frame))}
        for name in (self.response, *filter(None, self.design)):
            column = frame[name]
            kind = getattr(column, "dtype", None)  # a repeated name gives a frame
            if not (isinstance(kind, np.dtype) and kind.kind in "fi" and kind.itemsize <= 8):
                return None
            found[name] = column.to_numpy()
        y = np.ascontiguousarray(found[self.response], dtype=float)
        return y, tuple(found[name] for name in self.design)
