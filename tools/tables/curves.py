"""Makers' tables of resistance against temperature."""

import math
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np

from packhal.hal import ConfigError
from packhal.tools.tables.columns import Column, TableOptions, name_pairs, names, quoted
from packhal.tools.tables.head import Field, Head
from packhal.tools.tables.reader import Row, Table, open_table
from packhal.tools.text import open_lines

MAX_POINTS = 10_000

# Even a bare copper bar changes by less than this between −55 and 175 °C.
_MAX_SHUNT_CHANGE = 0.7

_TEMPERATURE = Column(
    "temperature_c",
    "degC",
    aliases=("T", "t", "temp"),
    fallbacks=(names("toper, tamb, ambient temperature, temperatur, 温度, celsius, deg c, °C"),),
    limits=(-100.0, 350.0),
)
_RESISTANCE_NAMES = ("R", "r", "ohms", "res", "rt", "rnom", "r nominal", "nominal resistance")
# Makers give the nominal resistance between a least and a greatest one.
_NOMINAL = (
    "nom, nominal, typ, typical, center, centre, cent, cen, mean, nor, normal, st, std, standard"
)
_THERMISTOR = Column(
    "resistance_ohm",
    "ohm",
    aliases=(*_RESISTANCE_NAMES, "rntc", "r typ"),
    fallbacks=(
        name_pairs("r, rt, res, resistance, resistance value", _NOMINAL),
        names(_NOMINAL),
        name_pairs("ntc, thermistor, zero power", "r, resistance"),
        names("resistance value, ntc*, thermistor*, rth, ohm, kohm, kohms, widerstand, 阻值, 电阻"),
    ),
    limits=(1e-3, 1e9),
)
_SHUNT = Column("resistance_ohm", "ohm", aliases=(*_RESISTANCE_NAMES, "shunt"), required=False)
_CHANGE = Column(
    "relative_change",
    "fraction",
    aliases=(
        *("change", "resistance change", "deviation", "drift"),
        *(f"{d}R{r}" for d in ("d", "Δ", "delta ") for r in ("", "/R", "/R0", "/R20", "/R25")),
    ),
    required=False,
    limits=(-_MAX_SHUNT_CHANGE, _MAX_SHUNT_CHANGE),
)
_RATIO = re.compile(r"R ?\(?T?\)? ?/ ?R ?\(?25", re.IGNORECASE)
_RATIO_FIX = "so it seems to give the ratio R/R25; multiply that by the resistance at 25 °C"

Points = tuple[tuple[float, float], ...]


def read_thermistor_table(
    path: str | os.PathLike[str], options: TableOptions | None = None
) -> Points:
    """`(temperature_c, resistance_ohm)` by rising temperature, from 2 to 10 000 rows.

    `ConfigError` as for `open_table`, and unless the resistance only falls or only rises.
    """
    with open_lines(path) as lines:
        head = Head(os.fspath(path), lines, (_TEMPERATURE, _THERMISTOR), options or TableOptions())
        table = Table(head, _thermistor_fields(head))
        pairs = (pair for row in table for pair in zip(row[::2], row[1::2], strict=True))
        points = _sorted_points(table, (pair for pair in pairs if pair != (None, None)))
    if not table.states_unit(_THERMISTOR.name) and (25.0, 1.0) in (point[:2] for point in points):
        head.warn(f"is 1 at 25 °C, {_RATIO_FIX}")
    direction = math.copysign(1, points[-1][1] - points[0][1])
    for (_, before_ohm, above), (_, after_ohm, line) in pairwise(points):
        if (after_ohm - before_ohm) * direction <= 0:
            raise ConfigError(
                f"{path}, line {line}: {after_ohm:g} Ω after {before_ohm:g} Ω (line {above}) does "
                f"not {'rise' if direction > 0 else 'fall'} with temperature as the rest does"
            )
    return tuple((temperature_c, ohm) for temperature_c, ohm, _ in points)


