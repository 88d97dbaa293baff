"""Build matrices from a formula, for fitting and for prediction."""

from __future__ import annotations

import warnings
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._compat import formula_engine
from .._linalg import Array
from .._options import check_choice, listing, suggestion
from .._warnings import DataWarning, warn
from .arrays import (
    MISSING_CHOICES,
    Cases,
    as_floats,
    as_frame,
    complete_cases,
    finite_or_missing,
    missing_error,
    not_numeric,
    read_weights,
)
from .factors import (
    Factor,
    Terms,
    check_quoting,
    check_terms,
    evaluate,
    parse,
    plain_columns,
    warn_of_numbers_as_text,
)
from .rows import Rows


@dataclass(frozen=True)
class Formula:
    """A formula with all that it learned from the data: levels, centres, knots."""

    text: str
    engine: str
    spec: Any  # patsy's DesignInfo or formulaic's ModelSpec, of the predictors
    variables: tuple[str, ...]  # what new data must supply
    namespace: dict[str, Any]  # the caller's functions, modules and constants that it uses
    lost: tuple[str, ...] = ()  # names that did not survive saving

    def design(self, data: Any) -> tuple[Array, pd.Index]:
        """Return the design matrix of new data, NaN in incomplete rows, and its labels."""
        if isinstance(data, np.ndarray) and data.dtype.names is None:
            raise ValueError(
                f"The model has a formula, so exog needs the named columns "
                f"{listing(self.variables)}. For rows of the design matrix, pass transform=False."
            )
        if self.lost:
            raise ValueError(
                f"The formula needs {listing(self.lost)}, which could not be saved with the "
                "results. Define it in a module, or under this name in your script, before loading."
            )
        frame = as_frame(data, self.variables)
        absent = [name for name in self.variables if name not in frame.columns]
        if absent:
            raise ValueError(f"exog lacks the formula's columns {listing(map(repr, absent))}.")
        factors = parse(self.text, self.engine).factors(response=False)
        frame = frame[list(self.variables)]
        complete = ~_gaps(frame, factors).any(axis=1).to_numpy()
        rows = np.flatnonzero(complete | (not _may_drop_first(factors)))
        X = np.full((len(frame), len(self.spec.column_names)), np.nan)
        if len(rows):
            built, kept = self._build(plain_columns(frame.iloc[rows], factors, fitting=False))
            X[rows[kept]] = built
            X[~complete] = np.nan
        return finite_or_missing(X, list(self.spec.column_names)), frame.index

    def unexpanded(self, X: Array, frame: pd.DataFrame) -> Array:
        """Return the design `X` with each spline basis replaced by its variables in `frame`."""
        bases = [f for f in parse(self.text, self.engine).factors(response=False) if f.basis]
        if not bases:
            return X
        plain = [not any(f.code in name for f in bases) for name in self.spec.column_names]
        variables = frame[sorted({name for f in bases for name in f.names if name in frame})]
        return np.column_stack([X[:, plain], as_floats(variables.select_dtypes("number"), "data")])

    def _build(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        problem = "The formula cannot be applied to exog: "
        with np.errstate(all="ignore"):
            if self.engine == "patsy":
                for factor, info in self.spec.factor_infos.items():
                    column = frame.get(factor.code)
                    if info.type == "numerical" and column is not None and column.dtype == object:
                        raise not_numeric(column, f"exog column {factor.code!r}")
                dropper = _Dropper(len(frame))
                try:
                    (X,) = patsy.build_design_matrices([self.spec], frame, NA_action=dropper)
                except patsy.PatsyError as error:
                    raise ValueError(problem + error.message) from error
                return np.asarray(X), dropper.kept
            from formulaic.errors import DataMismatchWarning, FormulaicError

            with warnings.catch_warnings():
                # formulaic would go on, and code an unseen level as the reference level.
                warnings.simplefilter("error", DataMismatchWarning)
                try:
                    X = self.spec.get_model_matrix(
                        frame.reset_index(drop=True), context=self.namespace
                    )
                except (DataMismatchWarning, FormulaicError) as error:
                    raise ValueError(problem + str(error).partition(" They are")[0]) from error
            return X.to_numpy(dtype=float), X.index.to_numpy()


class _Dropper(patsy.NAAction):
    """Drops incomplete rows as patsy does, and records which rows remain."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.kept = np.arange(count)

    def handle_NA(self, values: list[Array], is_NAs: list[Array], origins: Any) -> list[Array]:
        if is_NAs:  # an intercept alone has nothing that could be missing
            self.kept = np.flatnonzero(~np.any(is_NAs, axis=0))
        return super().handle_NA(values, is_NAs, origins)


def variables_in_reach(eval_env: Any, caller: FrameType | None) -> Mapping[str, Any]:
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


def read_formula(
    text: str,
    data: Any,
    subset: Any,
    weights: Any,
    missing: str,
    reach: Mapping[str, Any],
    max_design_gb: float,
) -> tuple[Cases, Formula]:
    """Evaluate a formula on the complete rows of `data`."""
    if not isinstance(text, str):
        raise ValueError(f'formula must be text such as "y ~ x", not {type(text).__name__}.')
    check_choice(missing, "missing", MISSING_CHOICES)
    engine = formula_engine()
    data = as_frame(data, ()).copy(deep=False)
    check_quoting(text, data)
    terms = parse(text, engine)
    factors = terms.factors()
    frame, namespace = _gather(terms, data, reach)
    rows = Rows(len(data), data.index, data)
    if subset is not None:
        rows = rows.keep(_subset_positions(subset, rows))

    gaps = _gaps(frame.iloc[rows.positions], factors)
    weight = read_weights(weights, rows)
    unwanted = np.zeros(rows.count, bool) if weight is None else weight == 0
    if weight is not None:
        gaps["weights"] = np.isnan(weight)
    for name, absent in gaps.items():
        if missing != "drop" and absent[~unwanted].any():
            raise missing_error(repr(name), rows, absent.to_numpy() & ~unwanted)
    unwanted |= gaps.any(axis=1).to_numpy()
    if unwanted.all():
        empty = listing(repr(name) for name, absent in gaps.items() if len(absent) and absent.all())
        raise ValueError(
            "data has no rows left after subset, missing values and zero weights."
            + (f" Always missing: {empty}." if empty else "")
        )
    if unwanted.any() and _may_drop_first(factors):
        wanted = np.flatnonzero(~unwanted)
        rows, unwanted = rows.keep(wanted), unwanted[wanted]
        weight = None if weight is None else weight[wanted]

    scope = (
        namespace
        | {  # the caller's own matrices follow the rows too
            name: value[rows.positions]
            for name, value in namespace.items()
            if isinstance(value, np.ndarray) and value.shape[:1] == (len(data),)
        }
    )
    frame = frame.iloc[rows.positions]
    warn_of_numbers_as_text(frame, terms)
    frame = plain_columns(frame, factors, fitting=True)
    check_terms(terms, frame, scope, max_design_gb)
    y, X, kept, spec = _matrices(text, engine, frame, scope)
    if len(kept) < rows.count:
        _explain_dropped(factors, frame, scope, rows, unwanted, missing)
        rows, weight = rows.keep(kept), None if weight is None else weight[kept]
    if X.shape[1] == 0:
        raise ValueError(f"formula has no predictors, not even an intercept: {text!r}.")
    response = ":".join(factor.bare or factor.code for factor in terms.response)
    cases = Cases(_response(y, response), as_floats(X, "exog"), weight, rows, response, list(X))
    if unwanted[kept].any():
        cases = cases.keep(np.flatnonzero(~unwanted[kept]))
    variables = tuple(name for name in terms.names(response=False) if name in frame)
    namespace = {k: v for k, v in namespace.items() if k in terms.names(response=False)}
    return complete_cases(cases, missing), Formula(text, engine, spec, variables, namespace)


def _gather(
    terms: Terms, data: pd.DataFrame, reach: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Collect the columns that a formula reads, and its other variables.

    The caller's own vectors count as columns, so that they follow dropped rows.
    """
    columns, namespace = {}, {}
    for name in terms.names():
        if name in data.columns:
            if isinstance(data[name], pd.DataFrame):
                raise ValueError(f"data has several columns named {name!r}. Rename all but one.")
            columns[name] = data[name].array
        elif name in reach:
            value = reach[name]
            if getattr(value, "shape", None) == (len(data),):
                columns[name] = Rows(len(data), data.index).align(value, name)
            else:
                namespace[name] = value
        elif any(factor.bare == name for factor in terms.factors()):
            raise ValueError(
                f"The formula uses {name!r}, which is not a column of the data."
                + suggestion(name, data.columns)
            )
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(data)))
    return frame.set_axis(data.index), namespace


