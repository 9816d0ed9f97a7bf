"""TIPD201: isolated measurement of ±5 A and up to 750 V."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Annotated

from pydantic import Field, PositiveFloat

from packhal.bms.probes import Probe, Role
from packhal.drivers.boards.tipd201 import TIPD201
from packhal.drivers.isolation import IsolatedLink, LinkTraining, train_link
from packhal.fakes.tipd201 import FakeTIPD201
from packhal.hal import Sampling
from packhal.hal.diagnosis import Finding
from packhal.hal.trace.recorder import Namer
from packhal.tools.boards.adc import AdcBoard, NoiseSamples, Source
from packhal.tools.boards.board import Check, InitChoices
from packhal.tools.boards.calibration import Channel
from packhal.tools.boards.checks import CHECK_SPI, step, verdict
from packhal.tools.boards.chips import name_ads7950
from packhal.tools.boards.connection import Kind, SPIConnection
from packhal.tools.boards.results import Reading
from packhal.tools.boards.settings import Averages
from packhal.tools.boards.tipd201.bench import Scans, channels, measure_noise
from packhal.tools.boards.world import World, sensed_current_a
from packhal.tools.toml import Table

# It spans only ±5 A, so unless it is the pack's sensor, its fake measures a small branch.
_BRANCH_A = -2.0
# One step of the ADS7950 is 0.061 % of 5 A, so a calibration needs many samples.
_CALIBRATION_SAMPLES = 1024


class TIPD201Table(Table):
    spi: SPIConnection
    """The SPI device, on the host's side of the isolators."""

    hz: PositiveFloat | None = None
    """The SPI clock. By default it is half of the fastest safe rate. A rate above the safe one is
    refused."""

    isolator_delay_s: Annotated[float, Field(ge=0, le=1e-5)] = 50e-9
    """The delay of one crossing of the isolators."""

    sampling: Sampling = Field(Sampling.NORMAL, strict=False)
    """When the host takes a bit in. A later moment allows a faster clock."""

    averages: Averages = 64
    """How many samples make one reading."""

    shunt_ohm: PositiveFloat = 0.02
    """The shunt of the current channel."""

    reverse_current: bool = False
    """Set this if charging reads negative."""


