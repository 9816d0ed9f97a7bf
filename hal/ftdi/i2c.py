"""I2C: a whole transaction in one USB round trip, its acknowledges checked afterwards.

D1's output latch stays low, and SDA is pulled or released by the pin's direction alone. So it is
never driven high against a chip, even by an adapter without open-drain outputs.
"""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress

from packhal.hal.errors import BusError, ConfigError, NackError
from packhal.hal.ftdi import mpsse
from packhal.hal.ftdi.chips import CLOCK, DATA_IN, DATA_OUT
from packhal.hal.ftdi.engine import Engine, Role
from packhal.hal.ftdi.mpsse import Timing

_ROLES = {CLOCK: Role("I2C SCL"), DATA_OUT: Role("I2C SDA"), DATA_IN: Role("I2C SDA")}
_IDLE = CLOCK | DATA_IN

_SLOWEST_HZ = 10e3
_FASTEST_HZ = 400e3
_SHORTEST_LOW_S = 1.3e-6  # I2C specification (UM10204), fast mode
_CLEARING_PULSES = 9  # UM10204, 3.1.16

_WRITE_BITS = mpsse.WRITE | mpsse.COUNT_BITS | mpsse.WRITE_ON_FALL
_READ_ONE_BIT = bytes((mpsse.READ | mpsse.COUNT_BITS, 0))
_READ_ONE_BYTE = mpsse.counted(mpsse.READ, 1)


class _Waveform:
    """Commands for the parts of a transaction. Each part but `start` begins with SCL low."""

    def __init__(self, engine: Engine, timing: Timing) -> None:
        self._lines = {
            (scl, sda): engine.pins(low=CLOCK * (not scl), drive=DATA_OUT * (not sda))
            for scl in (0, 1)
            for sda in (0, 1)
        }
        self._half_period = math.ceil(0.5 / timing.hz / mpsse.FASTEST_OPCODE_S)

    def hold(self, scl: int, sda: int) -> bytes:
        return self._lines[scl, sda] * self._half_period

    def start(self) -> bytes:
        """Replies with the lines as they were before it, and with SDA pulled."""
        look = mpsse.READ_D_PINS
        return look + self.hold(1, 0) + look + self._lines[0, 0] * 2

    def repeated_start(self) -> bytes:
        """Replies like `start`."""
        return self.hold(0, 1) + self.hold(1, 1) + self.start()

    def stop(self) -> bytes:
        """Replies with the lines as it leaves them."""
        return self.hold(0, 0) + self.hold(1, 0) + self.hold(1, 1) + mpsse.READ_D_PINS

    def send(self, byte: int) -> bytes:
        """Replies with the acknowledge in bit 0."""
        runs = itertools.groupby(byte >> shift & 1 for shift in range(7, -1, -1))
        bits = b"".join(self._bits(sda, len(list(run))) for sda, run in runs)
        return bits + self._lines[0, 1] + _READ_ONE_BIT

    def receive(self, *, acknowledge: bool) -> bytes:
        return self._lines[0, 1] + _READ_ONE_BYTE + self._bits(not acknowledge, 1)

    def _bits(self, sda: int, count: int) -> bytes:
        # Writing the pins once more lets SCL finish falling before SDA moves.
        level = self._lines[0, sda]
        return level + bytes((_WRITE_BITS, count - 1, 0)) + level


