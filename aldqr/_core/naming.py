"""Which coefficients a table or a plot shows, and what it calls them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

import pandas as pd

from aldqr._base.options import counted, suggestion
from aldqr._input.formulas.factors import open_engine
from aldqr._input.formulas.terms import Factor, variable
from aldqr._input.labels import case_text

from .schema import Schema


@dataclass(frozen=True)
class Part:
    """One variable's share of a coefficient's name."""

    variable: str
    level: str | None = None  # of a factor
    levels: tuple[str, ...] = ()  # all of that factor's
    reference: str | None = None  # the level from which the coefficient is a difference
    suffix: str = ""  # whatever else tells its columns apart, such as a spline's [2]

    def __str__(self) -> str:
        return self.variable + (self.suffix if self.level is None else f": {self.level}")


@dataclass(frozen=True)
class Shown:
    """A coefficient to show."""

    position: int
    name: Any  # the model's own
    parts: tuple[Part, ...] = ()  # none without a formula
    given: Any = None  # the user's name for it
    relabelled: bool = False  # whether the user named one of its variables

    @property
    def label(self) -> str:
        """The name for a reader, who need not know the language of formulas."""
        if self.given is not None:
            return str(self.given)
        return " \N{MULTIPLICATION SIGN} ".join(map(str, self.parts)) or str(self.name)

    @property
    def renamed(self) -> Any:
        """The model's own name, unless the user gave another."""
        return self.label if self.given is not None or self.relabelled else self.name


def choose(schema: Schema, terms: Any, names: Any, *, intercept: bool = True) -> list[Shown]:
    """Read ``terms=`` and ``names=``. Without terms all are shown, but perhaps the `intercept`."""
    parts = _parts(schema)
    if terms is None:
        rows = list(range(len(schema.names)))
        slopes = [j for j in rows if intercept or schema.names[j] not in ("Intercept", "const")]
        rows = slopes or rows
    else:
        rows = schema.positions_in_order(terms, "terms")
    shown = [Shown(j, schema.names[j], parts.get(j, ())) for j in rows]
    if names is None:
        return shown
    # A Series whose rows are merely numbered, such as a codebook's column, is a list.
    keyed = isinstance(names, pd.Series) and not pd.api.types.is_integer_dtype(names.index)
    if keyed or isinstance(names, Mapping):
        return _by_mapping(schema, shown, dict(names.items()), parts)
    if not pd.api.types.is_list_like(names) or len(names) != len(shown):
        error = ValueError if isinstance(names, Sized) else TypeError
        raise error(f"names must be a dict, or a list of {counted(len(shown), 'name')}.")
    return [replace(each, given=name) for each, name in zip(shown, names, strict=True)]


def choose_by_names(schema: Schema, names: Any) -> list[Shown]:
    """Read a ``names=`` that selects, as a process's plot allows. A name may be repeated."""
    listed = list(names) if pd.api.types.is_list_like(names) else [names]
    if not listed:
        raise ValueError("names must name at least one coefficient.")
    every = choose(schema, None, None)
    return [every[j] for name in listed for j in schema.positions_in_order(name, "names")]


def _by_mapping(
    schema: Schema, shown: list[Shown], names: dict[Any, Any], parts: Mapping[int, Sequence[Part]]
) -> list[Shown]:
    """A key is a coefficient, a term or a variable; a variable is renamed in interactions too."""
    known = {part.variable for each in parts.values() for part in each}
    variables = {key: str(new) for key, new in names.items() if key in known}
    whole = {j: names[name] for j, name in enumerate(schema.names) if name in names}
    for key in (key for key in names if key not in known and key not in schema.names):
        try:
            columns = schema.positions(key, "names")
        except ValueError:
            raise ValueError(
                f"names has {key!r}, which is no coefficient, term or variable."
                + suggestion(key, [*schema.names, *known])
            ) from None
        first = parts.get(columns[0], ())
        if len(first) == 1:
            variables[first[0].variable] = str(names[key])
            continue
        for j in columns:
            levels = [part.level or part.suffix for part in parts.get(j, ())]
            detail = ", ".join(filter(None, levels)) if len(columns) > 1 else ""
            whole.setdefault(j, f"{names[key]}: {detail}" if detail else names[key])
    return [
        replace(
            each,
            parts=tuple(
                replace(p, variable=variables.get(p.variable, p.variable)) for p in each.parts
            ),
            given=whole.get(each.position),
            relabelled=any(part.variable in variables for part in each.parts),
        )
        for each in shown
    ]


def _parts(schema: Schema) -> dict[int, tuple[Part, ...]]:
    """Split each column's name among the factors of its term."""
    formula = schema.formula
    if formula is None or not schema.by_column:
        return {}
    engine = open_engine(formula.engine, formula.text, formula.namespace, formula.spec)
    # The spec may order terms and their factors otherwise than the text does.
    by_name = {
        ":".join(factor.expr for factor in order): order
        for term in engine.parse().predictors
        for order in (permutations(term) if len(term) <= 4 else [term])
    }
    found: dict[int, tuple[Part, ...]] = {}
    for name, columns in formula.term_columns().items():
        factors = by_name.get(name) or by_name.get(name.replace("`", ""), ())
        pattern = re.compile(":".join(f"{re.escape(factor.expr)}(.*?)" for factor in factors))
        levels = [engine.levels(factor) or () for factor in factors]
        matches = {j: pattern.fullmatch(schema.names[j]) for j in columns}
        suffixes = {j: match.groups() for j, match in matches.items() if match}
        by_factor = map(_factor_parts, factors, zip(*suffixes.values(), strict=True), levels)
        found |= dict(zip(suffixes, zip(*by_factor, strict=True), strict=False))
    return found


def _factor_parts(factor: Factor, suffixes: Sequence[str], values: Sequence[Any]) -> list[Part]:
    """Read what follows the factor's code in the name of each of a term's columns."""
    inner = getattr(factor.tree, "args", None) if factor.categorised else None
    name = factor.bare or (inner and variable(inner[0])) or factor.expr
    levels = tuple(map(_level_text, values))
    # patsy spells a level that is not text, such as an interval or a date, by its repr.
    spelt = {spell(value): _level_text(value) for spell in (repr, str) for value in values}
    compared = {f"[T.{code}]": level for code, level in spelt.items()}
    plain = {f"[{code}]": level for code, level in spelt.items()}
    left = set(levels) - {compared.get(suffix) for suffix in suffixes}
    reference = left.pop() if len(left) == 1 else None
    parts = []
    for suffix in suffixes:
        if suffix in compared:
            parts.append(Part(name, compared[suffix], levels, reference))
        elif suffix in plain:
            parts.append(Part(name, plain[suffix], levels))
        else:
            parts.append(Part(name, suffix=suffix))
    return parts


def _level_text(value: Any) -> str:
    """Whole numbers are often stored as floats, as periods are once one was missing."""
    return str(value).removesuffix(".0") if isinstance(value, float) else case_text(value)
