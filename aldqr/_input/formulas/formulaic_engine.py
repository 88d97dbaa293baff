"""Formulas as formulaic reads them. It is imported only if statsmodels is set to use it."""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.compat import formulaic_ordering
from aldqr._base.linalg import Array

from .faults import formula_faults
from .terms import FIXED_EFFECTS, LEARNERS, PARSING, Factor, Terms, by_text, check_dot, read_terms
from .values import Value, as_value, skipping_gaps


@dataclass
class FormulaicEngine:
    """Evaluates factors and codes them. Without a `spec`, it learns one as it goes."""

    text: str
    namespace: Mapping[str, Any]
    spec: Any = None  # a ModelSpec, which formulaic itself could apply to a frame
    _state: dict[str, Any] = field(default_factory=dict)

    @formula_faults("formulaic", parsing=True)
    def parse(self) -> Terms:
        return _parse(self.text)

    def evaluate(self, factor: Factor, columns: Mapping[str, Any]) -> tuple[Value, Any]:
        """Return the factor's value, and the index that came with it."""
        from formulaic import ModelSpec
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.layered_mapping import LayeredMapping
        from formulaic.utils.stateful_transforms import stateful_eval

        learners = {name: skipping_gaps(TRANSFORMS[name]) for name in LEARNERS & set(TRANSFORMS)}
        for each in learners.values():
            vars(each)["__is_stateful_transform__"] = True
        scope = LayeredMapping(
            LayeredMapping(columns, name="data"), self.namespace, learners, TRANSFORMS
        )
        if factor.expr == factor.bare:
            found = scope[factor.expr]
        else:
            state = self._state if self.spec is None else self.spec.transform_state
            spec = ModelSpec([], output="pandas")
            with PARSING:  # formulaic parses and evaluates in one call
                found = stateful_eval(factor.expr, scope, {}, state, spec)
        metadata = getattr(found, "__formulaic_metadata__", None)
        data = found if metadata is None else found.__wrapped__
        if isinstance(data, dict):
            data = pd.DataFrame({key: np.asarray(part) for key, part in data.items()})
            index = None
        else:
            index = getattr(data, "index", None)
        categorical = metadata is not None and metadata.kind.value == "categorical"
        if self.spec is not None:
            categorical |= self.levels(factor) is not None
        source = metadata, list(data.columns) if isinstance(data, pd.DataFrame) else None
        return as_value(data, source, categorical, categorical), index

    def levels(self, factor: Factor) -> tuple[Any, ...] | None:
        """Return the levels that the fit knows, or None for numbers."""
        state = self.spec.encoder_state.get(factor.expr, (None, {}))[1]
        return tuple(state["categories"]) if "categories" in state else None

    def term_columns(self) -> dict[str, list[int]]:
        return {str(term): list(columns) for term, columns in self.spec.term_indices.items()}

    def drop_intercept(self) -> None:
        """Take the intercept out of the spec, and leave the factors coded as they are."""
        self.spec = self.spec.subset(list(self.spec.formula)[1:], ordering="none")

    @formula_faults("formulaic")
    def encode(self, values: Mapping[Factor, Value], count: int) -> Array:
        """Return the design matrix of `count` complete rows."""
        from formulaic import ModelSpec
        from formulaic.errors import DataMismatchWarning, FormulaicError

        # The values are ready, so formulaic is to look each up under its expression.
        context = {factor.expr: _native(value) for factor, value in values.items()}
        if self.spec is None:
            categorical = frozenset(f.expr for f, value in values.items() if value.categorical)
            formula = _rebuilt(_ordered(self.text, formulaic_ordering(), categorical))
            spec = ModelSpec(_as_lookups(formula), output="pandas", na_action="ignore")
        else:
            formula = self.spec.formula
            constants = _constants(formula)
            context |= constants
            spec = self.spec.update(formula=_as_lookups(formula, constants), na_action="ignore")
        with warnings.catch_warnings():
            # formulaic would go on, and code an unseen level as the reference level.
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                X = spec.get_model_matrix(pd.DataFrame(index=range(count)), context=context)
            except (DataMismatchWarning, FormulaicError) as error:
                reason = str(error).partition(" They are")[0]
                raise ValueError(f"The formula's categories cannot be coded: {reason}") from error
        if self.spec is None:
            learned = {"formula": formula, "transform_state": self._state, "na_action": "drop"}
            self.spec = X.model_spec.update(**learned)
        return X.to_numpy(dtype=float)


def _formula(text: str, ordering: str) -> Any:
    import formulaic

    flags = formulaic.parser.DefaultFormulaParser.FeatureFlags.TWOSIDED
    parser = formulaic.parser.DefaultFormulaParser(feature_flags=flags)
    try:
        with PARSING:
            return formulaic.Formula(text, _parser=parser, _ordering=ordering)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = str(error).partition("\n")[0]
        reason = f"{reason} {FIXED_EFFECTS}" if "|" in text else reason
        raise ValueError(f"formula cannot be read: {reason}") from error


@by_text
def _parse(text: str) -> Terms:
    check_dot(text)
    parsed = _formula(text, "none")
    left, right = (
        [
            [(_code(f), f.expr) for f in term.factors if f.eval_method.value != "literal"]
            for term in side
        ]
        for side in (getattr(parsed, "lhs", []), getattr(parsed, "rhs", parsed))
    )
    return read_terms(text, left, right)


@by_text
def _ordered(text: str, ordering: str, categorical: frozenset[str]) -> Any:
    """Return the predictors in statsmodels' order, which by default is patsy's."""
    import formulaic

    if ordering != "legacy":
        return _formula(text, ordering).rhs
    groups: dict[frozenset[str], list[Any]] = {frozenset(): []}
    for term in _formula(text, "none").rhs:
        numbers = frozenset(factor.expr for factor in term.factors) - categorical - {"1"}
        groups.setdefault(numbers, []).append(term)
    terms = [t for group in groups.values() for t in sorted(group, key=lambda t: t.degree)]
    return formulaic.Formula(terms, _ordering="none")


def _rebuilt(formula: Any) -> Any:
    """Return a formula of the same terms: it is a list, which its holder may edit."""
    return type(formula)(list(formula), _ordering=formula.ordering)


def _code(factor: Any) -> str:
    if factor.eval_method.value == "lookup" and not factor.expr.isidentifier():
        return f"Q({factor.expr!r})"
    return re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", factor.expr)


def _constants(formula: Any) -> dict[str, Any]:
    """Read numbers such as the intercept's 1, which formulaic would parse without the lock."""
    from formulaic.materializers.types import FactorValues

    texts = {f.expr for term in formula for f in term.factors if f.eval_method.value == "literal"}
    with PARSING:
        return {text: FactorValues(ast.literal_eval(text), kind="constant") for text in texts}


def _as_lookups(formula: Any, constants: Container[str] = ()) -> Any:
    import formulaic
    from formulaic.parser.types import Factor, Term

    def lookup(factor: Any) -> Any:
        literal = factor.eval_method.value == "literal" and factor.expr not in constants
        return factor if literal else Factor(factor.expr, eval_method="lookup")

    return formulaic.Formula([Term(map(lookup, t.factors)) for t in formula], _ordering="none")


def _native(value: Value) -> Any:
    from formulaic.materializers.types import FactorValues

    (metadata, keys), data = value.source or (None, None), value.data
    if value.categorical:
        data = data.reset_index(drop=True).astype("category")
    elif keys is not None:
        data = dict(zip(keys, data.reshape(len(data), -1).T, strict=True))
    return data if metadata is None else FactorValues(data, metadata=metadata)
