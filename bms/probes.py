"""Slow sensors, read in jobs of their own so that they never hold up the protection cycle."""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Generic, NamedTuple, TypeVar

from packhal.hal import ConfigError, OutOfRangeError, Scheduler, Task

__all__ = ["Probe", "Role"]

_Value = TypeVar("_Value")

_RETRY_S = 0.2
_LONGEST_READ_S = 2.0
_JOIN_TIMEOUT_S = 3.0
_PROMPT_READ_S = 0.5

# The pack and the battery have faults of their own for these, such as `fet_sensor`.
_OWN_SENSORS = ("cell", "current", "fet", "temperature", "voltage")


class Role(StrEnum):
    """What the supervisor uses a probe for, besides reporting it."""

    CURRENT = "current"
    """The pack's current, in place of the cell monitor's."""

    VOLTAGE = "voltage"
    """The pack's voltage. Beside a cell monitor it is compared with the sum of the cells."""

    FET_TEMPERATURE = "fet_temperature"
    """The protection FETs' temperature. Of several, the hottest counts."""

    CELL_TEMPERATURE = "cell_temperature"
    """One more of the pack's thermistors."""

    SECOND_CURRENT = "second_current"
    """The pack's current once more, to compare with the one that is used."""

    BUS_VOLTAGE = "bus_voltage"
    """The voltage on the load's side of the contactors."""


@dataclass(frozen=True, slots=True)
class Probe:
    """One quantity from one device. Probes of the same `device` take turns, in one job."""

    device: str

    quantity: str
    """With its unit, as in `current_a`."""

    read: Callable[[], float]
    """Blocks for a fresh value, or raises."""

    period_s: float = 0.2
    role: Role | None = None

    low: float | None = None
    """Below this, or without a reading, the pack is cut off."""

    high: float | None = None
    """Above this, or without a reading, the pack is cut off."""

    def __post_init__(self) -> None:
        low = -math.inf if self.low is None else self.low
        if not low < (math.inf if self.high is None else self.high):
            raise ConfigError(f"{self.name}: low ({self.low}) must be below high ({self.high})")

    @property
    def name(self) -> str:
        """Its key in `Snapshot.sensors`."""
        return f"{self.device}_{self.quantity}"


def fault_stem(device: str) -> str:
    """What stands before `_sensor` in the name of the fault for this device's loss."""
    return f"{device}_probe" if device in _OWN_SENSORS else device


class Mailbox(Generic[_Value]):
    """Hands results from a job to the cycle. Neither side ever waits for the other."""

    def __init__(self, read: Callable[[], _Value], period_s: float, max_age_s: float) -> None:
        self._read = read
        self.period_s = period_s
        self._max_age_s = max_age_s
        self._newest: tuple[float, _Value | None, str] = (math.inf, None, "not measured yet")
        self.unseen: deque[_Value] = deque(maxlen=256)
        self.over_range = False
        """Whether the last read failed only because the quantity was beyond the sensor."""

    def fill(self, clock: Scheduler) -> bool:
        try:
            value = self._read()
        # Whatever went wrong, the job has to live on, and the cycle has to hear of it.
        except Exception as error:
            self._newest = (clock.now(), None, str(error) or type(error).__name__)
            self.over_range = isinstance(error, OutOfRangeError)
            return False
        self.over_range = False
        self._newest = (clock.now(), value, "")
        self.unseen.append(value)
        return True

    def newest(self, now_s: float) -> tuple[_Value | None, str]:
        """The last result, or None and the reason if it failed or has grown old."""
        time_s, value, reason = self._newest
        if now_s - time_s > self._max_age_s:
            return None, f"no answer for over {self._max_age_s:g} s"
        return value, reason

    def overdue(self, now_s: float) -> bool:
        return now_s - self._newest[0] > self.period_s + _PROMPT_READ_S


class Jobs:
    """Fills mailboxes over and over."""

    def __init__(self, clock: Scheduler) -> None:
        self._clock = clock
        self._tasks: list[Task] = []
        self._stopping = False

    def start(self, name: str, mailboxes: Sequence[Mailbox[_Value]]) -> None:
        self._tasks.append(self._clock.spawn(lambda: self._run(mailboxes), name))

    def stop(self) -> None:
        self._stopping = True
        for task in self._tasks:
            task.join(_JOIN_TIMEOUT_S)

    def _run(self, mailboxes: Sequence[Mailbox[_Value]]) -> None:
        clock = self._clock
        period_s = min(mailbox.period_s for mailbox in mailboxes)
        while not self._stopping:
            started_s = clock.now()
            good = [mailbox.fill(clock) for mailbox in mailboxes]
            clock.sleep(started_s + (period_s if all(good) else _RETRY_S) - clock.now())


class ProbeReadings(NamedTuple):
    """What the probes have given since the last cycle."""

    values: dict[str, float | None]
    """By probe, the mean of its new readings."""

    reasons: dict[str, str]
    """By probe, why it is missing."""

    troubles: dict[str, str | None]
    """By the `fault_stem` of each device."""

    roles: Mapping[Role, Sequence[str]]
    """The probes that have each role."""

    over_range: set[str]
    """The probes that are missing because their quantity is beyond them."""

    overdue: set[str]
    """The probes whose value is too old to time a step by."""

    samples: dict[str, list[float]]
    """By probe, each of its new readings."""

    def name(self, role: Role) -> str:
        """Of the probe that leads; empty if there is none."""
        return next(iter(self.roles.get(role, ())), "")

    def first(self, role: Role) -> float | None:
        return self.values.get(self.name(role))


class Probes:
    """The probes of one supervisor."""

    def __init__(self, probes: Sequence[Probe]) -> None:
        self._devices: dict[str, dict[str, Mailbox[float]]] = {}
        self.roles: dict[Role, list[str]] = {}
        for probe in probes:
            mailbox = Mailbox(probe.read, probe.period_s, probe.period_s + _LONGEST_READ_S)
            self._devices.setdefault(probe.device, {})[probe.name] = mailbox
            if probe.role is not None:
                self.roles.setdefault(probe.role, []).append(probe.name)

    def start(self, jobs: Jobs) -> None:
        for device, mailboxes in self._devices.items():
            jobs.start(device, list(mailboxes.values()))

    def collect(self, now_s: float) -> ProbeReadings:
        values: dict[str, float | None] = {}
        samples: dict[str, list[float]] = {}
        reasons, over_range, overdue = {}, set[str](), set[str]()
        troubles: dict[str, str | None] = dict.fromkeys(map(fault_stem, self._devices))
        for device, mailboxes in self._devices.items():
            for name, mailbox in mailboxes.items():
                value, reason = mailbox.newest(now_s)
                unseen = [mailbox.unseen.popleft() for _ in range(len(mailbox.unseen))]
                samples[name] = unseen
                if unseen and value is not None:
                    value = sum(unseen) / len(unseen)
                # It would be beyond no limit, and so pass for good.
                if value is not None and not math.isfinite(value):
                    value, reason = None, f"it read {value}"
                if value is None:
                    reasons[name] = troubles[fault_stem(device)] = reason
                    if mailbox.over_range:
                        over_range.add(name)
                elif mailbox.overdue(now_s):
                    overdue.add(name)
                values[name] = value
        return ProbeReadings(values, reasons, troubles, self.roles, over_range, overdue, samples)
