"""The error of a formula, which programs catch as a ValueError or as their engine's own."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from patsy import PatsyError


class FormulaError(PatsyError, ValueError):
    """A formula cannot be read, evaluated or coded."""

    bases: tuple[str, ...] = ()  # the names of formulaic's errors that it is as well

    def __reduce__(self) -> tuple[Any, ...]:
        return _error, (self.bases, self.message), vars(self)


@cache
def _class_with(bases: tuple[str, ...]) -> type[FormulaError]:
    """Make the class on first use, as formulaic need not be installed."""
    if not bases:
        return FormulaError
    from formulaic import errors

    parents = (FormulaError, *(getattr(errors, name) for name in bases))
    return type("FormulaError", parents, {"bases": bases, "__module__": __name__})


def _error(bases: tuple[str, ...], message: str) -> FormulaError:
    return _class_with(bases)(message)


@contextmanager
def formula_faults(engine: str, parsing: bool = False) -> Iterator[None]:
    """Raise any ValueError as a `FormulaError` of this engine, with the same message."""
    try:
        yield
    except ValueError as error:
        if type(error) is not ValueError:
            raise
        own = (
            ("FormulaSyntaxError",) if parsing else ("FactorEvaluationError", "FactorEncodingError")
        )
        _forget_origins(error, set())
        fault = _error(() if engine == "patsy" else own, str(error))
        raise fault.with_traceback(error.__traceback__) from error.__cause__


def _forget_origins(error: BaseException | None, seen: set[int]) -> None:
    """Dask pickles an error with its causes, and patsy's marks in the formula refuse that."""
    if error is not None and id(error) not in seen:
        seen.add(id(error))
        if isinstance(error, PatsyError):
            error.origin = None
        for earlier in (error.__cause__, error.__context__):
            _forget_origins(earlier, seen)
