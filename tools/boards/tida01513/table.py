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
    active_low: bool = Field(description="true if a low level closes a switch, false if a high")
    wiring: Wiring = Field(Wiring.DIRECT, strict=False)
    select_high: Side = Field(Side.NEGATIVE, strict=False)
    dead_time_s: PositiveFloat = 0.01
    pulled_down: bool = False
    accept_persistence: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        first, second = self.pins
        if first.kind is not second.kind or (first.is_ftdi and first.device != second.device):
            raise ValueError("both pins must be on the Pi, or both on one FTDI port")
        return self


class TIDA01513Table(Table):
    spi: SPIConnection
    hz: Annotated[float, Field(gt=0, le=20e6)] = 2e6
    part: str = "ADS7950"
    channels: Annotated[list[int], Field(min_length=3, max_length=3)] = Field([0, 1, 2])
    battery_ratio: float = Field(description="battery volts for each volt at the ADC; measure it")
    battery_zero_v: float = 0.0
    averages: Averages = 8
    switches: SwitchesTable
    circuit: CircuitTable = CircuitTable()  # type: ignore[valid-type]
