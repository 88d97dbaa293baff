"""What every model is to statsmodels, whatever its estimator."""

from __future__ import annotations

from functools import cached_property
from typing import TypeVar

import numpy as np
from statsmodels.base.model import LikelihoodModel

from aldqr._base.compat import attach_spec
from aldqr._base.linalg import Floats
from aldqr._base.options import check_quantile
from aldqr._core.estimator import Estimator
from aldqr._input.labels import label

from .saving import Stored, shallow_copy

_M = TypeVar("_M", bound="QuantileModel")


class QuantileModel(Stored, LikelihoodModel):
    """An estimator and a quantile, with the attributes that statsmodels' tools read."""

    q: float
    nobs: float
    k_constant: int
    endog: Floats
    exog: Floats
    weights: Floats | None
    freq_weights: Floats | None
    sampling_weights: Floats | None

    def __getstate__(self) -> tuple[Estimator, float]:
        return self._estimator, self.q

    def __setstate__(self, state: tuple[Estimator, float]) -> None:
        estimator, q = state
        self._estimator, self.q = estimator, check_quantile(q)
        schema, sample = estimator.schema, estimator.data
        # statsmodels cannot build a model from nothing, so without data it is lent a row.
        if sample is None:
            endog, exog = np.ones(1), np.ones((1, len(schema.names)))
        else:
            endog, exog = sample.cases.y, sample.cases.X
        if schema.pandas:
            index = [0] if sample is None else sample.index
            endog = label(endog, index, name=sample and sample.cases.response)
            exog = label(exog, index, schema.names)
        # hasconst=False skips statsmodels' own passes over exog, which outlast the fit.
        super().__init__(endog, exog, hasconst=False)
        data = self.data
        data.xnames, data.ynames = list(schema.names), schema.response
        self.weights = self.freq_weights = self.sampling_weights = None
        if sample is not None and schema.weighting is not None:
            setattr(self, schema.weighting, sample.cases.weights.values)
        self.hasconst, self.nobs = schema.hasconst, estimator.nobs
        self._init_keys = ["q", "weights", "hasconst"]
        if schema.weighting not in (None, "weights"):
            self._init_keys.append(str(schema.weighting))
        self.k_constant = data.k_constant = estimator.k_constant
        data.const_idx = sample.constant if sample and self.k_constant else None
        if schema.formula is not None:
            self.formula = data.formula = schema.formula.text
            attach_spec(data, schema.formula.spec)
            rows = None if sample is None else sample.cases.rows
            data.frame = (
                None if rows is None or rows.frame is None else rows.frame.iloc[rows.positions]
            )
        if sample is None:
            self.__dict__.update(endog=None, exog=None)
            data.endog = data.exog = data.orig_endog = data.orig_exog = data.frame = None
            data._cache["row_labels"] = None  # noqa: SLF001

    @cached_property
    def df_model(self) -> float:
        """The rank of the design, less one for a constant."""
        return self._estimator.counts.df_model

    @cached_property
    def df_resid(self) -> float:
        """The number of cases less the rank of the design."""
        return self._estimator.counts.df_resid


def at_quantile(model: _M, q: float) -> _M:
    """Return a model for quantile `q` that shares the data of `model`."""
    twin = shallow_copy(model)
    twin.q = check_quantile(q)
    return twin
