"""A progress bar where a person is watching.

There is one at a time. Work inside other work is named at the end of the outer bar, once it has
lasted long enough to be read. A thread keeps the clock running between reports.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from multiprocessing import parent_process
from threading import Event, Lock, Thread
from time import monotonic
from typing import Any, TypeAlias

Report: TypeAlias = Callable[[int], object]  # is told how many more units of work are done

_DELAY = 0.5  # seconds; quick work shows nothing
_TICK = 0.25  # seconds between redraws without a report
_COUNTER = "{desc}: {n_fmt} [{elapsed}{postfix}]"
_BAR = "{l_bar}{bar:12}| {n_fmt}/{total_fmt} [{elapsed}<{remaining}{postfix}]"


@dataclass(eq=False)
class _Inner:
    label: str
    total: int | None
    done: int = 0
    began: float = field(default_factory=monotonic)

    def __str__(self) -> str:
        return f"{self.label}: {self.done}" + ("" if self.total is None else f"/{self.total}")


@dataclass(eq=False)
class _Line:
    bar: Any
    inner: list[_Inner] = field(default_factory=list)  # the outermost first
    lock: Lock = field(default_factory=Lock)
    closed: Event = field(default_factory=Event)

    def report(self, done: int) -> None:
        lasting = [each for each in self.inner[:1] if monotonic() - each.began >= _DELAY]
        with self.lock:
            if not self.closed.is_set():
                self.bar.set_postfix_str("".join(map(str, lasting)), refresh=False)
                self.bar.update(done)

    def tick(self) -> None:
        while not self.closed.wait(_TICK):
            self.report(0)

    def close(self) -> None:
        with self.lock:
            self.closed.set()


_open: list[_Line] = []  # shared by threads, as the terminal is


@contextmanager
def progress(total: int | None, label: str) -> Iterator[Report]:
    """Yield a function that reports finished units of work; `total` is None if unknown.

    The bar appears on a terminal or in a notebook, if tqdm is installed.
    """
    if not _is_watched():
        yield lambda done: None
        return
    line = next(iter(_open), None)
    with _outer(total, label) if line is None else _within(line, _Inner(label, total)) as report:
        yield report


def _is_watched() -> bool:
    """Worker processes share their parent's terminal, and leave it to the parent's bar."""
    screen = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return screen and parent_process() is None and find_spec("tqdm") is not None


@contextmanager
def _outer(total: int | None, label: str) -> Iterator[Report]:
    # tqdm.auto warns in a notebook without ipywidgets; the text bar works everywhere.
    from tqdm import tqdm

    # Without `miniters`, tqdm would not redraw for a report of nothing; smoothed, it would take
    # each redraw for the start of a unit.
    with tqdm(
        total=total, desc=label, delay=_DELAY, leave=False, miniters=0, smoothing=0,
        bar_format=_BAR if total else _COUNTER,
    ) as bar:  # fmt: skip
        line = _Line(bar)
        _open.append(line)
        try:
            with suppress(RuntimeError):  # Python in a browser has no threads
                Thread(target=line.tick, daemon=True).start()
            yield line.report
        finally:
            _open.remove(line)
            line.close()


@contextmanager
def _within(line: _Line, task: _Inner) -> Iterator[Report]:
    def report(done: int) -> None:
        task.done += done
        line.report(0)

    line.inner.append(task)
    try:
        yield report
    finally:
        line.inner.remove(task)
