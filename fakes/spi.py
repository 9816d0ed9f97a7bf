"""An SPI host in virtual time, with the timing of the wire."""

import math
from collections.abc import Iterable

from packhal.fakes.faults import BusFault, FaultInjector
from packhal.fakes.host_faults import TIMEOUT_S, as_received, begin_operation, raise_if_lost
from packhal.fakes.quantity import require_not_negative, require_positive
from packhal.fakes.targets import SPITarget
from packhal.fakes.violations import note
from packhal.hal import BusTimeoutError, Clock, ConfigError, Sampling

__all__ = ["FakeSPI"]

_OPERATION = "fake SPI transfer"
_CS_HIGH_S = 1e-6


class FakeSPI:
    """A `TunableSPIDevice` in front of one fake chip. Transfers take their time on the wire.

    A bit must reach the host `setup_s` before it is sampled, or replies come shifted right. On the
    later edge it must also stay for `hold_s`, or they come shifted left. A `mode` (by default the
    chip's) or a rate that the chip cannot take is added to the chip's `violations`.
    """

    def __init__(
        self,
        target: SPITarget,
        clock: Clock,
        mode: int | None = None,
        hz: float = 1e6,
        *,
        samplings: Iterable[Sampling] = tuple(Sampling),
        setup_s: float = 0.0,
        hold_s: float = 5e-9,
    ) -> None:
        self.mode = target.spi_mode if mode is None else mode
        if self.mode not in range(4):
            raise ConfigError(f"the SPI mode must be 0, 1, 2 or 3, not {mode}")
        require_positive(hz=hz)
        require_not_negative(setup_s=setup_s, hold_s=hold_s)
        self.target = target
        self.faults = FaultInjector(frozenset(BusFault) - {BusFault.NACK})
        """Each call is one operation, however many frames it has."""
        self.frames = 0
        """How many chip-select pulses there have been."""
        self.clock_returns = True
        """False cuts the returned clock, so that a transfer which waits for it times out."""
        self.streaming = False
        """True while a `FakePacedReader` has the chip to itself."""
        self._clock = clock
        self._hz = hz
        self._sampling = Sampling.NORMAL
        self._samplings = frozenset(samplings) | {Sampling.NORMAL}
        self._setup_s = setup_s
        self._hold_s = hold_s

    @property
    def hz(self) -> float:
        return self._hz

    @property
    def sampling(self) -> Sampling:
        """The sampling in force."""
        return self._sampling

    @property
    def samplings(self) -> frozenset[Sampling]:
        return self._samplings

    @property
    def bit_s(self) -> float:
        """How long a bit takes; waiting for the returned clock can stretch it."""
        if self._sampling is Sampling.RETURNED_CLOCK:
            return max(1 / self._hz, 2 * self.target.loop_delay_s)
        return 1 / self._hz

    def tune(self, hz: float, sampling: Sampling = Sampling.NORMAL) -> float:
        require_positive(hz=hz)
        if sampling not in self._samplings:
            possible = ", ".join(sorted(self._samplings))
            raise ConfigError(f"this fake SPI cannot sample by {str(sampling)!r}, only {possible}")
        self._hz, self._sampling = hz, Sampling(sampling)
        return hz

    def exchange(self, data: bytes) -> bytes:
        return self.exchange_frames(data, len(data) or 1)

    def exchange_frames(self, data: bytes, frame_size: int) -> bytes:
        if frame_size < 1 or len(data) % frame_size:
            raise ConfigError(
                f"{len(data)} bytes are not a whole number of {frame_size}-byte frames"
            )
        if not data:
            return b""
        fault = begin_operation(self.faults, self._clock, _OPERATION)
        if self._sampling is Sampling.RETURNED_CLOCK and not self.clock_returns:
            self._clock.sleep(TIMEOUT_S)
            raise BusTimeoutError(f"{_OPERATION}: the returned clock does not come back")
        if self.streaming:
            note(self.target.violations, "a transfer was made while a paced stream was open")
        if fault is BusFault.FLIP_SENT:
            data = self.faults.flip(data)
        reply = self._as_sampled(self._shift_frames(data, frame_size), frame_size)
        raise_if_lost(fault, _OPERATION)
        return as_received(reply, fault, self.faults)

    def read_at_once(self, size: int) -> bytes:
        """For a timer, which cannot sleep: one frame of zeros, taking no time and no fault."""
        target = self.target
        reply = bytearray()
        self.frames += 1
        target.select()
        for _ in range(size):
            reply.append(target.shift_out())
            target.shift_in(0)
        target.deselect()
        return self._as_sampled(bytes(reply), size)

    def _shift_frames(self, data: bytes, frame_size: int) -> bytes:
        target, sleep = self.target, self._clock.sleep
        byte_s = 8 * self.bit_s
        reply = bytearray()
        for start in range(0, len(data), frame_size):
            self.frames += 1
            target.select()
            try:
                for value in data[start : start + frame_size]:
                    reply.append(target.shift_out())
                    sleep(byte_s)
                    target.shift_in(value)
            finally:
                target.deselect()
            sleep(_CS_HIGH_S)
        return bytes(reply)

    def _as_sampled(self, reply: bytes, frame_size: int) -> bytes:
        self._check_settings()
        late = self._bits_late()
        if not late:
            return reply
        starts = range(0, len(reply), frame_size)
        return b"".join(_shifted(reply[start : start + frame_size], late) for start in starts)

    def _check_settings(self) -> None:
        target = self.target
        if self.mode != target.spi_mode:
            note(
                target.violations,
                f"SPI mode {self.mode}; the chip needs {target.spi_mode}",
                "spi-mode",
            )
        if self.bit_s < 1 / target.max_hz:
            note(
                target.violations, f"SCLK {self._hz:g} Hz is above {target.max_hz:g} Hz", "spi-rate"
            )

    def _bits_late(self) -> int:
        """By how many bits the host lags the chip; -1 if it runs ahead."""
        if self.mode != self.target.spi_mode:
            return 1  # It samples on the edge at which the bit is only beginning to change.
        if self._sampling is Sampling.RETURNED_CLOCK:
            return 0
        delay_s = self.target.loop_delay_s
        later_edge = self._sampling is Sampling.LATER_EDGE
        if later_edge and delay_s < self._hold_s:
            return -1
        periods_over = (delay_s + self._setup_s) * self._hz - (1.0 if later_edge else 0.5)
        # A bit that is just in time must not become late by rounding.
        return max(0, math.ceil(periods_over - 1e-9))


def _shifted(frame: bytes, late: int) -> bytes:
    """A late host sees the first bit again, as it has been there since chip select fell."""
    mask = (1 << 8 * len(frame)) - 1
    value = int.from_bytes(frame, signed=True)
    value = value >> late if late > 0 else value << 1 | value & 1
    return (value & mask).to_bytes(len(frame))
