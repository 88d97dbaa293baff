"""What the models of censored and count responses share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NoReturn

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.options import check_choice
from aldqr._core.estimator import Across, Controls, Estimator, NewCases
from aldqr._core.fit import Fit
from aldqr._inference.bootstrap import RESAMPLED, joint_draws
from aldqr._inference.covariance import CovOptions
from aldqr._inference.scores import Scores, sandwich_of
from aldqr._input.cov_options import read_cov_options
from aldqr._input.extras import extra_of_new
from aldqr._solvers.solve import Method


class SpecialEstimator(Estimator):
    """A quantile that is a monotone function of a linear index, with sandwich errors."""

    cov_types: ClassVar[tuple[str, ...]]

    @abstractmethod
    def scores(self, fit: Fit, options: CovOptions) -> Scores:
        """Return what the sandwich is made of."""

    def read_options(self, cov_type: str | None, cov_kwds: Mapping[str, Any] | None) -> CovOptions:
        default = "cluster" if "groups" in (cov_kwds or {}) else "sandwich"
        kind = "sandwich" if cov_type == "nid" else cov_type or default
        check_choice(kind, "cov_type", self.cov_types)
        read_as = "nid" if kind == "sandwich" else kind
        options = read_cov_options(read_as, cov_kwds, self.sample.cases)
        return replace(options, kind=kind) if kind == "sandwich" else options

    def fit_grid(
        self, qs: Sequence[float], options: CovOptions, use_t: bool, method: Method
    ) -> Iterator[Fit]:
        return (self.fit(q, options, use_t, Controls()) for q in qs)

    def across(self, fits: Sequence[Fit]) -> Across:
        options = fits[0].options
        if options.kind in RESAMPLED:
            joint = joint_draws([fit.covariance for fit in fits])
        else:
            each = [self.scores(fit, options) for fit in fits]
            joint = sandwich_of(self.sample.design, each, options)
        return Across(joint, None, self.sample.slopes())

    def cases_to_predict(
        self, exog: Any, transform: bool, which: str = "observed", absorb: Any = None, **given: Any
    ) -> NewCases:
        check_choice(which, "which", ("observed", "latent"))
        own = {name: given.pop(name, None) for name in self.schema.extras}
        new = super().cases_to_predict(exog, transform, absorb=absorb, **given)
        extras = {}
        for name, values in own.items():
            if which == "latent" and name != "exposure":
                continue
            if exog is None and values is None:
                extras[name] = self.sample.cases.extras[name]
            else:
                values = self.schema.extras[name] if values is None else values
                extras[name] = extra_of_new(name, values, exog, len(new.X), new.index)
        return replace(new, extras=extras, latent=which == "latent")

    def information(self, fit: Fit) -> Array:
        return np.full((len(fit.params) + 1,) * 2, np.nan)

    def misfit(self, fit: Fit) -> None:
        return None

    def probe(self, *args: Any) -> NoReturn:
        raise ValueError(f"overturn is not available for {self.name}. Use delete() instead.")
