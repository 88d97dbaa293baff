"""What a check has to add to its figures: a remedy, notes and any doubt."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from keyword import iskeyword

from aldqr._base.options import column_listing, counted, listing

from .cases import CasesToCheck
from .record import Along

_FEW_CLUSTERS, _FEW_BEYOND = 10, 5  # with fewer, hardly any miss is significant
_MANY_TIES = 0.05  # of the cases, on the fit
_FEW_VALUES = 5  # so few get a coefficient each, not a spline


def advice(cases: CasesToCheck, along: Sequence[Along]) -> str:
    """Say what to try for the first of `along`."""
    estimator, blamed, is_backtest = cases.fitted.estimator, along[0], cases.error is not None
    if estimator.schema.curve is not None and not (is_backtest and blamed.role == "all"):
        held = list(compress(estimator.schema.names, estimator.on_bounds(cases.fitted.fit)))
        bound = f" Or widen the bounds of {column_listing(held)}." if held else ""
        return _for_curve(blamed, is_backtest) + bound
    if not is_backtest and any(each.role == "all" for each in along):
        return "Give the model an intercept."
    if blamed.role == "all":
        return "This quantile has moved; fit again with recent cases."
    if blamed.role == "fitted":
        scale = "" if estimator.capabilities.latent else ", or another scale for the response"
        return f"Try an interaction of the main predictors{scale}."
    if not blamed.ordered and blamed.role == "inside" and is_backtest:
        return "That level has moved; fit again with recent cases."
    name, frame = str(blamed.name), cases.rows.frame
    is_column = frame is not None and blamed.name in frame
    if estimator.schema.formula is None or not (is_column or blamed.role == "inside"):
        shape = "a spline of" if blamed.ordered else "a dummy for each level of"
        return f"Try adding {shape} {name} to the model."
    quoted = is_column and (iskeyword(name) or not name.isidentifier())
    return _term(blamed, f"Q({name!r})" if quoted else name)


def _for_curve(blamed: Along, is_backtest: bool) -> str:
    """A curve takes no terms or splines, only further coefficients."""
    if blamed.role == "all":
        return "Try adding a coefficient to the curve as a constant."
    if blamed.role == "fitted":
        return "Try a curve of another shape, or with one more coefficient."
    if blamed.role == "inside" and blamed.ordered:
        return f"Try a curve of another shape in {blamed.name}, or with one more coefficient."
    if blamed.role == "inside" and is_backtest:
        return "That level has moved; fit again with recent cases."
    if blamed.ordered:
        return f"Try letting a coefficient change with {blamed.name}."
    return f"Try a coefficient for each level of {blamed.name}, or fit each level apart."


def _term(blamed: Along, code: str) -> str:
    """Word the advice for a variable that a formula knows as `code`."""
    if blamed.role == "extra":
        return f"Try np.log({code}) as a predictor."
    if not blamed.ordered:
        return f"Try C({code}) as a term of its own."
    if not isinstance(blamed.spans[0][0], int | float):
        return f"Try a spline of {blamed.name}, as a number such as days."
    if len({value for span in blamed.spans for value in span}) <= _FEW_VALUES:
        return f"Try C({code}){' in its place' if blamed.role == 'inside' else ''}."
    if blamed.role == "outside":
        return f"Try adding {code} to the model."
    spline = f"cr({code}, df=4, constraints='center')"
    return f"Try a spline in its place, such as {spline}; if it has one, raise its df."


def notes(cases: CasesToCheck, along: Sequence[Along]) -> list[str]:
    sides, case, found = cases.sides, cases.case, []
    tied = case @ (sides.tied & (sides.at_limit == 0)) / case.sum()
    if tied > _MANY_TIES:
        found.append(
            f"{tied:.0%} of the cases tie with the fit. They count as below or above it, "
            "whichever suits the model, so the check is lenient."
        )
    found += sides.notes(case)
    ordered = {each.name for each in along if each.ordered}
    gaps = [each.name for each in cases.variables if each.name in ordered and each.values.hasnans]
    if gaps:
        found.append(f"The rows of {listing(gaps)} leave out the cases in which these are missing.")
    if cases.dependence.units is not None:
        found.append(f"The p-values allow for dependence, from {_units(cases)}.")
    return [*found, *cases.notes]


def doubt(cases: CasesToCheck, along: Sequence[Along]) -> str | None:
    sides, units = cases.sides, cases.dependence.units
    if not any(each.is_tested for each in along):
        return (
            "There is nothing to check, so the p-value is NaN: the fit has a coefficient for every "
            "range or level, or the levels are too small. Name other columns as variables, or "
            "pass new cases as data."
        )
    if any(each.is_rejected for each in along):
        return None if abs(along[0].worst_height) > sides.most_bias else sides.doubt_of_a_miss()
    beyond = cases.case @ (sides.at_limit == 0) * min(sides.q, 1 - sides.q)
    if units is not None and units < _FEW_CLUSTERS:
        few = _units(cases)
    elif beyond < _FEW_BEYOND:
        few = f"under {_FEW_BEYOND} cases expected beyond the quantile"
    else:
        return None
    return f"With {few} the check can hardly detect a miss, so its p-value says little."


def _units(cases: CasesToCheck) -> str:
    dependence = cases.dependence
    text = counted(dependence.units or 0, dependence.noun)
    return f"{text} of consecutive rows" if dependence.noun == "block" else text
