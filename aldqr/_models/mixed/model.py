"""The public model with random effects."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from aldqr._api.model import QuantileModel
from aldqr._api.saving import revive
from aldqr._input.arrays import Missing, read_arrays, require_memory
from aldqr._input.formulas.reader import FormulaCall, read_formulas
from aldqr._input.per_case import PerCase

from .estimator import MixedEstimator
from .reading import GROUP, check_count, effect_columns, refuse_bars, right_side, with_groups


class MixedQuantReg(QuantileModel):
    """Quantile regression with normal random effects by group (Geraci and Bottai, 2007, 2014).

    The quantile is that within a group, ``x'b + z'u`` given its effects u, and not that of the
    whole population. The arguments are those of statsmodels' ``MixedLM``.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The response.
    exog : array_like of shape (n, k)
        The design matrix of the fixed effects. No intercept is added.
    groups : array_like of shape (n,)
        Each row's group. A Series is matched by index.
    exog_re : array_like of shape (n, 1) or (n, 2), optional
        The columns that the random effects multiply, with their own constant. By default each
        group has an intercept.
    weights : array_like, optional
        Each row's inverse scale.
    freq_weights : array_like, optional
        The number of copies of each row, all within its group.
    sampling_weights : array_like, optional
        The weight of each row's group, so the same in all its rows.
    q, missing, hasconst
        As in `ALDQuantReg`.
    exog_vc : None
        ``MixedLM``'s variance components are refused.
    """

    _estimator: MixedEstimator

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        groups: ArrayLike,
        exog_re: ArrayLike | None = None,
        exog_vc: None = None,
        *,
        q: float = 0.5,
        weights: ArrayLike | None = None,
        freq_weights: ArrayLike | None = None,
        sampling_weights: ArrayLike | None = None,
        missing: Missing = "none",
        hasconst: bool | None = None,
    ) -> None:
        require_memory(endog, exog)
        options = PerCase.of(weights, freq_weights, sampling_weights, None)
        options = with_groups(options, groups, exog_vc=exog_vc)
        columns = [] if exog_re is None else effect_columns(exog_re)
        names = [GROUP] if exog_re is None else [name for name, _ in columns]
        check_count(names, "exog_re")
        more = {f"exog_re column {name!r}": values for name, values in columns}
        cases = read_arrays(endog, exog, options, missing, more)
        super().__setstate__((MixedEstimator.with_effects(cases, hasconst, names), q))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame | Mapping[str, Any],
        subset: ArrayLike | slice | None = None,
        *,
        groups: ArrayLike | str,
        re_formula: str | None = None,
        vc_formula: None = None,
        q: float = 0.5,
        weights: ArrayLike | str | None = None,
        freq_weights: ArrayLike | str | None = None,
        sampling_weights: ArrayLike | str | None = None,
        missing: Missing = "drop",
        hasconst: bool | None = None,
        eval_env: int | Mapping[str, Any] | None = None,
        max_design_gb: float | None = None,
    ) -> MixedQuantReg:
        """Build the model from a formula.

        Parameters
        ----------
        groups : str or array_like
            A column name, a Series (matched by index) or an array. The random intercept is
            named after the column, and otherwise "Group".
        re_formula : str, optional
            The random effects: ``"~age"`` for an intercept and a correlated slope, or
            ``"~0 + age"`` for the slope alone, if age is never zero. By default an intercept.
        vc_formula : None
            ``MixedLM``'s variance components are refused.
        weights, freq_weights, sampling_weights
            As in `MixedQuantReg`, or column names.
        formula, data, subset, q, missing, hasconst, eval_env, max_design_gb
            As in `ALDQuantReg.from_formula`.

        Returns
        -------
        MixedQuantReg
        """
        call = FormulaCall.of(formula, data, subset, missing, eval_env, max_design_gb)
        require_memory(data)
        refuse_bars(formula, "formula")
        options = PerCase.of(weights, freq_weights, sampling_weights, None)
        options = with_groups(options, groups, vc_formula=vc_formula)
        more = {} if re_formula is None else {"re_formula": right_side(re_formula)}
        cases, formulas = read_formulas(call, options, more)
        names = list(formulas[1].spec.column_names) if more else ["Intercept"]
        check_count(names, "re_formula")
        intercept = groups if isinstance(groups, str) else GROUP
        if intercept not in names:
            names = [intercept if name == "Intercept" else name for name in names]
        return revive(cls, (MixedEstimator.with_effects(cases, hasconst, names, *formulas), q))
