"""What the models of censored and count responses share."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any, Literal

from aldqr._base.options import check_quantiles
from aldqr._core.estimator import Controls, Estimator
from aldqr._input.arrays import Cases, read_arrays
from aldqr._input.formulas.formula import Formula
from aldqr._input.formulas.reader import read_formula, variables_in_reach
from aldqr._input.partitions import is_dask
from aldqr._input.per_case import PerCase

from .base import QuantileModel, at_quantile
from .process import QuantileProcess, fit_process
from .results import ALDQuantRegResults, fit_one

Missing = Literal["none", "drop", "raise"]


class SpecialModel(QuantileModel):
    def _fit(
        self,
        estimator: Estimator,
        q: float | None,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None,
        use_t: bool,
    ) -> ALDQuantRegResults:
        model = at_quantile(self, self.q if q is None else q)
        options = estimator.read_options(cov_type, cov_kwds)
        return fit_one(model, estimator, options, use_t, Controls())

    def _fit_process(
        self,
        estimator: Estimator,
        qs: Any,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None,
        use_t: bool,
    ) -> QuantileProcess:
        quantiles, options = check_quantiles(qs), estimator.read_options(cov_type, cov_kwds)
        return fit_process(self, estimator, quantiles, "auto", options, use_t)


def _require_memory(*data: Any) -> None:
    if any(map(is_dask, data)):
        raise ValueError("Only ALDQuantReg takes Dask data. Call compute() on them first.")


def array_cases(endog: Any, exog: Any, options: PerCase, missing: str) -> Cases:
    _require_memory(endog, exog)
    return read_arrays(endog, exog, options, missing)


def formula_cases(
    formula: str,
    data: Any,
    subset: Any,
    options: PerCase,
    missing: str,
    eval_env: int | Mapping[str, Any] | None,
    max_design_gb: float,
) -> tuple[Cases, Formula]:
    """Read a formula for the caller of a model's ``from_formula``."""
    _require_memory(data)
    here = inspect.currentframe()
    reach = variables_in_reach(eval_env, here and here.f_back and here.f_back.f_back)
    del here  # a frame that refers to itself would keep the data alive
    return read_formula(formula, data, subset, options, missing, reach, max_design_gb)
