"""Lengths of time as people type them, for any option."""

import math
import re
from typing import Annotated

import typer

_UNITS_S = {
    name: seconds
    for names, seconds in (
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


def parse_duration(typed: str | float) -> float:
    """Seconds from `90`, `5m` or `1h 30min`: the `parser` of a `typer.Option`."""
    text = str(typed).strip().lower()
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
        if len(text) <= _LONGEST_TEXT and not _PART.sub("", text):
            parts = _PART.findall(text)
            seconds = sum(float(number) * _UNITS_S.get(unit, math.nan) for number, unit in parts)
    if not seconds > 0:
        raise typer.BadParameter(f"give a time above 0, such as 90s, 5m or 1h, not {typed!r:.60}")
    return seconds


ForOption = Annotated[
    float | None,
    typer.Option(
        "--for", metavar="TIME", parser=parse_duration, help="Stop after this long: 90, 5m, 1h."
    ),
]
