"""A whole screen: the status on top, a page, and the keys."""

import math
from dataclasses import dataclass

from packhal.bms.snapshot import Record
from packhal.tools.dashboard.details import details_page
from packhal.tools.dashboard.events import events_page, events_panel
from packhal.tools.dashboard.model import Model
from packhal.tools.dashboard.panels import (
    battery_panel,
    cells_panel,
    insulation_panel,
    pack_panel,
    sensors_panel,
)
from packhal.tools.dashboard.plots import plots_panel
from packhal.tools.dashboard.status import banner, header
from packhal.tools.dashboard.text import FAINT, Line, beside, faded, fit, spread

_GAP = 2
_LEAST_PLOT_ROWS, _MOST_PLOT_ROWS = 2, 10
_LEAST_EVENT_ROWS = 3
_GAPS_FROM_ROWS = (9, 12)
_ROOMY_FROM_ROWS = 28
_TWO_COLUMNS_FROM = 64
# What 24 rows leave for the readings.
_MOST_TIGHT_ROWS = 16


@dataclass
class Position:
    """Where the reader is."""

    page: str = "overview"
    offset: int = 0


def draw(model: Model, position: Position, footer: Line, width: int, height: int) -> list[Line]:
    """Exactly `height` lines of `width`. Moves `position` back if it has scrolled past the end."""
    top = [header(model, width), *banner(model, width)]
    room = max(1, height - len(top) - 1)
    body = _body(model, position, width, room)
    if position.page == "overview" and len(body) > room:
        top[1:] = banner(model, width, tight=True)
        room += 1
    position.offset = max(0, min(position.offset, len(body) - room))
    shown = body[position.offset :][:room]
    if position.offset + room < len(body):
        shown[-1] = spread(shown[-1], [(" ↓ more", FAINT)], width)
    lines = [*top, *shown, *[[]] * (room - len(shown)), footer]
    return [fit(line, width) for line in lines[:height]]


def _body(model: Model, position: Position, width: int, height: int) -> list[Line]:
    if position.page == "events" or model.record is None:
        return events_page(model, width, position.offset + height)
    if position.page == "details":
        lines = details_page(model, model.record, width)
        return lines if model.state == "live" else faded(lines)
    return _overview(model, model.record, width, height)


def _overview(model: Model, record: Record, width: int, height: int) -> list[Line]:
    """Longer than `height` only if the window is too small for the rig."""
    roomy = height >= _ROOMY_FROM_ROWS or not model.info.cells
    lines = _readings(model, record, width, roomy)
    left_over = height - len(lines)
    gaps = sum(left_over >= rows for rows in _GAPS_FROM_ROWS)
    below = max(_LEAST_PLOT_ROWS + _LEAST_EVENT_ROWS, left_over - gaps)
    plot_rows = min(_MOST_PLOT_ROWS, below // 2)
    lines += [[]] * (gaps > 0) + plots_panel(model, width, plot_rows) + [[]] * (gaps > 1)
    if model.state != "live":
        lines = faded(lines)
    return lines + events_panel(model, width, below - plot_rows)


def _readings(model: Model, record: Record, width: int, roomy: bool) -> list[Line]:
    info = model.info
    stacked = width < _TWO_COLUMNS_FROM
    right_width = width if stacked else max(41, (width - _GAP) * 2 // 5)
    left_width = width if stacked else width - _GAP - right_width
    space: list[Line] = [[]] if roomy else []
    if info.cells and info.limits:
        left = cells_panel(info.cells, info.limits, record, left_width)
        right = pack_panel(info, record, right_width)
    else:
        left, right = battery_panel(model, record, left_width), []
    if info.insulation is not None:
        right += (space if right else []) + insulation_panel(
            info.insulation, record, right_width, roomy
        )
    on_left = not info.cells or len(left) <= len(right)
    column, column_width = (left, left_width) if on_left else (right, right_width)
    rows = math.inf if roomy else _MOST_TIGHT_ROWS - len(column)
    if sensors := sensors_panel(info, record, column_width, rows):
        column.extend((space if column else []) + sensors)
    return left + right if stacked else beside([(left, left_width), (right, right_width)], _GAP)
