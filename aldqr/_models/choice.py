"""Which estimator some data call for."""

from __future__ import annotations

from aldqr._core.estimator import Estimator
from aldqr._input.arrays import Cases
from aldqr._input.formulas.formula import Formula

from .absorbed import AbsorbedEstimator
from .censored import CensoredEstimator
from .count import CountEstimator
from .linear import LinearEstimator


def kind_of_estimator(absorbs: bool, name: str = Estimator.name) -> type[Estimator]:
    kinds: list[type[Estimator]] = [LinearEstimator, CensoredEstimator, CountEstimator]
    return AbsorbedEstimator if absorbs else next(kind for kind in kinds if kind.name == name)


def estimator_for(cases: Cases, hasconst: bool | None, formula: Formula | None) -> Estimator:
    return kind_of_estimator(bool(cases.absorbed)).of(cases, hasconst, formula)
