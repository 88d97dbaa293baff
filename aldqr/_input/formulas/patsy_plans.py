"""What patsy makes of a formula's text, which is worked out once for all data.

Parsing, finding the stateful transforms and choosing which factors lose a level take patsy far
longer than a small fit. None of them needs a value. The functions that a fit calls put its own
variables, transforms and levels into new objects, as patsy would have built them.
"""

from __future__ import annotations

import itertools
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import patsy
from patsy.contrasts import code_contrast_matrix

from .terms import BUILTINS, PARSING, Terms, by_text, check_dot, read_terms

_STATEFUL = "__patsy_stateful_transform__"
# A subterm's factors, each with whether all its levels get a column; None for numbers.
_Subterm = tuple[tuple[Any, bool | None], ...]


@by_text
def parse(text: str) -> Terms:
    check_dot(text)
    try:
        parsed = patsy.ModelDesc.from_formula(text)
    except patsy.PatsyError as error:
        raise ValueError(f"formula cannot be read: {error}") from error
    left, right = (
        [[(factor.code, factor.code) for factor in term.factors] for term in side]
        for side in (parsed.lhs_termlist, parsed.rhs_termlist)
    )
    return read_terms(text, left, right)


@by_text
def native_factor(code: str) -> Any:
    return patsy.EvalFactor(code)


def new_state(code: str, namespace: Mapping[str, Any]) -> dict[str, Any]:
    """Return what patsy's ``memorize_passes_needed`` sets up, with untrained transforms."""
    scope = {
        name: namespace[name] if name in namespace else BUILTINS[name]
        for name in _names(code)
        if name in namespace or name in BUILTINS
    }
    plan = _plan(code, tuple(name for name, each in scope.items() if hasattr(each, _STATEFUL)))
    makers = plan["transforms"].items()
    return plan | {
        "transforms": {key: getattr(scope[name], _STATEFUL)() for key, name in makers},
        "eval_env": patsy.EvalEnvironment([scope]),
        "memorize_code": dict(plan["memorize_code"]),
        "pass_bins": [set(each) for each in plan["pass_bins"]],
    }


@by_text
def _names(code: str) -> tuple[str, ...]:
    with PARSING:
        return tuple(patsy.eval.ast_names(code))


@by_text
def _plan(code: str, stateful: tuple[str, ...]) -> dict[str, Any]:
    """Return the state of a factor in which each transform is only the name of its maker."""
    scope: dict[str, Any] = dict.fromkeys(_names(code))
    scope |= {name: SimpleNamespace(**{_STATEFUL: lambda name=name: name}) for name in stateful}
    state: dict[str, Any] = {}
    with PARSING:
        native_factor(code).memorize_passes_needed(state, patsy.EvalEnvironment([scope]))
    return state


def design_info(text: str, infos: Mapping[Any, Any], contrasts: Mapping[Any, Any]) -> Any:
    """Lay out the predictors' columns, given each factor's ``FactorInfo`` and its contrast."""
    categorical = frozenset(f.code for f, info in infos.items() if info.type == "categorical")
    names: list[str] = []
    codings: dict[Any, list[Any]] = OrderedDict()
    for term, subterms in _layout(text, categorical):
        codings[term] = []
        for subterm in subterms:
            factors = [factor for factor, _ in subterm]
            matrices = {
                f: code_contrast_matrix(full, infos[f].categories, contrasts[f], patsy.Treatment)
                for f, full in subterm
                if full is not None
            }
            pieces = [_labels(infos[f], matrices.get(f)) for f in factors]
            found = [":".join(each) for each in combinations(pieces)] if pieces else ["Intercept"]
            codings[term].append(patsy.SubtermInfo(factors, matrices, len(found)))
            names += found
    return patsy.DesignInfo(names, dict(infos), codings)


def combinations(parts: list[Any]) -> Iterator[tuple[Any, ...]]:
    """Yield one of each part in the order of an interaction's columns: the first varies fastest."""
    return (each[::-1] for each in itertools.product(*parts[::-1]))


def _labels(info: Any, coding: Any) -> list[str]:
    name = info.factor.name()
    if coding is not None:
        return [f"{name}{suffix}" for suffix in coding.column_suffixes]
    return [name] if info.num_columns == 1 else [f"{name}[{j}]" for j in range(info.num_columns)]


@by_text
def _layout(text: str, categorical: frozenset[str]) -> tuple[tuple[Any, tuple[_Subterm, ...]], ...]:
    """Let patsy order and code the terms on specimens, whose factors have two levels."""
    terms = [
        patsy.Term([_Specimen(factor.code, factor.code in categorical) for factor in term])
        for term in parse(text).predictors
    ]
    (info,) = patsy.design_matrix_builders([terms], lambda: iter([{}]), patsy.EvalEnvironment([]))

    def read(subterm: Any) -> _Subterm:
        full = {f: each.matrix.shape[1] == 2 for f, each in subterm.contrast_matrices.items()}
        return tuple((native_factor(f.code), full.get(f)) for f in subterm.factors)

    return tuple(
        (patsy.Term([native_factor(f.code) for f in term.factors]), tuple(map(read, subterms)))
        for term, subterms in info.term_codings.items()
    )


@dataclass(frozen=True)
class _Specimen:
    """A factor in patsy's protocol that shows only whether it has levels."""

    code: str
    categorical: bool
    origin = None

    def name(self) -> str:
        return self.code

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        return patsy.builtins.C([], levels=[0, 1]) if self.categorical else np.empty(0)
