"""Read the cases that a formula describes."""

from __future__ import annotations

import ast
import inspect
import warnings
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from aldqr._base.compat import formula_engine, private_copy
from aldqr._base.linalg import Array
from aldqr._base.options import check_choice, listing, suggestion
from aldqr._base.warnings import DataWarning, warn
from aldqr._base.weights import Weights

from ..arrays import MISSING_CHOICES, Cases, as_frame, complete_cases, missing_error, require_memory
from ..numbers import as_floats, computed, not_numeric
from ..per_case import Grouping, PerCase
from ..rows import Rows
from .columns import array_of, kind_of, plain, series_of
from .factors import Engine, complete_values, evaluate, open_engine, outside_sizes
from .faults import formula_faults
from .formula import Formula
from .pitfalls import check_bit_operators, check_dummies, check_levels, check_size
from .seen import Fingerprint, Seen
from .source import Columns, Source
from .terms import Factor, Terms, as_written, check_quoting
from .values import Value

_DESIGN_GB = 2.0  # the default limit in memory
_UNREAD = "formula cannot be read: "  # how the engines begin a syntax error
_AS_GROUPS = "If it names the groups, pass it only as groups="


@dataclass(frozen=True)
class FormulaCall:
    """The arguments that every model's ``from_formula`` takes."""

    text: str
    data: Any
    subset: Any
    missing: str
    reach: Mapping[str, Any]  # the caller's variables
    max_design_gb: float | None

    @classmethod
    def of(
        cls,
        text: str,
        data: Any,
        subset: Any,
        missing: str,
        eval_env: Any,
        max_design_gb: float | None,
    ) -> FormulaCall:
        """Check the arguments. Call it from ``from_formula`` itself, to find the user's frame."""
        if not isinstance(text, str):
            raise ValueError(f'formula must be text such as "y ~ x", not {type(text).__name__}.')
        check_choice(missing, "missing", MISSING_CHOICES)
        if not (max_design_gb is None or max_design_gb > 0):
            raise ValueError(f"max_design_gb must be positive, not {max_design_gb!r}.")
        here = inspect.currentframe()
        reach = _variables_in_reach(eval_env, here and here.f_back and here.f_back.f_back)
        del here  # a frame that refers to itself would keep the data alive
        return cls(text, data, subset, missing, reach, max_design_gb)


