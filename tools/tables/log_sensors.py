"""Choosing a log's voltage and temperature columns, of which there may be several."""

import math
from dataclasses import replace
from statistics import median

from packhal.hal import ConfigError
from packhal.tools.tables.columns import quoted
from packhal.tools.tables.head import Field, Head
from packhal.tools.tables.headers import Match
from packhal.tools.tables.log_names import TEMPERATURE, VOLTAGE

# More than this is likelier to be one cell in millivolts.
_HIGHEST_PACK_V = 1500.0
_PROBES_AGREE_C = 3.0

_ANY_VOLTAGE = replace(VOLTAGE, limits=(-math.inf, math.inf))
_PROBE = replace(TEMPERATURE, lenient=True)


def cell_voltages(head: Head) -> list[Field]:
    """The voltage of the one cell, or of each cell of a pack."""
    groups = head.ranked(VOLTAGE)
    cells = [match for group in groups for match in group if match.number is not None]
    if len(cells) > 1 and (groups[0][0] in cells or _is_pack(head, groups[0][0])):
        unused = [match for match in cells if _is_unused(head, match)]
        if 0 < len(unused) < len(cells):
            head.warn(f"left out {_listed(unused)}, where no cell seems to be connected")
            cells = [match for match in cells if match not in unused]
        # A pack's log has gaps where its monitor did not answer.
        return [head.field(replace(VOLTAGE, required=False), match) for match in cells]
    match = head.match(VOLTAGE)
    if _is_pack(head, match):
        raise head.error(
            f"{quoted(match.header)} is above {VOLTAGE.limits[1]:g} V, so this looks like a pack, "
            "not one cell; a pack's log needs a column for each cell: cell1_v, cell2_v and so on"
        )
    return [head.field(VOLTAGE, match)]


def probes(head: Head) -> list[Field]:
    """The working probes that have the best claim to be on the cell."""
    groups = head.ranked(TEMPERATURE)
    if not groups or TEMPERATURE.name in head.options.columns or _is_plain(groups[0]):
        return [field] if (field := head.optional_field(TEMPERATURE)) else []
    for group in groups:
        readings = {match: values for match in group if (values := _readings(head, match))}
        if not readings:
            continue
        working = list(readings)
        if working[0].rank >= len(TEMPERATURE.fallbacks):
            head.warn(f"has no temperature of the cell, so took {_listed(working)}")
        typical_c = list(map(median, readings.values()))
        if (spread_c := max(typical_c) - min(typical_c)) > _PROBES_AGREE_C:
            head.warn(
                f"took the mean of {_listed(working)}, which differ by {spread_c:.0f} °C; "
                "choose one with --column temperature_c=HEADER"
            )
        return [head.field(_PROBE, match) for match in working]
    # A column that is empty at first may yet be filled further down.
    empty = [match for match in groups[0] if _is_empty(head, match)]
    return [head.field(_PROBE, match) for match in empty if match.rank <= 0 or match.number]


def _is_pack(head: Head, match: Match) -> bool:
    values = [value for value in head.values(_ANY_VOLTAGE, match) if value is not None]
    return bool(values) and VOLTAGE.limits[1] < median(values) < _HIGHEST_PACK_V


def _is_unused(head: Head, match: Match) -> bool:
    return _is_empty(head, match) or set(head.values(_ANY_VOLTAGE, match)) - {None} == {0}


def _is_empty(head: Head, match: Match) -> bool:
    return not any(map(str.strip, head.cells(match.index)))


def _is_plain(group: list[Match]) -> bool:
    """A column with our own name, or a bare "Temperature", whose odd values mean a wrong unit."""
    first = group[0]
    own_name = first.header.strip().lower() == TEMPERATURE.name
    return own_name or (len(group) == 1 and first.rank == 0 and not first.units)


def _readings(head: Head, match: Match) -> list[float]:
    """A probe's first readings, or none if it does not work."""
    name, fix = quoted(match.header), "--column temperature_c=HEADER takes it as it stands"
    try:
        values = [value for value in head.values(_PROBE, match) if value is not None]
    except ConfigError:
        head.warn(f"left out {name}, whose unit is not known; give it with --unit temperature_c=C")
        return []
    if not values:
        if not _is_empty(head, match):
            head.warn(f"left out {name}, which holds no possible temperature; check its unit")
    elif not any(values):
        # Under a plain name, a steady 0 may be the set point of a cold test.
        if match.rank > 0:
            head.warn(f"left out {name}, which stays at 0 as an unplugged probe does; {fix}")
            return []
        head.warn(f"{name} stays at 0; if no probe was plugged in, use --column temperature_c=")
    return values


def _listed(matches: list[Match]) -> str:
    return ", ".join(quoted(match.header) for match in matches[:8]) + ", ..." * (len(matches) > 8)
