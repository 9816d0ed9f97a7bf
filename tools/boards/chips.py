"""The chips that more than one board carries: the LMT01, the ADS7950 and the ADS1259."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from packhal.bms.probes import Probe, Role
from packhal.drivers.ads1259.registers import RREG, WREG, Command
from packhal.drivers.ads7950 import words
from packhal.drivers.lmt01 import LMT01
from packhal.fakes.lmt01 import FakeLMT01
from packhal.fakes.pin import FakePin
from packhal.fakes.pulses import FakePulseInput
from packhal.fakes.quantity import Quantity
from packhal.hal import DataError
from packhal.hal.diagnosis import Finding
from packhal.hal.trace.steps import Step
from packhal.tools.boards.backend import Backend
from packhal.tools.boards.checks import step, verdict
from packhal.tools.boards.connection import Kind, PinConnection, PulseConnection, SPIConnection
from packhal.tools.boards.settings import Averages, SensorTable, suffix_of
from packhal.tools.boards.world import World
from packhal.tools.toml import Table

MOST_NAMES = 8
"""Of registers or commands, in one step of a trace."""

_PLAUSIBLE_C = (-40.0, 125.0)

_ADS1259_REGISTERS = dict(
    enumerate(f"{name}{n}" for name in ("CONFIG", "OFC", "FSC") for n in range(3))
)
_ADS1259_COMMANDS = {command.value: command.name for command in Command}
# By DI15-12.
_ADS7950_MODES = {
    0x0: "continue",
    0x2: "auto-1",
    0x3: "auto-2",
    0x4: "program GPIO",
    0x8: "program auto-1",
    0x9: "program auto-2",
} | dict.fromkeys(range(0xC, 0x10), "program alarms")


class LMT01Table(Table):
    pulses: PulseConnection
    """Where the pulses arrive: an SPI device samples MISO, a GPIO counts edges, and an FTDI port
    samples D2."""

    spare: PinConnection | None = None
    """Any unused GPIO. It is required when `pulses` is a GPIO."""

    power: PinConnection | None = None
    """A pin that powers the sensor while it is high."""

    package: Literal["TO-92", "WSON"] = "TO-92"
    """The sensor's package."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.pulses.kind is Kind.GPIO and (
            self.spare is None or self.spare.kind is not Kind.GPIO
        ):
            raise ValueError('counting on a GPIO needs an unused pin too, as in spare = "GPIO26"')
        return self

    def open(self, backend: Backend, key: str) -> LMT01:
        return LMT01(
            backend.pulses(f"{key}.pulses", self.pulses, self.spare),
            package=self.package,
            power=backend.output_pin(f"{key}.power", self.power) if self.power else None,
            clock=backend.clock,
        )

    def simulate(self, world: World, key: str, temperature_c: Quantity) -> FakeLMT01:
        power = world.ends[f"{key}.power"] = FakePin(world.clock) if self.power else None
        sensor = FakeLMT01(world.clock, temperature_c, package=self.package, power_pin=power)
        world.ends[f"{key}.pulses"] = FakePulseInput(sensor, world.clock, edges=True)
        return sensor

    def check(self, read: Callable[[], float]) -> Iterator[Finding]:
        mend = f"check the sensor's supply, its level shifter and the short wire to {self.pulses}"
        by_edges = self.pulses.kind is Kind.GPIO
        if by_edges:
            mend += ". A GPIO often misses pulses; sampling on an SPI bus does not"
        with step("LMT01", mend):
            celsius = _twice(read) if by_edges else read()
        low_c, high_c = _PLAUSIBLE_C
        yield verdict("LMT01", low_c < celsius < high_c, f"{celsius:.1f} °C", mend)


def _twice(read: Callable[[], float]) -> float:
    with suppress(DataError):
        return read()
    return read()


