"""The voltages and the current around the contactors, as far as they are fresh."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from packhal.bms.pack_manager import PackMeasurement
from packhal.bms.probes import ProbeReadings, Role

# A charger holds the bus up however long one waits. A contactor can close on this much.
CHARGER_ABOVE_V = 20.0


class Circuit(NamedTuple):
    """What is measured around the contactors. What is missing or not fitted is None."""

    battery_v: float | None = None
    bus_v: float | None = None

    current_a: float | None = None
    """Infinite beyond the sensor's range."""

    missing: str | None = None
    """Why a reading that is fitted is None."""

    samples_a: Sequence[float] = ()
    """Every current since the last cycle, if a probe measures it."""

    @property
    def bus_gap(self) -> float | None:
        """Negative while the bus is above the battery."""
        if self.bus_v is None or self.battery_v is None:
            return None
        if 0 < self.bus_v - self.battery_v <= CHARGER_ABOVE_V:
            return 0.0
        return 1 - self.bus_v / max(self.battery_v, 1.0)

    @property
    def voltages(self) -> str:
        return f"the bus is at {self.bus_v:.1f} V and the battery at {self.battery_v:.1f} V"


def measure_circuit(pack: PackMeasurement | None, probes: ProbeReadings) -> Circuit:
    missing: list[str] = []

    def prompt(role: Role) -> float | None:
        name = probes.name(role)
        if name in probes.reasons or name in probes.overdue:
            missing.append(probes.reasons.get(name, f"{name} is late"))
            return None
        return probes.first(role)

    if pack is None:
        battery_v = prompt(Role.VOLTAGE)
        beyond = probes.name(Role.CURRENT) in probes.over_range
        current_a = math.inf if beyond else prompt(Role.CURRENT)
    elif (readings := pack.readings) is None:
        return Circuit(missing="the cell monitor does not answer")
    else:
        battery_v, current_a = readings.pack_v, readings.current_beyond_a or readings.current_a
        if current_a is None:
            missing.append(readings.reasons.get("current_a", "there is no current"))
    bus_v, samples_a = prompt(Role.BUS_VOLTAGE), probes.samples.get(probes.name(Role.CURRENT), ())
    return Circuit(battery_v, bus_v, current_a, next(iter(missing), None), samples_a)
