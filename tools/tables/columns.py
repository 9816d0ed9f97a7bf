"""What a caller wants from a table, and what its user says about it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from itertools import product

from packhal.hal import ConfigError
from packhal.tools.tables.units import EXAMPLES

Names = tuple[str, ...]


@dataclass(frozen=True)
class Column:
    """A column to look for. `battery_v` is also found as `Battery (mV)` or `BATTERY_MV`."""

    name: str

    unit: str
    """What its values are converted to: "s", "V", "A", "ohm", "degC", "fraction" (from % or
    ppm), "number", "flag" (0.0 or 1.0, from words like on and off) or "text"."""

    _: KW_ONLY

    aliases: tuple[str, ...] = ()
    """Other names, without a unit. A single letter with no unit beside it must match in case.
    A # stands for any number, and a name that ends in * counts only with a unit beside it."""

    preferred: tuple[Names, ...] = ()
    """Groups of names that come before the aliases, the best first."""

    fallbacks: tuple[Names, ...] = ()
    """Groups of names that come after them."""

    required: bool = True
    """An optional column may be absent or have empty cells, which read as None."""

    limits: tuple[float, float] = (-1e15, 1e15)
    """A value beyond these is refused: it is most likely in another unit."""

    lenient: bool = False
    """Read a value beyond the limits as missing, with a warning: its sensor may be unplugged."""

    rising: bool = False
    """Refuse a value below the one before it."""

    def __post_init__(self) -> None:
        if self.unit not in EXAMPLES:
            raise ConfigError(f"{self.name}: unit must be one of {', '.join(EXAMPLES)}")


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """What a file leaves open. Each is the command-line option of the same name."""

    columns: Mapping[str, str] = field(default_factory=dict)
    """From a column's name to its header in the file, its number from 1, or "" to leave it out."""

    units: Mapping[str, str] = field(default_factory=dict)
    """From a column's name to its unit, whatever the header says."""

    decimal: str | None = None
    """The decimal mark: "point" or "comma"."""

    current_sign: str | None = None
    """For a cell log: "charge-positive" or "discharge-positive"."""

    join_time: bool = False
    """For a cell log: where time goes backwards, count on from the row before."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, "point", "comma"):
            raise ConfigError(f"decimal must be point or comma, not {self.decimal!r}")
        if self.current_sign not in (None, "charge-positive", "discharge-positive"):
            raise ConfigError(
                "current_sign must be charge-positive or discharge-positive, "
                f"not {self.current_sign!r}"
            )


class Refusal(Exception):
    """Why a cell or a header cannot be read. Whoever knows the file and the line adds them."""


def names(text: str) -> Names:
    """The names in a list with commas."""
    return tuple(name.strip() for name in text.split(","))


def name_pairs(firsts: str, seconds: str) -> Names:
    """Each of the first names with each of the second, in both orders."""
    pairs = list(product(names(firsts), names(seconds)))
    return (*(f"{a} {b}" for a, b in pairs), *(f"{b} {a}" for a, b in pairs))


def quoted(text: str) -> str:
    """A user's text for a message: short, and with control characters spelt out."""
    text = text.strip()
    return repr(text if len(text) <= 40 else text[:37] + "...")
