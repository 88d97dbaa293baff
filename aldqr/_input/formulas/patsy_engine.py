"""Formulas as patsy reads them."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.util import SortAnythingKey

from aldqr._base.linalg import Array

from . import patsy_plans
from .columns import unseen_levels
from .faults import formula_faults
from .patsy_plans import native_factor
from .terms import Factor, Terms
from .values import Value, as_value, skipping_gaps

_Boxed = type(patsy.builtins.C([]))


@dataclass
class PatsyEngine:
    """Evaluates factors and codes them. Without a `spec`, it learns one as it goes."""

    text: str
    namespace: Mapping[str, Any]
    spec: Any = None  # a DesignInfo, which patsy itself could apply to a frame
    _states: dict[str, dict[str, Any]] = field(default_factory=dict)

    @formula_faults("patsy", parsing=True)
    def parse(self) -> Terms:
        return patsy_plans.parse(self.text)

    def evaluate(self, factor: Factor, columns: Mapping[str, Any]) -> tuple[Value, Any]:
        """Return the factor's value, and the index that came with it."""
        native = native_factor(factor.code)
        looked_up = factor.code == factor.bare and factor.code in columns
        found = columns[factor.code] if looked_up else self._run(native, columns)
        boxed = isinstance(found, _Boxed)
        source = (
            getattr(found, "contrast", None) if boxed else None,
            found.levels if boxed else None,
        )
        data = found.data if boxed else found
        known = None if self.spec is None else self.spec.factor_infos[native].type
        value = as_value(data, source, boxed or known == "categorical", known != "numerical")
        return value, getattr(data, "index", None)

    def _run(self, native: Any, columns: Mapping[str, Any]) -> Any:
        try:
            return native.eval(_guarded(self._state(native, columns)), columns)
        except patsy.PatsyError as error:
            cause, error.__cause__, error.__context__ = error.__cause__, None, None  # no cycle
            raise cause or error from None

    def _state(self, native: Any, columns: Mapping[str, Any]) -> dict[str, Any]:
        if self.spec is not None:
            return self.spec.factor_infos[native].state
        if native.code not in self._states:
            state = patsy_plans.new_state(native.code, self.namespace)
            for step in range(len(state["pass_bins"])):
                native.memorize_chunk(_guarded(state), step, columns)
                native.memorize_finish(state, step)
            self._states[native.code] = state
        return self._states[native.code]

    def levels(self, factor: Factor) -> tuple[Any, ...] | None:
        """Return the levels that the fit knows, or None for numbers."""
        return self.spec.factor_infos[native_factor(factor.code)].categories

    def term_columns(self) -> dict[str, list[int]]:
        return {
            name: list(range(s.start, s.stop)) for name, s in self.spec.term_name_slices.items()
        }

    def drop_intercept(self) -> None:
        """Take the intercept out of the spec, and leave the factors coded as they are."""
        self.spec = self.spec.subset(self.spec.terms[1:])

    @formula_faults("patsy")
    def encode(self, values: Mapping[Factor, Value], count: int) -> Array:
        """Return the design matrix of `count` complete rows."""
        if self.spec is None:
            self.spec = self._learn(values)
        data = {
            factor.code: _codes(factor, value, self.levels(factor))
            if value.categorical
            else value.data.reshape(count, -1)
            for factor, value in values.items()
        }
        X = np.empty((count, len(self.spec.column_names)), order="F")
        columns = iter(X.T)
        for subterm in itertools.chain(*self.spec.term_codings.values()):
            parts = [(data[f.code], subterm.contrast_matrices.get(f)) for f in subterm.factors]
            widths = [
                (rows if coding is None else coding.matrix).shape[1] for rows, coding in parts
            ]
            for choice in patsy_plans.combinations([range(width) for width in widths]):
                column = next(columns)
                factors = (
                    rows[:, j] if coding is None else coding.matrix[:, j].take(rows)
                    for (rows, coding), j in zip(parts, choice, strict=True)
                )
                column[:] = next(factors, 1.0)
                for values_of_factor in factors:
                    column *= values_of_factor
        return X

    def _learn(self, values: Mapping[Factor, Value]) -> Any:
        infos, contrasts = {}, {}
        try:
            for factor, value in values.items():
                native = native_factor(factor.code)
                state = self._state(native, {})
                if value.categorical:
                    contrasts[native], levels = value.source
                    levels = _levels_of(value) if levels is None else levels
                    infos[native] = patsy.FactorInfo(native, "categorical", state, None, levels)
                else:
                    infos[native] = patsy.FactorInfo(native, "numerical", state, value.width)
            return patsy_plans.design_info(self.text, infos, contrasts)
        except patsy.PatsyError as error:
            raise ValueError(f"The formula's categories cannot be coded: {error}") from error


def _levels_of(value: Value) -> list[Any]:
    labels, found = value.data, value.coded[1]
    if isinstance(labels.dtype, pd.CategoricalDtype):
        return labels.dtype.categories.tolist()
    if all(isinstance(label, bool | np.bool_) for label in found):
        return [False, True]
    text = all(type(label) is str for label in found)
    return sorted(found, key=None if text else SortAnythingKey)


def _codes(factor: Factor, value: Value, levels: Any) -> Array:
    codes, found = value.coded
    place = {level: code for code, level in enumerate(levels)}
    unseen = [label for label in found if label not in place]
    if unseen:
        raise ValueError(unseen_levels(repr(factor.code), unseen, levels))
    return np.array([place[label] for label in found], dtype=np.intp)[codes]


def _guarded(state: dict[str, Any]) -> dict[str, Any]:
    """Shield patsy's own transforms from gaps. The user's may be there to fill them."""
    transforms = {
        name: SimpleNamespace(
            memorize_chunk=skipping_gaps(each.memorize_chunk),
            transform=skipping_gaps(each.transform),
        )
        if type(each).__module__.startswith("patsy.")
        else each
        for name, each in state["transforms"].items()
    }
    return state | {"transforms": transforms}
