"""A whole screen: the status on top, then the overview, the events or the details."""

import math
import time
from dataclasses import dataclass
from itertools import islice

from packhal.bms.snapshot import Record
from packhal.tools.dashboard.model import Model
from packhal.tools.dashboard.panels import (
    battery_panel,
    cells_panel,
    insulation_panel,
    pack_panel,
    sensors_panel,
)
from packhal.tools.dashboard.plots import plots_panel
from packhal.tools.dashboard.status import banner, header, why_warned
from packhal.tools.dashboard.text import (
    BAD,
    FAINT,
    GOOD,
    NOTE,
    PLAIN,
    STRONG,
    WARN,
    Line,
    beside,
    clock,
    faded,
    fit,
    heading,
    spread,
    words,
    wrapped,
)
from packhal.tools.store.formatting import sequels
from packhal.tools.store.schema import DatedEvent

_GAP = 2
_LEAST_PLOT_ROWS, _MOST_PLOT_ROWS = 2, 10
_LEAST_EVENT_ROWS = 3
_GAPS_FROM_ROWS = (9, 12)
_ROOMY_FROM_ROWS = 28
_TWO_COLUMNS_FROM = 64
# What 24 rows leave for the readings.
_MOST_TIGHT_ROWS = 16
_EVENT_STYLES = {
    "trip": BAD,
    "latch": BAD,
    "warning": WARN,
    "refusal": WARN,
    "recovery": GOOD,
    "clear": NOTE,
}
_INDENT = 4
_LABEL = 22
_LIMITS = {
    "Cell voltage": "{undervoltage_v:g} to {overvoltage_v:g} V",
    "Charging": "{charge_current_a:.3g} A, {charge_min_c:g} to {charge_max_c:g} °C",
    "Discharging": "{discharge_current_a:.3g} A, {discharge_min_c:g} to {discharge_max_c:g} °C",
    "Overcurrent, short": "{overcurrent_a:g} A, {short_circuit_a:g} A",
    "FET temperature": "{fet_max_c:g} °C",
}
_COUNTS = {
    "remaining_wh": ("Energy left", "{:.0f} Wh"),
    "counted_ah": ("Net charge", "{:+z.3f} Ah"),
    "throughput_ah": ("Throughput", "{:.1f} Ah"),
    "energy_in_wh": ("Energy in", "{:.0f} Wh"),
    "energy_out_wh": ("Energy out", "{:.0f} Wh"),
    "cycles": ("Cycles", "{:.2f}"),
    "level": ("TI's five steps", "{:.0%}"),
    "failed_cycles": ("Failed cycles", "{}"),
    "missed_samples": ("Missed samples", "{}"),
}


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
        return _events_page(model, width, position.offset + height)
    if position.page == "details":
        lines = _details_page(model, model.record, width)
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
    return lines + _events_panel(model, width, below - plot_rows)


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


def _events_panel(model: Model, width: int, height: int) -> list[Line]:
    rows = [
        [*_opening(model, event), (event.message, FAINT if event.kind == "info" else PLAIN)]
        for event in islice(reversed(model.events), max(0, height - 1))
    ]
    return [heading("Events", width), *(rows or [[("none yet", FAINT)]])]


def _events_page(model: Model, width: int, most_lines: int) -> list[Line]:
    lines = [heading("Events", width, "newest first")]
    for event in reversed(model.events):
        if len(lines) > most_lines:
            break
        lines += [_opening(model, event), *wrapped(event.message, PLAIN, width, _INDENT)]
        for name, text in sequels(event).items():
            lines += wrapped(f"{name.title()}: {text}", FAINT, width, _INDENT)
    return lines


def _opening(model: Model, event: DatedEvent) -> Line:
    """A simulation has only its own time."""
    if model.info.simulated and not math.isnan(event.time_s):
        when = clock(event.time_s)
    else:
        when = time.strftime("%b %d %H:%M:%S", time.localtime(event.unix_s))
    kind = event.kind
    return [
        (f"{when} ", FAINT),
        (f"{kind:9}", _EVENT_STYLES.get(kind, FAINT)),
        (f"{words(event.cause)}  ", FAINT if kind == "info" else STRONG),
    ]


def _details_page(model: Model, record: Record, width: int) -> list[Line]:
    """Whatever the overview has to cut short or leave out."""
    info = model.info
    rig = {"Boards": ", ".join(info.boards), "Rig file": info.rig_file or "built in"}
    sections = {"Rig": rig}
    if info.limits is not None:
        sections["Limits"] = {
            name: form.format(**dict(info.limits)) for name, form in _LIMITS.items()
        }
        sections["Counts"] = {
            name: "—" if (value := getattr(record, key)) is None else form.format(value)
            for key, (name, form) in _COUNTS.items()
        }
        sections["Learned"] = _learned(record) or {"Nothing yet": ""}
    lines = _reasons(model, record, width)
    for title, rows in sections.items():
        lines += [[], heading(title, width)]
        for name, text in rows.items():
            first, *rest = wrapped(text, PLAIN, width, _LABEL) or [[("", PLAIN)]]
            lines += [[(name.ljust(_LABEL), FAINT), (first[0][0].lstrip(), PLAIN)], *rest]
    return lines


def _reasons(model: Model, record: Record, width: int) -> list[Line]:
    reasons = {name: why_warned(model, name) for name in record.warnings} | {**record.reasons}
    lines = [heading("Faults, warnings and missing values", width)]
    for name in sorted(reasons, key=lambda name: name not in record.faults):
        lines.append([(name, BAD if name in record.faults else WARN)])
        lines += wrapped(reasons[name], PLAIN, width, 4)
    return lines if reasons else [*lines, [("none", FAINT)]]


def _learned(record: Record) -> dict[str, str]:
    found: dict[int, list[str]] = {}
    for values, form, scale in (
        (record.cells_capacity_ah, "{:.2f} Ah", 1),
        (record.cells_resistance_ohm, "{:.1f} mΩ", 1e3),
    ):
        for cell, value in enumerate(values, 1):
            if value is not None:
                found.setdefault(cell, []).append(form.format(scale * value))
    return {f"Cell {cell}": ", ".join(values) for cell, values in sorted(found.items())}
