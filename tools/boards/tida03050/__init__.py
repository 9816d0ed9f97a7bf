"""TIDA-03050: a shunt for ±1300 A, with an ADS1259 and an optional LMT01."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from typing import Annotated, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from packhal.bms.probes import Jobs, Mailbox, Probe, Role
from packhal.drivers.boards.shunt_drift import ShuntDrift
from packhal.drivers.boards.tida03050 import AMPLIFIER_LIMIT_V, TIDA03050
from packhal.fakes.tida03050 import FakeTIDA03050
from packhal.hal.diagnosis import Finding
from packhal.hal.trace.recorder import Namer
from packhal.tools.boards.adc import AdcBoard, NoiseSamples, Source
from packhal.tools.boards.board import Check, InitChoices
from packhal.tools.boards.calibration import Channel
from packhal.tools.boards.checks import CHECK_SPI, step, verdict
from packhal.tools.boards.chips import ADS1259Link, LMT01Table, name_ads1259
from packhal.tools.boards.connection import PinConnection
from packhal.tools.boards.results import Reading
from packhal.tools.boards.tida03050.bench import Conversions, channels, measure_noise, open_stream
from packhal.tools.boards.world import World, sensed_current_a
from packhal.tools.tables import read_shunt_table

_TEMPERATURE_PERIOD_S = 1.0
_CALIBRATION_SAMPLES = 128  # TI's count.

# Slow enough for any host, and long against the 2 ms to which FTDI knows a result's time.
_DRDY_RATE_SPS = 60
_DRDY_SAMPLES = 12
_DRDY_TOLERANCE = 0.25

_LMT01_NOTES = {
    "/dev/spidev1.0": """\
# That is for a Pi 5. Pi 4: "/dev/spidev0.0", and move the ADCs from there to "/dev/spidev6.0".
# Pi 3 and Zero 2 W: "GPIO22", and add spare = "GPIO26"; expect many readings to be refused.
""",
    "GPIO22": """\
spare = "GPIO26"  # any unused pin; leave it unconnected
# A GPIO misses pulses, so expect many readings to be refused. docs/wiring.md has other ways.
""",
}


class TIDA03050Table(ADS1259Link):
    drdy: PinConnection | None = None
    """The data-ready pin, which streaming at the full rate needs. With FTDI it is D5 of the same
    port as `spi`."""

    shunt_ohm: PositiveFloat = 37.5e-6
    """The shunt's nominal resistance."""

    amplifier_limit_v: Annotated[float, Field(gt=0, le=2.5)] = AMPLIFIER_LIMIT_V
    """Lower this to where your amplifier saturates."""

    shunt_table: str | None = None
    """A table file of the shunt's drift with temperature. It needs the LMT01."""

    shunt_ppm_per_k: float | None = None
    """The shunt's drift as one coefficient, in place of a table. It needs the LMT01."""

    reverse_current: bool = False
    """Set this if charging reads negative."""

    lmt01: LMT01Table | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        drifts = [self.shunt_table is not None, self.shunt_ppm_per_k is not None]
        if all(drifts):
            raise ValueError("give shunt_table or shunt_ppm_per_k, not both")
        if any(drifts) and self.lmt01 is None:
            raise ValueError("compensating the shunt needs its temperature: add [tida03050.lmt01]")
        drdy, spi = self.drdy, self.spi
        if drdy and (spi.is_ftdi or drdy.is_ftdi) and (drdy.device, drdy.pin) != (spi.device, "D5"):
            raise ValueError("with FTDI, drdy must be pin D5 of the same port as spi")
        return self