class TIPD201Board(AdcBoard[TIPD201Table, TIPD201]):
    table_type = TIPD201Table
    rank = 1
    on_branch = True
    # Its isolator drives MISO all the time, so it has a bus to itself.
    usual_bus = ("/dev/spidev1.0", "ftdi://ftdi:232h/1")
    channel_names = ("current", "voltage")

    @classmethod
    def template(cls, choices: InitChoices) -> str:
        return f"""\
[tipd201]
spi = "{choices.buses["tipd201"]}"
# The clock is worked out from the isolators' delay. `packhal doctor` measures how fast it may be.
# isolator_delay_s = 50e-9
# sampling = "normal"  # on FTDI also "later-edge" or "returned-clock"
"""

    @property
    def _link(self) -> IsolatedLink:
        table = self.table
        return IsolatedLink(isolator_delay_s=table.isolator_delay_s, sampling=table.sampling)

    def open(self) -> TIPD201:
        table, calibration = self.table, self.rig.calibration
        spi = self.open_spi(table.spi, 0, self._link.default_hz)
        self._link.apply(spi, table.hz)
        return TIPD201(
            spi,
            averages=table.averages,
            shunt_ohm=table.shunt_ohm,
            reverse_current=table.reverse_current,
            corrections={n: calibration.correction(f"tipd201.{n}") for n in self.channel_names},
        )

    def simulate(self, world: World) -> FakeTIPD201:
        table, pack = self.table, self.rig_settings.pack
        carries_pack = pack is not None and pack.current_sensor == self.name
        fake = FakeTIPD201(
            world.clock,
            current_a=sensed_current_a(world, table.reverse_current) if carries_pack else _BRANCH_A,
            battery_v=self.rig_settings.simulation.battery_v,
            isolator_delay_s=table.isolator_delay_s,
            seed=world.seed,
        )
        if pack and "battery_v" not in self.rig_settings.simulation.model_fields_set:
            fake.battery_v = world.battery_v
        world.attach(table.spi, fake.spi)
        return fake

    def follow_world(self, fake: FakeTIPD201, world: World) -> None:
        if world.pack is not None:
            return
        fake.battery_v = world.battery_v
        if (contactors := world.contactors) is not None:
            # It may be the only sensor of the precharge.
            fake.current_a = lambda _: _BRANCH_A if contactors.connected else contactors.current_a()

    def trace_names(self) -> Mapping[str, Namer]:
        return {"spi": name_ads7950}

    def probes(self) -> list[Probe]:
        return [
            Probe(self.name, "current_a", self.driver.read_current_a, role=Role.CURRENT),
            Probe(self.name, "battery_v", self.driver.read_battery_v, role=Role.VOLTAGE),
        ]

    def take_reading(self, reading: Reading) -> None:
        found = self.driver.read()
        reading.add("tipd201_current_a", found.current_a, Role.CURRENT)
        reading.add("tipd201_battery_v", found.battery_v, Role.VOLTAGE)
        reading.add("tipd201_channel2_v", found.spare_v[0])
        reading.add("tipd201_channel3_v", found.spare_v[1])
        reading.reasons |= {f"tipd201_{name}": why for name, why in found.reasons.items()}

    def host_checks(self) -> Iterator[Finding]:
        """Its isolator drives MISO whatever chip select does."""
        buses = {
            key: at.device if at.is_ftdi else at.device.rpartition(".")[0]
            for key, at in self.rig_settings.connections.items()
            if at.kind is not Kind.GPIO and key.endswith((".spi", ".pulses"))
        }
        for key, bus in buses.items():
            if key != "tipd201.spi" and bus == buses["tipd201.spi"]:
                yield Finding(
                    "tipd201.spi",
                    True,
                    f"shares its bus with {key}, but its isolator never lets go of MISO",
                    "give it a bus of its own, unless a tri-state buffer follows the isolator",
                )

    def checks(self) -> list[Check]:
        return [self._check]

    def channels(self) -> list[Channel]:
        return channels(self.table.shunt_ohm, self.table.reverse_current)

    def read_uncorrected(self, channel: Channel, samples: int | None) -> float:
        return self.driver.read_uncorrected(channel.quantity, samples or _CALIBRATION_SAMPLES)

    def set_input(self, fake: FakeTIPD201, channel: Channel, value: float) -> None:
        if channel.unit == "V":
            fake.battery_v = value
        else:
            fake.current_a = -value if self.table.reverse_current else value

    def stream(self, rate_sps: float | None) -> AbstractContextManager[Source]:
        return nullcontext(Scans(self.driver, self.clock, rate_sps))

    def noise(self, rates_sps: Sequence[float], samples: int) -> Iterator[NoiseSamples]:
        for rate_sps in rates_sps:
            self.set_rate(rate_sps)
        return measure_noise(self.driver, self.table.shunt_ohm, samples)

    def _check(self) -> Iterator[Finding]:
        with step("answers", CHECK_SPI):
            spi = self.open_spi(self.table.spi, 0, self._link.default_hz)
            training = train_link(spi, self.driver.adc.check_link, self._link)
        yield Finding("answers", True, "every channel of the ADS7950 carries its tag")
        yield (speed := _check_speed(spi.hz, training))
        if not speed.ok:
            return
        with step("readings", CHECK_SPI):
            reading = self.driver.read()
        for name, value, unit, mend in (
            ("current", reading.current_a, "A", "check the load, and the wires to the shunt"),
            ("voltage", reading.battery_v, "V", "check the battery's polarity and its voltage"),
        ):
            detail = reading.reasons[name] if value is None else f"{value:.3f} {unit}"
            yield verdict(name, value is not None, detail, mend)


def _check_speed(hz: float, training: LinkTraining) -> Finding:
    detail = (
        f"the clock is {hz / 1e6:.3g} MHz; the link works up to {training.passed_hz / 1e6:.3g} MHz"
    )
    setting = f"set hz = {math.ceil(training.hz)}"
    if training.isolator_delay_s is not None:
        setting += f" and isolator_delay_s = {training.isolator_delay_s:g}"
    setting += " under [tipd201]"
    if hz > training.passed_hz:
        return Finding("link", False, detail, f"{setting}, or shorten the leads")
    if hz > training.hz:
        return Finding("link", True, detail, f"that leaves little margin: {setting}")
    faster = training.hz > 1.25 * hz
    return Finding("link", True, detail, f"for faster captures, {setting}" * faster)


BOARD = TIPD201Board
