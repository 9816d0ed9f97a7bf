"""A rig's connections as they are recorded in a trace, or replayed from one."""

from packhal.hal import (
    I2CDevice,
    InputPin,
    OutputPin,
    PacedReader,
    PulseInput,
    RenewableOutputs,
    TunableSPIDevice,
    Uart,
)
from packhal.hal.trace import devices
from packhal.hal.trace.player import Player
from packhal.hal.trace.recorder import Recorder
from packhal.tools.boards.backend import Backend, SerialLine, SwitchLines
from packhal.tools.boards.connection import Connection


class TracedBackend:
    """A `Backend`. A replay has nothing `behind` it."""

    def __init__(self, trace: Recorder | Player, behind: Backend | None) -> None:
        self.clock = trace
        self._behind = behind
        self._spis: dict[str, TunableSPIDevice] = {}

    @property
    def _real(self) -> Backend:
        assert self._behind is not None
        return self._behind

    def i2c(self, key: str, at: Connection, address: int) -> I2CDevice:
        return devices.TracedI2C(self.clock, key, lambda: self._real.i2c(key, at, address))

    def spi(self, key: str, at: Connection, mode: int, hz: float) -> TunableSPIDevice:
        if key not in self._spis:
            spi = devices.TracedSPI(self.clock, key, lambda: self._real.spi(key, at, mode, hz))
            self._spis[key] = spi
        return self._spis[key]

    def paced(self, key: str, spi_key: str, drdy: Connection) -> PacedReader:
        return devices.TracedPacedReader(
            self.clock, key, lambda: self._real.paced(key, spi_key, drdy)
        )

    def pulses(self, key: str, at: Connection, spare: Connection | None) -> PulseInput:
        return devices.TracedPulses(self.clock, key, lambda: self._real.pulses(key, at, spare))

    def output_pin(self, key: str, at: Connection) -> OutputPin:
        return devices.TracedOutputPin(self.clock, key, lambda: self._real.output_pin(key, at))

    def input_pin(self, key: str, at: Connection) -> InputPin:
        return devices.TracedInputPin(self.clock, key, lambda: self._real.input_pin(key, at))

    def idle_pin(self, key: str, at: Connection) -> InputPin:
        return devices.TracedInputPin(self.clock, key, lambda: self._real.idle_pin(key, at))

    def switches(self, key: str, lines: SwitchLines) -> RenewableOutputs:
        return devices.TracedGuardedOutputs(
            self.clock, key, lambda: self._real.switches(key, lines)
        )

    def uart(self, key: str, line: SerialLine) -> Uart:
        return devices.TracedUart(self.clock, key, lambda: self._real.uart(key, line))
