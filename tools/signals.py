"""Signals only ask to stop, so that none can cut a transfer or the safe state short."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_STOPPING = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")
# These would freeze protection with the FETs closed.
_SUSPENDING = ("SIGTSTP", "SIGTTOU", "SIGTTIN")
# CTRL_CLOSE_EVENT, CTRL_LOGOFF_EVENT and CTRL_SHUTDOWN_EVENT, which Python has no signals for.
_CONSOLE_ENDINGS = {2: "the console was closed", 5: "the user logged off", 6: "Windows shut down"}

_console_ending: str | None = None


@contextmanager
def stop_on_signals(stop: Callable[[str], None]) -> Iterator[None]:
    def ask(number: int, _: object) -> None:
        stop(_console_ending or signal.Signals(number).name)

    wanted: dict[str, Any] = dict.fromkeys(_STOPPING, ask)
    wanted |= dict.fromkeys(_SUSPENDING, signal.SIG_IGN)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:
        # As `nohup` asks.
        del wanted["SIGHUP"]
    if threading.current_thread() is not threading.main_thread():
        wanted = {}
    previous = {
        number: signal.signal(number, handler)
        for name, handler in wanted.items()
        if (number := getattr(signal, name, None)) is not None
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def interrupt_on_console_close() -> Iterator[None]:
    """On Windows, closing the window acts as Ctrl-C, and waits until the block has ended.

    Windows calls the handler in a new thread, and ends the process as soon as it returns, or after
    5 s: https://learn.microsoft.com/en-us/windows/console/handlerroutine
    """
    if sys.platform != "win32":
        yield
        return
    import ctypes

    ended = threading.Event()

    def on_console_event(event: int) -> bool:
        global _console_ending
        if event not in _CONSOLE_ENDINGS:
            # Ctrl-C and Ctrl-Break go on to the C library's handler, and so to Python's.
            return False
        # A second interrupt could cut the safe state short.
        if _console_ending is None and not ended.is_set():
            _console_ending = _CONSOLE_ENDINGS[event]
            signal.raise_signal(signal.SIGINT)
        ended.wait()
        return True

    handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)(on_console_event)
    ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
    try:
        yield
    finally:
        ended.set()
        ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, False)
