"""Signals only ask to stop, so that none can cut a transfer or the safe state short."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_STOPPING = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")
# These would freeze protection with the FETs closed.
_SUSPENDING = ("SIGTSTP", "SIGTTOU", "SIGTTIN")


@contextmanager
def stop_on_signals(stop: Callable[[str], None]) -> Iterator[None]:
    def ask(number: int, _: object) -> None:
        stop(signal.Signals(number).name)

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
