"""What a board asks of whatever stands behind its connections."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from packhal.hal import (
    I2CDevice,
    InputPin,
    OutputPin,
    PacedReader,
    PulseInput,
    RenewableOutputs,
    Scheduler,
    TunableSPIDevice,
    Uart,
)
from packhal.tools.boards.connection import Connection


@dataclass(frozen=True, slots=True, kw_only=True)
class SwitchLines:
    """Outputs that must return to `rest` however the program ends."""

    key: str
    """Of their table in the rig file."""

    pins: Sequence[Connection]
    rest: tuple[bool, ...]

    harmless: Sequence[Connection] = ()
    """Those of the pins that close nothing by themselves."""

    pulled_down: bool = False
    accept_persistence: bool = False


@dataclass(frozen=True, slots=True)
class SerialLine:
    """A serial port, by its name or by its cable's serial number."""

    port: str | None
    serial_number: str | None
    baud: int


class Backend(Protocol):
    """Opens connections, each at most once. `key` is its key in the rig file.

    For `doctor`, an SPI key asked for again gives the same device, and an I2C bus also opens at
    other addresses, under other keys.
    """

    @property
    def clock(self) -> Scheduler: ...

    def i2c(self, key: str, at: Connection, address: int) -> I2CDevice: ...

    def spi(self, key: str, at: Connection, mode: int, hz: float) -> TunableSPIDevice: ...

    def paced(self, key: str, spi_key: str, drdy: Connection) -> PacedReader: ...

    def pulses(self, key: str, at: Connection, spare: Connection | None) -> PulseInput:
        """Counting on a GPIO needs a `spare` pin."""

    def output_pin(self, key: str, at: Connection) -> OutputPin:
        """It starts low."""

    def input_pin(self, key: str, at: Connection) -> InputPin: ...

    def idle_pin(self, key: str, at: Connection) -> InputPin:
        """A switch's line as it is while nothing drives it. Read it before `switches`."""

    def switches(self, key: str, lines: SwitchLines) -> RenewableOutputs: ...

    def uart(self, key: str, line: SerialLine) -> Uart: ...