class FtdiI2C:
    """An `I2CDevice`."""

    def __init__(self, engine: Engine, address: int, hz: float) -> None:
        if not isinstance(address, int) or not 0 <= address <= 0x7F:
            raise ConfigError(f"an I2C address has 7 bits, so it cannot be {address!r}")
        if not _SLOWEST_HZ <= hz <= _FASTEST_HZ:
            raise ConfigError(f"the I2C clock must be from 10 to 400 kHz, not {hz} Hz")
        self.address = address
        self._engine = engine
        # Two phases: with three, SCL would be high for 3.3 µs at 100 kHz, and 4 µs is the least.
        self._timing = Timing.at_most(min(hz, 0.5 / _SHORTEST_LOW_S))
        self._idle_in_epoch: int | None = None

    def attach(self) -> None:
        engine = self._engine
        with engine.locked("I2C set-up"):
            engine.claim(_ROLES)
            if engine.chip.open_drain:
                engine.open_drain = CLOCK | DATA_OUT
            engine.drive("I2C set-up", CLOCK, CLOCK)
            with suppress(BusError):  # The first transaction will tell.
                self._clear_bus()

    def write(self, data: bytes) -> None:
        self._transact(bytes(data), 0)

    def write_read(self, data: bytes, length: int) -> bytes:
        if length < 1:
            raise ConfigError(f"an I2C read takes at least 1 byte, not {length}")
        return self._transact(bytes(data), length)

    def _transact(self, data: bytes, length: int) -> bytes:
        with self._engine.locked("I2C transaction"):
            # A chip cut off in the middle of a byte would take a transaction sent blind for data.
            if self._idle_in_epoch != self._engine.epoch:
                self._clear_bus()
            replies = self._run(list(self._steps(data, length)))
            sent, rest = replies[: 3 + len(data)], replies[3 + len(data) :]
            self._check_lines(sent[0], sent[1], rest[-1])
            self._check_acknowledges(sent[2:])
            if not length:
                return b""
            self._check_lines(rest[0], rest[1], rest[-1])
            self._check_acknowledges(rest[2:3])
            return rest[3:-1]

    def _steps(self, data: bytes, length: int) -> Iterator[tuple[bytes, int]]:
        """Commands, and how many bytes they reply with."""
        wave = _Waveform(self._engine, self._timing)
        yield wave.start(), 2
        for byte in (self.address << 1, *data):
            yield wave.send(byte), 1
        if length:
            yield wave.repeated_start(), 2
            yield wave.send(self.address << 1 | 1), 1
            yield from itertools.repeat((wave.receive(acknowledge=True), 1), length - 1)
            yield wave.receive(acknowledge=False), 1
        yield wave.stop(), 1

    def _run(self, steps: list[tuple[bytes, int]]) -> bytes:
        per_batch = self._engine.chip.reply_limit - 2
        replies = b""
        for first in range(0, len(steps), per_batch):
            commands, lengths = zip(*steps[first : first + per_batch], strict=True)
            replies += self._engine.transact(
                f"I2C transaction with {self.address:#04x}",
                b"".join(commands),
                sum(lengths),
                timing=self._timing,
                busy_s=10 * len(lengths) / self._timing.hz,
            )
        return replies

    def _check_lines(self, before: int, pulled: int, after: int) -> None:
        """A line stuck low reads as acknowledges and zeros, so only this shows it."""
        if before & after & _IDLE != _IDLE:
            self._clear_bus()
            raise BusError(f"{self._name}: the bus was held low, and is free again")
        if pulled & DATA_IN:
            raise BusError(f"{self._name}: D2 does not follow SDA; join D1 and D2")

    def _check_acknowledges(self, replies: bytes) -> None:
        for number, reply in enumerate(replies):
            if reply & 1 and number == 0:
                raise NackError(
                    f"{self._name}: no acknowledge; check the address, the wiring and that the "
                    "chip is awake"
                )
            if reply & 1:
                raise NackError(f"{self._name}: data byte {number} was not acknowledged")

    def _clear_bus(self) -> None:
        """Clock until the chip that holds SDA lets go, then end its transaction."""
        self._idle_in_epoch = None
        wave = _Waveform(self._engine, self._timing)
        look = wave.hold(1, 1) + mpsse.READ_D_PINS
        lines = self._run([(look, 1)])[0]
        for _ in range(_CLEARING_PULSES):
            if lines & _IDLE != CLOCK:
                break
            lines = self._run([(wave.hold(0, 1) + look, 1)])[0]
            if lines & DATA_IN:
                # START and STOP with SCL high all along: another pulse could bring another 0.
                lines = self._run([(wave.hold(1, 0) + look, 1)])[0]
        if lines & _IDLE != _IDLE:
            raise BusError(
                f"{self._name}: {'SDA' if lines & CLOCK else 'SCL'} is stuck low; "
                "check the pull-up resistors, the wiring and the chip's supply"
            )
        self._idle_in_epoch = self._engine.epoch

    @property
    def _name(self) -> str:
        return f"{self._engine.url}: I2C address {self.address:#04x}"
