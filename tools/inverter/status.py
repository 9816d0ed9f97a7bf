"""What an inverter is told of a cycle, in either protocol."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple, Self

from packhal.bms.battery import BatteryLimits, advised_window_v
from packhal.bms.protection.settings import Limits, cell_window
from packhal.bms.snapshot import Record
from packhal.tools.boards.settings import PackTable

# There is room for one temperature. Below this, the coldest cell matters more than the hottest.
_COLD_C = 10.0


class Alarm(Enum):
    HIGH_VOLTAGE = auto()
    LOW_VOLTAGE = auto()
    HOT = auto()
    COLD = auto()
    CHARGE_HOT = auto()
    CHARGE_COLD = auto()
    DISCHARGE_CURRENT = auto()
    CHARGE_CURRENT = auto()
    SHORT_CIRCUIT = auto()
    IMBALANCE = auto()
    CONTACTOR = auto()
    INTERNAL = auto()
    OTHER = auto()


_ALARMS = {
    "overvoltage": Alarm.HIGH_VOLTAGE,
    "cell_overcharged": Alarm.HIGH_VOLTAGE,
    "battery_overvoltage": Alarm.HIGH_VOLTAGE,
    "undervoltage": Alarm.LOW_VOLTAGE,
    "battery_undervoltage": Alarm.LOW_VOLTAGE,
    "cell_overdischarged": Alarm.LOW_VOLTAGE,
    "deep_discharge": Alarm.LOW_VOLTAGE,
    "discharge_hot": Alarm.HOT,
    "cell_overheated": Alarm.HOT,
    "fet_hot": Alarm.HOT,
    "discharge_cold": Alarm.COLD,
    "charge_hot": Alarm.CHARGE_HOT,
    "charge_cold": Alarm.CHARGE_COLD,
    "discharge_current": Alarm.DISCHARGE_CURRENT,
    "overcurrent": Alarm.DISCHARGE_CURRENT,
    "charge_current": Alarm.CHARGE_CURRENT,
    "short_circuit": Alarm.SHORT_CIRCUIT,
    "cell_spread": Alarm.IMBALANCE,
    "precharge_failed": Alarm.CONTACTOR,
    "contactor_welded": Alarm.CONTACTOR,
    "contactor_unresponsive": Alarm.CONTACTOR,
    "contactor_dropped": Alarm.CONTACTOR,
}


class Ratings(NamedTuple):
    capacity_ah: float
    discharge_v: float

    @classmethod
    def of(cls, pack: PackTable, limits: Limits, battery: BatteryLimits) -> Self:
        cells_v = pack.cells * cell_window(limits).discharge_v
        return cls(pack.capacity_ah, max(cells_v, advised_window_v(battery)[0]))


@dataclass(frozen=True, slots=True, kw_only=True)
class Status:
    charge_v: float
    charge_a: float
    discharge_a: float
    discharge_v: float
    soc: float | None = None
    health: float | None = None
    pack_v: float | None = None
    current_a: float | None = None
    temperature_c: float | None = None
    alarms: frozenset[Alarm] = frozenset()
    warnings: frozenset[Alarm] = frozenset()

    @classmethod
    def of(cls, record: Record, ratings: Ratings, last_charge_v: float | None) -> Self:
        charge_a, discharge_a = record.charge_limit_a or 0.0, record.discharge_limit_a or 0.0
        alarms = _named(record.faults)
        warnings = _named(record.warnings)
        if any(name not in _ALARMS for name in record.warnings):
            warnings.add(Alarm.OTHER)
        if any(name not in _ALARMS for name in record.faults):
            # An alarm shuts some inverters down, so a fault that stops nothing is only a warning.
            (warnings if charge_a or discharge_a else alarms).add(Alarm.INTERNAL)
        known_c = [celsius for celsius in record.temperatures_c if celsius is not None]
        coldest_c = min(known_c, default=None)
        learned_ah = [ah for ah in record.cells_capacity_ah if ah is not None]
        return cls(
            # Without voltages both currents are zero, but the frame still needs a value.
            charge_v=record.charge_limit_v or last_charge_v or ratings.discharge_v,
            charge_a=charge_a,
            discharge_a=discharge_a,
            discharge_v=ratings.discharge_v,
            soc=record.soc,
            health=min(min(learned_ah) / ratings.capacity_ah, 1.0) if learned_ah else None,
            pack_v=record.pack_v,
            current_a=record.current_a,
            temperature_c=coldest_c if coldest_c is None or coldest_c < _COLD_C else max(known_c),
            alarms=frozenset(alarms),
            warnings=frozenset(warnings),
        )

    def stopped(self) -> Self:
        """With no current either way, also for a charger that keeps only to the voltage."""
        charge_v = min(self.charge_v, self.pack_v or self.charge_v)
        return replace(self, charge_v=charge_v, charge_a=0.0, discharge_a=0.0)

    def is_urgent_after(self, sent: "Status") -> bool:
        return (
            self.charge_a == 0 < sent.charge_a
            or self.discharge_a == 0 < sent.discharge_a
            or bool(self.alarms - sent.alarms)
        )


def _named(names: Iterable[str]) -> set[Alarm]:
    return {_ALARMS[name] for name in names if name in _ALARMS}
