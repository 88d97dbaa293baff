"""Why a curve gives no number for a case that has all of its values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from aldqr._base.linalg import Array
from aldqr._base.options import listing
from aldqr._core.estimator import NewCases
from aldqr._inference.fit import Fit
from aldqr._input.curves.curve import OUTSIDE_DOMAIN, Curve
from aldqr._input.rows import Rows


def why_unpredicted(
    curve: Curve, fits: Sequence[Fit], new: NewCases, predicted: Array
) -> str | None:
    """`predicted` has a column for each fit."""
    gaps = ~np.isfinite(predicted) & ~np.isnan(new.X).any(axis=1, keepdims=True)
    if not gaps.any():
        return None
    failed = [fit for fit, marks in zip(fits, gaps.T, strict=True) if marks.any()]
    where = Rows(len(new.X), new.index).describe(np.asarray(gaps.any(axis=1)))
    if len(failed) < len(fits):
        where += f", at q={listing(f'{fit.q:g}' for fit in failed)}"
    try:
        with np.errstate(all="ignore"):
            curve.calls.values(new.X, *failed[0].params)
    except OUTSIDE_DOMAIN as error:
        return (
            f"The predictions are NaN in {where}, as {curve.label} raises {error!r} for these "
            "cases together. Leave out any that lie outside its domain."
        )
    if np.isfinite(curve.values(new.X, failed[0].params)[gaps[:, gaps.any(axis=0).argmax()]]).all():
        return (
            f"The predictions are NaN in {where}: they change with coefficients that the data do "
            "not determine. The notes of summary() name them."
        )
    return (
        f"The curve has no finite value in {where}, so neither have the predictions. Such a case "
        "lies outside its domain, as with a root or logarithm of a negative number, a division "
        "by zero, or an overflow."
    )