class ADS1259Link(Table):
    spi: SPIConnection
    """The ADS1259's SPI device."""

    hz: Annotated[float, Field(ge=1e5, le=4e6)] = 2e6
    """The SPI clock. With FTDI it may be at most 2.8e6."""

    rate_sps: PositiveFloat = 60.0
    """One of the ADS1259's data rates: 10, 16.67, 50, 60, 400, 1200, 3600 or 14400."""

    averages: Averages = 1
    """How many conversions make one reading."""

    @model_validator(mode="after")
    def _check_hz(self) -> Self:
        if self.spi.is_ftdi and self.hz > 2.8e6:
            raise ValueError("with FTDI, hz must be at most 2.8e6: a pulse is a third of a period")
        return self


class ScaledChannel(SensorTable):
    """An input of a bare converter. Its reading is `(volts - zero_v) * scale`."""

    scale: float = Field(description="the reading for each volt at the converter")
    """The reading for each volt at the converter. Make it negative if charging reads negative."""

    zero_v: float = 0.0
    """The converter's voltage at a reading of zero."""

    unit: Literal["V", "A", "C"] | None = None
    """The reading's unit. By default it is that of the role, or else volts."""

    @model_validator(mode="after")
    def _check_scale(self) -> Self:
        if not 1e-9 <= abs(self.scale) <= 1e9:
            raise ValueError(f"scale must be from 1e-9 to 1e9 in size, not {self.scale:g}")
        if self.role and self.suffix != suffix_of(self.role):
            raise ValueError(f"the role {self.role} does not go with the unit {self.unit}")
        return self

    @property
    def suffix(self) -> str:
        return (self.unit or (suffix_of(self.role) if self.role else "v")).lower()

    def probe(self, board: str, name: str, read_v: Callable[[], float]) -> Probe:
        quantity = f"{name.removesuffix(f'_{self.suffix}')}_{self.suffix}"
        return self.apply(Probe(board, quantity, lambda: (read_v() - self.zero_v) * self.scale))

    def simulated_v(self, world: World, idle_v: float) -> Quantity:
        """What its role says that it measures. A voltage that has no role is `idle_v`."""
        if self.suffix == "v" and self.role is None:
            return idle_v
        truth = {"a": world.current_a, "v": world.battery_v, "c": world.temperature_c}[self.suffix]
        if self.role is Role.BUS_VOLTAGE:
            truth = world.bus_v
        return lambda time_s: truth(time_s) / self.scale + self.zero_v


def name_ads1259(step: Step) -> str:
    data = step.asked.get("data", b"")
    said: list[str] = []
    for index, opcode in enumerate(data[:MOST_NAMES]):
        if opcode & 0xF0 in (RREG, WREG):
            count = int.from_bytes(data[index + 1 : index + 2]) + 1
            verb = "RREG" if opcode & 0xF0 == RREG else "WREG"
            said.append(f"{verb} {register_span(_ADS1259_REGISTERS, opcode & 0x0F, count)}")
            break
        if opcode:
            said.append(_ADS1259_COMMANDS.get(opcode, f"{opcode:#04x}"))
    return ", ".join(said)


def name_ads7950(step: Step) -> str:
    """Each different word once, in the order in which they first come."""
    data = step.asked.get("data", b"")
    if not data:
        return ""
    different = list(dict.fromkeys(zip(data[0::2], data[1::2], strict=False)))
    said = [_ads7950_word(high << 8 | low) for high, low in different[:MOST_NAMES]]
    return f"{len(data) // 2} frames: {', '.join(said)}{', ...' * (len(different) > len(said))}"


def _ads7950_word(word: int) -> str:
    """SLAS605C, section 8.4."""
    if word == words.RESET:
        return "reset"
    if word >> 12 != 0x1:
        return _ADS7950_MODES.get(word >> 12, f"{word:#06x}")
    extras = " power-down" * bool(word & 0x20) + " read GPIO" * bool(word & 0x10)
    return f"CH{word >> 7 & 0xF} range {(word >> 6 & 1) + 1}{extras}"


def register_span(names: dict[int, str], first: int, count: int) -> str:
    ends = dict.fromkeys((first, first + max(count, 1) - 1))
    return "..".join(names.get(address, f"{address:#04x}") for address in ends)
