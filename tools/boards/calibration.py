"""What a board says of a channel that can be calibrated, and the calibration that it is given."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from pydantic import PositiveFloat

from packhal.bms.calibration import Method, Plausible
from packhal.drivers.boards.correction import Correction
from packhal.tools.toml import Table

Setting = bool | int | float | str

HIGH_VOLTAGE = (
    "DANGER: this voltage can kill. Switch the supply off and let it discharge before you touch "
    "a lead. Clip on a meter rated for the voltage while it is off, and use a current-limited "
    "supply, not the battery."
)
IN_SERIES = (
    "Put the meter in series with the shunt, within its fuse's rating, and break the circuit only "
    "with the supply off. Positive is the direction that charges the battery."
)
ACROSS_SHUNT = (
    "Pass the current through the shunt alone, from a bench supply, and measure the voltage at "
    "its sense terminals with a meter that resolves 1 µV or better."
)


class EntryHistory(Table):
    made_with: dict[str, Setting]
    date: datetime.date | None = None
    method: str | None = None
    points: int | None = None
    error_before_percent: float | None = None
    error_after_percent: float | None = None


class LineEntry(EntryHistory):
    gain: float
    offset: float


class ShuntEntry(EntryHistory):
    shunt_ohm: PositiveFloat


Entry = LineEntry | ShuntEntry


@dataclass(frozen=True, slots=True, kw_only=True)
class Drive:
    """How the instruments are set for a channel, in amps and volts."""

    function: str
    """What is sourced and measured: "VOLT" or "CURR"."""

    source_range: float
    meter_range: float

    most: float
    """The largest value that both can take."""

    compliance: float
    """The limit on the other quantity."""

    overloaded: str
    """The likely cause when that limit is reached."""

    @property
    def other(self) -> str:
        return "CURR" if self.function == "VOLT" else "VOLT"


@dataclass(frozen=True, slots=True, kw_only=True)
class Accuracy:
    """What TI reports for a channel, which `bench sweep` holds it to."""

    span: Callable[["Calibration"], tuple[float, float]]
    """The lowest and the highest input that the board can take."""

    bands: Callable[[float | None], Sequence[tuple[float, float]]]
    """For a data rate: up to which size of input each limit holds, in % of full scale."""

    drive: Drive | None = None
    """None if a source meter cannot drive it."""

    driven_to: float | None = None
    """Where TI's own sweep with instruments ends, if that is short of what they can give."""

    rate_sps: float | None = None
    """TI's data rate, on a board that has one."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Channel:
    name: str

    unit: str
    """Of the reference: "A" or "V"."""

    full_scale: float
    method: Method
    plausible: Plausible

    targets: tuple[float, ...]
    """The inputs to ask for: two that decide the line, then any that check it."""

    advice: str

    made_with: Mapping[str, Setting]
    """The rig's settings that a calibration holds for."""

    nominal_ohm: float | None = None
    """Only for a shunt, whose points are amps and the volts across it."""

    accuracy: Accuracy | None = None

    covers: tuple[str, ...] = ()
    """The channels that measure a part of this one's chain. Its own entry replaces theirs."""

    from_parts: Callable[["Calibration"], Correction] = lambda _: Correction()
    """Its correction while it has no entry of its own."""

    @property
    def board(self) -> str:
        return self.name.partition(".")[0]

    @property
    def quantity(self) -> str:
        return self.name.partition(".")[2]

    @property
    def shown_unit(self) -> tuple[str, float]:
        """The unit for people, and how many of it make one `unit`."""
        return (f"m{self.unit}", 1e3) if self.full_scale < 1 else (self.unit, 1.0)

    def show(self, value: float, digits: int = 6) -> str:
        unit, scale = self.shown_unit
        return f"{value * scale:.{digits}g} {unit}"

    def percent(self, error: float) -> float:
        return 100 * error / self.full_scale


def plausible_fit(full_scale: float, gain_error: float, span: float = 0.1) -> Plausible:
    """Each gain limit is at least twice what the parts' tolerances add up to."""
    return Plausible(
        span=span * full_scale,
        gain_error=gain_error,
        offset=0.03 * full_scale,
        residual=0.005 * full_scale,
    )


@dataclass(frozen=True, slots=True)
class Calibration:
    """The entries that hold for a rig, and all that it could have, by the channel's name."""

    entries: Mapping[str, Entry]
    possible: Mapping[str, Channel]

    @property
    def channels(self) -> tuple[str, ...]:
        return tuple(self.entries)

    def shunt_ohm(self, channel: str, nominal_ohm: float) -> float:
        entry = self.entries.get(channel)
        return entry.shunt_ohm if isinstance(entry, ShuntEntry) else nominal_ohm

    def correction(self, channel: str) -> Correction:
        """For a driver that is given the rig file's own shunt and divider."""
        entry = self.entries.get(channel)
        if isinstance(entry, LineEntry):
            return Correction(entry.gain, entry.offset)
        return self.possible[channel].from_parts(self)