def _subset_positions(subset: Any, rows: Rows) -> Array:
    """Select rows as ``data.loc[subset]`` does."""
    if pd.api.types.is_list_like(subset) and pd.api.types.infer_dtype(subset) == "boolean":
        chosen = pd.Series(rows.align(subset, "subset")).astype("boolean").fillna(False)
        return np.flatnonzero(chosen.to_numpy(dtype=bool))
    try:
        return pd.Series(np.arange(rows.count), index=rows.labels).loc[subset].to_numpy()
    except KeyError as error:
        raise ValueError(f"subset has labels that are not in the data: {error}") from error


def _gaps(frame: pd.DataFrame, factors: list[Factor]) -> pd.DataFrame:
    """Mark missing values, in the columns where a gap must make the row incomplete."""
    needed = {name for factor in factors if not factor.opaque for name in factor.names}
    return frame[[name for name in frame.columns if name in needed]].isna()


def _may_drop_first(factors: list[Factor]) -> bool:
    """Tell whether to drop incomplete rows before evaluating; a lag needs them in place."""
    return any(f.stateful for f in factors) or not any(f.opaque for f in factors)


def _matrices(
    text: str, engine: str, frame: pd.DataFrame, namespace: dict[str, Any]
) -> tuple[pd.DataFrame, pd.DataFrame, Array, Any]:
    """Return the response, the design, the positions of their rows, and the design's spec."""
    with np.errstate(all="ignore"):
        if engine == "patsy":
            dropper = _Dropper(len(frame))
            y, X = patsy.dmatrices(
                text, frame, patsy.EvalEnvironment([namespace]), dropper, "dataframe"
            )
            return y, X, dropper.kept, X.design_info
        from statsmodels.formula.formulatools import handle_formula_data

        (y, X), _, spec = handle_formula_data(frame.reset_index(drop=True), None, text, namespace)
        return pd.DataFrame(y), pd.DataFrame(X), X.index.to_numpy(), spec


def _response(y: pd.DataFrame, name: str) -> Array:
    if [str(column).rpartition("[")[2] for column in y] == ["False]", "True]"]:
        y = y.iloc[:, 1:]  # patsy makes two dummies of a boolean
    if y.shape[1] != 1:
        raise ValueError(f"The response {name!r} must be one numeric column, not {y.shape[1]}.")
    return as_floats(y, "endog")[:, 0]


def _explain_dropped(
    factors: list[Factor],
    frame: pd.DataFrame,
    namespace: dict[str, Any],
    rows: Rows,
    known: Array,
    missing: str,
) -> None:
    """Speak up if an expression, rather than the data, left rows without a value."""
    for factor in factors:
        values = evaluate(factor.categorised or factor.code, frame, namespace)
        if values is None:
            continue
        absent = values.isna().any(axis=1).to_numpy() & ~known
        if absent.any() and missing != "drop":
            raise missing_error(repr(factor.code), rows, absent)
        if absent.any() and not factor.opaque and not factor.bare:
            warn(
                f"{factor.code} is undefined in {rows.describe(absent)}, which the fit leaves out.",
                DataWarning,
            )
