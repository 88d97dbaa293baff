"""Inference across the quantiles of a process. Each part is computed when it is first needed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from aldqr._base.progress import progress
from aldqr._inference.bands import Paths
from aldqr._inference.bootstrap import joint_draws
from aldqr._inference.covariance import Covariance, CovOptions
from aldqr._inference.doubts import doubts_across
from aldqr._inference.equations import Equations
from aldqr._inference.fit import Fit
from aldqr._inference.joint import joint_sandwich, sandwich_paths
from aldqr._inference.pipeline import estimate, with_bread

from .fitted import FittedProcess, Joint, ProcessStatistics


@dataclass(frozen=True)
class Across:
    process: FittedProcess

    @property
    def _stands_in(self) -> bool:
        """Whether "nid" does, as no errors follow the ALDs of several quantiles."""
        return self.process.each[0].options.kind.trusts_ald

    @property
    def _resamples(self) -> bool:
        return self.process.each[0].options.kind.resamples

    @cached_property
    def _prepared(self) -> tuple[Sequence[Fit], CovOptions]:
        estimator, options = self.process.estimator, self.process.each[0].options
        options = estimator.read_options("nid", None) if self._stands_in else options
        return estimator.prepared(self.process.fits, options), options

    def _equations(self) -> Iterator[Equations]:
        """One at a time, as lazy data share a pass among those that are yet to come."""
        fits, options = self._prepared
        return (self.process.estimator.equations(fit, options) for fit in fits)

    @cached_property
    def _sandwiches(self) -> list[Covariance]:
        """Those of the single quantiles, with their breads."""
        found = []
        with progress(len(self.process.each), "Sandwiches") as report:
            for equations, fitted in zip(self._equations(), self.process.each, strict=True):
                own = fitted.estimated
                found.append(estimate(equations) if self._stands_in else with_bread(own, equations))
                report(1)
        return found

    @property
    def _blanked(self) -> list[Covariance]:
        pairs = zip(self.process.each, self._sandwiches, strict=True)
        return [fitted.blanked(sandwich) for fitted, sandwich in pairs]

    @property
    def doubt(self) -> str | None:
        """That of the "nid" covariance, where it stands in."""
        process = self.process
        if process.kept is not None:
            return process.kept.joint.doubt
        if not self._stands_in:
            return None
        return doubts_across(process.qs, self._sandwiches, process.estimator.schema.names)

    @cached_property
    def paths(self) -> Paths:
        process = self.process
        if self._resamples:
            return Paths.of_draws([fitted.covariance for fitted in process.each])
        if process.kept is not None:
            return Paths.of_root(process.kept.joint.covariance, len(process.each))
        has_scores = not process.estimator.capabilities.lazy
        sandwiches = self._blanked
        return sandwich_paths(list(self._equations()), sandwiches, has_scores)

    @cached_property
    def joint(self) -> Joint:
        process, estimator = self.process, self.process.estimator
        if process.kept is not None:
            return process.kept.joint
        if self._resamples:
            covariance = joint_draws([fitted.covariance for fitted in process.each])
        else:
            sandwiches = self._blanked
            with progress(1, "Joint covariance") as report:
                covariance = joint_sandwich(list(self._equations()), sandwiches)
                report(1)
        return Joint(
            covariance=covariance,
            doubt=self.doubt,
            slopes=estimator.slopes(process.fits[0]),
            alike=estimator.alike_quantiles(process.qs),
        )

    def without_data(self) -> FittedProcess:
        process, each = self.process, []
        kept = ProcessStatistics(self.joint, process.crossed, process.least_squares)
        with progress(len(process.each), "Quantiles") as report:
            for fitted in process.each:
                each.append(fitted.without_data())
                report(1)
        return replace(process, each=each, kept=kept)
