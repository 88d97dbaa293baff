"""``save`` and ``load`` for results that do not inherit them from statsmodels."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from statsmodels.iolib.smpickle import load_pickle, save_pickle


class Saveable(ABC):
    @abstractmethod
    def remove_data(self) -> None:
        """Drop everything held per case."""

    def save(self, fname: Any, remove_data: bool = False) -> None:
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

    @classmethod
    def load(cls, fname: Any) -> Any:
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
