"""What the boards that monitor a pack's cells share."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, TypeVar

from packhal.bms.protection import Limits
from packhal.bms.supervisor import CYCLE_S
from packhal.drivers.monitor import Alarm, PackReadings, PackSource
from packhal.hal.diagnosis import Finding
from packhal.tools.boards.board import AnyBoard, Board, TableT
from packhal.tools.boards.checks import verdict
from packhal.tools.boards.settings import PackTable

MonitorT = TypeVar("MonitorT", bound=PackSource)

# Thermistors are converted every 2 s, and TI's firmware needs 3 s after a reset.
_SETTLING_S = 4.0

_WIDE_SPREAD_V = 0.3
_CAUSES = {
    Alarm.NOT_READY: (
        "the chip often raises this as the cells are connected, and `packhal run` clears it; "
        "if it comes back, check the sense wires of the upper cells"
    ),
    Alarm.OVERRIDE: "something holds ALERT high: take any pull-up or FTDI pin off it",
}
_TRIPPED = "find and remove the cause; `packhal run` then recovers, or waits for `packhal clear`"


class MonitorBoard(Board[TableT, MonitorT]):
    """A board whose driver is the pack's cell monitor. A rig has at most one, and a `[pack]`."""

    own_firmware: ClassVar[bool] = False
    """Whether the board protects the pack by itself, so that packhal only watches."""

    @property
    def pack(self) -> PackTable:
        assert self.rig_settings.pack is not None
        return self.rig_settings.pack

    @property
    def shunt_ohm(self) -> float | None:
        """Nominal, if the rig file gives it."""
        return None

    @property
    def balancing_ohm(self) -> float | None:
        return None

    @property
    def bleed_ohm(self) -> float | None:
        """What a cell that is being balanced sees on average."""
        return None

    def limits(self) -> Limits:
        """The presets for the pack, with the rig file's changes."""
        changes = self.rig_settings.cell_limit_keys()
        return Limits.preset(self.pack.family, capacity_ah=self.pack.capacity_ah, **changes)

    def settled(self) -> PackReadings:
        deadline_s = self.clock.now() + _SETTLING_S
        while (readings := self.driver.measure()).reasons and self.clock.now() < deadline_s:
            self.clock.sleep(CYCLE_S)
        return readings


def monitor_of(boards: Mapping[str, AnyBoard]) -> MonitorBoard[Any, Any] | None:
    return next((each for each in boards.values() if isinstance(each, MonitorBoard)), None)


def check_alarms(readings: PackReadings) -> Finding:
    alarms = sorted(readings.alarms)
    if not alarms:
        return Finding("alarms", True, "none")
    mend = next((_CAUSES[alarm] for alarm in alarms if alarm in _CAUSES), _TRIPPED)
    return Finding("alarms", False, f"latched, and left so: {', '.join(alarms)}", mend)


def check_cells(readings: PackReadings, limits: Limits) -> Finding:
    cells_v = readings.cells_v
    if cells_v is None:
        mend = "check the sense wires on J1"
        return Finding("cells", False, readings.reasons.get("cells_v", "no reading"), mend)
    low_v, high_v = limits.undervoltage_v, limits.overvoltage_v
    outside = [
        f"cell {n} reads {v:.3f} V" for n, v in enumerate(cells_v, 1) if not low_v < v < high_v
    ]
    if outside:
        return Finding(
            "cells",
            False,
            f"{', '.join(outside)}, outside {low_v:g} to {high_v:g} V",
            "measure with a multimeter. If that disagrees, a sense wire on J1 is loose; if it "
            "agrees, check the cell, and chemistry and [limits] in the rig file",
        )
    detail = f"{min(cells_v):.3f} to {max(cells_v):.3f} V"
    wide = max(cells_v) - min(cells_v) > _WIDE_SPREAD_V
    return Finding("cells", True, detail, "that is far apart: check the sense wires" * wide)


def check_temperatures(readings: PackReadings, limits: Limits, mend: str) -> Iterator[Finding]:
    if "temperatures_c" in readings.reasons:
        yield Finding("thermistors", False, readings.reasons["temperatures_c"], mend)
        return
    known_c = [each for each in readings.temperatures_c if each is not None]
    low_c, high_c = limits.discharge_min_c, limits.discharge_max_c
    ok = all(low_c < each < high_c for each in known_c)
    detail = ", ".join(f"{each:.1f} °C" for each in known_c)
    yield verdict(
        "thermistors",
        ok,
        detail if ok else f"{detail}: not within {low_c:g} to {high_c:g} °C",
        "if the pack is not really that hot or cold, check that the thermistors are 10 kΩ 103AT",
    )
