"""Closing a Windows console, acted out as Microsoft documents it: the handler is called in a new
thread, and the process ends when it returns."""

import ctypes
import threading
import time
from types import SimpleNamespace

import pytest

from packhal.tools import signals
from support.service import serve
from support.waiting import PATIENCE_S, wait_until

CTRL_C, CLOSE = 0, 2


class Console:
    def __init__(self):
        self.handlers = []

    def set_handler(self, handler, add):
        (self.handlers.append if add else self.handlers.remove)(handler)

    def close(self, look):
        """`look` tells what the end of the process finds."""

        def call(handler):
            assert handler(CLOSE)
            self.found = look()

        self.thread = threading.Thread(target=call, args=self.handlers[-1:])
        self.thread.start()


@pytest.fixture
def console(monkeypatch):
    console = Console()
    kernel32 = SimpleNamespace(SetConsoleCtrlHandler=console.set_handler)
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel32), raising=False)
    monkeypatch.setattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE, raising=False)
    monkeypatch.setattr(signals, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(signals, "_console_ending", None)
    return console


def test_the_window_stays_until_a_run_has_opened_the_fets(console, tmp_path):
    def close(run):
        assert run.fets == (True, True)
        assert not console.handlers[-1](CTRL_C)
        console.close(lambda: run.fets)
        wait_until(lambda: run.service.stop_reason)

    with signals.interrupt_on_console_close():
        run = serve("demo", tmp_path / "pack.db", 60, {4: close})
    console.thread.join()
    assert (console.found, console.handlers) == ((False, False), [])
    assert "stopped in the safe state: the console was closed" in run.said("service")


def test_any_other_command_is_unwound_first(console, packhal, monkeypatch):
    switches = []

    def measure(*_):
        switches.append("closed")
        try:
            console.close(lambda: switches[-1])
            wait_until(lambda: None)
        finally:
            time.sleep(0.05)
            switches.append("open")

    monkeypatch.setattr("packhal.tools.store.locating.find_store", measure)
    assert packhal("events").status == 130
    console.thread.join(PATIENCE_S)
    assert console.found == "open"
