"""TIDA-00449, or any other bq769x0 board, over I2C."""

from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import Annotated

from pydantic import AfterValidator, Field, PositiveFloat

from packhal.bms.actuator import make_safe
from packhal.bms.calibration import Method
from packhal.bms.probes import Probe, Role
from packhal.bms.protection import Limits
from packhal.drivers.boards import tida00449
from packhal.drivers.bq769x0 import BQ769x0
from packhal.drivers.bq769x0.parts import BALANCING_DUTY, CellMap, Part, find_part
from packhal.drivers.bq769x0.trips import check_voltage_trips, encode_protect, trip_ranges
from packhal.drivers.lmt01 import LMT01
from packhal.drivers.thermistor import NTC_103AT, Thermistor
from packhal.fakes.bq769x0 import FakeBQ769x0
from packhal.fakes.i2c import FakeI2C
from packhal.fakes.pack import ReplayPack
from packhal.fakes.pin import FakePin
from packhal.hal import ConfigError
from packhal.hal.diagnosis import Finding
from packhal.hal.trace.recorder import Namer
from packhal.tools.boards.board import Check, InitChoices
from packhal.tools.boards.calibration import ACROSS_SHUNT, Channel, plausible_fit
from packhal.tools.boards.checks import step
from packhal.tools.boards.chips import LMT01Table
from packhal.tools.boards.connection import I2CConnection, PinConnection
from packhal.tools.boards.monitor import MonitorBoard
from packhal.tools.boards.results import Reading, SafeState
from packhal.tools.boards.settings import under_key
from packhal.tools.boards.tida00449.checks import check_monitor
from packhal.tools.boards.tida00449.trace_names import name_bq769x0
from packhal.tools.boards.world import World
from packhal.tools.tables import read_thermistor_table
from packhal.tools.toml import Table


class TIDA00449Table(Table):
    i2c: I2CConnection
    """The bus of the bq769x0."""

    part: Annotated[str, AfterValidator(lambda name: find_part(name).name)] = tida00449.PART
    """The full number on the chip."""

    shunt_ohm: PositiveFloat = tida00449.SHUNT_OHM
    """The shunt that the chip measures the current with."""

    balancing_ohm: PositiveFloat = tida00449.BALANCING_OHM
    """The resistance that bleeds a cell. It tells the gauge what balancing takes."""

    thermistors: Annotated[list[int], Field(min_length=1)] | None = None
    """The TS pins that have a thermistor, as in [1, 2]. By default all of them do."""

    thermistor_table: str | None = None
    """A table file of temperature and resistance. By default the 103AT's is used."""

    boot: PinConnection | None = None
    """A pin whose high level lifts TS1, to wake the chip."""

    lmt01: LMT01Table | None = None


