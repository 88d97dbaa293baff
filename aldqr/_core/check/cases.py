"""The cases that a model is checked on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csc_array

from aldqr._base.linalg import Array
from aldqr._inference.check.chance import Dependence, Tally, dense, tally_after_fitting
from aldqr._inference.check.sides import Sides
from aldqr._input.rows import Rows
from aldqr._solvers.design import prepare

from ..capabilities import Feature
from ..fitted import Fitted
from .variables import Variable, read_variables

# From the cells, the densities, a number of draws and their source: each cell's excess in each.
Error: TypeAlias = Callable[[csc_array, Array, int, np.random.Generator], Array]


@dataclass(frozen=True, kw_only=True)
class CasesToCheck:
    fitted: Fitted
    rows: Rows
    sides: Sides
    dependence: Dependence
    variables: list[Variable]  # that of all cases first
    tally: Callable[[csc_array, Array], Tally]  # given the cells and the densities
    error: Error | None = None  # for new cases: what that of the coefficients adds
    notes: tuple[str, ...] = ()

    @cached_property
    def case(self) -> Array:
        """Each row's case weight."""
        return self.dependence.weights.apply(np.ones(self.rows.count))


def own_cases(fitted: Fitted, variables: Any) -> CasesToCheck:
    estimator, fit = fitted.estimator, fitted.fit
    estimator.require(Feature.OWN_CHECK)
    if estimator.data is None:
        raise ValueError(
            "check_fit needs cases, and remove_data() took away the fit's own. Pass new ones as "
            "data, or fit again."
        )
    sample, new, equations = estimator.sample, estimator.new_cases(), fitted.equations
    sides = estimator.sides(fit, new, sample.cases.y, estimator.resid(fit), sample.weights)
    sides = equations.own_sides(sides)
    return CasesToCheck(
        fitted=fitted,
        rows=sample.cases.rows,
        sides=sides,
        dependence=Dependence.of(fitted.options, sides.counting(sample.weights), len(new.X)),
        variables=read_variables(fitted, variables, new, sample.cases.rows),
        tally=_within_bounds(fitted) if estimator.on_bounds(fit).any() else equations.tally,
    )


def _within_bounds(fitted: Fitted) -> Callable[[csc_array, Array], Tally]:
    """A coefficient on its bound takes up no excess, so what it would have taken is a miss."""
    estimator, fit = fitted.estimator, fitted.fit
    free = estimator.gradient(fit.params, estimator.new_cases())[:, ~estimator.on_bounds(fit)]
    if not free.any():
        return plain_tally
    design = prepare(free, estimator.resid(fit), estimator.sample.weights)
    return partial(tally_after_fitting, design)


def plain_tally(cells: csc_array, density: Array) -> Tally:
    return lambda excess: dense(cells @ excess)
