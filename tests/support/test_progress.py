"""A progress bar shows where it can redraw itself, and keeps out of a log."""

import io
import sys
import time
from types import SimpleNamespace

import pytest

from cobra.support.progress import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def default_mode(monkeypatch):
    monkeypatch.delenv("COBRA_PROGRESS", raising=False)


def written_to(stream, monkeypatch):
    """Return what a loop writes to `stream`, when it lasts longer than the second that a bar waits."""
    monkeypatch.setattr(sys, "stderr", stream)
    for _ in progress(range(6), "counting"):
        time.sleep(0.2)
    return stream.getvalue()


def test_a_redirected_log_gets_no_bar(monkeypatch):
    assert written_to(io.StringIO(), monkeypatch) == ""


def test_a_terminal_gets_a_bar(monkeypatch):
    assert "counting" in written_to(Terminal(), monkeypatch)


def test_a_notebook_gets_a_bar_though_its_stream_is_no_terminal(monkeypatch):
    import tqdm.auto  # noqa: F401 (it must choose its kind of bar before IPython is faked)

    shell = SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    assert "counting" in written_to(io.StringIO(), monkeypatch)


def test_the_environment_overrides_the_choice(monkeypatch):
    items = range(3)
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    monkeypatch.setenv("COBRA_PROGRESS", "text")
    assert progress(items, "counting").desc == "counting"

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setenv("COBRA_PROGRESS", "off")
    assert progress(items, "counting") is items


def test_a_program_without_standard_error_still_runs(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert list(progress(range(3), "counting")) == [0, 1, 2]
