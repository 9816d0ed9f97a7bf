"""Lengths of time as people type them."""

import math
import re

_UNITS_S = {
    name: unit_s
    for names, unit_s in (
        ("ms", 1e-3),
        ("s sec secs second seconds", 1.0),
        ("m min mins minute minutes", 60.0),
        ("h hr hrs hour hours", 3600.0),
        ("d day days", 86400.0),
    )
    for name in names.split()
}
_PART = re.compile(r"(\d+(?:\.\d*)?|\.\d+) *([a-z]+) *")
_LONGEST_TEXT = 100


def seconds(text: str) -> float:
    """From `90`, `5m` or `1h 30min`; NaN if it is no time."""
    text = text.strip().lower()
    try:
        return float(text)
    except ValueError:
        if not 0 < len(text) <= _LONGEST_TEXT or _PART.sub("", text):
            return math.nan
    return sum(float(count) * _UNITS_S.get(unit, math.nan) for count, unit in _PART.findall(text))
