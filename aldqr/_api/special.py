"""What the models of censored and count responses share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from aldqr._base.options import check_quantiles
from aldqr._core.estimator import Controls, Estimator

from .base import QuantileModel, at_quantile
from .process import QuantileProcess, fit_process
from .results import ALDQuantRegResults, fit_one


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
