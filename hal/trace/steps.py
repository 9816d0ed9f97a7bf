"""What a trace holds: the calls of the HAL's contracts, and each job's readings of the clock."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from packhal.hal import errors

VERSION = 1
HEADER_KEY = "packhal_trace"

MAIN_JOB = ""
"""Every thread that the clock did not spawn."""

Fields = Mapping[str, Any]


class Shape(NamedTuple):
    """The fields of an operation, each list joined by spaces."""

    asked: str
    answered: str = ""
    or_answered: str | None = None


OPERATIONS = {
    "i2c.open": Shape("", "address"),
    "i2c.write": Shape("data"),
    "i2c.write_read": Shape("data length", "reply"),
    "spi.open": Shape("", "actual_hz samplings"),
    "spi.exchange": Shape("data", "reply"),
    "spi.exchange_frames": Shape("data frame_size", "reply"),
    "spi.tune": Shape("hz sampling", "actual_hz"),
    "paced.open": Shape(""),
    "paced.start": Shape("frame_size period_s"),
    "paced.read": Shape("count", "reply times_s gaps"),
    "paced.stop": Shape(""),
    "pulses.open": Shape(""),
    "pulses.capture": Shape("duration_s", "bits nominal_hz", "times_s watched_s"),
    "input.open": Shape(""),
    "input.read": Shape("", "level"),
    "output.open": Shape(""),
    "output.write": Shape("level"),
    "guarded.open": Shape("", "rest"),
    "guarded.write": Shape("levels lease_s"),
    "guarded.renew": Shape("levels lease_s"),
    "guarded.read": Shape("", "levels"),
    "guarded.close": Shape(""),
    "uart.open": Shape(""),
    "uart.read": Shape("", "reply"),
    "uart.write": Shape("data"),
}

ERRORS: dict[str, type[errors.PackhalError]] = {
    name: value
    for name, value in vars(errors).items()
    if isinstance(value, type) and issubclass(value, errors.PackhalError)
}


class Tick(NamedTuple):
    """A time that the clock told a job, or at which it woke it."""

    time_s: float
    woke: bool


class Failure(NamedTuple):
    kind: str
    """One of `ERRORS`, unless the call was interrupted by something else."""

    message: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        known = (kind.__name__ for kind in type(error).__mro__ if kind in ERRORS.values())
        return cls(next(known, type(error).__name__), str(error))


@dataclass(slots=True)
class Step:
    """One call."""

    job: str
    device: str
    operation: str
    asked: Fields
    outcome: Fields | Failure
    start_s: float
    end_s: float

    ticks: list[Tick]
    """The job's, since its last call."""

    what: str = ""
    """For people: the registers or commands."""

    line: int = 0

    @property
    def opens(self) -> bool:
        return self.operation.endswith(".open")

    @property
    def answer(self) -> Fields:
        """Empty if the call failed."""
        return {} if isinstance(self.outcome, Failure) else self.outcome


@dataclass(slots=True)
class Ticks:
    """Ticks that no call followed soon."""

    job: str
    ticks: list[Tick]


Entry = Step | Ticks
