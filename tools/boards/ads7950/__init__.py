"""Any of ADS7950 to ADS7961 on a user's own board."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from packhal.bms.probes import Probe, Role
from packhal.drivers.ads7950 import ADS7950, Range
from packhal.fakes.ads7950 import FakeADS7950
from packhal.fakes.spi import FakeSPI
from packhal.hal import OutOfRangeError
from packhal.hal.trace.recorder import Namer
from packhal.tools.boards.board import Board, InitChoices
from packhal.tools.boards.chips import ScaledChannel, name_ads7950
from packhal.tools.boards.connection import SIMULATED, SPIConnection
from packhal.tools.boards.settings import Averages, Name
from packhal.tools.boards.world import World
from packhal.tools.toml import Table


class ADS7950Channel(ScaledChannel):
    input: Annotated[int, Field(ge=0, le=15, description="the converter's channel, from 0")]
    """The converter's channel, counted from 0."""

    double_range: bool = False
    """Whether the input spans twice the reference."""


class ADS7950Table(Table):
    spi: SPIConnection
    """The converter's SPI device."""

    part: Literal[
        "ADS7950", "ADS7951", "ADS7952", "ADS7953", "ADS7954", "ADS7955",
        "ADS7956", "ADS7957", "ADS7958", "ADS7959", "ADS7960", "ADS7961",
    ] = "ADS7950"  # fmt: skip
    """The number on the chip."""

    hz: Annotated[float, Field(ge=1e4, le=20e6)] = 1e6
    """The SPI clock."""

    reference_v: Annotated[float, Field(ge=2, le=3)] = 2.5
    """The converter's reference."""

    averages: Averages = 16
    """How many samples make one reading."""

    channels: dict[Name, ADS7950Channel] = Field(
        min_length=1, description="add a table for each input, such as [ads7950.channels.battery]"
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        count = 4 + 4 * ((int(self.part[3:]) - 7950) % 4)
        names: dict[int, str] = {}
        for name, channel in self.channels.items():
            if channel.input >= count:
                raise ValueError(f"channels.{name}: an {self.part} has inputs 0 to {count - 1}")
            if (first := names.setdefault(channel.input, name)) != name:
                raise ValueError(f"channels.{name}: input {channel.input} is taken by {first}")
        return self


class ADS7950Board(Board[ADS7950Table, ADS7950]):
    table_type = ADS7950Table
    usual_bus = ("/dev/spidev0.1", "ftdi://ftdi:232h/1")

    @classmethod
    def template(cls, choices: InitChoices) -> str:
        spi = choices.buses["ads7950"]
        return f"""\
[ads7950]
spi = "{spi}"
part = "ADS7950"  # any of ADS7950 to ADS7961

[ads7950.channels.supply]  # a table for each input; its reading is (volts - zero_v) * scale
input = 0
{"scale = 10" if spi == SIMULATED else "# scale ="}
# role = "voltage"  # docs/rig-file.md lists the roles
"""

    def open(self) -> ADS7950:
        table = self.table
        return ADS7950(
            self.open_spi(table.spi, 0, table.hz),
            table.part,
            reference_v=table.reference_v,
            ranges={c.input: Range.DOUBLE for c in table.channels.values() if c.double_range},
        )

    def simulate(self, world: World) -> FakeADS7950:
        table = self.table
        fake = FakeADS7950(world.clock, table.part, vref_v=table.reference_v, seed=world.seed)
        for channel in table.channels.values():
            fake.inputs_v[channel.input] = channel.simulated_v(world, table.reference_v / 2)
        world.attach(table.spi, FakeSPI(fake, world.clock))
        return fake

    def trace_names(self) -> Mapping[str, Namer]:
        return {"spi": name_ads7950}

    def probes(self) -> list[Probe]:
        return [
            channel.probe(self.name, name, partial(self._read_v, self.driver, channel))
            for name, channel in self.table.channels.items()
        ]

    def _read_v(self, adc: ADS7950, channel: ADS7950Channel) -> float:
        block = adc.read_volts([channel.input], self.table.averages)
        clipped = block.clipped
        if channel.role is Role.BUS_VOLTAGE and channel.zero_v == 0:
            # Behind open contactors, 0 V is the usual state.
            clipped = clipped & (block.volts > 0)
        if clipped.any():
            end = "top" if block.volts[clipped].any() else "bottom"
            raise OutOfRangeError(
                f"{self.name}: input {channel.input} is at the {end} of its range"
            )
        return float(block.volts.mean())


BOARD = ADS7950Board
