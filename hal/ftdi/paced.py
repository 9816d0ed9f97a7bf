"""Reads paced by the chip: each queued frame waits for a fall of D5.

The host only keeps the queue topped up. Results are lost, without any flag, if it runs dry.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from packhal.hal.errors import BusError, BusTimeoutError, ConfigError
from packhal.hal.ftdi import mpsse
from packhal.hal.ftdi.chips import WAIT_PIN
from packhal.hal.ftdi.engine import INPUT
from packhal.hal.ftdi.link import Link
from packhal.hal.ftdi.spi import CHIP_SELECT, STREAM_NEEDS_PORT, FtdiSPI
from packhal.hal.paced import FrameBlock, Gap

_OPERATION = "paced read"
_CHECK_READY = "check that the chip converts and that its data-ready line is on D5"

_FEWEST_QUEUED = 3
_LARGEST_FRAME = 64
_PACKET_SIZE = 512
_MOST_KEPT_FRAMES = 1 << 18
_USABLE_PERIOD = 0.9
_FRESH_S = 0.002
_SILENCE_MARGIN_S = 0.02


class FtdiPacedReader:
    """A `PacedReader`."""

    def __init__(self, spi: FtdiSPI, queue_s: float) -> None:
        if not 0.01 <= queue_s <= 10:
            raise ConfigError(f"queue_s must be from 0.01 to 10, not {queue_s}")
        self._spi = spi
        self._queue_s = queue_s

    def attach(self) -> None:
        engine = self._spi.engine
        with engine.locked(_OPERATION):
            selects = {pin for pin, role in engine.roles.items() if role == CHIP_SELECT}
            if selects != {self._spi.select}:
                raise ConfigError(f"{engine.url}: {STREAM_NEEDS_PORT}")
            engine.claim({WAIT_PIN: INPUT})
            engine.sole_select = self._spi.select

    @contextmanager
    def stream(self, frame_size: int, period_s: float) -> Iterator[_Stream]:
        spi = self._spi
        if not 1 <= frame_size <= _LARGEST_FRAME or not 0 < period_s < math.inf:
            raise ConfigError(
                f"a stream needs frames of 1 to {_LARGEST_FRAME} bytes and a period above 0, "
                f"not {frame_size} and {period_s}"
            )
        needed_hz = 8 * frame_size / (_USABLE_PERIOD * period_s)
        if spi.hz < needed_hz:
            raise ConfigError(
                f"{spi.engine.url}: at {spi.hz:.0f} Hz every frame would be overtaken by the "
                f"next result; the SPI clock must be at least {math.ceil(needed_hz)} Hz"
            )
        stream = _Stream(spi, frame_size, period_s, self._queue_s)
        try:
            stream.start()
            yield stream
        finally:
            stream.close()


class _Stream:
    """A `FrameStream`."""

    def __init__(self, spi: FtdiSPI, frame_size: int, period_s: float, queue_s: float) -> None:
        self._spi = spi
        self._engine = spi.engine
        self._clock = spi.engine.clock
        self._frame_size = frame_size
        self._period_s = period_s
        self._frame_s = 8 * frame_size / spi.hz
        # Waiting for the high level first makes a late engine skip a result, not tear it.
        self._frame = (
            mpsse.WAIT_FOR_HIGH + mpsse.WAIT_FOR_LOW + mpsse.counted(spi.read_opcode, frame_size)
        )
        chip = spi.engine.chip
        self._depth = min(
            chip.fifo_size // len(self._frame),
            chip.reply_limit // frame_size,
            max(_FEWEST_QUEUED, math.ceil(queue_s / period_s)),
        )
        self._data = bytearray()
        self._timestamps = _Timestamps(period_s, self._clock.now())
        self._asked = self._received = self._delivered = 0
        self._polled_s = self._left_s = self._clock.now()
        self._epoch: int | None = None

    def start(self) -> None:
        engine, spi = self._engine, self._spi
        with engine.locked(_OPERATION):
            select = spi.park_clock() + engine.pins(spi.select, low=spi.select)
            self._epoch = engine.epoch
            engine.streaming = True
            engine.transact(_OPERATION, select + mpsse.READ_D_PINS, 1, timing=spi.timing)
            with engine.using_link(_OPERATION) as link:
                link.set_low_latency(True)
                self._timestamps = _Timestamps(self._period_s, self._clock.now())
                self._top_up(link, 0)
                self._left_s = self._clock.now()

    def read(self, count: int, timeout_s: float) -> FrameBlock:
        if count < 0 or not 0 <= timeout_s < math.inf:
            raise ConfigError(f"cannot read {count} frames within {timeout_s} s")
        with self._using_link() as link:
            timeout = link.read_timeout(timeout_s)
            away_s = self._clock.now() - self._left_s
            if away_s > self._depth * self._period_s:
                self._receive(link)  # Makes room for one large top-up, and so one gap.
        if away_s > _FRESH_S:
            self._pump(count)
        while self._kept < count:
            last_try = timeout.spend()
            came = self._pump(count)
            if self._kept < count and (timeout.out_of_reads or (last_try and not came)):
                raise BusTimeoutError(
                    f"{self._engine.url}: {_OPERATION}: only {self._kept} of {count} results "
                    f"came in {timeout_s:g} s; {_CHECK_READY}"
                )
        return self._take(count)

    def close(self) -> None:
        engine = self._engine
        if self._epoch is None:
            return
        with engine.lock.held():
            try:
                if engine.holds(self._epoch):
                    self._finish()
            finally:
                engine.streaming = False
                self._epoch = None

    @property
    def _kept(self) -> int:
        return self._received - self._delivered

    @contextmanager
    def _using_link(self) -> Iterator[Link]:
        engine = self._engine
        if self._epoch is None:
            raise ConfigError(f"{engine.url}: {_OPERATION}: the stream is closed")
        with engine.locked(_OPERATION, beside_stream=True):
            if self._epoch != engine.epoch:
                raise BusError(f"{engine.url}: {_OPERATION}: the port was reset; open a new stream")
            with engine.using_link(_OPERATION, _CHECK_READY) as link:
                yield link

    def _pump(self, wanted: int) -> int:
        """Fill the chip's queue and empty its replies. Returns how many frames came."""
        before = self._received
        with self._using_link() as link:
            self._cycle(link, wanted)
            if self._received - before > self._depth // 8:
                self._cycle(link, wanted)  # The caller may pause next.
        return self._received - before

    def _cycle(self, link: Link, wanted: int) -> None:
        """Top up, and find out whether that came in time.

        A read takes all the replies there are. If the frames queued earlier are still not all
        there, the engine cannot have run dry. After a short read it takes another to be
        sure, in case the chip had already set that packet aside.
        """
        seam = self._asked
        if not self._top_up(link, wanted):
            self._receive(link)
            return
        resumed_s = self._clock.now()
        for _ in range(2):
            came = self._receive(link, (seam, resumed_s))
            if self._received >= seam or (came - 1) * self._frame_size > _PACKET_SIZE:
                return

    def _top_up(self, link: Link, wanted: int) -> bool:
        count = self._depth - (self._asked - self._received)
        if count == 0 or self._kept >= max(wanted, _MOST_KEPT_FRAMES):
            return False
        link.write(self._frame * count, self._depth * self._period_s)
        self._asked += count
        return True

    def _receive(self, link: Link, seam: tuple[int, float] | None = None) -> int:
        """`seam` is the first frame of a top-up that may have come too late, and its time."""
        asked_s = self._clock.now()
        self._data += link.poll()
        now_s = self._left_s = self._clock.now()
        received = self._delivered + len(self._data) // self._frame_size
        if received > self._asked:
            raise BusError("more frames came than were asked for")
        came, self._received = received - self._received, received
        timestamps = self._timestamps
        if seam is not None and received >= seam[0]:
            timestamps.add(seam[0] - timestamps.count, -math.inf, now_s)
            timestamps.interrupt(seam[1])
        earliest_s, self._polled_s = self._polled_s - self._frame_s, asked_s
        if received < self._asked:  # The engine still waits, so no newer result has come.
            earliest_s = max(earliest_s, asked_s - self._period_s)
        timestamps.add(received - timestamps.count, earliest_s, now_s)
        return came

    def _take(self, count: int) -> FrameBlock:
        import numpy as np

        timestamps, size = self._timestamps, count * self._frame_size
        gaps = []
        while timestamps.gaps and timestamps.gaps[0][0] < self._delivered + count:
            number, lost = timestamps.gaps.popleft()
            gaps.append(Gap(number - self._delivered, lost, certain=False))
        times_s = np.array([timestamps.times_s.popleft() for _ in range(count)], np.float64)
        data = bytes(self._data[:size])
        del self._data[:size]
        self._delivered += count
        return FrameBlock(data, times_s, tuple(gaps))

    def _finish(self) -> None:
        """Let the queue run out. If data-ready has died, only a reset ends the wait."""
        engine = self._engine
        silence_s = 3 * self._period_s + _SILENCE_MARGIN_S
        with self._using_link() as link:
            timeout = link.read_timeout(silence_s)
            while self._received < self._asked:
                last_try = timeout.spend()
                if self._receive(link):
                    timeout = link.read_timeout(silence_s)
                elif last_try:
                    break
            link.set_low_latency(False)
        if self._received < self._asked:
            engine.restart()
        else:
            engine.drive(_OPERATION, self._spi.select, self._spi.select)


