"""The state of the public objects, and saving it.

Each object's ``__getstate__`` returns plain records, from which ``__setstate__`` sets it
up. The storage package registers with ``copyreg`` how those records are written.
"""

from __future__ import annotations

import copyreg
from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import copy
from functools import cached_property
from os import PathLike
from typing import IO, Any, TypeVar

import numpy as np
from statsmodels.iolib.smpickle import load_pickle, save_pickle

from aldqr._base.options import check_quantile

_T = TypeVar("_T")
_S = TypeVar("_S", bound="Loadable")


def _registered(cls: type) -> Any:
    """Return the base of `cls` that the saved format knows."""
    return next(base for base in cls.__mro__ if base in copyreg.dispatch_table)


def revive(cls: type[_T], state: Any) -> _T:
    """Build a model from its state, past its constructor and a user's own ``__setstate__``."""
    made: Any = cls.__new__(cls)
    _registered(cls).__setstate__(made, state)
    return made


def added_attributes(model: object, bare: object) -> dict[str, Any]:
    """Return what a user set on `model`: all but caches, and what its revived twin `bare` has."""
    return {
        name: value
        for name, value in vars(model).items()
        if name not in vars(bare)
        and not isinstance(getattr(type(model), name, None), cached_property)
    }


def changed_names(model: Any, bare: Any) -> dict[str, Any]:
    """Return the names that a user edited in ``model.data``, as is the custom in statsmodels."""
    return {
        which: copy(getattr(model.data, which))
        for which in ("xnames", "ynames")
        if not np.array_equal(getattr(model.data, which), getattr(bare.data, which))
    }


def rename(model: Any, names: Mapping[str, Any]) -> None:
    for which, value in names.items():
        setattr(model.data, which, value)


def remade(model: _T, state: Any) -> _T:
    """Return a model of the same class and with the user's changes, from another state."""
    twin = revive(type(model), state)
    vars(twin).update(added_attributes(model, twin))
    rename(twin, changed_names(model, twin))
    return twin


def shallow_copy(original: _T) -> _T:
    """Copy attributes only; ``copy.copy`` would take the long way through pickling."""
    twin = object.__new__(type(original))
    twin.__dict__.update(original.__dict__)
    return twin


def at_quantile(model: _T, q: float) -> _T:
    """Return a model for quantile `q` that shares the data of `model`."""
    twin: Any = shallow_copy(model)
    twin.q = check_quantile(q)
    return twin


class Stored:
    """Is pickled in the saved format, as are users' subclasses, which ``copyreg`` misses."""

    def __reduce__(self) -> str | tuple[Any, ...]:
        return copyreg.dispatch_table[_registered(type(self))](self)


class Loadable(Stored):
    """``save`` and ``load`` for results that do not inherit them from statsmodels."""

    def save(self, fname: str | PathLike[str] | IO[bytes]) -> None:
        """Save these results, with their data, as a pickle that later releases can open.

        Parameters
        ----------
        fname : path or binary file
        """
        save_pickle(self, fname)

    @classmethod
    def load(cls: type[_S], fname: str | PathLike[str] | IO[bytes]) -> _S:
        """Load saved results. A pickle can run code, so load only files that you trust.

        Parameters
        ----------
        fname : path or binary file

        Returns
        -------
        object
            The results that were saved.
        """
        return load_pickle(fname)


class Saveable(Loadable, ABC):
    """Results that can also be saved without their data."""

    @abstractmethod
    def remove_data(self) -> None:
        """Drop everything held per case."""

    def save(self, fname: str | PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Save these results as a pickle that later releases can open.

        Parameters
        ----------
        fname : path or binary file
        remove_data : bool, default False
            Whether to call `remove_data` first.
        """
        if remove_data:
            self.remove_data()
        save_pickle(self, fname)
