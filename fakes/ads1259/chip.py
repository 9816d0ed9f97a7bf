"""The serial port and the pins of the ADS1259."""

import math
from collections import deque
from collections.abc import Sequence
from enum import Enum, auto

from packhal.fakes.ads1259.analog import Analog
from packhal.fakes.ads1259.converter import NOMINAL_HZ, Converter
from packhal.fakes.ads1259.registers import CONFIG2, COUNT
from packhal.fakes.pin import FakePin
from packhal.fakes.quantity import Quantity, Timeline, require_positive
from packhal.fakes.targets import Signal
from packhal.fakes.tolerances import Tolerances
from packhal.fakes.violations import note
from packhal.hal import Clock, ConfigError

# SBAS424D table 19.
_WAKEUP, _SLEEP, _RESET, _START, _STOP = 0x02, 0x04, 0x06, 0x08, 0x0A
_RDATAC, _SDATAC, _RDATA, _OFSCAL, _GANCAL = 0x10, 0x11, 0x12, 0x18, 0x19
_RREG, _WREG = 0x20, 0x40
_PAIRED = (_WAKEUP, _SLEEP, _RESET, _START, _STOP, _RDATA)

_LONG_CYCLES = 65536  # The SPI timeout, the power-on wait, and a reset turning into a power-down.
_RESET_PULSE_CYCLES = 4
_AFTER_RESET_CYCLES = 8
_WAKEUP_CYCLES = 512


class _Port(Enum):
    OPCODE = auto()
    COUNT = auto()
    READ_REGISTERS = auto()
    WRITE_REGISTERS = auto()
    READ_DATA = auto()


