"""The functions that a curve's formula knows without an import, and their derivatives."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

# For each argument (u, v, w), its share of g, the curve's derivative in the result r.
_POWER = ("g * (v * u ** (v - 1.0))", "g * (r * log(u + (u == 0)))")  # 0 ** v is flat in v
OPERATORS: dict[str, tuple[str | None, ...]] = {
    "+": ("g", "g"),
    "-": ("g", "-g"),
    "*": ("g * v", "g * u"),
    "/": ("g / v", "-(g / v) * r"),
    "**": _POWER,
    "%": ("g", "-g * (u // v)"),
    "//": (None, None),
} | dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), (None, None))
_NUMPY: dict[str, tuple[str | None, ...]] = {
    "add": OPERATORS["+"],
    "subtract": OPERATORS["-"],
    "multiply": OPERATORS["*"],
    "divide": OPERATORS["/"],
    "power": _POWER,
    "negative": ("-g",),
    "reciprocal": ("-g * r * r",),
    "square": ("g * (2.0 * u)",),
    "sqrt": ("0.5 * g / r",),
    "cbrt": ("g / (3.0 * r * r)",),
    "hypot": ("g / r * u", "g / r * v"),
    "exp": ("g * r",),
    "exp2": (f"g * {math.log(2)} * r",),
    "expm1": ("g * exp(u)",),
    "log": ("g / u",),
    "log2": (f"g / {math.log(2)} / u",),
    "log10": (f"g / {math.log(10)} / u",),
    "log1p": ("g / (1.0 + u)",),
    "logaddexp": ("g * expit(u - v)", "g * expit(v - u)"),
    "sin": ("g * cos(u)",),
    "cos": ("-g * sin(u)",),
    "tan": ("g * (1.0 + r * r)",),
    "arcsin": ("g / sqrt((1.0 - u) * (1.0 + u))",),
    "arccos": ("-g / sqrt((1.0 - u) * (1.0 + u))",),
    "arctan": ("g / (1.0 + u * u)",),
    "arctan2": ("g / (u * u + v * v) * v", "-(g / (u * u + v * v)) * u"),
    "sinh": ("g * cosh(u)",),
    "cosh": ("g * sinh(u)",),
    "tanh": ("g / cosh(u) ** 2.0",),
    "arcsinh": ("g / hypot(u, 1.0)",),
    "arccosh": ("g / sqrt((u - 1.0) * (u + 1.0))",),
    "arctanh": ("g / ((1.0 - u) * (1.0 + u))",),
    "abs": ("g * sign(u)",),
    "maximum": ("g * (u >= v)", "g * (u < v)"),
    "minimum": ("g * (u <= v)", "g * (u > v)"),
    "clip": ("g * (u == r)", "g * (u < v) * (v < w)", "g * (u != r) * (w == r)"),
    "where": (None, "where(u, g, 0.0)", "where(u, 0.0, g)"),
    "sign": (None,),
    "floor": (None,),
    "ceil": (None,),
    "logical_and": (None, None),
    "logical_or": (None, None),
    "logical_not": (None,),
}
_SPECIAL: dict[str, tuple[str | None, ...]] = {
    "expit": ("g * r * expit(-u)",),
    "logit": ("g / (u * (1.0 - u))",),
    "erf": (f"g * {2 / math.sqrt(math.pi)} * exp(-u * u)",),
    "erfc": (f"-g * {2 / math.sqrt(math.pi)} * exp(-u * u)",),
    "ndtr": (f"g / {math.sqrt(2 * math.pi)} * exp(-0.5 * u * u)",),
    "gamma": ("g * r * digamma(u)",),
    "gammaln": ("g * digamma(u)",),
}
RULES = _NUMPY | _SPECIAL
FUNCTIONS = {name: getattr(np if name in _NUMPY else special, name) for name in RULES}
# What compiled arithmetic may name.
SCOPE = FUNCTIONS | {"digamma": special.digamma, "inf": np.inf, "nan": np.nan}

# The math module's take one number at a time, so NumPy's stand in for them.
_SPELLINGS = {"pow": "power", "fabs": "abs", "lgamma": "gammaln", "atan2": "arctan2"}
_SPELLINGS |= {f"a{name[3:]}": name for name in RULES if name.startswith("arc")}
FUNCTIONS |= {other: FUNCTIONS[name] for other, name in _SPELLINGS.items()}
_NAMES = {id(SCOPE[name]): name for name in RULES} | {id(abs): "abs", id(np.fabs): "abs"}
_NAMES |= {id(getattr(math, n)): _SPELLINGS.get(n, n) for n in FUNCTIONS if hasattr(math, n)}


def known_as(function: Any) -> str | None:
    """Return the name of the rule for `function`, however the caller imported it."""
    return _NAMES.get(id(function))
