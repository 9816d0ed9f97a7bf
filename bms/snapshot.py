"""Everything that one cycle found and decided, and the record of it that outputs get."""
# ruff: noqa: RUF009 - `_from` is `dataclasses.field`

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal, Self, TypeVar

from packhal.bms.events import Event
from packhal.bms.gauge import ChargeState
from packhal.bms.insulation import InsulationResult
from packhal.bms.limits import CurrentLimits

__all__ = ["Snapshot"]

ContactorState = Literal["open", "precharging", "closed"]
_Value = TypeVar("_Value")

NO_ESTIMATE = ChargeState()


@dataclass(slots=True, kw_only=True)
class Snapshot:
    """The outcome of a cycle. What is missing, doubtful or not fitted is None."""

    time_s: float
    """Since the supervisor began."""

    cells_v: tuple[float, ...] | None = None
    pack_v: float | None = None
    current_a: float | None = None
    temperatures_c: tuple[float | None, ...] = ()
    fet_temperature_c: float | None = None

    charge_fet: bool | None = None
    """True while closed, as read back."""

    discharge_fet: bool | None = None
    contactors: ContactorState | None = None
    balancing: tuple[int, ...] = ()

    faults: tuple[str, ...] = ()
    latched: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    reasons: dict[str, str] = field(default_factory=dict)
    """Why a reading is missing or a FET is open, by field name; and each fault's, by its name."""

    charge: ChargeState = NO_ESTIMATE

    level: float | None = None
    """TI's five-step gauge, 0 to 1."""

    limits: CurrentLimits | None = None

    charge_limit_v: float | None = None
    """The pack voltage that a charger should keep to."""

    insulation: InsulationResult | None = None

    sensors: Mapping[str, float | None] = field(default_factory=dict)
    """Every probe's value."""

    failed_cycles: int = 0
    """How many cycles so far have lost the monitor, even after its driver's retries."""

    missed_samples: int = 0
    events: tuple[Event, ...] = ()

    def as_record(self) -> dict[str, Any]:
        """The snapshot as JSON data: a line of `packhal run --json`."""
        return Record.of(self).as_json()


def _gauged(snapshot: Snapshot, total: float) -> float | None:
    """With no gauge there is no total, and a zero would read as a meter that was reset."""
    return None if snapshot.charge is NO_ESTIMATE else total


def _from(
    get: Callable[[Snapshot], _Value],
    digits: int | None = None,
    *,
    stored: bool = False,
    entity: str = "",
) -> _Value:
    """A field of `Record`. A `stored` one is in each of the store's samples, and so in exports.
    Home Assistant shows one that has an `entity` under that name, in the unit that ends its own."""
    blank = get(Snapshot(time_s=0.0))
    missing = type(blank) if isinstance(blank, tuple | dict) else lambda: None
    notes = {"get": get, "digits": digits, "stored": stored, "entity": entity}
    return field(default_factory=missing, metadata=notes)  # type: ignore[return-value]


