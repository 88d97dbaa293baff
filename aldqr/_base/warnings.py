"""Warning classes, and warnings that point at the user's line."""

from __future__ import annotations

import inspect
import warnings


class DataWarning(UserWarning):
    """The data may not be what the model was meant to get."""


class InferenceWarning(UserWarning):
    """Standard errors, intervals or diagnostics are doubtful or undefined."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first frame outside this package and statsmodels."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in (
        "aldqr",
        "statsmodels",
        "functools",
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
