"""An ADS1259 on a user's own board."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Self

from pydantic import Field, model_validator

from packhal.bms.probes import Probe
from packhal.drivers.ads1259 import ADS1259, Settings
from packhal.fakes.ads1259 import FakeADS1259
from packhal.fakes.spi import FakeSPI
from packhal.hal.trace.recorder import Namer
from packhal.tools.boards.board import Board, InitChoices
from packhal.tools.boards.chips import ADS1259Link, ScaledChannel, name_ads1259
from packhal.tools.boards.connection import SIMULATED
from packhal.tools.boards.settings import Name, under_key
from packhal.tools.boards.world import World

# The supervisor takes a sensor for lost if a reading lasts 2 s.
_LONGEST_READING_S = 1.0


class ADS1259Table(ADS1259Link):
    reference_v: Annotated[float, Field(ge=0.5, le=5.25)] | None = None
    """Giving this selects an external reference. By default the internal 2.5 V is used."""

    channels: dict[Name, ScaledChannel] = Field(
        min_length=1,
        max_length=1,
        description="add a table for its input, such as [ads1259.channels.shunt]",
    )

    @property
    def settings(self) -> Settings:
        external_v = self.reference_v
        return Settings(
            rate_sps=self.rate_sps,
            external_reference=external_v is not None,
            reference_v=external_v or 2.5,
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        with under_key("rate_sps"):
            reading_s = self.averages * self.settings.conversion_s
        if reading_s > _LONGEST_READING_S:
            raise ValueError(
                f"a reading would take {reading_s:.1f} s, and may take {_LONGEST_READING_S:g} s: "
                "lower averages, or raise rate_sps"
            )
        return self


class ADS1259Board(Board[ADS1259Table, ADS1259]):
    table_type = ADS1259Table
    spi_mode = 1
    usual_bus = ("/dev/spidev0.0", "ftdi://ftdi:232h/1")

    @classmethod
    def template(cls, choices: InitChoices) -> str:
        spi = choices.buses["ads1259"]
        return f"""\
[ads1259]  # with START low and RESET/PWDN high
spi = "{spi}"

[ads1259.channels.shunt]  # its reading is (volts - zero_v) * scale
{"scale = 100" if spi == SIMULATED else "# scale ="}
role = "current"  # docs/rig-file.md lists the roles
"""

    def open(self) -> ADS1259:
        spi = self.open_spi(self.table.spi, self.spi_mode, self.table.hz)
        return ADS1259(spi, self.table.settings, clock=self.clock)

    def simulate(self, world: World) -> FakeADS1259:
        table = self.table
        (channel,) = table.channels.values()
        fake = FakeADS1259(
            world.clock,
            input_v=channel.simulated_v(world, table.settings.reference_v / 2),
            external_ref_v=table.reference_v,
            seed=world.seed,
        )
        world.attach(table.spi, FakeSPI(fake, world.clock))
        return fake

    def trace_names(self) -> Mapping[str, Namer]:
        return {"spi": name_ads1259}

    def probes(self) -> list[Probe]:
        ((name, channel),) = self.table.channels.items()
        return [
            channel.probe(self.name, name, partial(self.driver.read_volts, self.table.averages))
        ]


BOARD = ADS1259Board