class FakeADS1259:
    """An ADS1259 as an `SPITarget`. It starts settled, in continuous read, and not converting.

    Where the datasheet is silent it does what is worst for a driver. In continuous read it obeys
    only SDATAC, and loses even that while a result is being loaded. A read that runs into the
    next result is a splice of both. A command spoils a calibration that is under way.

    `config0` is that register's reset value: real parts give 0x25, the datasheet 0xA5.
    `external_ref_v` is None if VREFP is not connected. `clock_error` is the fraction by which the
    oscillator is fast, 0.02 at worst. Without `repeats_after_rdata`, only continuous read repeats
    its data. A `seed` adds offset, gain error, noise and, unless given, the oscillator's error.
    """

    spi_mode = 1
    max_hz = 4e6
    loop_delay_s = 60e-9

    def __init__(
        self,
        clock: Clock,
        *,
        input_v: Quantity = 0.0,
        config0: int = 0x25,
        external_ref_v: float | None = None,
        clock_error: float | None = None,
        repeats_after_rdata: bool = True,
        seed: int | None = None,
    ) -> None:
        if config0 & ~0xF0 != 0x05:
            raise ConfigError(f"config0 must be a byte that ends in 5, not {config0:#x}")
        if external_ref_v is not None:
            require_positive(external_ref_v=external_ref_v)
        tolerances = Tolerances(seed, "ADS1259")
        typical_error = tolerances.within(0.002)
        clock_error = typical_error if clock_error is None else clock_error
        if not abs(clock_error) < 0.5:
            raise ConfigError(f"clock_error is a fraction such as 0.02, not {clock_error}")
        self._clock = clock
        self._cycle_s = 1 / (NOMINAL_HZ * (1 + clock_error))
        self._analog = Analog(Timeline(clock, input_v), external_ref_v, tolerances)
        self._converter = Converter(clock, self._analog, config0, self._cycle_s)
        self._repeats_after_rdata = repeats_after_rdata

        self.drdy: Signal = self._converter
        """Low when a result is ready."""
        self.start_pin = FakePin(clock, False)
        """High converts."""
        self.reset_pin = FakePin(clock, True)
        """Low resets, and after 8.9 ms powers down."""
        self.violations: list[str] = []
        self.commands: deque[int] = deque(maxlen=1000)
        """The latest opcodes that it obeyed."""
        self.torn_reads = 0
        """How many reads ran into the next result."""

        self._starts_to_lose = 0
        self._ready_s = self._awake_s = self._reset_fell_s = self._last_byte_s = -math.inf
        self._opcode = self._address = self._remaining = 0
        self._reset()
        self.start_pin.watch(self._on_start_pin)
        self.reset_pin.watch(self._on_reset_pin)

    @property
    def input_v(self) -> Quantity:
        """AINP less AINN."""
        return self._analog.input_v.quantity

    @input_v.setter
    def input_v(self, volts: Quantity) -> None:
        self._analog.input_v.set(volts)

    @property
    def noise_v(self) -> Sequence[float]:
        """The RMS noise with sinc1 at each of the eight rates, the slowest first."""
        return self._analog.noise_v

    @noise_v.setter
    def noise_v(self, volts: Sequence[float]) -> None:
        if len(volts) != 8:
            raise ConfigError(f"noise_v needs a value for each of 8 rates, not {len(volts)}")
        self._analog.noise_v = volts

    @property
    def reference_failed(self) -> bool:
        """While True the reference is nearly 0 V, so that any input over 1 mV is out of range."""
        return self._analog.reference_failed

    @reference_failed.setter
    def reference_failed(self, failed: bool) -> None:
        self._converter.catch_up()
        self._analog.reference_failed = failed

    @property
    def registers(self) -> bytes:
        """All nine, as RREG would give them."""
        values = bytearray(self._converter.registers.values)
        values[CONFIG2] |= self.drdy.read() << 7
        return bytes(values)

    @property
    def continuous(self) -> bool:
        """Whether it is in continuous read (RDATAC)."""
        return self._continuous

    @property
    def converting(self) -> bool:
        """Whether another result is to come."""
        return self._converter.converting

    @property
    def asleep(self) -> bool:
        """Whether it has had SLEEP and no WAKEUP."""
        return self._asleep

    def lose_starts(self, count: int = 1) -> None:
        """Ignore the next `count` starts, by opcode or by pin."""
        self._starts_to_lose = count

    def spontaneous_reset(self) -> None:
        """Reset without the host knowing."""
        self._reset()
        self._host_misled = True

    def power_cycle(self) -> None:
        """Power has just come back: it is deaf for 8.9 ms, and its reference has to settle."""
        self._power_up()
        self._host_misled = True

    def select(self) -> None:
        self._reset_port()

    def shift_out(self) -> int:
        self._apply_timeout()
        if self._deaf():
            return 0
        if self._continuous or (self._port is _Port.READ_DATA and self._repeats()):
            return self._converter.data_byte(self._position)
        if self._port is _Port.READ_REGISTERS and self._address < COUNT:
            return self.registers[self._address]
        return 0

    def shift_in(self, value: int) -> None:
        self._apply_timeout()
        self._last_byte_s = self._clock.now()
        if self._deaf():
            note(self.violations, "SPI was used during a reset or too soon after one")
        elif self._continuous:
            self._take_in_continuous_read(value)
        elif self._port is _Port.OPCODE:
            self._obey(value)
        elif self._port is _Port.COUNT:
            self._take_count(value)
        elif self._port is _Port.READ_DATA:
            self._take_in_data_read(value)
        else:
            self._take_register_byte(value)

    def deselect(self) -> None:
        self._apply_timeout()
        unfinished = self._port in (_Port.COUNT, _Port.WRITE_REGISTERS)
        if unfinished or (self._port is _Port.READ_DATA and self._position == 0):
            self._object("chip select rose inside a command")
        self._reset_port()

    def _object(self, message: str, rule: str = "protocol") -> None:
        """A host cannot be blamed for what it sends to a chip that changed behind its back."""
        if not self._host_misled:
            note(self.violations, message, rule)

    def _deaf(self) -> bool:
        return self._clock.now() < self._ready_s

    def _reset_port(self) -> None:
        self._port = _Port.OPCODE
        self._position = 0

    def _apply_timeout(self) -> None:
        idle_s = self._clock.now() - self._last_byte_s
        if idle_s > _LONG_CYCLES * self._cycle_s and self._converter.registers.spi_timeout:
            self._reset_port()

    def _repeats(self) -> bool:
        return self._repeats_after_rdata or self._position < self._converter.registers.frame_size

    def _take_in_continuous_read(self, value: int) -> None:
        if self._position % self._converter.registers.frame_size == 0:
            self._converter.mark_read()
        self._count_data_byte()
        if value == _SDATAC and self._converter.updating:
            self._host_misled = True
        elif value == _SDATAC:
            self._obey(value)
        elif value:
            message = f"{value:#04x} was sent in continuous read, which needs SDATAC first"
            self._object(message, "continuous-read")

    def _take_in_data_read(self, value: int) -> None:
        if value and self._position >= self._converter.registers.frame_size:
            self._reset_port()
            self._obey(value)
            return
        if value:
            self._object("DIN must be 0 while data is read", "din-zero")
        self._count_data_byte()

    def _count_data_byte(self) -> None:
        self._position += 1
        if self._position % self._converter.registers.frame_size == 0:
            self.torn_reads += self._converter.read_overtaken

    def _obey(self, value: int) -> None:
        if not value:
            return
        opcode = value & 0xFE if value & 0xFE in _PAIRED else value
        if self._converter.calibrating:
            self._object("a command was sent during a calibration")
            self._converter.spoil_calibration()
        if opcode in (_START, _STOP) and self.start_pin.read():
            self._object("the START pin must be low when START or STOP is sent")
        if opcode == _START and self._lose_start():
            return
        if self._execute(opcode):
            self.commands.append(opcode)
        else:
            self._object(f"opcode {value:#04x} is undefined")

    def _execute(self, opcode: int) -> bool:
        if opcode & 0xF0 in (_RREG, _WREG):
            self._opcode, self._address, self._port = opcode & 0xF0, opcode & 0x0F, _Port.COUNT
        elif opcode == _RDATA:
            self._port = _Port.READ_DATA
            self._converter.mark_read()
        elif opcode in (_RDATAC, _SDATAC):
            self._continuous = opcode == _RDATAC
            self._host_misled = False
            self._reset_port()
        elif opcode == _START:
            self._start()
        elif opcode == _STOP:
            self._converter.stop()
        elif opcode in (_OFSCAL, _GANCAL):
            self._calibrate(opcode)
        elif opcode == _SLEEP:
            self._asleep = True
            self._converter.halt()
        elif opcode == _WAKEUP:
            self._wake_up()
        elif opcode == _RESET:
            self._reset(_AFTER_RESET_CYCLES)
        else:
            return False
        return True

    def _take_count(self, value: int) -> None:
        self._remaining = (value & 0x0F) + 1
        self._port = _Port.READ_REGISTERS if self._opcode == _RREG else _Port.WRITE_REGISTERS
        if self._address + value >= COUNT:
            self._object("a register command went past register 8")
        if self._opcode == _WREG and self._converter.running:
            self._object(
                "registers were written during conversions; send STOP first",
                "write-while-converting",
            )

    def _take_register_byte(self, value: int) -> None:
        if self._port is _Port.WRITE_REGISTERS and self._address < COUNT:
            self._write_register(self._address, value)
        elif self._port is _Port.READ_REGISTERS and value:
            self._object("DIN must be 0 while registers are read", "din-zero")
        self._address += 1
        self._remaining -= 1
        if not self._remaining:
            self._reset_port()

    def _write_register(self, address: int, value: int) -> None:
        self._converter.catch_up()
        registers = self._converter.registers
        if not registers.reference_on:
            self._analog.reference_on_s = self._clock.now()
        if not registers.write(address, value):
            self._object(f"a reserved bit of register {address} was set", "reserved-bits")

    def _lose_start(self) -> bool:
        lost = self._starts_to_lose > 0
        self._starts_to_lose -= lost
        return lost

    def _start(self) -> None:
        if self._asleep:
            self._object("START was sent during SLEEP")
            return
        if not self._analog.has_reference(self._converter.registers):
            self._object("conversions were started with the chosen reference off or unconnected")
        self._converter.start(self._awake_s)

    def _calibrate(self, opcode: int) -> None:
        registers = self._converter.registers
        if registers.pulse_control or not self._converter.running:
            self._object("a calibration needs gate control with conversions running")
        elif opcode == _OFSCAL:
            self._converter.calibrate(registers.calibrate_offset)
        else:
            self._converter.calibrate(registers.calibrate_gain)

    def _wake_up(self) -> None:
        if self._asleep:
            self._asleep = False
            self._awake_s = self._clock.now() + _WAKEUP_CYCLES * self._cycle_s
            if self.start_pin.read():
                self._converter.start(self._awake_s)

    def _reset(self, deaf_cycles: float = 0) -> None:
        now_s = self._clock.now()
        if not self._converter.registers.reference_on:
            self._analog.reference_on_s = now_s
        self._converter.reset()
        self._reset_port()
        self._continuous = True
        self._asleep = self._host_misled = False
        self._ready_s = now_s + deaf_cycles * self._cycle_s
        if self.start_pin.read() and self.reset_pin.read():
            self._converter.start(self._ready_s)

    def _power_up(self) -> None:
        self._reset(_LONG_CYCLES)
        self._analog.reference_on_s = self._clock.now()

    def _on_start_pin(self, level: bool) -> None:
        if not level:
            self._converter.stop()
        elif self.reset_pin.read() and not self._asleep and not self._lose_start():
            self._start()

    def _on_reset_pin(self, level: bool) -> None:
        if not level:
            self._reset_fell_s = self._clock.now()
            self._reset(math.inf)
            return
        low_cycles = (self._clock.now() - self._reset_fell_s) / self._cycle_s
        if low_cycles < _RESET_PULSE_CYCLES:
            self._object("the RESET pin was low for less than 4 clock cycles")
        if low_cycles >= _LONG_CYCLES:
            self._power_up()
        else:
            self._reset(_AFTER_RESET_CYCLES)
