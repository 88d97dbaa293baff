"""Gather what reports need into their plain records."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from aldqr._base.options import check_fraction, listing, suggestion
from aldqr._core.estimator import NewCases
from aldqr._core.fitted import Fitted, FittedProcess
from aldqr._inference.doubts import thin_tail
from aldqr._reports.records import Curves, Estimates, FitRecord

_GRID = 200
_FEW_VALUES = 12  # a number with no more is treated as a level


def fit_record(res: LikelihoodModelResults, fitted: Fitted, alpha: float) -> FitRecord:
    alpha, names, misfit = check_fraction(alpha, "alpha"), res.model.exog_names, fitted.misfit
    columns = (res.params, res.bse, res.tvalues, res.pvalues, res.conf_int(alpha))
    params, bse, tvalues, pvalues, bounds = map(np.asarray, columns)
    doubts = filter(None, [*fitted.covariance.doubts, thin_tail(int(res.nobs), res.q)])
    return FitRecord(
        model=fitted.estimator.name,
        response=str(res.model.endog_names),
        q=res.q,
        estimates=Estimates(names, params, bse, tvalues, pvalues, bounds, alpha, res.use_t),
        nobs=res.nobs,
        df_model=res.df_model,
        df_resid=res.df_resid,
        scale=res.scale,
        bse_scale=res.bse_scale,
        prsquared=fitted.prsquared,
        llf=res.llf,
        aic=res.aic,
        bic=res.bic,
        method=res.method,
        iterations=res.iterations,
        llf_path=res.history["llf"],
        converged=res.converged,
        unique=res.is_unique,
        cov_type=res.cov_type,
        cov_settings=fitted.fit.options.settings,
        misfit=None if misfit is None or misfit.ties else misfit.factors,
        ties=None if misfit is None else misfit.ties,
        doubts=list(dict.fromkeys(doubt.worded(names) for doubt in doubts)),
        two_way=bool(fitted.fit.options.settings.get("two_way")),
        weighting=fitted.estimator.schema.weighting,
        absorbed=[(str(levels.name), len(levels)) for levels in fitted.estimator.schema.absorbed],
        remarks=fitted.estimator.remarks(fitted.fit),
    )


def curves_record(process: FittedProcess, name: Any, at: Mapping[Any, Any]) -> Curves:
    """Follow the fits along the variable `name`, with the others at typical values or `at`."""
    estimator = process.estimator
    estimator.refuse_if_absorbed("plot_fit", "Each level has its own lines; use plot().")
    if not all(isinstance(each, float) for each in estimator.schema.extras.values()):
        raise ValueError("plot_fit needs the same limits or exposure for all cases. Use plot().")
    data = estimator.variables()
    for key in (name, *at):
        if key not in data.columns:
            raise ValueError(
                f"{key!r} is not among the predictors {listing(data.columns)}."
                + suggestion(key, data.columns)
            )
    if not _is_numeric(data[name]):
        raise ValueError(f"name must be a numeric predictor; choose a level of {name!r} with at=.")
    x = data[name].to_numpy(dtype=float, na_value=np.nan)
    held = {key: at[key] if key in at else _typical(data[key]) for key in data if key != name}
    alike = np.isfinite(x)
    for key, value in held.items():
        if not _is_numeric(data[key]) or data[key].nunique() <= _FEW_VALUES:
            alike &= data[key].isin([value]).to_numpy()
    if len(np.unique(x[alike])) < 2:
        alike = np.isfinite(x)
    values = np.unique(x[alike])
    grid = values if len(values) <= _FEW_VALUES else np.linspace(values[0], values[-1], _GRID)
    X = estimator.design_along({name: grid} | held)
    extras = {key: np.full(len(X), value) for key, value in estimator.schema.extras.items()}
    return Curves(
        name=name,
        response=estimator.schema.response,
        x=x,
        y=estimator.sample.cases.y,
        alike=alike,
        held={key: value for key, value in held.items() if data[key].nunique() > 1},
        grid=grid,
        qs=np.array([each.fit.q for each in process.fits]),
        quantiles=list(process.predict(NewCases(X, extras=extras)).T),
        least_squares=X @ process.least_squares,
        weighting=estimator.schema.weighting,
    )


def _is_numeric(column: pd.Series) -> bool:
    return column.infer_objects().dtype.kind in "fiu"


def _typical(column: pd.Series) -> Any:
    """Return a value that occurs, since a formula may treat even numbers as levels."""
    if _is_numeric(column):
        return column.dropna().sort_values().iloc[(column.count() - 1) // 2]
    return column.mode().iloc[0]