def read_shunt_table(
    path: str | os.PathLike[str], options: TableOptions | None = None, *, reference_c: float = 25.0
) -> Points:
    """`(temperature_c, R / R(reference_c) − 1)` by rising temperature, from 2 to 10 000 rows.

    The file gives the resistance, or its relative change from any temperature. `ConfigError` as
    for `open_table`, and if the table does not reach `reference_c` or is not that of a shunt.
    """
    with open_table(path, (_TEMPERATURE, _SHUNT, _CHANGE), options) as table:
        relative = _gives_change(table)
        points = _sorted_points(table, ((row[0], row[2 if relative else 1]) for row in table))
    temperatures_c = [point[0] for point in points]
    if not temperatures_c[0] <= reference_c <= temperatures_c[-1]:
        raise ConfigError(
            f"{path}: covers {temperatures_c[0]:g} to {temperatures_c[-1]:g} °C, "
            f"but must include {reference_c:g} °C, at which the shunt's value is stated"
        )
    sizes = [1 + value if relative else value for _, value, _ in points]
    reference = float(np.interp(reference_c, temperatures_c, sizes))
    for size, (_, _, line) in zip(sizes, points, strict=True):
        if not abs(size - reference) < _MAX_SHUNT_CHANGE * reference:
            raise ConfigError(
                f"{path}, line {line}: the resistance is not within {_MAX_SHUNT_CHANGE:.0%} of a "
                f"positive value at {reference_c:g} °C, as a shunt's is"
            )
    return tuple((t, size / reference - 1) for t, size in zip(temperatures_c, sizes, strict=True))


def _thermistor_fields(head: Head) -> list[Field | None]:
    """Temperature and resistance, and both again for each block that is printed alongside."""
    columns = (_TEMPERATURE, _THERMISTOR)
    temperatures, resistances = (next(iter(head.ranked(column)), []) for column in columns)
    if not resistances and (ratio := next(filter(_RATIO.search, head.layout.header), None)):
        raise head.error(f"has {quoted(ratio)} and no resistance, {_RATIO_FIX}")
    if not 1 < len(temperatures) == len(resistances) or len({t.header for t in temperatures}) > 1:
        return head.fields(columns)
    # The last block may be shorter.
    return [
        head.field(replace(column, required=number == 0), match)
        for number, block in enumerate(zip(temperatures, resistances, strict=True))
        for column, match in zip(columns, block, strict=True)
    ]


def _gives_change(table: Table) -> bool:
    absolute, relative = table.has(_SHUNT.name), table.has(_CHANGE.name)
    if absolute and relative:
        raise table.error(
            "has both the resistance and its change; leave one out with "
            "--column resistance_ohm= or --column relative_change="
        )
    if not (absolute or relative):
        raise table.error(
            "found no column for resistance_ohm or relative_change; name one with "
            "--column resistance_ohm=HEADER or --column relative_change=HEADER"
        )
    if relative and not table.states_unit(_CHANGE.name):
        raise table.error(
            "the change could be in %, ppm or 1; write its unit in the header, "
            "or give it with --unit relative_change=UNIT"
        )
    return relative


def _sorted_points(table: Table, pairs: Iterator[Row]) -> list[tuple[float, float, int]]:
    """Temperature, value and line of each distinct row."""
    points: dict[float, tuple[float, float, int]] = {}
    for temperature_c, value in islice(pairs, MAX_POINTS):
        if temperature_c is None:
            raise table.error("has a resistance with no temperature; fill it in or delete it")
        if value is None:
            raise table.error(
                f"has no value for {temperature_c:g} °C; fill it in or delete the row"
            )
        _, first, line = points.setdefault(temperature_c, (temperature_c, value, table.line))
        if first != value:
            raise table.error(f"{temperature_c:g} °C has another value in line {line}")
    if next(pairs, None):
        raise table.error(f"has more than the limit of {MAX_POINTS} rows")
    if len(points) < 2:
        raise table.error("needs at least two temperatures")
    return sorted(points.values())
