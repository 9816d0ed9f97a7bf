"""Tells systemd that protection is running: sd_notify(3)."""

import math
import os
import socket
import time
from collections.abc import Sequence
from contextlib import suppress

from packhal.bms.events import Event
from packhal.bms.snapshot import Record
from packhal.tools.store.formatting import describe_status

_LONGEST_PAUSE_S = 1.0


class Notifier:
    """An output with no thread, so that only a completed cycle feeds the watchdog. Its socket
    never blocks."""

    def __init__(self, address: str, watchdog_s: float | None, simulated: bool) -> None:
        self._mark = "SIMULATED: " * simulated
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        self._watched = watchdog_s is not None
        self._pause_s = min(_LONGEST_PAUSE_S, (watchdog_s or math.inf) / 4)
        self._due_s = -math.inf
        self._ready = False

    @classmethod
    def from_environment(cls, simulated: bool) -> "Notifier | None":
        address = os.environ.get("NOTIFY_SOCKET", "")
        if not address.startswith(("/", "@")) or not hasattr(socket, "AF_UNIX"):
            return None
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        ours = os.environ.get("WATCHDOG_PID") in (None, str(os.getpid()))
        watchdog_s = int(microseconds) / 1e6 if ours and microseconds.isdecimal() else None
        return cls(address, watchdog_s, simulated)

    def put(self, record: Record) -> None:
        if (now_s := time.monotonic()) < self._due_s:
            return
        lines = ["READY=1"] * (not self._ready) + ["WATCHDOG=1"] * self._watched
        lines.append(f"STATUS={self._mark}{describe_status(record)}")
        if self._send("\n".join(lines)):
            self._ready, self._due_s = True, now_s + self._pause_s

    def close(self, events: Sequence[Event]) -> None:
        self._send("STOPPING=1")
        self._socket.close()

    def _send(self, message: str) -> bool:
        with suppress(OSError):
            self._socket.sendto(message.encode(), self._address)
            return True
        return False
