"""Turn pin edges into the calls that fake chips take, and their answers back into levels."""

import math
from enum import Enum, auto

from packhal.fakes.ftdi.wires import D0, D1, D2, D7, Wires
from packhal.fakes.targets import I2CTarget, SPITarget
from packhal.fakes.violations import note

_SPI_HOLD_S = 5e-9
_TIME_ROUNDING_S = 1e-10
_I2C_DATA_DELAY_S = 300e-9


class SPIBridge:
    """The serial port of an SPI chip, with its clock on D0, its input on D1, its output on D2."""

    def __init__(self, wires: Wires, target: SPITarget, select: int) -> None:
        self._wires = wires
        self._target = target
        self._select = select
        self._selected = False
        self._bits_in = self._byte_in = self._byte_out = 0
        self._sampled_s = self._pulse_s = -math.inf
        wires.watch(D0 | D1 | select, self._on_change)

    def _on_change(self, levels: int, changed: int) -> None:
        if changed & self._select:
            if not levels & self._select:
                self._begin(levels)
            elif self._selected:
                self._end()
        elif self._selected:
            if changed & D1 and self._wires.time_s - self._sampled_s < _SPI_HOLD_S:
                self._note(
                    f"data changed on the edge that SPI mode {self._mode} samples on", "spi-mode"
                )
            if changed & D0:
                self._on_clock(levels)

    @property
    def _mode(self) -> int:
        return self._target.spi_mode

    def _begin(self, levels: int) -> None:
        self._selected, self._bits_in, self._pulse_s = True, 0, -math.inf
        if levels & D0 != self._mode // 2:
            self._note(f"the clock rests at the wrong level for SPI mode {self._mode}", "spi-mode")
        self._target.select()
        if self._mode % 2 == 0:
            self._launch()

    def _end(self) -> None:
        self._selected = False
        if self._bits_in:
            self._note("chip select rose in the middle of a byte")
        self._target.deselect()
        self._wires.drive_later(self._target.loop_delay_s, self, D2, None)

    def _on_clock(self, levels: int) -> None:
        target, now_s = self._target, self._wires.time_s
        leading = levels & D0 != target.spi_mode // 2
        if leading:
            if now_s - self._pulse_s + _TIME_ROUNDING_S < 1 / target.max_hz:
                self._note(f"SCLK is above {target.max_hz:g} Hz", "spi-rate")
            self._pulse_s = now_s
        if leading == target.spi_mode % 2:
            self._launch()
            return
        self._sampled_s = now_s
        self._byte_in = self._byte_in << 1 & 0xFF | bool(levels & D1)
        self._bits_in = (self._bits_in + 1) % 8
        if not self._bits_in:
            target.shift_in(self._byte_in)

    def _launch(self) -> None:
        if not self._bits_in:
            self._byte_out = self._target.shift_out()
        level = bool(self._byte_out & 0x80 >> self._bits_in)
        self._wires.drive_later(self._target.loop_delay_s, self, D2, level)

    def _note(self, text: str, rule: str = "protocol") -> None:
        note(self._target.violations, text, rule)


class ReturnedClock:
    """D0 coming back on D7."""

    def __init__(self, wires: Wires, delay_s: float) -> None:
        self._wires = wires
        self._delay_s = delay_s
        wires.drive(self, D7, bool(wires.levels & D0))
        wires.watch(D0, self._on_clock)

    def _on_clock(self, levels: int, changed: int) -> None:
        self._wires.drive_later(self._delay_s, self, D7, bool(levels & D0))


class _Phase(Enum):
    IDLE = auto()
    ADDRESS = auto()
    RECEIVING = auto()
    SENDING = auto()


class I2CBridge:
    """The serial port of an I2C chip, with SCL on D0 and SDA on D1."""

    def __init__(self, wires: Wires, target: I2CTarget) -> None:
        self._wires = wires
        self._target = target
        self._phase = _Phase.IDLE
        self._called = False
        self._pulses = self._byte = 0
        wires.watch(D0 | D1, self._on_change)

    def _on_change(self, levels: int, changed: int) -> None:
        sda = bool(levels & D1)
        if not changed & D0:
            if levels & D0:
                self._on_start_or_stop(sda)
        elif self._phase is not _Phase.IDLE:
            if levels & D0:
                self._on_rise(sda)
            else:
                self._on_fall()

    def _on_start_or_stop(self, stop: bool) -> None:
        self._phase = _Phase.IDLE if stop else _Phase.ADDRESS
        self._pulses = 0
        if stop and self._called:
            self._called = False
            self._target.stop()

    def _on_rise(self, sda: bool) -> None:
        self._pulses += 1
        if self._phase is not _Phase.SENDING:
            if self._pulses <= 8:
                self._byte = self._byte << 1 & 0xFF | sda
        elif self._pulses == 9 and sda:
            self._phase = _Phase.IDLE

    def _on_fall(self) -> None:
        if self._pulses == 9:
            self._begin_byte()
        if self._phase is _Phase.SENDING:
            self._set_sda(self._pulses == 8 or bool(self._byte & 0x80 >> self._pulses))
        elif self._pulses == 8:
            self._acknowledge()

    def _begin_byte(self) -> None:
        self._pulses = 0
        if self._phase is _Phase.ADDRESS:
            self._phase = _Phase.SENDING if self._byte & 1 else _Phase.RECEIVING
        if self._phase is _Phase.SENDING:
            self._byte = self._target.read(1)[0]
        else:
            self._set_sda(True)

    def _acknowledge(self) -> None:
        if self._phase is _Phase.ADDRESS:
            self._called = True
            accepted = self._target.start(self._byte)
        else:
            accepted = self._target.write(bytes([self._byte]))
        if accepted:
            self._set_sda(False)
        else:
            self._phase = _Phase.IDLE

    def _set_sda(self, level: bool) -> None:
        self._wires.drive_later(_I2C_DATA_DELAY_S, self, D1, None if level else False)
