"""The process that reads a frame at each fall of data-ready.

It has an interpreter to itself: beside one busy thread, every wake-up would take 5 ms.
"""

import errno
import gc
import math
import os
import struct
import time
from contextlib import suppress

from packhal.hal.linux.child import Parent
from packhal.hal.linux.edges import EVENT, read_events
from packhal.hal.linux.spi_message import Message

RECORD = struct.Struct("=QIi")
"""Before each frame in the pipe: its edge's time in ns, that edge's number, and its status."""

GOOD = 0
OVERTAKEN = -1
"""Any other status is an errno: of the SPI device, or of the line if the edge's number is 0."""

RATE_TOLERANCE = 0.02
"""How far the true period may be from the nominal one: the ADS1259's oscillator."""

_UPDATE_S = 3e-6  # an ADS1259 starts to replace its result 20 clocks before the next edge
_BACKLOG_BYTES = 1 << 20
_BACKLOG_RETRY_S = 0.002


def read_window_s(period_s: float) -> float:
    """How long after its edge a frame must have been read."""
    return period_s * (1 - RATE_TOLERANCE) - _UPDATE_S


def main(parent: Parent) -> None:
    """A request with descriptors starts a stream, and any request ends the one before it."""
    gc.freeze()
    while True:
        request, fds = parent.receive()
        parent.answer()
        if fds:
            _Acquisition(*fds, **request).run(parent)
            for fd in fds:
                os.close(fd)


class _Acquisition:
    def __init__(
        self, spi: int, line: int, pipe: int, *, frame_size: int, hz: int, period_s: float
    ) -> None:
        self._line = line
        self._pipe = pipe
        self._message = Message(spi, frame_size, 1, hz)
        self._zeros = bytes(frame_size)
        self._window_ns = int(read_window_s(period_s) * 1e9)
        self._wire_ns = int(8e9 * frame_size / hz)
        self._backlog = bytearray()
        os.set_blocking(pipe, False)

    def run(self, parent: Parent) -> None:
        watched = [self._line]
        events = b""
        while not parent.wait(self._timeout_s(events), watched):
            try:
                events = read_events(self._line) or events if watched else b""
                if events:
                    events = self._take(events)
            except OSError as error:
                self._backlog += RECORD.pack(0, 0, error.errno or errno.EIO) + self._zeros
                watched, events = [], b""
            if self._backlog:
                with suppress(BlockingIOError, BrokenPipeError):
                    del self._backlog[: os.write(self._pipe, self._backlog)]

    def _timeout_s(self, events: bytes) -> float:
        if events:
            return 0.0
        return _BACKLOG_RETRY_S if self._backlog else math.inf

    def _take(self, events: bytes) -> bytes:
        """Read the frame of the newest of `events`. Returns the events that came meanwhile."""
        edge_ns, _, number = EVENT.unpack_from(events, len(events) - EVENT.size)
        deadline_ns = edge_ns + self._window_ns
        frame, status = self._zeros, OVERTAKEN
        if time.monotonic_ns() + self._wire_ns <= deadline_ns:
            try:
                frame, status = self._message.exchange(self._zeros), GOOD
            except OSError as error:
                status = error.errno or errno.EIO
        done_ns = time.monotonic_ns()
        newer = read_events(self._line)
        # The second test holds even if this edge was stamped late.
        late = done_ns > deadline_ns or (newer and EVENT.unpack_from(newer)[0] <= done_ns)
        if late and status == GOOD:
            status = OVERTAKEN
        # What finds no room shows as a step in the edge numbers.
        if len(self._backlog) < _BACKLOG_BYTES:
            self._backlog += RECORD.pack(edge_ns, number, status) + frame
        return newer
