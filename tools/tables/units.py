"""The units that people write, and their conversion to the ones packhal counts in."""

import re
import unicodedata
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Unit:
    """`SI = (written × 10^exponent − zero) × factor`.

    The power of ten is applied to the digits, so 3580.2 mV is exactly what 3.5802 V is.
    """

    quantity: str
    exponent: int = 0
    factor: float = 1.0
    zero: float = 0.0
    clock: tuple[int, ...] = ()
    """The seconds in each part of a time like 12:30."""

    date_order: str | None = None

    @property
    def is_si(self) -> bool:
        return self == Unit(self.quantity)


EXAMPLES = {
    "s": "s, ms, min, h, h:m:s",
    "V": "V, mV, uV, kV",
    "A": "A, mA, uA, kA",
    "ohm": "ohm, kOhm, megohm, milliohm, uOhm",
    "degC": "degC, degF, K",
    "fraction": "1, %, ppm",
    "number": "1",
    "flag": "1",
    "text": "1",
}
"""Every quantity a column can hold, with units to suggest."""

# Letter case is ignored, so MV and MA are milli: no battery has megavolts.
_PREFIXES = {"": 0, "k": 3, "kilo": 3, "m": -3, "milli": -3, "u": -6, "μ": -6, "micro": -6, "n": -9}
_PREFIXED = {
    "s": "s sec secs second seconds",
    "V": "v vdc volt volts",
    "A": "a amp amps ampere amperes",
    "ohm": "ohm ohms ω",
}
_PLAIN = "1 - count counts cnt code codes lsb bool"
_OTHERS = {
    Unit("s"): "h:m:s",
    Unit("s", -3): "millis",
    **{Unit("s", date_order=order): order for order in ("d/m/y", "m/d/y", "y/m/d")},
    Unit("s", clock=(60, 1)): "m:s mm:ss min:s",
    Unit("s", clock=(3600, 60)): "h:m h:mm hh:mm h:min",
    Unit("s", factor=60): "min mins minute minutes",
    Unit("s", factor=3600): "h hr hrs hour hours",
    Unit("s", factor=86400): "d day days",
    Unit("ohm", 3): "k k? kilohm kilohms",
    Unit("ohm", 6): "meg megohm megohms megaohm megaohms",
    # The sign for degrees is often lost or mangled on its way through a code page.
    Unit("degC"): (
        "c °c c° oc ? ?c \ufffdc â°c ¡c ¡æ degc deg.c deg_c degreec degreesc celsius degreecelsius "
        "degreescelsius degree_celsius"
    ),
    Unit("degC", factor=5 / 9, zero=32): "f °f of degf deg.f degreef degreesf fahrenheit",
    Unit("degC", zero=273.15): "k °k degk kelvin",
    Unit("fraction"): "1 - fraction ratio pu p.u. 0-1 0..1",
    Unit("fraction", -2): "% pct percent",
    Unit("fraction", -6): "ppm",
    Unit("number"): _PLAIN,
    Unit("flag"): _PLAIN,
    Unit("text"): _PLAIN,
}
_UNITS = {
    (quantity, prefix + name): Unit(quantity, exponent)
    for quantity, names in _PREFIXED.items()
    for name in names.split()
    for prefix, exponent in _PREFIXES.items()
} | {(unit.quantity, name): unit for unit, names in _OTHERS.items() for name in names.split()}

# Testers spell out a clock's format in many ways, and a potential names its reference electrode.
_CLOCK = re.compile(r"(?:hoursin)?(?:d+[-.:]?)?h+:m+(?:in)?:s+(?:ec)?(?:[.:](?:ms|[x0fs]+))?")
_REFERENCE = re.compile(r"(?<=v)vs\..*")


def find_unit(text: str, quantity: str) -> Unit | None:
    """The unit of `quantity` that `text` names beyond doubt, if any."""
    written = "".join(unicodedata.normalize("NFKC", text).split())
    name = _REFERENCE.sub("", written.casefold())
    unit = _UNITS.get((quantity, "h:m:s" if _CLOCK.fullmatch(name) else name))
    if unit == Unit("ohm", -3) and written[0] == "M" and written[1] not in "iI":
        # MOHM and Mohm are also what a change of letter case makes of milliohms.
        return Unit("ohm", 6) if written[1:] in ("Ω", "Ohm", "Ohms") else None
    return unit


def is_unit(text: str) -> bool:
    return any(find_unit(text, quantity) for quantity in EXAMPLES)
