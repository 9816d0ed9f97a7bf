"""The TIDA-01513's tables in the rig file."""

from typing import Annotated, Self

from pydantic import Field, PositiveFloat, model_validator

from packhal.drivers.boards.tida01513 import BridgeCircuit
from packhal.drivers.switches import Side, Wiring
from packhal.tools.boards.connection import PinConnection, SPIConnection
from packhal.tools.boards.settings import Averages, overrides_of
from packhal.tools.toml import Table

CircuitTable = overrides_of(BridgeCircuit)


class SwitchesTable(Table):
    pins: Annotated[list[PinConnection], Field(min_length=2, max_length=2)]
    """The lines of S1 and S2, or select and enable. Both are on the Pi, or on one FTDI port."""

    active_low: bool = Field(description="true if a low level closes a switch, false if a high")
    """Whether a low level closes a switch."""

    wiring: Wiring = Field(Wiring.DIRECT, strict=False)
    """Whether each switch has a line, or one line selects a switch and the other enables it."""

    select_high: Side = Field(Side.NEGATIVE, strict=False)
    """The side that a high select line chooses."""

    dead_time_s: PositiveFloat = 0.01
    """The pause with both switches open. Make it longer than a switch takes to open."""

    pulled_down: bool = False
    """On FTDI, says that both pins have strong pull-downs, so they may be active high."""

    accept_persistence: bool = False
    """On a Pi, use the switches even if the kernel would keep an output's level after a crash."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        first, second = self.pins
        if first.kind is not second.kind or (first.is_ftdi and first.device != second.device):
            raise ValueError("both pins must be on the Pi, or both on one FTDI port")
        return self


class TIDA01513Table(Table):
    spi: SPIConnection
    """The SPI device of the ADS7950 that samples the bridge."""

    hz: Annotated[float, Field(gt=0, le=20e6)] = 2e6
    """The SPI clock."""

    part: str = "ADS7950"
    """The converter, which is any of the ADS7950's family."""

    channels: Annotated[list[int], Field(min_length=3, max_length=3)] = Field([0, 1, 2])
    """The converter's inputs for ISO_POS, ISO_NEG and the battery."""

    battery_ratio: float = Field(description="battery volts for each volt at the ADC; measure it")
    """The battery's volts for each volt at the converter."""

    battery_zero_v: float = 0.0
    """The converter's voltage with no battery."""

    averages: Averages = 8
    """How many scans make one sample."""

    switches: SwitchesTable
    circuit: CircuitTable = CircuitTable()  # type: ignore[valid-type]
