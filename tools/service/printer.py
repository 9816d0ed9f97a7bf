"""The outputs that write lines to stdout and stderr."""

import errno
import io
import math
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import TextIO

from packhal.bms.events import Event
from packhal.bms.snapshot import Record
from packhal.tools.service.loop import Output, Service
from packhal.tools.store.formatting import describe_event, describe_status
from packhal.tools.terminal import PLAINLY, json_line
from packhal.tools.worker import Worker

MOST_WAITING = 2000
CLOSE_TIMEOUT_S = 2.0
_LINES_AT_ONCE = 250
_PAUSE_S = 0.005
_SAY_TIMEOUT_S = 1.0
_STATUS_EVERY_S = 60.0
_FIRST_MINUTE_STATUS_EVERY_S = 5.0
# What concerns the program, not the pack, and so belongs on stderr too.
_OWN_CAUSES = ("rig", "store", "log", "output", "mqtt", "exit")

_Line = Callable[[], str]
"""Formatting is put off, so that it takes none of the protection thread's time."""


class Printer:
    """Formats and writes in a thread of its own. `choose` turns a record into lines to be, and
    `closing` the last events. When the stream is blocked, the oldest lines are dropped."""

    def __init__(
        self,
        service: Service,
        stream: TextIO | None,
        choose: Callable[[Record], Iterable[_Line]],
        closing: Callable[[Sequence[Event]], Iterable[_Line]] = lambda _: (),
        *,
        main: bool = True,
    ) -> None:
        self._service = service
        self._stream = stream
        self._choose = choose
        self._closing = closing
        self._main = main
        self._lossless = main and service.unpaced
        self._waiting: deque[_Line] = deque(maxlen=None if self._lossless else MOST_WAITING)
        self._queued = self._written = 0
        self._has_events = self._failing = self._gone = False
        self._worker = Worker("printer", self._drain)
        self._worker.start()

    def put(self, record: Record) -> None:
        self._has_events |= bool(record.events)
        self._queue(self._choose(record))
        while self._lossless and len(self._waiting) > MOST_WAITING and not self._stopping():
            time.sleep(_PAUSE_S)

    def close(self, events: Sequence[Event]) -> None:
        self._queue(self._closing(events))
        while self._lossless and not self._stopping() and not self._worker.finish(_PAUSE_S):
            pass
        self._worker.finish(CLOSE_TIMEOUT_S)
        if self._main and not self._gone and (dropped := self._queued - self._written):
            _say(f"packhal: {dropped} lines of output were dropped, since stdout did not take them")

    def _stopping(self) -> bool:
        return self._service.stop_reason is not None

    def _queue(self, lines: Iterable[_Line]) -> None:
        for line in lines:
            self._waiting.append(line)
            self._queued += 1
            self._worker.wake()

    def _drain(self) -> None:
        waiting = self._waiting
        while waiting:
            lines = [waiting.popleft() for _ in range(min(len(waiting), _LINES_AT_ONCE))]
            if self._has_events:
                # Lines that are still waiting may be the ones with the events.
                self._has_events = bool(waiting)
                self._service.wait_for_stored_events()
            try:
                _write(self._stream, "".join([f"{line()}\n" for line in lines]))
            except Exception as error:
                self._fail(error)
            else:
                self._written += len(lines)
                self._failing = False

    def _fail(self, error: Exception) -> None:
        # Windows reports a closed pipe as EINVAL.
        if isinstance(error, OSError) and error.errno in (errno.EPIPE, errno.EINVAL):
            self._gone = True
            if self._main:
                self._service.stop("stdout was closed", BrokenPipeError(errno.EPIPE, "closed"))
        elif self._main and not self._failing:
            self._service.report("output", f"cannot write to stdout: {error}")
        self._failing = True


def json_lines(service: Service) -> list[Output]:
    """One line a cycle on stdout, and the program's own troubles in words on stderr."""

    def line(record: Record) -> str:
        return json_line(record.as_json() | {"simulated": service.info.simulated})

    def troubles(events: Sequence[Event]) -> list[_Line]:
        return [partial(_as_complaint, event) for event in events if event.cause in _OWN_CAUSES]

    return [
        Printer(service, sys.stdout, lambda record: [partial(line, record)]),
        Printer(service, sys.stderr, lambda record: troubles(record.events), troubles, main=False),
    ]


def plain_lines(service: Service) -> list[Output]:
    """Events, and a status each minute, for a journal or a pipe."""
    lines = _PlainLines(service.info.simulated)
    return [Printer(service, sys.stdout, lines.of_record, lines.of_events)]


class _PlainLines:
    def __init__(self, simulated: bool) -> None:
        self._mark = "SIMULATED " * simulated
        self._first_s: float | None = None
        self._due_s = -math.inf

    def of_events(self, events: Sequence[Event]) -> list[_Line]:
        return [partial(self._event, event) for event in events]

    def of_record(self, record: Record) -> list[_Line]:
        lines, time_s = self.of_events(record.events), record.time_s
        if self._first_s is None:
            # The first conversions have ended by then.
            self._first_s, self._due_s = time_s, time_s + 3
        if time_s >= self._due_s:
            young = time_s - self._first_s < _STATUS_EVERY_S
            self._due_s += _FIRST_MINUTE_STATUS_EVERY_S if young else _STATUS_EVERY_S
            lines.append(partial(self._status, record))
        return lines

    def _event(self, event: Event) -> str:
        return f"{self._mark}{event.time_s:8.1f} s  {describe_event(event)}"

    def _status(self, record: Record) -> str:
        return f"{self._mark}{record.time_s:8.1f} s  {describe_status(record)}"


def _as_complaint(event: Event) -> str:
    return f"packhal: {describe_event(event)}"


def _write(stream: TextIO | None, text: str) -> None:
    """Past the stream's buffer, whose lock a blocked thread would hold as Python tries to exit."""
    if stream is None:
        return
    raw = getattr(getattr(stream, "buffer", None), "raw", None)
    if not isinstance(raw, io.RawIOBase):
        stream.write(text)
        stream.flush()
        return
    data = memoryview(text.encode(stream.encoding, errors=PLAINLY))
    while data:
        if (count := raw.write(data)) is None:
            time.sleep(_PAUSE_S)
        data = data[count or 0 :]


def _say(line: str) -> None:
    """To stderr, which may be as blocked as stdout."""

    def write() -> None:
        with suppress(OSError, ValueError):
            _write(sys.stderr, f"{line}\n")

    thread = threading.Thread(target=write, name="stderr", daemon=True)
    thread.start()
    thread.join(_SAY_TIMEOUT_S)
