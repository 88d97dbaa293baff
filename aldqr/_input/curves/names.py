"""What each name in a curve's formula stands for: a coefficient, a column or the caller's."""

from __future__ import annotations

import ast
import builtins
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from aldqr._base.options import listing, suggestion

from ..formulas.columns import series_of
from ..formulas.terms import LEARNERS
from ..numbers import computed
from ..rows import Rows
from .functions import FUNCTIONS, SCOPE, known_as
from .syntax import Side

_ALWAYS = {"np": np, "numpy": np, "pi": np.pi}
_ENGINES = {"I", "Q", "C", *LEARNERS}  # each formula engine has its own
_IN_R = {"pmax": "maximum", "pmin": "minimum", "ifelse": "where", "plogis": "expit"}
_IN_R |= {"qlogis": "logit", "pnorm": "ndtr", "ln": "log", "ceiling": "ceil"}


@dataclass(frozen=True)
class Names:
    """The meaning of those names that a formula uses."""

    coefficients: dict[str, int]  # their positions
    columns: dict[str, pd.Series]  # of the data, or the caller's vectors
    outside: dict[str, Any]  # the caller's functions, modules and constants, and ours

    @classmethod
    def of(
        cls, left: Side, right: Side, start: list[str], data: pd.DataFrame, reach: Mapping[str, Any]
    ) -> Names:
        # Python reads the micro sign in code as a Greek mu.
        spelt = (n if n in right.names else unicodedata.normalize("NFKC", n) for n in start)
        found = cls({name: j for j, name in enumerate(spelt)}, {}, {"numpy": np})
        for name in found.coefficients:
            if name in data.columns:
                raise ValueError(
                    f"{name!r} is both a column of the data and a coefficient in start. Give the "
                    "coefficient another name, or take it out of start if the column is meant."
                )
            if name in left.names:
                raise ValueError(
                    f"The coefficient {name!r} is on the left of ~, where only the response goes. "
                    "Solve the equation for the response."
                )
        for name in sorted((left.names | right.names) - set(found.coefficients)):
            found._look_up(name, data, reach, name in right.names)
        for name in sorted(left.calls | right.calls):
            found._look_up_function(name, data, reach)
        unused = [repr(name) for name in found.coefficients if name not in right.names]
        if unused:
            raise ValueError(
                f"start has {listing(unused)}, which the formula does not use. Take it out, or "
                "write it into the curve: no coefficient is implied, so a line is a + b * x."
            )
        return found

    def _look_up(
        self, name: str, data: pd.DataFrame, reach: Mapping[str, Any], right: bool
    ) -> None:
        if name in data.columns:
            self.columns[name] = data[name]
            if self.columns[name].ndim > 1:
                raise ValueError(f"data has several columns named {name!r}. Rename all but one.")
        elif name in reach or name in _ALWAYS:
            value = self.outside[name] = computed(reach[name]) if name in reach else _ALWAYS[name]
            if getattr(value, "shape", None) == (len(data),):
                self.columns[name] = series_of(Rows(len(data), data.index).align(value, name))
        elif not right:
            raise ValueError(
                f"The response uses {name!r}, which is not a column of the data."
                + suggestion(name, data.columns)
            )
        elif not isinstance(getattr(builtins, name, None), type):  # as in x.astype(float)
            raise ValueError(
                f"The formula uses {name!r}, which is neither a column of the data nor in start."
                + suggestion(name, [*data.columns, *self.coefficients])
                + " If it is a coefficient, add it to start."
            )

    def _look_up_function(self, name: str, data: pd.DataFrame, reach: Mapping[str, Any]) -> None:
        if callable(reach.get(name)):
            known = known_as(reach[name])
            self.outside[name] = reach[name] if known is None else SCOPE[known]
        elif name in FUNCTIONS:
            self.outside.setdefault(name, FUNCTIONS[name])
        elif name not in _ENGINES and not hasattr(builtins, name):
            if name in self.coefficients or name in data.columns:
                advice = f" For a product, write {name} * (...)."
            elif name in _IN_R:
                advice = f" Write {_IN_R[name]} instead."
            elif name.startswith("SS"):
                advice = (
                    " Write out R's self-starting curves: SSlogis(x, Asym, xmid, scal) is "
                    "Asym / (1 + exp((xmid - x) / scal))."
                )
            elif callable(getattr(np, name, None)):
                advice = f" Write np.{name} instead."
            else:
                advice = suggestion(name, FUNCTIONS) or " Define or import it first."
            raise ValueError(f"The formula calls {name}(), which is not a known function.{advice}")

    def function(self, node: ast.expr) -> Any:
        """Return what a name such as ``exp`` or ``np.exp`` stands for; otherwise None."""
        if isinstance(node, ast.Attribute):
            return getattr(self.function(node.value), node.attr, None)
        if isinstance(node, ast.Name):
            return self.outside.get(node.id, getattr(builtins, node.id, None))
        return None

    def evaluate(self, node: ast.expr, rows: Any = slice(None)) -> Any:
        """Return the value of code without coefficients, from some `rows` of the data."""
        code = ast.unparse(node)
        columns = {name: column.iloc[rows] for name, column in self.columns.items() if name in code}
        scope = {"I": lambda value: value, "Q": (self.outside | columns).__getitem__}
        try:
            with np.errstate(all="ignore"):
                return eval(code, scope | self.outside | columns)
        except Exception as error:  # the user's code may raise anything
            raise ValueError(f"{code} cannot be evaluated: {str(error).rstrip('.')}.") from error
