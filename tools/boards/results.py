"""What a board reports to `read` and to `safe`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple, TypedDict

from packhal.bms.probes import Probe, Role
from packhal.drivers.monitor import PackReadings
from packhal.hal import ConfigError, OutOfRangeError, PackhalError


class Measurement(NamedTuple):
    name: str
    value: float | None
    role: Role | None


@dataclass(slots=True)
class Reading:
    """One set of measurements, to which each board adds its own."""

    pack: PackReadings | None = None
    measurements: list[Measurement] = field(default_factory=list)

    contacts: dict[str, bool] = field(default_factory=dict)
    """Whether each auxiliary contact or loop is closed."""

    reasons: dict[str, str] = field(default_factory=dict)
    """Why a value is missing, by its name or its device's."""

    failures: list[str] = field(default_factory=list)
    """The errors of the devices that could not be read at all."""

    @contextmanager
    def device(self, name: str) -> Iterator[None]:
        """Notes a failure, so that the other devices are still read."""
        try:
            yield
        except ConfigError:
            raise
        except PackhalError as error:
            self.reasons[name] = str(error)
            self.failures.append(str(error))

    def add(self, name: str, value: float | None, role: Role | None = None) -> None:
        self.measurements.append(Measurement(name, value, role))

    def add_pack(self, pack: PackReadings) -> None:
        self.pack = pack
        self.reasons |= pack.reasons

    def take(self, probe: Probe) -> None:
        with self.device(probe.device):
            try:
                value = probe.read()
            except OutOfRangeError as error:
                value, self.reasons[probe.name] = None, str(error)
            self.add(probe.name, value, probe.role)


class SafeState(TypedDict, total=False):
    """What was switched, as read back."""

    charge_fet: bool
    discharge_fet: bool
    balancing: list[int]
    switches_open: bool
    contactors_open: bool
    left_to_firmware: bool
    asleep: bool
