"""Reads paced by a data-ready line."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import NamedTuple

from packhal.hal.errors import BusTimeoutError, ConfigError, PackhalError, UnavailableError
from packhal.hal.linux import errnos, gpio
from packhal.hal.linux.acquisition import GOOD, OVERTAKEN, RATE_TOLERANCE, RECORD, read_window_s
from packhal.hal.linux.child import Child
from packhal.hal.linux.edges import EdgeLine, wait_readable
from packhal.hal.linux.pins import PinDevice
from packhal.hal.linux.spi import LinuxSPI
from packhal.hal.paced import FrameBlock, FrameStream, Gap

_PIPE_BYTES = 65536


class _Link(NamedTuple):
    line: EdgeLine
    acquisition: Child


class LinuxPacedReader(PinDevice[_Link]):
    """A `PacedReader` for the chip on `spi`, whose data-ready line is on the BCM pin `drdy`.

    A line has one owner, so this is the `InputPin` of that line too. Frames are read by a process
    of its own, which keeps about 50 000 of them for a caller that is busy. Enter `spi` first.
    """

    def __init__(self, spi: LinuxSPI, *, drdy: int, chip: str | None = None) -> None:
        if not isinstance(spi, LinuxSPI):
            raise ConfigError(f"a LinuxPacedReader needs a LinuxSPI, not a {type(spi).__name__}")
        super().__init__((drdy,), chip)
        self._spi = spi
        self._streaming = False

    def read(self) -> bool:
        """The level of data-ready now."""
        with self._using("read") as link:
            return link.line.read()

    @contextmanager
    def stream(self, frame_size: int, period_s: float) -> Iterator[FrameStream]:
        """See `PacedReader.stream`. Times are the kernel's stamps, on `SystemClock`.

        `ConfigError` if a frame cannot be clocked in within a period.
        """
        self._check_pace(frame_size, period_s)
        with ExitStack() as cleanup:
            with self._using("stream") as link, ExitStack() as lent:
                if self._streaming:
                    raise ConfigError(f"{self._name} already has a stream open")
                spi = self._spi._duplicate_fd(frame_size)
                lent.callback(os.close, spi)
                ours, theirs = os.pipe()
                lent.callback(os.close, theirs)
                stream = _Stream(ours, self._spi._name, self._name, frame_size, period_s)
                cleanup.enter_context(closing(stream))
                self._streaming = True
                cleanup.callback(self._end_stream, link)
                link.acquisition.ask(
                    [spi, link.line.watch(), theirs],
                    frame_size=frame_size,
                    hz=int(self._spi.hz),
                    period_s=float(period_s),
                )
            yield stream

    def _check_pace(self, frame_size: int, period_s: float) -> None:
        if frame_size < 1 or not 0 < period_s < math.inf:
            raise ConfigError(
                f"{self._name}: cannot stream {frame_size}-byte frames every {period_s} s"
            )
        if 8 * frame_size / self._spi.hz > read_window_s(period_s):
            raise ConfigError(
                f"{self._name}: {frame_size} bytes at {self._spi.hz:.0f} Hz do not fit a period of "
                f"{period_s:.3g} s; raise the SPI rate or lower the data rate"
            )

    def _end_stream(self, link: _Link) -> None:
        with self._lock:
            self._streaming = False
            if self._handle is not link:
                return
            # A link that is lost has been dropped, which ends the stream as well.
            with suppress(UnavailableError), self._using("end the stream"):
                link.acquisition.ask()
                link.line.unwatch()

    def _connect(self, cleanup: ExitStack) -> _Link:
        line = cleanup.enter_context(closing(EdgeLine(gpio.find_chip(self._label), *self._pins)))
        acquisition = Child("packhal.hal.linux.acquisition", f"the reader of {self._name}")
        cleanup.enter_context(closing(acquisition))
        acquisition.ask()
        return _Link(line, acquisition)


class _Frame(NamedTuple):
    data: bytes
    time_s: float
    lost: int
    certain: bool


class _Stream:
    """Turns the reader's records into blocks, and what is missing between them into gaps."""

    def __init__(self, pipe: int, spi: str, line: str, frame_size: int, period_s: float) -> None:
        self._pipe: int | None = pipe
        self._spi = spi
        self._line = line
        self._record_size = RECORD.size + frame_size
        self._period_s = period_s
        self._unparsed = bytearray()
        self._frames: list[_Frame] = []
        self._last_number = 0
        self._last_time_s: float | None = None
        self._overtaken = 0

    def close(self) -> None:
        if self._pipe is not None:
            os.close(self._pipe)
            self._pipe = None

    def read(self, count: int, timeout_s: float) -> FrameBlock:
        import numpy as np

        if count < 0 or not 0 <= timeout_s < math.inf:
            raise ConfigError(f"{self._line}: cannot read {count} frames within {timeout_s} s")
        deadline_s = time.monotonic() + timeout_s
        self._overtaken = 0
        self._parse(count)
        while len(self._frames) < count:
            if not self._receive(deadline_s) and time.monotonic() >= deadline_s:
                raise self._timeout(count, timeout_s)
            self._parse(count)
        frames, self._frames = self._frames[:count], self._frames[count:]
        return FrameBlock(
            b"".join(frame.data for frame in frames),
            np.array([frame.time_s for frame in frames], dtype=np.float64),
            tuple(
                Gap(index, frame.lost, frame.certain)
                for index, frame in enumerate(frames)
                if frame.lost or not frame.certain
            ),
        )

    def _receive(self, deadline_s: float) -> bool:
        if self._pipe is None:
            raise UnavailableError(f"{self._line}: the stream is closed")
        if not wait_readable([self._pipe], deadline_s - time.monotonic()):
            return False
        received = os.read(self._pipe, _PIPE_BYTES)
        if not received:
            raise UnavailableError(f"the reader of {self._line} has ended; open a new stream")
        self._unparsed += received
        return True

    def _parse(self, count: int) -> None:
        """Go no further than `count` frames, so that a failure is raised in its place."""
        while len(self._frames) < count and len(self._unparsed) >= self._record_size:
            edge_ns, number, status = RECORD.unpack_from(self._unparsed)
            data = bytes(self._unparsed[RECORD.size : self._record_size])
            del self._unparsed[: self._record_size]
            if status == GOOD:
                time_s = edge_ns / 1e9
                self._frames.append(_Frame(data, time_s, *self._lost_before(number, time_s)))
                self._last_number, self._last_time_s = number, time_s
            elif status == OVERTAKEN:
                self._overtaken += 1
            else:
                raise self._failure(status, on_line=number == edge_ns == 0)

    def _lost_before(self, number: int, time_s: float) -> tuple[int, bool]:
        """Edges that the kernel merged or missed have no number, and show only in the times."""
        counted = (number - self._last_number - 1) % 2**32
        if self._last_time_s is None:
            return counted, True
        periods = (time_s - self._last_time_s) / self._period_s
        timed = round(periods) - 1
        if abs(timed - counted) <= RATE_TOLERANCE * periods:
            return counted, timed == counted
        return max(timed, counted), False

    def _failure(self, code: int, *, on_line: bool) -> PackhalError:
        meanings, device = (errnos.GPIO, self._line) if on_line else (errnos.SPI, self._spi)
        return errnos.explain(OSError(code, os.strerror(code)), meanings, device, "stream")

    def _timeout(self, count: int, timeout_s: float) -> BusTimeoutError:
        advice = (
            f"{self._overtaken} more were read too late, so lower the data rate"
            if self._overtaken
            else "check that the chip is converting, and the data-ready wire"
        )
        return BusTimeoutError(
            f"{self._line}: {len(self._frames)} of {count} frames came in {timeout_s:.3g} s; "
            + advice
        )
