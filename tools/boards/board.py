"""What the commands ask of a board."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from pathlib import Path
from typing import Any, ClassVar, Generic, Protocol, TypeVar

from packhal.bms.insulation import InsulationMonitor
from packhal.bms.probes import Probe, Role
from packhal.hal import ConfigError, DataError, I2CDevice, PackhalError, Scheduler, TunableSPIDevice
from packhal.hal.diagnosis import Finding
from packhal.hal.trace.recorder import Namer
from packhal.tools.boards.backend import Backend, SerialLine, SwitchLines
from packhal.tools.boards.calibration import Calibration, Channel
from packhal.tools.boards.checks import step, until_dead_end
from packhal.tools.boards.connection import SIMULATED, Connection
from packhal.tools.boards.results import Reading, SafeState
from packhal.tools.boards.settings import RigSettings, SensorTable, check_name, suffix_of
from packhal.tools.boards.world import World
from packhal.tools.toml import Table

TableT = TypeVar("TableT", bound=Table)
DriverT = TypeVar("DriverT")
_Curve = TypeVar("_Curve")

Check = Callable[[], Iterator[Finding]]


class OpenRig(Protocol):
    """What a board needs of a rig to open its driver."""

    backend: Backend
    calibration: Calibration
    resolve: Callable[[str], Path]


@dataclass(frozen=True, slots=True)
class InitChoices:
    """What `packhal init` was asked for."""

    host: str
    cells: int
    shunt_ohm: float

    buses: Mapping[str, str]
    """Where each chosen board is plugged in."""

    def on_host(self, pi: str, ftdi: str) -> str:
        return {"pi": pi, "ftdi": ftdi}.get(self.host, SIMULATED)


class BoardHooks(ABC, Generic[TableT, DriverT]):
    """All that a command may ask, with the answers of a board that only measures.

    Only what `Board` defines is promised to plug-ins, which may not use the other names.
    None of these begins with `_`, so that a plug-in always has names of its own.
    """

    rank: ClassVar[int] = 0
    """Of several boards that measure the same, the one with the lowest rank leads."""

    on_branch: ClassVar[bool] = False
    """Whether its current is another than the battery's, unless it is the one that leads."""

    measures_insulation: ClassVar[bool] = False
    spi_mode: ClassVar[int] = 0

    usual_bus: ClassVar[tuple[str, str] | None] = None
    """Where `init` plugs it in on a Pi and on FTDI, as in docs/wiring.md."""

    channel_names: ClassVar[tuple[str, ...]] = ()
    """Its tables in a calibration file."""

    def __init__(
        self, name: str, table: TableT, settings: RigSettings, rig: OpenRig | None = None
    ) -> None:
        """Without `rig` it can be described and simulated, but not opened."""
        self.name = name
        self.table = table
        self.rig_settings = settings
        self.rig_if_open = rig

    @property
    def rig(self) -> OpenRig:
        if self.rig_if_open is None:
            raise ConfigError(f"{self.name}: a bus was asked for before the rig was open")
        return self.rig_if_open

    @classmethod
    def template(cls, choices: InitChoices) -> str | None:
        """Its commented table for `init`. With None, `init` lists the keys that are required."""
        return None

    def validate(self) -> None:
        """`ValueError` if the rest of the rig file does not suit it."""

    @property
    def serial_line(self) -> SerialLine | None:
        """Its key is `port`."""
        return None

    @property
    def switch_lines(self) -> SwitchLines | None:
        return None

    def trace_names(self) -> Mapping[str, Namer]:
        """What names the bytes of each connection, by its key in the board's table."""
        return {}

    @abstractmethod
    def probes(self) -> Sequence[Probe]: ...

    def sensors(self) -> list[Probe]:
        """Its probes, with what the rig file says of each."""
        with self.blamed():
            return [_configured(self, probe) for probe in self.probes()]

    def insulation_monitor(self) -> InsulationMonitor | None:
        return None

    def take_reading(self, reading: Reading) -> None:
        """For `read`, which moves no FET and closes no switch."""
        for probe in self.sensors():
            reading.take(probe)

    def host_checks(self) -> Iterator[Finding]:
        """Beyond whether each of its connections can be reached."""
        return iter(())

    def checks(self) -> Sequence[Check]:
        """For `doctor`. A check ends at its first `step` that fails, and the next one begins."""
        return [self.check_sensors]

    def make_safe(self) -> SafeState:
        return {}

    def ship(self) -> None:
        raise ConfigError(f"{self.name} cannot be put in ship mode")

    def channels(self) -> Sequence[Channel]:
        """What can be calibrated."""
        return ()

    def read_uncorrected(self, channel: Channel, samples: int | None) -> float:
        """The mean of `samples`, or of as many as the channel's accuracy needs."""
        raise NotImplementedError

    def shunt_warming(self) -> float:
        """The shunt's resistance now over that at 25 °C, if the rig compensates for it."""
        return 1.0

    def set_input(self, fake: Any, channel: Channel, value: float) -> None:
        """Apply a perfect source to a channel of its fake."""

    def follow_world(self, fake: Any, world: World) -> None:
        """Make inputs of its fake that began as constants follow the battery."""

    def play_demo(self, fake: Any, world: World) -> None:
        """Start its part of the demo's script."""

    def simulated_faults(self, fake: Any) -> Mapping[str, Callable[[bool], None]]:
        """Faults of its fake that a person can switch on and off, by name."""
        return {}

    def read_curve(self, read: Callable[[Path], _Curve], file: str) -> _Curve:
        try:
            return read(self.rig.resolve(file))
        except ConfigError as error:
            if " --" not in str(error):
                raise
            advice = "A rig takes no such option for its tables: mend the file itself"
            raise ConfigError(f"{error}\n{advice}") from error

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Turns a bug in a plug-in into an error that names it."""
        try:
            yield
        except Exception as error:
            if isinstance(error, PackhalError) or not _is_plugin(type(self)):
                raise
            module = type(self).__module__
            raise PackhalError(f"{self.name}: the plug-in {module} failed: {error!r}") from error

    def check_sensors(self) -> Iterator[Finding]:
        mend = "check its supply and its wires, and its table in the rig file"
        with step("answers", mend):
            probes = self.sensors()
        if not probes:
            yield Finding("readings", True, "none")
        for probe in probes:
            yield from until_dead_end(_check_sensor(probe, mend))


def _configured(board: BoardHooks[Any, Any], probe: Probe) -> Probe:
    try:
        check_name(probe.name)
        role = None if probe.role is None else Role(probe.role)
    except ValueError as error:
        raise ConfigError(f"{board.name}: {error}") from None
    if not 0 < probe.period_s < math.inf:
        raise ConfigError(f"{probe.name}: period_s must be above 0, not {probe.period_s}")
    probe = replace(probe, read=partial(_checked, board, probe), role=role)
    probe = board.rig_settings.sensors.get(probe.name, SensorTable()).apply(probe)
    if probe.role and not probe.name.endswith(unit := f"_{suffix_of(probe.role)}"):
        raise ConfigError(
            f"{probe.name} cannot have the role {probe.role}, "
            f"which is for a reading that ends in {unit}"
        )
    return probe


def _checked(board: BoardHooks[Any, Any], probe: Probe) -> float:
    """NaN is neither above nor below a limit, so it would never trip."""
    with board.blamed():
        value: object = probe.read()
    if not isinstance(value, Real) or not math.isfinite(value):
        raise DataError(f"{probe.name} gave {value!r:.60}, which is no measurement")
    return float(value)


def _check_sensor(probe: Probe, mend: str) -> Iterator[Finding]:
    with step(probe.name, mend):
        value = probe.read()
    detail, mend = f"{value:.5g}", "if that is not so, check the sensor and its table"
    if probe.low is not None and value < probe.low:
        yield Finding(probe.name, False, f"{detail}, below its limit of {probe.low:g}", mend)
    elif probe.high is not None and value > probe.high:
        yield Finding(probe.name, False, f"{detail}, above its limit of {probe.high:g}", mend)
    else:
        yield Finding(probe.name, True, detail)


class Board(BoardHooks[TableT, DriverT]):
    """A kind of board, as `Board[MyTable, MyDriver]`. Set `table_type`, and define `open`, `probes`
    and, for simulated rigs, `simulate`. packhal makes the instances."""

    table_type: type[TableT]
    """Its keys in the rig file."""

    name: str
    """That of its table in the rig file."""

    table: TableT

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        own = (base for base in cls.__mro__ if base not in Board.__mro__)
        _refuse_hooks(cls, *(name for base in own for name in vars(base)))

    def __setattr__(self, name: str, value: object) -> None:
        _refuse_hooks(type(self), name)
        super().__setattr__(name, value)

    @abstractmethod
    def open(self) -> DriverT:
        """Make the driver, on `open_i2c` or `open_spi`. The rig closes the buses."""

    @abstractmethod
    def probes(self) -> Sequence[Probe]:
        """Its readings. Give each `name` as its device, so that one thread reads them in turn."""

    def simulate(self, world: World) -> object:
        """Attach a fake to each connection. What it returns becomes `rig.simulation.NAME`."""
        raise ConfigError(f"{self.name} has no fake, so it cannot be simulated")

    @cached_property
    def driver(self) -> DriverT:
        """What `open` gave, when first used. It is also `rig.NAME`."""
        with self.blamed():
            return self.open()

    @property
    def clock(self) -> Scheduler:
        """Wait only on this: it is virtual if the rig is simulated."""
        return self.rig.backend.clock

    def open_i2c(self, at: Connection, address: int) -> I2CDevice:
        """`at` is one of the connections of `table`."""
        return self.rig.backend.i2c(self.rig_settings.key_of(at), at, address)

    def open_spi(self, at: Connection, mode: int, hz: float) -> TunableSPIDevice:
        return self.rig.backend.spi(self.rig_settings.key_of(at), at, mode, hz)


AnyBoard = Board[Any, Any]

_NOT_PROMISED = {name for name in vars(BoardHooks).keys() - vars(Board).keys() if name[0] != "_"}


def _is_plugin(board: type) -> bool:
    return not board.__module__.startswith("packhal.")


def _refuse_hooks(board: type, *names: str) -> None:
    """Or a command would take a plug-in's own helper for the hook of that name."""
    if _is_plugin(board) and (taken := min(_NOT_PROMISED.intersection(names), default=None)):
        raise ConfigError(f"{board.__name__}.{taken}: packhal uses that name; call it _{taken}")
