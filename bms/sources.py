"""Holds a rig's sources of the voltage, and without a pack those of the current, together."""

from collections.abc import Iterable

from packhal.bms.insulation import InsulationResult
from packhal.bms.pack_manager import PackMeasurement
from packhal.bms.plausibility.comparison import CurrentComparison, Source, VoltageComparison
from packhal.bms.probes import ProbeReadings, Role
from packhal.bms.protection.evidence import Quantities, condition

_CURRENT_OFFSET_A = 1.0
# Above this the cables' drop may part the bus's voltage from the battery's.
_BUS_COMPARED_BELOW_A = 100.0


class Sources:
    def __init__(self) -> None:
        self._voltages = VoltageComparison()
        self._currents = CurrentComparison(_CURRENT_OFFSET_A)

    def compare(
        self,
        time_s: float,
        pack: PackMeasurement | None,
        probes: ProbeReadings,
        insulation: InsulationResult | None,
        current_a: float | None,
        bus_connected: bool,
    ) -> Quantities:
        quantities = dict.fromkeys(("voltage_mismatch", "current_mismatch"), condition(None))
        if not probes.roles and insulation is None:
            return quantities
        voltages = _of_roles(probes, Role.VOLTAGE)
        if pack is not None:
            # Outside the FETs, a sensor sees the pack only while both are closed.
            cells_v = pack.findings.cells_v if pack.findings else None
            connected = cells_v and pack.readings and all(pack.readings.fets)
            total_v = sum(cells_v) if cells_v and connected else None
            voltages.insert(0, Source("the sum of the cells", total_v))
        elif currents := _of_roles(probes, Role.CURRENT, Role.SECOND_CURRENT):
            found = self._currents.update(time_s, currents[0], currents[1:], disconnected=False)
            quantities["current_mismatch"] = found.mismatch
        if bus_connected and abs(current_a or 0.0) < _BUS_COMPARED_BELOW_A:
            voltages += _of_roles(probes, Role.BUS_VOLTAGE)
        if insulation is not None:
            voltages.append(_of_bridge(insulation))
        if voltages:
            mismatch = self._voltages.update(time_s, voltages[0], voltages[1:], current_a)
            quantities["voltage_mismatch"] = mismatch
        return quantities

    def news(self) -> Iterable[str]:
        """What a person should hear of the voltages."""
        return self._voltages.news()


def _of_roles(probes: ProbeReadings, *roles: Role) -> list[Source]:
    names = (name for role in roles for name in probes.roles.get(role, ()))
    return [Source(name, probes.values[name]) for name in names]


def _of_bridge(result: InsulationResult) -> Source:
    return Source("the insulation bridge", result.battery_v, accuracy=0.05, lag_s=8, proves=False)
