"""A progress bar where a person is watching."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TypeAlias

Report: TypeAlias = Callable[[int], object]  # is told how many more units of work are done

_DELAY = 0.5  # seconds; quick work shows nothing


@contextmanager
def progress(total: int | None, label: str) -> Iterator[Report]:
    """Yield a function that reports finished units of work.

    The bar appears on a terminal or in a notebook, if tqdm is installed.
    """
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not watched or find_spec("tqdm") is None:
        yield lambda done: None
        return
    # tqdm.auto warns in a notebook without ipywidgets; the text bar works everywhere.
    from tqdm import tqdm

    with tqdm(total=total, desc=label, delay=_DELAY, leave=False) as bar:
        yield bar.update
