"""Which estimator some data call for."""

from __future__ import annotations

from aldqr._input.arrays import Cases
from aldqr._input.formulas.formula import Formula

from .absorbed import AbsorbedEstimator
from .estimator import Estimator
from .linear import LinearEstimator


def kind_of_estimator(absorbs: bool) -> type[Estimator]:
    return AbsorbedEstimator if absorbs else LinearEstimator


def estimator_for(cases: Cases, hasconst: bool | None, formula: Formula | None) -> Estimator:
    return kind_of_estimator(bool(cases.absorbed)).of(cases, hasconst, formula)
