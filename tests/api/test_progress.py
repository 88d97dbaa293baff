import io
import sys
import threading

import pytest

from aldqr._base import progress as module
from aldqr._base.progress import progress


class Screen(io.StringIO):
    def __init__(self):
        super().__init__()
        self.wanted, self.seen = "", threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if self.wanted in text:
            self.seen.set()
        return super().write(text)

    def comes_to_show(self, text):
        self.wanted = text
        self.seen.clear()
        return self.seen.wait(60)


def terminal(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Screen())
    monkeypatch.setattr(module, "_DELAY", 0)
    monkeypatch.setattr(module, "_TICK", 0.01)
    return sys.stderr


def test_inner_work_shows_on_the_outer_bar_which_is_redrawn_between_reports(monkeypatch):
    screen = terminal(monkeypatch)
    with progress(3, "Outer") as outer:
        outer(1)
        with progress(5, "Inner") as inner, progress(None, "Innermost") as innermost:
            inner(2)
            innermost(1)
            assert screen.comes_to_show("Inner: 2/5")
    frames = [each for each in screen.getvalue().split("\r") if each.strip()]
    assert all(each.startswith("Outer") for each in frames)
    assert any("1/3" in each and "Inner: 2/5" in each for each in frames)
    assert "Innermost" not in screen.getvalue()


def test_work_that_fails_leaves_the_next_a_bar_of_its_own(monkeypatch):
    screen = terminal(monkeypatch)
    with pytest.raises(KeyboardInterrupt), progress(3, "First"), progress(2, "Inner"):
        raise KeyboardInterrupt
    with progress(None, "Second"):
        assert "\rSecond: 0" in screen.getvalue()


def test_worker_processes_show_no_bar(monkeypatch):
    screen = terminal(monkeypatch)
    monkeypatch.setattr(module, "parent_process", object)
    with progress(3, "Work") as report:
        report(3)
    assert not screen.getvalue()