@dataclass(frozen=True, slots=True, kw_only=True)
class Record:
    """A snapshot, flat and rounded. JSON, the store and MQTT are all made from these fields.
    One that was not stored, or is newer than a store, reads back as None or empty."""

    time_s: float = _from(lambda s: s.time_s, 3, stored=True)
    cells_v: tuple[float, ...] = _from(lambda s: s.cells_v or (), stored=True)
    pack_v: float | None = _from(lambda s: s.pack_v, stored=True)
    current_a: float | None = _from(lambda s: s.current_a, 4, stored=True)
    temperatures_c: tuple[float | None, ...] = _from(lambda s: s.temperatures_c, 2, stored=True)
    fet_temperature_c: float | None = _from(
        lambda s: s.fet_temperature_c, 2, stored=True, entity="FET temperature"
    )
    soc: float | None = _from(lambda s: s.charge.soc, 5, stored=True)
    soc_sigma: float | None = _from(lambda s: s.charge.soc_sigma, 5, stored=True)
    level: float | None = _from(lambda s: s.level)
    charge_fet: bool | None = _from(lambda s: s.charge_fet, stored=True)
    discharge_fet: bool | None = _from(lambda s: s.discharge_fet, stored=True)
    contactors: ContactorState | None = _from(
        lambda s: s.contactors, stored=True, entity="Contactors"
    )
    balancing: tuple[int, ...] = _from(lambda s: s.balancing, stored=True)
    faults: tuple[str, ...] = _from(lambda s: s.faults, stored=True)
    latched: tuple[str, ...] = _from(lambda s: s.latched, stored=True)
    warnings: tuple[str, ...] = _from(lambda s: s.warnings, stored=True)
    reasons: Mapping[str, str] = _from(lambda s: s.reasons, stored=True)
    counted_ah: float | None = _from(lambda s: s.charge.counted_ah, 6, stored=True)
    remaining_ah: float | None = _from(lambda s: s.charge.remaining_ah, 3)
    remaining_wh: float | None = _from(
        lambda s: s.charge.remaining_wh, 1, entity="Remaining energy"
    )
    time_to_empty_s: float | None = _from(lambda s: s.charge.time_to_empty_s, 0)
    time_to_full_s: float | None = _from(lambda s: s.charge.time_to_full_s, 0)
    throughput_ah: float | None = _from(lambda s: s.charge.throughput_ah, 3)
    energy_in_wh: float | None = _from(lambda s: _gauged(s, s.charge.energy_in_wh), 3, stored=True)
    energy_out_wh: float | None = _from(
        lambda s: _gauged(s, s.charge.energy_out_wh), 3, stored=True
    )
    cycles: float | None = _from(lambda s: s.charge.cycles, 3)
    cells_capacity_ah: tuple[float | None, ...] = _from(
        lambda s: s.charge.cells_capacity_ah or (), 3
    )
    cells_resistance_ohm: tuple[float | None, ...] = _from(
        lambda s: s.charge.cells_resistance_ohm or (), 6
    )
    weak_cells: tuple[int, ...] = _from(lambda s: s.charge.weak_cells)
    charge_limit_v: float | None = _from(
        lambda s: s.charge_limit_v, 2, stored=True, entity="Charge voltage limit"
    )
    charge_limit_a: float | None = _from(
        lambda s: s.limits.charge.current_a if s.limits else None,
        2,
        stored=True,
        entity="Charge limit",
    )
    charge_limit_reason: str | None = _from(lambda s: s.limits.charge.reason if s.limits else None)
    discharge_limit_a: float | None = _from(
        lambda s: s.limits.discharge.current_a if s.limits else None,
        2,
        stored=True,
        entity="Discharge limit",
    )
    discharge_limit_reason: str | None = _from(
        lambda s: s.limits.discharge.reason if s.limits else None
    )
    insulation: InsulationResult | None = _from(lambda s: s.insulation, stored=True)
    sensors: Mapping[str, float | None] = _from(lambda s: s.sensors, stored=True)
    failed_cycles: int | None = _from(lambda s: s.failed_cycles)
    missed_samples: int | None = _from(lambda s: s.missed_samples)
    events: tuple[Event, ...] = _from(lambda s: s.events)

    @classmethod
    def of(cls, snapshot: Snapshot) -> Self:
        return cls(**{name: _rounded(get(snapshot), digits) for name, get, digits in _SOURCES})

    def as_json(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name, _, _ in _SOURCES} | {
            **{name: list(getattr(self, name)) for name in _LISTS},
            "insulation": self.insulation and self.insulation.as_record(),
            "events": [event.as_record() for event in self.events],
        }


_SOURCES = [(each.name, each.metadata["get"], each.metadata["digits"]) for each in fields(Record)]
# Programs compare these with lists, and the other sequences with tuples.
_LISTS = ("temperatures_c", "cells_capacity_ah", "cells_resistance_ohm")


def _rounded(value: Any, digits: int | None) -> Any:
    if value is None or digits is None:
        return value
    if isinstance(value, tuple):
        return tuple([None if each is None else round(each, digits) for each in value])
    return round(value, digits)
