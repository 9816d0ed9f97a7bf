"""Everything that one cycle found and decided."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from packhal.bms.events import Event
from packhal.bms.gauge import ChargeState
from packhal.bms.insulation import InsulationResult
from packhal.bms.limits import CurrentLimits

__all__ = ["Snapshot"]

_NO_ESTIMATE = ChargeState()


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
    contactors: Literal["open", "precharging", "closed"] | None = None
    balancing: tuple[int, ...] = ()

    faults: tuple[str, ...] = ()
    latched: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    reasons: dict[str, str] = field(default_factory=dict)
    """Why a reading is missing or a FET is open, by field name; and each fault's, by its name."""

    charge: ChargeState = _NO_ESTIMATE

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
        charge, limits = self.charge, self.limits
        return {
            "time_s": round(self.time_s, 3),
            "cells_v": self.cells_v or (),
            "pack_v": self.pack_v,
            "current_a": _rounded(self.current_a, 4),
            "temperatures_c": [_rounded(value, 2) for value in self.temperatures_c],
            "fet_temperature_c": _rounded(self.fet_temperature_c, 2),
            "soc": _rounded(charge.soc, 5),
            "soc_sigma": _rounded(charge.soc_sigma, 5),
            "level": self.level,
            "charge_fet": self.charge_fet,
            "discharge_fet": self.discharge_fet,
            "balancing": self.balancing,
            "faults": self.faults,
            "latched": self.latched,
            "warnings": self.warnings,
            "reasons": self.reasons,
            "counted_ah": round(charge.counted_ah, 6),
            "remaining_ah": _rounded(charge.remaining_ah, 3),
            "remaining_wh": _rounded(charge.remaining_wh, 1),
            "time_to_empty_s": _rounded(charge.time_to_empty_s, 0),
            "time_to_full_s": _rounded(charge.time_to_full_s, 0),
            "throughput_ah": round(charge.throughput_ah, 3),
            "cycles": round(charge.cycles, 3),
            "cells_capacity_ah": [_rounded(ah, 3) for ah in charge.cells_capacity_ah or ()],
            "cells_resistance_ohm": [_rounded(ohm, 6) for ohm in charge.cells_resistance_ohm or ()],
            "weak_cells": charge.weak_cells,
            "charge_limit_a": limits and round(limits.charge.current_a, 2),
            "charge_limit_reason": limits and limits.charge.reason,
            "discharge_limit_a": limits and round(limits.discharge.current_a, 2),
            "discharge_limit_reason": limits and limits.discharge.reason,
            "insulation": self.insulation and self.insulation.as_record(),
            "sensors": self.sensors,
            "failed_cycles": self.failed_cycles,
            "missed_samples": self.missed_samples,
            "events": [event.as_record() for event in self.events],
        }


def _rounded(value: float | None, digits: int) -> float | None:
    return None if value is None else round(value, digits)