class TIDA03050Board(AdcBoard[TIDA03050Table, TIDA03050]):
    table_type = TIDA03050Table
    spi_mode = 1
    usual_bus = ("/dev/spidev0.0", "ftdi://ftdi:2232h/1")
    channel_names = ("current", "shunt", "amplifier")

    @classmethod
    def template(cls, choices: InitChoices) -> str:
        spi, sampler = choices.buses["tida03050"], "/dev/spidev1.0"
        on_pi = "GPIO22" if sampler in choices.buses.values() else sampler
        pulses = choices.on_host(on_pi, f"{spi.removesuffix('/1')}/2")
        return f"""\
[tida03050]  # NOT isolated: the host's ground joins this board's
spi = "{spi}"
drdy = "{choices.on_host("GPIO25", f"{spi}#D5")}"  # needed only to stream at the full rate
shunt_ohm = 37.5e-6  # within 5 %: measure it with `packhal calibrate`
# shunt_table = "shunt.csv"  # its maker's resistance against temperature; or shunt_ppm_per_k

[tida03050.lmt01]
pulses = "{pulses}"
{_LMT01_NOTES.get(pulses, "")}"""

    @cached_property
    def shunt_drift(self) -> ShuntDrift | None:
        if self.table.shunt_table is not None:
            return ShuntDrift(self.read_curve(read_shunt_table, self.table.shunt_table))
        if self.table.shunt_ppm_per_k is not None:
            return ShuntDrift.from_coefficient(self.table.shunt_ppm_per_k)
        return None

    def open(self) -> TIDA03050:
        table, backend, drift = self.table, self.rig.backend, self.shunt_drift
        drdy = table.drdy
        return TIDA03050(
            self.open_spi(table.spi, self.spi_mode, table.hz),
            paced=backend.paced("tida03050.drdy", "tida03050.spi", drdy) if drdy else None,
            thermometer=table.lmt01.open(backend, "tida03050.lmt01") if table.lmt01 else None,
            shunt_ohm=table.shunt_ohm,
            correction=self.rig.calibration.correction("tida03050.current"),
            drift=drift,
            inverted=table.reverse_current,
            amplifier_limit_v=table.amplifier_limit_v,
            rate_sps=table.rate_sps,
            samples=table.averages,
            clock=self.clock,
        )

    def simulate(self, world: World) -> FakeTIDA03050:
        fake = FakeTIDA03050(
            world.clock,
            current_a=sensed_current_a(world, self.table.reverse_current),
            temperature_c=self.rig_settings.simulation.ambient_c,
            seed=world.seed,
        )
        world.ends |= {"tida03050.spi": fake.spi, "tida03050.drdy": fake.paced}
        if self.table.lmt01 is not None:
            self.table.lmt01.simulate(world, "tida03050.lmt01", lambda _: fake.true_temperature_c)
        return fake

    def follow_world(self, fake: FakeTIDA03050, world: World) -> None:
        fake.current_a = sensed_current_a(world, self.table.reverse_current)

    def trace_names(self) -> Mapping[str, Namer]:
        return {"spi": name_ads1259}

    def probes(self) -> list[Probe]:
        """With the LMT01 in a job of its own, a reading of the current need not wait for it."""
        if self.table.lmt01 is not None:
            self.driver.refresh_temperature = False
        return self._probes()

    def take_reading(self, reading: Reading) -> None:
        for probe in reversed(self._probes()):
            reading.take(probe)

    def checks(self) -> list[Check]:
        if self.table.lmt01 is None:
            return [self._check]
        thermometer = partial(self.table.lmt01.check, lambda: self.driver.read_temperature_c())
        return [self._check, thermometer]

    def channels(self) -> list[Channel]:
        table = self.table
        compensation = table.shunt_table or table.shunt_ppm_per_k or "none"
        return channels(
            table.shunt_ohm, table.reverse_current, compensation, table.amplifier_limit_v
        )

    def read_uncorrected(self, channel: Channel, samples: int | None) -> float:
        read = self.driver.read_shunt_v if channel.unit == "V" else self.driver.read_uncorrected_a
        return read(samples or _CALIBRATION_SAMPLES)

    def shunt_warming(self) -> float:
        drift = self.shunt_drift
        return 1.0 if drift is None else drift.ratio(self.driver.read_temperature_c())

    def set_input(self, fake: FakeTIDA03050, channel: Channel, value: float) -> None:
        if channel.unit == "V":
            fake.current_a, fake.source_v = 0.0, value
        else:
            fake.current_a = -value if self.table.reverse_current else value

    def set_rate(self, rate_sps: float) -> None:
        self.driver.set_rate(rate_sps)

    @contextmanager
    def stream(self, rate_sps: float | None) -> Iterator[Source]:
        shunt = self.driver
        if rate_sps is not None:
            shunt.set_rate(rate_sps)
        with ExitStack() as stack:
            if self.table.lmt01 is not None:
                # A stream never waits for the LMT01, whose readings serve for only 5 s.
                shunt.refresh_temperature = False
                thermometer = Mailbox(shunt.read_temperature_c, _TEMPERATURE_PERIOD_S, math.inf)
                thermometer.fill(self.clock)
                jobs = Jobs(self.clock)
                jobs.start("shunt temperature", [thermometer])
                stack.callback(jobs.stop)
            yield Conversions(stack.enter_context(open_stream(shunt)), shunt.rate_sps)

    def noise(self, rates_sps: Sequence[float], samples: int) -> Iterator[NoiseSamples]:
        return measure_noise(self.driver, rates_sps, samples)

    def _probes(self) -> list[Probe]:
        shunt = self.driver
        current = Probe(self.name, "current_a", shunt.read_current_a, role=Role.CURRENT)
        warmth = Probe("shunt", "temperature_c", shunt.read_temperature_c, _TEMPERATURE_PERIOD_S)
        return [current] if self.table.lmt01 is None else [warmth, current]

    def _check(self) -> Iterator[Finding]:
        table = self.table
        with step("answers", CHECK_SPI):
            self.driver.adc.set_up()
        yield Finding("answers", True, "the ADS1259 takes its settings and reads them back")
        mend = "check the shunt's sense wires, and that the ADS1259's START pin is low"
        with step("current", mend):
            shunt_v = self.driver.read_shunt_v()
        current_a = shunt_v / table.shunt_ohm * (-1 if table.reverse_current else 1)
        yield Finding("current", True, f"{current_a:.2f} A before calibration")
        if table.drdy is not None:
            yield _check_drdy(self.driver, f"check the wire from DRDY to {table.drdy}")


def _check_drdy(board: TIDA03050, mend: str) -> Finding:
    rate_sps = board.rate_sps
    board.set_rate(_DRDY_RATE_SPS)
    with step("DRDY", mend), board.adc.stream() as stream:
        times_s = stream.read(_DRDY_SAMPLES).times_s
    board.set_rate(rate_sps)
    if len(times_s) < _DRDY_SAMPLES:
        detail = f"{_DRDY_SAMPLES - len(times_s)} of {_DRDY_SAMPLES} results were corrupted"
        return Finding("DRDY", False, detail, f"{mend}, and shorten the leads")
    period_s = float(np.median(np.diff(times_s)))
    ok = abs(period_s * _DRDY_RATE_SPS - 1) < _DRDY_TOLERANCE
    return verdict("DRDY", ok, f"falls every {period_s * 1e3:.1f} ms at {_DRDY_RATE_SPS} SPS", mend)


BOARD = TIDA03050Board