def _variables_in_reach(eval_env: Any, caller: FrameType | None) -> Mapping[str, Any]:
    """Resolve statsmodels' ``eval_env`` option, counting frames up from `caller`."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    if eval_env is not None and not isinstance(eval_env, int):
        raise ValueError("eval_env must be a number of frames, a dict or an EvalEnvironment.")
    for _ in range(eval_env or 0):
        caller = caller and caller.f_back
    if caller is None or eval_env == -1:
        return {}
    return ChainMap(caller.f_locals, caller.f_globals)


def read_formula(call: FormulaCall, options: PerCase) -> tuple[Cases, Formula]:
    """Evaluate a formula, and keep the rows of the data in which it has a value."""
    cases, (formula,) = read_formulas(call, options, {})
    return cases, formula


def read_formulas(
    call: FormulaCall, options: PerCase, more: Mapping[str, str]
) -> tuple[Cases, list[Formula]]:
    """Do the same together with `more` right sides, by argument. Their columns are the extras."""
    require_memory(call.data)
    text, missing = call.text, call.missing
    data = private_copy(as_frame(call.data, ()))
    main = _Reading.of(text, data, call.reach)
    others = [_Reading.of_side(*each, data, call.reach) for each in more.items()]
    readings, rows = [main, *others], Rows(len(data), data.index, data)
    if call.subset is not None:
        chosen = subset_positions(call.subset, rows)
        rows = replace(rows.keep(chosen), chosen=chosen)
    sources = [Source(each.given, rows.chosen) for each in readings]

    weights, groupings = options.read_weights(rows), options.read_factors(rows)
    gaps: dict[str, Array] = {}
    for each, source in zip(readings, sources, strict=True):
        gaps |= find_gaps(each.terms, source, weights, groupings)
    complete = complete_rows(gaps, weights, rows, missing)
    if not len(complete):
        empty = listing(repr(name) for name, absent in gaps.items() if len(absent) and absent.all())
        raise ValueError(
            "data has no rows left after subset, missing values and zero weights."
            + (f" Always missing: {empty}." if empty else "")
        )
    values: dict[Factor, Value] = {}
    for each, source in zip(readings, sources, strict=True):
        told = {factor.code for factor in values}
        for factor, value in each.evaluate(source, complete).items():
            values[factor] = value
            if factor.code not in told:
                check_bit_operators(factor, each.given, each.namespace)
                _explain_gaps(factor, value, rows, complete, missing)
    values, kept = complete_values(values, complete)
    if len(kept) < rows.count:
        rows, weights = rows.keep(kept), weights.take(kept)
        groupings = tuple(each.keep(kept) for each in groupings)

    response = ":".join(factor.bare or factor.shown for factor in main.terms.response)
    y = response_of(main.terms.response, values)
    limit = call.max_design_gb or _DESIGN_GB
    absorbs = options.argument == "absorb"
    X = main.encode(values, rows.count, limit, absorbs)
    if X.shape[1] == 0:
        raise ValueError(f"formula has no predictors, not even an intercept: {text!r}.")
    columns = [as_written(name) for name in main.engine.spec.column_names]
    if groupings and options.replaces_intercept and columns[0] == "Intercept":
        if len(columns) == 1:
            raise ValueError(f"With absorb, the formula needs a predictor, but is {text!r}.")
        main.engine.drop_intercept()
        X, columns = X[:, 1:], columns[1:]
    extras = {}
    for argument, each in zip(more, others, strict=True):
        matrix = each.encode(values, rows.count, limit, absorbs)
        for name, column in zip(each.engine.spec.column_names, matrix.T, strict=True):
            extras[f"{argument} column {name!r}"] = column
    cases = Cases(y, X, weights, rows, response, columns, groupings=groupings, extras=extras)
    formulas = [each.formula(values, rows.chosen, complete, kept) for each in readings]
    return complete_cases(cases, missing, options.argument), formulas


@dataclass(frozen=True)
class _Reading:
    """One formula on its way from text to a design."""

    text: str
    engine: Engine
    terms: Terms
    given: Columns
    namespace: dict[str, Any]

    @classmethod
    def of(
        cls, text: str, data: pd.DataFrame, reach: Mapping[str, Any], response: bool = True
    ) -> _Reading:
        with formula_faults(formula_engine()):
            check_quoting(text, data.columns)
        namespace: dict[str, Any] = {}
        engine = open_engine(formula_engine(), text, namespace)
        terms = engine.parse() if response else replace(engine.parse(), response=())
        return cls(text, engine, terms, _gather(terms, data, reach, namespace), namespace)

    @classmethod
    def of_side(
        cls, argument: str, side: str, data: pd.DataFrame, reach: Mapping[str, Any]
    ) -> _Reading:
        """The engines parse only whole formulas, so it gets a response that is never evaluated."""
        try:
            return cls.of(f"_ ~ {side}", data, reach, False)
        except ValueError as error:
            told = str(error)
            if "_ ~" not in told and not told.startswith(_UNREAD):
                raise
        reason = told.splitlines()[0].removeprefix(_UNREAD).rstrip(".")
        with formula_faults(formula_engine(), parsing=True):
            raise ValueError(
                f"{argument}={'~' + side!r} cannot be read"
                + ("." if "_ ~" in reason else f": {reason}.")
                + ' Name its terms, as in "~age".'
            )

    def evaluate(self, source: Source, complete: Array) -> dict[Factor, Value]:
        with formula_faults(formula_engine()):
            return {f: evaluate(self.engine, f, source, complete) for f in self.terms.factors()}

    def _predictors(self, values: Mapping[Factor, Value]) -> dict[Factor, Value]:
        return {factor: values[factor] for factor in self.terms.factors(response=False)}

    def encode(
        self, values: Mapping[Factor, Value], count: int, limit: float, absorbs: bool
    ) -> Array:
        predictors = self._predictors(values)
        for factor, value in predictors.items():
            if value.categorical:
                check_levels(factor, value)
        advice = "For fixed effects, pass it as absorb=" if absorbs else _AS_GROUPS
        check_size(self.terms, predictors, count, limit, advice)
        if absorbs:
            check_dummies(self.terms, predictors, count)
        with np.errstate(all="ignore"):
            return self.engine.encode(predictors, count)

    def formula(
        self, values: Mapping[Factor, Value], chosen: Array | None, complete: Array, kept: Array
    ) -> Formula:
        names = self.terms.names(response=False)
        variables = tuple(name for name in names if name in self.given.arrays)
        source = Source(self.given.only(variables), chosen)
        seen = _remember(self.engine, self._predictors(values), source, complete, kept)
        used = {name: value for name, value in self.namespace.items() if name in names}
        return Formula(self.text, formula_engine(), self.engine.spec, variables, used, seen)


def _gather(
    terms: Terms, data: pd.DataFrame, reach: Mapping[str, Any], namespace: dict[str, Any]
) -> Columns:
    """Collect the columns that a formula reads, and put its other variables in `namespace`.

    The caller's own vectors count as columns, so that new cases can supply them.
    """
    columns = {}
    for name in terms.names():
        if name in data.columns:
            column = data[name]
            if isinstance(column, pd.DataFrame):
                raise ValueError(f"data has several columns named {name!r}. Rename all but one.")
            columns[name] = array_of(column)
        elif name in reach:
            value = computed(reach[name])
            if getattr(value, "shape", None) == (len(data),):
                aligned = Rows(len(data), data.index).align(value, name)
                columns[name] = array_of(series_of(aligned.copy()))
            else:
                editable = isinstance(value, list | np.ndarray | pd.Series | pd.DataFrame)
                namespace[name] = value.copy() if editable else value
        elif any(factor.bare == name for factor in terms.factors()):
            raise ValueError(
                f"The formula uses {name!r}, which is not a column of the data."
                + suggestion(name, data.columns)
            )
    return Columns(columns, data.index)


def subset_positions(subset: Any, rows: Rows) -> Array:
    """Select rows as ``data.loc[subset]`` does."""
    subset = computed(subset)
    if hasattr(subset, "to_pandas"):
        subset = subset.to_pandas().array  # its index is made up
    if isinstance(subset, str) or type(subset).__module__.startswith("polars"):
        raise ValueError(
            "subset must be a boolean mask or a list of labels, not an expression. Evaluate it "
            'first, as in subset=data["x"] > 0.'
        )
    if pd.api.types.is_list_like(subset) and pd.api.types.infer_dtype(subset) == "boolean":
        chosen = pd.Series(rows.align(subset, "subset")).astype("boolean").fillna(False)
        return np.flatnonzero(chosen.to_numpy(dtype=bool))
    try:
        return pd.Series(np.arange(rows.count), index=rows.labels).loc[subset].to_numpy()
    except KeyError as error:
        raise ValueError(f"subset has labels that are not in the data: {error}") from error


def find_gaps(
    terms: Terms, source: Source, weights: Weights, groupings: Sequence[Grouping] = ()
) -> dict[str, Array]:
    """Mark the missing values of everything whose gaps leave a row out."""
    gaps = source.gaps(terms.factors()) | {str(each.name): each.codes < 0 for each in groupings}
    if weights.precision is not None:
        gaps["weights"] = np.isnan(weights.precision)
    return gaps


def complete_rows(gaps: dict[str, Array], weights: Weights, rows: Rows, missing: str) -> Array:
    """Return the rows with a positive weight and no gap."""
    wanted = np.ones(rows.count, bool) if weights.values is None else weights.values != 0
    for name, absent in gaps.items():
        if missing != "drop" and (absent & wanted).any():
            raise missing_error(repr(name), rows, absent & wanted)
        wanted &= ~absent
    return np.flatnonzero(wanted)


def undefined_rows(
    factor: Factor, value: Value, rows: Rows, complete: Array, missing: str
) -> Array:
    """Mark the rows that an expression, rather than the data, left without a value.

    Any gap is refused unless `missing` is "drop".
    """
    absent = np.zeros(rows.count, bool)
    if not value.missing.any():
        return absent
    absent[complete[value.missing]] = True
    if missing != "drop":
        raise missing_error(repr(factor.shown), rows, absent)
    return absent & (not factor.opaque and factor.has(ast.Call, ast.BinOp))


def _explain_gaps(factor: Factor, value: Value, rows: Rows, complete: Array, missing: str) -> None:
    if not value.missing.any():
        return
    if value.missing.all():
        raise ValueError(f"data has no rows left: {factor.shown} is missing in every one.")
    absent = undefined_rows(factor, value, rows, complete, missing)
    if absent.any():
        warn(
            f"{factor.shown} is undefined in {rows.describe(absent)}, which the fit leaves out.",
            DataWarning,
        )


def response_of(factors: Sequence[Factor], values: Mapping[Factor, Value]) -> Array:
    parts = [_response(factor, values[factor]) for factor in factors]
    return parts[0].copy() if len(parts) == 1 else np.prod(parts, axis=0)


def _response(factor: Factor, value: Value) -> Array:
    if value.categorical and kind_of(value.data) != "boolean":
        raise not_numeric(value.data, f"The response {factor.shown!r}")
    y = as_floats(value.data, "endog")
    if y.size != len(y):
        raise ValueError(
            f"The response {factor.shown!r} must be one numeric column, not {y.shape[1]}."
        )
    return y.ravel()


def _remember(
    engine: Engine, values: Mapping[Factor, Value], source: Source, complete: Array, kept: Array
) -> Seen:
    """Record what new cases are checked against. Splines learned from the `complete` rows."""
    given = source.columns
    chosen = given if source.chosen is None else given.take(source.chosen)
    kinds = {name: kind_of(each) for name, each in given.arrays.items()}
    ranges = {}
    for name in {name for factor in values if factor.basis for name in factor.names}:
        if kinds.get(name) in ("integer", "floating"):
            x = plain(chosen.arrays[name].take(complete), kinds[name])
            ranges[name] = float(np.fmin.reduce(x)), float(np.fmax.reduce(x))
    pooled = tuple(
        factor.shown
        for factor, value in values.items()
        if factor.opaque and _pools(engine, factor, value, chosen, kept)
    )
    whole = Fingerprint(given)
    part = whole if source.chosen is None else Fingerprint(chosen)
    return Seen(kinds, ranges, pooled, len(given), Fingerprint(given.index), whole, part)


def _pools(engine: Engine, factor: Factor, value: Value, given: Columns, kept: Array) -> bool:
    """Tell whether the first rows' values change when the rows after them go.

    Lags, leads and running sums pass, while means, ranks and quantiles do not.
    """
    if len(given) in outside_sizes(factor, engine.namespace):
        return False
    given = given.only(name for name in given.arrays if name in factor.names)
    for count in (1, 2, 4, 32):
        rows = kept[:count]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                again = evaluate(
                    engine, factor, Source(given.take(np.arange(rows.max() + 1))), rows
                )
        except ValueError:
            continue
        known = np.flatnonzero(~again.missing)
        before, after = (np.asarray(each.take(known).data) for each in (value, again))
        numbers = not (value.categorical or again.categorical) and before.shape == after.shape
        if not (
            np.allclose(before, after, 1e-9, 0) if numbers else before.tolist() == after.tolist()
        ):
            return True
    return False