class TIDA00449Board(MonitorBoard[TIDA00449Table, BQ769x0]):
    table_type = TIDA00449Table
    usual_bus = ("/dev/i2c-1", "ftdi://ftdi:232h/1")
    channel_names = ("shunt",)

    @classmethod
    def template(cls, choices: InitChoices) -> str:
        cells = choices.cells
        part = "BQ7692003" if cells < 6 else "BQ7693003" if cells <= 10 else "BQ7694003"
        return f"""\
[tida00449]  # J6 is NOT isolated: the host must share no ground with the load or the charger
i2c = "{choices.buses["tida00449"]}"
part = "{part}"  # as printed on the chip; it decides the address and the CRC
shunt_ohm = {choices.shunt_ohm:g}
"""

    @property
    def part(self) -> Part:
        return find_part(self.table.part)

    @property
    def shunt_ohm(self) -> float:
        return self.table.shunt_ohm

    @property
    def balancing_ohm(self) -> float:
        return self.table.balancing_ohm

    @property
    def bleed_ohm(self) -> float:
        return self.table.balancing_ohm / BALANCING_DUTY

    def validate(self) -> None:
        with under_key("pack.cells"):
            CellMap(self.part, self.pack.cells)
        with under_key("limits"):
            check_voltage_trips(self.limits().trips)
            encode_protect(self.limits().trips, self.shunt_ohm)

    def limits(self) -> Limits:
        """Once the rig is open, for the calibrated shunt."""
        pack, changes, ohm = self.pack, self.rig_settings.cell_limit_keys(), self._calibrated_ohm
        preset = partial(Limits.preset, pack.family, capacity_ah=pack.capacity_ah)
        limits = preset(trip_ranges=trip_ranges(ohm), **changes)
        try:
            encode_protect(limits.trips, ohm)
        except ConfigError:
            # On a shunt above its nominal value, the chip's highest trips are a little lower.
            for key in changes.keys() & {"overcurrent_a", "short_circuit_a"}:
                changes[key] *= min(1.0, self.shunt_ohm / ohm)
            return preset(trip_ranges=trip_ranges(ohm), **changes)
        return limits

    @property
    def _calibrated_ohm(self) -> float:
        if self.rig_if_open is None:
            return self.shunt_ohm
        return self.rig_if_open.calibration.shunt_ohm("tida00449.shunt", self.shunt_ohm)

    def open(self) -> BQ769x0:
        table, thermistor = self.table, NTC_103AT
        if table.thermistor_table is not None:
            thermistor = Thermistor(self.read_curve(read_thermistor_table, table.thermistor_table))
        return BQ769x0(
            self.open_i2c(table.i2c, self.part.address),
            table.part,
            self.pack.cells,
            self._calibrated_ohm,
            clock=self.clock,
            thermistor=thermistor,
            thermistors=table.thermistors,
            boot=self.rig.backend.output_pin("tida00449.boot", table.boot) if table.boot else None,
        )

    @cached_property
    def fet_sensor(self) -> LMT01 | None:
        table = self.table.lmt01
        return table.open(self.rig.backend, "tida00449.lmt01") if table else None

    def simulate(self, world: World) -> FakeBQ769x0:
        pack, clock, seed = world.pack, world.clock, world.seed
        assert pack is not None
        boot = world.ends["tida00449.boot"] = FakePin(clock)
        traits = dict(world.monitor_traits)
        if isinstance(pack, ReplayPack):
            # Every cell of a profile is the same cell, so no group's readings lag behind another's.
            traits.setdefault("link_delay_s", 0.0)
        chip = FakeBQ769x0(clock, pack, self.table.part, boot_pin=boot, seed=seed, **traits)
        world.attach(self.table.i2c, FakeI2C(chip, clock, chip.address, seed=seed))
        if self.table.lmt01 is not None:
            self.table.lmt01.simulate(world, "tida00449.lmt01", lambda _: pack.fet_temperature_c)
        return chip

    def trace_names(self) -> Mapping[str, Namer]:
        return {"i2c": partial(name_bq769x0, crc=self.part.crc)}

    def probes(self) -> list[Probe]:
        if self.fet_sensor is None:
            return []
        read = self.fet_sensor.read_temperature_c
        return [Probe("lmt01", "temperature_c", read, 1.0, Role.FET_TEMPERATURE)]

    def take_reading(self, reading: Reading) -> None:
        with reading.device(self.name):
            self.driver.start()
            reading.add_pack(self.settled())
        with reading.device("lmt01"):
            super().take_reading(reading)

    def checks(self) -> list[Check]:
        return [partial(check_monitor, self, self.part), self._check_fet_sensor]

    def make_safe(self) -> SafeState:
        fets = make_safe(self.driver, keep_discharge=self.pack.keep_discharge)
        return {"charge_fet": fets.charge, "discharge_fet": fets.discharge, "balancing": []}

    def ship(self) -> None:
        self.driver.ship()

    def channels(self) -> list[Channel]:
        full_scale_a = 0.025 / self.shunt_ohm  # 50 A, the board's continuous rating.
        shunt = Channel(
            name="tida00449.shunt",
            unit="A",
            full_scale=full_scale_a,
            method=Method.LEAST_SQUARES,
            plausible=plausible_fit(full_scale_a, 0.1, span=0.08),
            targets=(0.0, 0.2 * full_scale_a),
            advice=f"{ACROSS_SHUNT} The chip's current trips are worked out from this value.",
            made_with={"shunt_ohm": self.shunt_ohm},
            nominal_ohm=self.shunt_ohm,
        )
        return [shunt]

    def _check_fet_sensor(self) -> Iterator[Finding]:
        with step("LMT01", "correct the rig file"):
            sensor = self.fet_sensor
        if sensor is not None and self.table.lmt01 is not None:
            yield from self.table.lmt01.check(sensor.read_temperature_c)


BOARD = TIDA00449Board
