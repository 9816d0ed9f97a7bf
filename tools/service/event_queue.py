"""The service's own events, from any thread, and log messages turned into them."""

import logging
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from packhal.bms.events import Event, EventKind

_MOST_WAITING = 100
_LOG_REPEAT_S = 60.0
_CLOCK_JUMP_S = 5.0


class EventQueue:
    def __init__(self) -> None:
        self._waiting: deque[tuple[EventKind, str, str]] = deque(maxlen=_MOST_WAITING)

    def report(self, cause: str, message: str, kind: EventKind = EventKind.WARNING) -> None:
        self._waiting.append((kind, cause, message))

    def take(self, time_s: float) -> list[Event]:
        waiting = self._waiting
        return [Event(time_s, *waiting.popleft()) for _ in range(len(waiting))]

    @contextmanager
    def catching_logs(self) -> Iterator[None]:
        """Left alone, `logging` and `warnings` write to the terminal from any thread."""
        root = logging.getLogger()
        before, root.handlers = root.handlers, [_LogCatcher(self)]
        logging.captureWarnings(True)
        try:
            yield
        finally:
            logging.captureWarnings(False)
            root.handlers = before


class _LogCatcher(logging.Handler):
    """Passes on one message a minute from each line of code."""

    def __init__(self, events: EventQueue) -> None:
        super().__init__(logging.WARNING)
        self._events = events
        self._quiet_until_s: dict[tuple[str, int], float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        place, now_s = (record.pathname, record.lineno), time.monotonic()
        if now_s >= self._quiet_until_s.get(place, now_s):
            self._quiet_until_s[place] = now_s + _LOG_REPEAT_S
            self._events.report("log", record.getMessage().strip())


class WallClock:
    """Dates records. A simulation's dates follow its own time, from the moment it began."""

    def __init__(self, simulated: bool, events: EventQueue) -> None:
        self._simulated = simulated
        self._events = events
        self._offset_s: float | None = None

    def unix_s(self, time_s: float) -> float:
        if self._simulated:
            if self._offset_s is None:
                self._offset_s = time.time() - time_s
            return round(self._offset_s + time_s, 3)
        now_s = time.time()
        before_s, self._offset_s = self._offset_s, now_s - time.monotonic()
        if before_s is not None and abs(jump_s := self._offset_s - before_s) > _CLOCK_JUMP_S:
            message = f"the wall clock jumped by {jump_s:+.0f} s; earlier dates are by the old one"
            self._events.report("clock", message, EventKind.INFO)
        return round(now_s, 3)