class _Timestamps:
    """When each frame became ready, and where some were lost: the adapter does not say."""

    def __init__(self, period_s: float, start_s: float) -> None:
        self.times_s: deque[float] = deque()
        self.gaps: deque[tuple[int, int]] = deque()
        """The number in the stream of the frame after each gap, and the estimated loss."""
        self.count = 0
        self._period_s = period_s
        self._latest_s = start_s - period_s / 2
        self._resumed_s: float | None = None

    def interrupt(self, resumed_s: float) -> None:
        """The engine may have been out of commands until `resumed_s`."""
        self._resumed_s = resumed_s

    def add(self, count: int, earliest_s: float, now_s: float) -> None:
        """`count` more frames, the last of which became ready between the two times."""
        if not count:
            return
        span_s = count * self._period_s
        begin_s = self._latest_s
        if self._resumed_s is not None:
            begin_s = max(begin_s, self._resumed_s - self._period_s / 2)
        # Counting periods alone would drift with the converter's oscillator.
        end_s = min(max(begin_s + span_s, earliest_s), now_s)
        if self._resumed_s is not None:
            lost = max(0, round((end_s - span_s - self._latest_s) / self._period_s))
            self.gaps.append((self.count, lost))
            self._resumed_s = None
            self._latest_s = max(self._latest_s, end_s - span_s)
        step_s = (end_s - self._latest_s) / count
        self.times_s.extend(end_s - step_s * left for left in range(count - 1, -1, -1))
        self._latest_s = end_s
        self.count += count
