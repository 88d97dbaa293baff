"""A model's ``data``, for input that has labels."""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import Any

import pandas as pd
from statsmodels.base.data import PandasData

from aldqr._base.compat import as_pandas_shows
from aldqr._base.linalg import Array
from aldqr._core.sample import Sample
from aldqr._input.labels import label


class LabelledData(PandasData):
    """statsmodels' record of pandas input. It builds its frames on first use: few fits do."""

    def __init__(self, sample: Sample, columns: list[Any]) -> None:
        self._cases, self._index, self._columns = sample.cases, sample.index, columns
        y, X = as_pandas_shows(sample.cases.y), as_pandas_shows(sample.cases.X)
        super().__init__(y, X, hasconst=False)
        del self.orig_endog, self.orig_exog

    @cached_property
    def orig_endog(self) -> pd.Series:
        return label(self._cases.y, self._index, name=self._cases.response)

    @cached_property
    def orig_exog(self) -> pd.DataFrame:
        return label(self._cases.X, self._index, self._columns)

    @cached_property
    def frame(self) -> pd.DataFrame | None:
        """The rows of a formula's data that the model kept."""
        if not hasattr(self, "formula"):
            raise AttributeError("Only a model with a formula has a frame.")
        rows = self._cases.rows
        return None if rows.frame is None else rows.frame.iloc[rows.positions]

    def attach_columns(self, result: Array) -> Any:
        names = self.param_names
        if result.ndim == 1 and type(names) is list and all(type(name) is str for name in names):
            index = _index_of(tuple(names), pd.api.types.pandas_dtype(str))
            return pd.Series(result, index.copy(deep=True))
        return super().attach_columns(result)

    def __getstate__(self) -> dict[str, Any]:
        """statsmodels expects the frames in the state."""
        for name in ("orig_endog", "orig_exog", "frame"):
            getattr(self, name, None)
        return super().__getstate__() | {"_cases": None}


@lru_cache(maxsize=32)
def _index_of(names: tuple[str, ...], text_type: Any) -> pd.Index:
    """Let pandas infer the names' type, which is slow. Its options may change `text_type`."""
    return pd.Index(list(names))
