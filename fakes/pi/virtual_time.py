"""Stand-ins for the `time` module's `sleep` and its clocks, on virtual time."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from packhal.fakes.clock import JobThread, VirtualClock

_CLOCKS = ("monotonic", "perf_counter", "time")
REAL: dict[str, Callable[..., Any]] = {
    name: getattr(time, name) for name in ("sleep", *_CLOCKS, *(f"{c}_ns" for c in _CLOCKS))
}

# Their timeouts and their measurements are about the real world.
_ON_REAL_TIME = sys.stdlib_module_names | {"_pytest", "execnet", "hypothesis", "pytest_timeout"}
# Reading a clock takes this long, so that a loop which only watches the time comes to an end.
_READING_S = 1e-6


@dataclass(frozen=True)
class _Session:
    clock: VirtualClock
    thread: threading.Thread
    offsets_s: dict[str, float]


_session: _Session | None = None


@contextmanager
def following(clock: VirtualClock) -> Iterator[None]:
    """Outside this, the stand-ins are the real functions: a module may have kept one."""
    global _session
    offsets_s = {name: REAL[name]() - clock.now() for name in _CLOCKS}
    _session = _Session(clock, threading.current_thread(), offsets_s)
    try:
        yield
    finally:
        _session = None


def _callers_session() -> _Session | None:
    """None if whoever called the stand-in needs real time."""
    session, thread = _session, threading.current_thread()
    if session is None or not (thread is session.thread or isinstance(thread, JobThread)):
        return None
    caller = str(sys._getframe(2).f_globals.get("__name__"))
    paces = caller == VirtualClock.__module__
    return None if paces or caller.partition(".")[0] in _ON_REAL_TIME else session


def _sleep(seconds: float, /) -> None:
    session = _callers_session()
    # The real one also gives the error for a time that is negative or no number.
    if session is None or not seconds >= 0:
        REAL["sleep"](seconds)
    else:
        session.clock.sleep(seconds)


def _reader(name: str) -> Callable[[], float]:
    def read() -> float:
        session = _callers_session()
        if session is None:
            real: float = REAL[name]()
            return real
        session.clock.skip(_READING_S)
        now_s = session.clock.now() + session.offsets_s[name.removesuffix("_ns")]
        return round(now_s * 1e9) if name.endswith("_ns") else now_s

    return read


# Like built-in functions, these must not become methods when a class keeps one.
STAND_INS: dict[str, object] = {name: staticmethod(_reader(name)) for name in REAL}
STAND_INS["sleep"] = staticmethod(_sleep)
