"""A rig's boards, wired to their connections."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

from packhal.bms.probes import Probe
from packhal.bms.supervisor import Supervisor
from packhal.drivers.boards.shunt_drift import ShuntDrift
from packhal.drivers.boards.tida00449_uart import TIDA00449Uart
from packhal.drivers.boards.tida01513 import TIDA01513
from packhal.drivers.boards.tida03050 import TIDA03050
from packhal.drivers.boards.tipd201 import TIPD201
from packhal.drivers.bq769x0 import BQ769x0
from packhal.drivers.lmt01 import LMT01
from packhal.drivers.switches import InsulationSwitches
from packhal.hal import ConfigError, Scheduler
from packhal.tools.boards import BUILT_IN_BOARDS
from packhal.tools.boards.backend import Backend
from packhal.tools.boards.board import AnyBoard
from packhal.tools.boards.calibration import Calibration
from packhal.tools.boards.monitor import monitor_of
from packhal.tools.rig.calibration import channels_of, load_calibration, missing_calibration
from packhal.tools.rig.contactors import ContactorsPart
from packhal.tools.rig.loading import LoadedRig
from packhal.tools.rig.simulation import Simulation
from packhal.tools.rig.supervision import build_supervisor, gather_probes

_Device = TypeVar("_Device")


class _DeviceOf(Generic[_Device]):
    """Gives a type to a device of a board, for editors and type checkers."""

    def __init__(self, board: str, attribute: str = "driver") -> None:
        self._board = board
        self._attribute = attribute

    def __get__(self, rig: "Rig | None", _: object = None) -> _Device:
        return cast(
            _Device, self if rig is None else getattr(rig._part(self._board), self._attribute)
        )

    def __set__(self, rig: "Rig", device: _Device) -> None:
        setattr(rig._part(self._board), self._attribute, device)

    def __delete__(self, rig: "Rig") -> None:
        delattr(rig._part(self._board), self._attribute)


class Rig:
    """The boards of a rig. Each is opened when first used; one that the rig lacks is a
    `ConfigError`. Get one from `open_rig`."""

    def __init__(
        self,
        loaded: LoadedRig,
        backend: Backend,
        simulation: Simulation | None,
        calibrated: bool = True,
    ) -> None:
        self.loaded = loaded
        self.backend = backend
        self.simulation = simulation
        self.resolve: Callable[[str], Path] = loaded.resolve
        self.parts = loaded.settings.parts(self)
        self.calibration = (
            load_calibration(loaded)
            if calibrated
            else Calibration({}, channels_of(loaded.settings))
        )
        self._simulated = loaded.settings.simulated
        self.warnings: list[str] = []
        if not self._simulated and (missing := missing_calibration(loaded)):
            self.warnings.append(": ".join(missing))
        if isinstance(contactors := self.parts.get("contactors"), ContactorsPart):
            self.warnings += [f"contactors: {': '.join(each)}" for each in contactors.concerns()]

    @property
    def name(self) -> str:
        """The rig file's `name`, or else its file name."""
        return self.loaded.name

    @property
    def simulated(self) -> bool:
        """Whether fakes stand behind it."""
        return self._simulated

    @property
    def boards(self) -> tuple[str, ...]:
        """The names of the boards that it has, which are also attributes of the rig."""
        return self.loaded.settings.boards

    @property
    def clock(self) -> Scheduler:
        """Wait only on this: it is virtual if the rig is simulated."""
        return self.backend.clock

    def supervisor(self) -> Supervisor:
        """A supervisor for all of the boards, with the rig file's limits."""
        recorded = self.simulation is not None and self.simulation.span_s is not None
        if self.simulation is not None:
            self.simulation.route_through_contactors()
        return build_supervisor(self.loaded, self.parts, self.clock, recorded=recorded)

    def probes(self) -> list[Probe]:
        """Every reading but the cell monitor's and the insulation's, with its role and limits."""
        return gather_probes(self.loaded.settings, self.parts)

    # A new board needs no line here: `__getattr__` gives its driver.
    tida00449 = _DeviceOf[BQ769x0]("tida00449")
    """The cell monitor, not yet started."""

    @property
    def fet_sensor(self) -> LMT01 | None:
        """The LMT01 on the TIDA-00449's FETs, if the host is wired to it."""
        return getattr(monitor_of(self.parts), "fet_sensor", None)

    tida00449_uart = _DeviceOf[TIDA00449Uart]("tida00449_uart")
    """The cell monitor behind TI's firmware."""

    tipd201 = _DeviceOf[TIPD201]("tipd201")
    """The isolated current and voltage board, on a clock that its isolators allow."""

    tida03050 = _DeviceOf[TIDA03050]("tida03050")
    """The shunt board."""

    shunt_drift = _DeviceOf[ShuntDrift | None]("tida03050", "shunt_drift")
    """How the TIDA-03050's shunt follows its temperature, if the rig says."""

    switches = _DeviceOf[InsulationSwitches]("tida01513", "switches")
    """The TIDA-01513's switches, both open."""

    tida01513 = _DeviceOf[TIDA01513]("tida01513")
    """The insulation bridge."""

    def __getattr__(self, name: str) -> Any:
        if name in BUILT_IN_BOARDS or name in vars(self).get("parts", ()):
            return self._part(name).driver
        raise AttributeError(f"a rig has no attribute {name!r}")

    def _part(self, name: str) -> AnyBoard:
        if name not in self.parts:
            raise ConfigError(f"the rig {self.name} has no {name}, only {', '.join(self.boards)}")
        return self.parts[name]
