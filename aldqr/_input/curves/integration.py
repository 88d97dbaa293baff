"""SciPy's ``odeint`` tells of a failure by a warning, and then returns arbitrary numbers."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from types import FunctionType
from typing import Any

_FAILURE = ".*Run with full_output"  # the warning's class is not public in SciPy 1.11


def uses_odeint(objects: Iterable[Any], depth: int = 3) -> bool:
    """Tell whether one of these functions names it, or calls another that does."""
    for each in objects:
        function = getattr(each, "func", getattr(each, "__func__", each))  # a partial or a method
        if not isinstance(function, FunctionType):
            continue
        names = function.__code__.co_names
        if "odeint" in (function.__name__, *names):
            return True
        if depth and uses_odeint(map(function.__globals__.get, names), depth - 1):
            return True
    return False


def failing_aloud(call: Callable[..., Any]) -> Callable[..., Any]:
    """Make such a failure an error. Other curves are spared this: it is not safe in threads."""

    def guarded(*arguments: Any, **keywords: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", _FAILURE)
            try:
                return call(*arguments, **keywords)
            except Warning as failure:
                if type(failure).__name__ != "ODEintWarning":
                    raise
                raise ArithmeticError(str(failure).partition(" Run with")[0]) from failure

    return guarded
