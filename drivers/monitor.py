"""What the services need from a cell monitor, whatever its chip. Cells count from 1."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple, Protocol, runtime_checkable

__all__ = [
    "Alarm",
    "CellMonitor",
    "CurrentSample",
    "Fets",
    "PackReadings",
    "PackSource",
    "TripRange",
    "Trips",
]


class Alarm(StrEnum):
    """A fault that the monitor detects, acts on and latches by itself."""

    OVERCURRENT = "overcurrent"
    SHORT_CIRCUIT = "short_circuit"
    OVERVOLTAGE = "overvoltage"
    UNDERVOLTAGE = "undervoltage"

    OVERRIDE = "override"
    """Something else, such as a second protector, has forced the FETs open."""

    NOT_READY = "not_ready"
    """The monitor has an internal fault (the bq769x0's DEVICE_XREADY)."""


class Fets(NamedTuple):
    """The two protection FETs. True is closed, so that current can flow."""

    charge: bool
    discharge: bool


@dataclass(frozen=True, slots=True, kw_only=True)
class Trips:
    """The limits that the monitor enforces without the host. Currents are discharge, positive."""

    overvoltage_v: float
    overvoltage_delay_s: float
    undervoltage_v: float
    undervoltage_delay_s: float
    overcurrent_a: float
    overcurrent_delay_s: float
    short_circuit_a: float
    short_circuit_delay_s: float


class TripRange(NamedTuple):
    """The lowest and highest current trips that a monitor can be given together."""

    overcurrent_a: tuple[float, float]
    short_circuit_a: tuple[float, float]


@dataclass(frozen=True, slots=True)
class CurrentSample:
    """The mean current over one conversion, positive while charging."""

    time_s: float
    """When the conversion ended, as nearly as polling can tell."""

    current_a: float

    missed: int = 0
    """How many conversions before this one were overwritten unread."""


@dataclass(frozen=True, slots=True, kw_only=True)
class PackReadings:
    """One look at the pack. A missing or doubtful reading is None, and `reasons` says why."""

    time_s: float
    cells_v: tuple[float, ...] | None
    pack_v: float | None
    temperatures_c: tuple[float | None, ...]

    current_a: float | None
    """The newest conversion, while it is fresh."""

    new_current: CurrentSample | None
    """That conversion, only the first time it is seen: integrate these."""

    fets: Fets
    alarms: frozenset[Alarm] = frozenset()
    balancing: tuple[int, ...] = ()

    load_present: bool | None = None
    """Known only while both FETs are open."""

    fet_temperature_c: float | None = None
    """From a source that has such a sensor of its own."""

    current_beyond_a: float | None = None
    """The end of the sensor's range, with its sign, while the current is beyond it."""

    reasons: Mapping[str, str] = field(default_factory=dict)
    """By the name of the field that is missing."""


class PackSource(Protocol):
    """Anything that reports on the cells."""

    def measure(self) -> PackReadings:
        """The present readings, without waiting for a conversion, or a `PackhalError`.

        `DeviceStateError` means that the monitor has lost its settings and must be started again.
        """


@runtime_checkable
class CellMonitor(PackSource, Protocol):
    """A monitor that the host controls. Every setter reads back what it wrote."""

    @property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """The cells, in the groups that share a balancing circuit."""

    def start(self) -> None:
        """Make it measure. Moves no FET and clears no alarm."""

    def set_trips(self, trips: Trips) -> Trips:
        """Program the trips, rounded to the safe side; returns them as the monitor took them."""

    def read_trips(self) -> Trips:
        """The trips that it has now, which after a reset are its own defaults."""

    def set_fets(self, *, charge: bool | None, discharge: bool | None) -> Fets:
        """Close, open or (None) leave each FET. Returns their state: an alarm can refuse one."""

    def set_balancing(self, cells: Collection[int]) -> None:
        """Bleed exactly these cells, until told otherwise."""

    def clear_alarms(self, alarms: Collection[Alarm]) -> None:
        """Clear exactly these alarms. Closes no FET."""
