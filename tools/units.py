"""What a reading's name says of it: `tipd201_battery_v` is the TIPD201's battery, in volts."""

from typing import NamedTuple


class Unit(NamedTuple):
    symbol: str
    measures: str

    decimals: int | None
    """None if nothing is known of the reading's size."""

    def format(self, value: float) -> str:
        decimals = self.decimals
        if decimals is not None and decimals > 1:
            # Volts and amps may be a cell's or a car's, so they get four figures.
            decimals = max(0, 4 - len(f"{abs(value):.0f}"))
        number = f"{value:zg}" if decimals is None else f"{value:z.{decimals}f}"
        return f"{number} {self.symbol}".rstrip()


_UNITS = {
    "v": Unit("V", "voltage", 3),
    "mv": Unit("mV", "voltage", 1),
    "a": Unit("A", "current", 2),
    "ma": Unit("mA", "current", 1),
    "c": Unit("°C", "temperature", 1),
    "k": Unit("K", "temperature", 1),
    "w": Unit("W", "power", 0),
    "wh": Unit("Wh", "energy", 0),
    "ah": Unit("Ah", "charge", 2),
    "ohm": Unit("Ω", "resistance", None),
    "f": Unit("F", "capacitance", None),
    "s": Unit("s", "duration", 1),
    "hz": Unit("Hz", "frequency", 1),
    "pa": Unit("Pa", "pressure", 0),
    "hpa": Unit("hPa", "pressure", 1),
    "kpa": Unit("kPa", "pressure", 2),
    "rh": Unit("%", "humidity", 0),
    "pct": Unit("%", "share", 1),
    "percent": Unit("%", "share", 1),
    "ppm": Unit("ppm", "concentration", 0),
    "rpm": Unit("rpm", "speed", 0),
}
_NO_UNIT = Unit("", "", None)


def unit_of(name: str) -> Unit:
    return _UNITS.get(name.rpartition("_")[2], _NO_UNIT)


def label_of(name: str) -> str:
    """Without the unit, if that is one we know. A part number is written in capitals."""
    device, *rest = name.split("_")
    if unit_of(name).symbol:
        rest = rest[:-1]
    return " ".join([device.title() if device.isalpha() else device.upper(), *rest])
