"""What an insulation measurement found, and what it could not."""

from dataclasses import dataclass
from enum import StrEnum


class Status(StrEnum):
    """The verdict on the lower of the two resistances."""

    OK = "ok"
    WARNING = "warning"
    FAULT = "fault"

    UNKNOWN = "unknown"
    """No verdict, for the `reason` given. It is never to be taken for `ok`."""


@dataclass(frozen=True, slots=True)
class Estimate:
    """A quantity that is never negative, with its 95 % interval. `Estimate()` says nothing."""

    value: float | None = None
    """None if the measurement gives only bounds."""

    low: float = 0.0

    high: float | None = None
    """None if there is no upper bound."""


@dataclass(frozen=True, slots=True, kw_only=True)
class InsulationResult:
    """One measurement. `reason` is None only when the status is `ok`."""

    status: Status
    reason: str | None = None

    r_pos: Estimate = Estimate()
    """Ohms from the positive terminal to the chassis."""

    r_neg: Estimate = Estimate()
    """Ohms from the negative terminal to the chassis."""

    capacitance: Estimate = Estimate()
    """Farads: both Y capacitors together."""

    ohm_per_volt: float | None = None
    """The lower resistance over `battery_v`; None if both are too high to have a value."""

    battery_v: float | None = None
    """The mean over the measurement."""

    time_constant_s: float | None = None
    """Of the circuit with one switch closed."""

    offset_pos_v: float | None = None
    """How far ISO_POS rests from the reference while S1 is open."""

    offset_neg_v: float | None = None
    """The same for ISO_NEG and S2."""

    changed: bool = False
    """The circuit changed during the measurement, which then gives an upper bound at best."""

    def as_record(self) -> dict[str, str | float | None]:
        """Flat, for JSON or a table: `r_pos_ohm`, `r_pos_low_ohm`, `r_pos_high_ohm` and so on."""
        record: dict[str, str | float | None] = {
            "status": self.status.value,
            "reason": self.reason,
            "ohm_per_volt": self.ohm_per_volt,
        }
        for name, unit in (("r_pos", "ohm"), ("r_neg", "ohm"), ("capacitance", "f")):
            estimate: Estimate = getattr(self, name)
            record[f"{name}_{unit}"] = estimate.value
            record[f"{name}_low_{unit}"] = estimate.low
            record[f"{name}_high_{unit}"] = estimate.high
        others = ("battery_v", "time_constant_s", "offset_pos_v", "offset_neg_v")
        return record | {name: getattr(self, name) for name in others}
