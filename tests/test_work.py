import io
import sys
import threading

import pytest

import pm_selective as pms
from pm_selective import _work
from tests.support import weak_data


class Screen(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.terminal, self.drawn = terminal, threading.Event()

    def isatty(self):
        return self.terminal

    def write(self, text):
        if "Counting" in text:
            self.drawn.set()
        return super().write(text)


def watch(monkeypatch, terminal, patience=0.0):
    for name in ("TTY_COMPATIBLE", "TTY_INTERACTIVE", "FORCE_COLOR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(_work, "_PATIENCE", patience)
    monkeypatch.setattr(sys, "stderr", screen := Screen(terminal))
    return screen


def test_a_bar_appears_during_the_first_item_and_leaves_stdout_alone(monkeypatch):
    screen = watch(monkeypatch, terminal=True)
    monkeypatch.setattr(sys, "stdout", piped := io.StringIO())
    for item in _work.track("a", 1, "Counting"):
        assert screen.drawn.wait(60)
        print(item)
    assert piped.getvalue() == "a\n"
    assert sys.stderr is screen


def test_an_interrupt_takes_the_bar_away(monkeypatch):
    def interrupted():
        yield screen.drawn.wait(60)
        raise KeyboardInterrupt

    screen, threads = watch(monkeypatch, terminal=True), set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        list(_work.track(interrupted(), 2, "Counting"))
    assert "\x1b[?25h" in screen.getvalue()  # the cursor is shown again
    assert set(threading.enumerate()) <= threads


@pytest.mark.parametrize(
    ("cause", "raised"), [(KeyboardInterrupt(), KeyboardInterrupt), (None, SystemError)]
)
def test_an_interrupt_within_a_kernel_stays_an_interrupt(cause, raised):
    def as_numba_reports_it(_):
        raise SystemError("returned a result with an exception set") from cause

    with pytest.raises(raised):
        list(_work.track(map(as_numba_reports_it, range(2)), 2, "Counting"))


def test_short_work_shows_nothing(monkeypatch):
    screen = watch(monkeypatch, terminal=True, patience=600.0)
    assert list(_work.track(range(3), 3, "Counting")) == [0, 1, 2]
    assert screen.getvalue() == ""


@pytest.mark.parametrize("progressbar", [True, False])
@pytest.mark.parametrize("terminal", [True, False])
def test_summary_has_a_bar_only_if_asked_and_watched(monkeypatch, terminal, progressbar):
    watch(monkeypatch, terminal)
    bars = []
    monkeypatch.setattr(_work._Bar, "run", lambda bar: bars.append(bar))
    table = pms.lasso(*weak_data(strength=5.0), random_seed=1).summary(progressbar=progressbar)
    assert [(bar.done, bar.total) for bar in bars] == [(len(table),) * 2] * (
        terminal and progressbar
    )


def test_threads_keep_the_order_and_an_interrupt_drops_what_has_not_begun(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    monkeypatch.setattr(_work, "_WORTH_THREADS", -1.0)
    assert list(_work.in_threads(lambda index: index**2, 9)) == [index**2 for index in range(9)]
    begun, release = [], threading.Event()

    def work(index):
        begun.append(index)
        if index == 1:
            raise KeyboardInterrupt
        return index == 0 or release.wait(60)

    threads = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        list(_work.in_threads(work, 100))
    release.set()
    for thread in set(threading.enumerate()) - threads:
        thread.join()
    assert len(begun) <= 4
