"""The readings on the overview: the cells, the pack, the insulation and other sensors."""

import math
from dataclasses import replace
from itertools import groupby

from packhal.bms.insulation import Estimate, InsulationResult, Status
from packhal.bms.probes import Role
from packhal.bms.snapshot import Record
from packhal.tools.dashboard.model import Model
from packhal.tools.dashboard.text import (
    BAD,
    FAINT,
    GOOD,
    MISSING,
    NOTE,
    PLAIN,
    STRONG,
    WARN,
    Line,
    Span,
    bar,
    duration,
    heading,
    length,
    prefixed,
    words,
    wrapped,
)
from packhal.tools.store.rig_info import InsulationLimits, PackLimits, RigInfo
from packhal.tools.units import label_of, unit_of

RESTING_A = 0.1
SWITCHED_OFF, STOP_AT = "switched off", "stop_at"
"""Reasons for a FET to be open, or a limit zero, that are no trouble."""


_LABEL = len("Discharge FET ")
_BESIDE_BAR = len("15 " + " 4.123 " + "weak")
_VERDICTS = {"ok": ("ok", GOOD), "warning": ("WARNING", WARN), "fault": ("FAULT", BAD)}


def _row(label: str, line: Line) -> Line:
    return [(label.ljust(_LABEL), FAINT), *line]


def monitor_silent(record: Record) -> bool:
    """A monitor that answers gives a reason for each value that it lacks."""
    return "cells_v" in record.reasons and "pack_v" not in record.reasons


def pack_panel(info: RigInfo, record: Record, width: int) -> list[Line]:
    watched = "its own firmware protects it" if info.only_watched else ""
    return [
        heading("Pack", width, watched),
        _row("Charge", _charge(record, width - _LABEL)),
        _row("Remaining", _remaining(record)),
        _row("Voltage", _voltage(record)),
        _row("Current", _current(record)),
        _row("Temperature", _temperatures(record, info.roles.get(Role.FET_TEMPERATURE, ""))),
        _row("Charge FET", _fet(record, "charge_fet")),
        _row("Discharge FET", _fet(record, "discharge_fet")),
        *_limits(record),
        *_contactors(record),
    ]


def battery_panel(model: Model, record: Record, width: int) -> list[Line]:
    """For a rig that has no cell monitor."""
    rows, roles = [], model.info.roles
    if model.measures(Role.VOLTAGE):
        rows.append(_row("Voltage", _voltage(record, roles.get(Role.VOLTAGE, ""))))
    elif model.info.insulation is not None:
        battery_v = record.insulation.battery_v if record.insulation else None
        rows.append(_row("Voltage", _voltage(replace(record, pack_v=battery_v), "insulation")))
    if model.measures(Role.CURRENT):
        rows.append(_row("Current", _current(record, roles.get(Role.CURRENT, ""))))
    rows += _limits(record) * (record.charge_limit_a is not None) + _contactors(record)
    return [heading("Battery", width), *rows] if rows else []


def sensors_panel(info: RigInfo, record: Record, width: int, most_rows: float) -> list[Line]:
    """A row for each reading if there is room. If not, they run on, with each device named once."""
    shown_with_pack = info.roles.get(Role.FET_TEMPERATURE) if info.cells else None
    readings = {
        name: _missing(record, name) if value is None else (unit_of(name).format(value), PLAIN)
        for name, value in record.sensors.items()
        if name != shown_with_pack
    }
    rows: list[Line] = []
    if len(readings) < most_rows:
        column = max([_LABEL, *(len(label_of(name)) + 2 for name in readings)])
        rows = [[(label_of(name).ljust(column), FAINT), span] for name, span in readings.items()]
    else:
        for device, names in groupby(readings, lambda name: label_of(name).split(" ")[0]):
            for number, name in enumerate(names):
                value = ("—", MISSING) if record.sensors[name] is None else readings[name]
                part = [(f"{device} " * (number == 0), FAINT), value]
                if rows and length(rows[-1] + part) + 2 <= width:
                    rows[-1] += [("  ", PLAIN), *part]
                else:
                    rows.append(part)
    return [heading("Sensors", width), *rows] if rows else []


def _limits(record: Record) -> list[Line]:
    return [
        _row("Max charge", _limit(record, record.charge_limit_a, record.charge_limit_reason)),
        _row(
            "Max discharge", _limit(record, record.discharge_limit_a, record.discharge_limit_reason)
        ),
    ]


def _contactors(record: Record) -> list[Line]:
    state, reason = record.contactors, record.reasons.get("contactors", "")
    style = GOOD if state == "closed" else NOTE if reason == SWITCHED_OFF else WARN
    return [_row("Contactors", [(f"{state} ", style), (words(reason), PLAIN)])] if state else []


def _missing(record: Record, *keys: str, otherwise: str = "") -> Span:
    """A dash, and the reason that the record gives for the first of `keys` that has one."""
    silent = "no answer from monitor" if monitor_silent(record) else "not measured"
    return "— " + next(filter(None, map(record.reasons.get, keys)), otherwise or silent), MISSING


def _charge(record: Record, width: int) -> Line:
    soc, sigma = record.soc, record.soc_sigma
    if soc is None:
        return [_missing(record, "soc", otherwise="no estimate yet")]
    figure = f"{100 * soc:.0f} %"
    doubt = "" if sigma is None else f" ± {100 * sigma:.1f}"
    text = [(figure, STRONG), (doubt.ljust(13 - len(figure)), PLAIN)]
    return text + bar(soc, max(1, width - 13), GOOD if soc > 0.15 else WARN)


def _remaining(record: Record) -> Line:
    if record.remaining_ah is None:
        return [_missing(record, otherwise="no estimate yet")]
    line = [(f"{record.remaining_ah:.2f} Ah".ljust(10), PLAIN)]
    # The forecast follows the mean current, and so lags when the direction has just changed.
    current_a = record.current_a or 0.0
    end, seconds = (
        ("full", record.time_to_full_s) if current_a > 0 else ("empty", record.time_to_empty_s)
    )
    if abs(current_a) >= RESTING_A and seconds is not None:
        return [*line, (f"{end} in {duration(seconds)}", FAINT)]
    energy_wh = record.remaining_wh
    return line if energy_wh is None else [*line, (f"{energy_wh:.0f} Wh", FAINT)]


def _voltage(record: Record, *source: str) -> Line:
    pack_v = record.pack_v
    return [_missing(record, "pack_v", *source) if pack_v is None else (f"{pack_v:.2f} V", STRONG)]


def _current(record: Record, *source: str) -> Line:
    pack_v, current_a = record.pack_v, record.current_a
    if current_a is None:
        return [_missing(record, "current_a", *source)]
    line = [(f"{current_a:+z.2f} A".ljust(9) + " ", _alarm(record, "_current") or STRONG)]
    if pack_v is not None:
        power_w = abs(pack_v * current_a)
        line.append((prefixed(power_w, "W") if power_w >= 1e3 else f"{power_w:.0f} W", FAINT))
    return line


def _temperatures(record: Record, fet_probe: str) -> Line:
    cells_c, fet_c = record.temperatures_c, record.fet_temperature_c
    if all(value is None for value in cells_c):
        return [_missing(record, "temperatures_c")]
    values = " ".join("—" if value is None else f"{value:z.1f}" for value in cells_c)
    style = _alarm(record, "charge_hot", "charge_cold")
    line = [(f"{values} °C", style or (MISSING if None in cells_c else PLAIN))]
    if fet_c is not None:
        line += [(" FET ", FAINT), (f"{fet_c:z.0f}°", _alarm(record, "fet_hot"))]
    elif fet_probe or "fet_temperature_c" in record.reasons:
        line += [(" FET ", FAINT), _missing(record, "fet_temperature_c", fet_probe)]
    if None in cells_c:
        line += [(" ", PLAIN), _missing(record, "temperatures_c")]
    return line


def _alarm(record: Record, *endings: str) -> str:
    for names, style in ((record.faults, BAD), (record.warnings, WARN)):
        if any(name.endswith(endings) for name in names):
            return style
    return PLAIN


def _fet(record: Record, key: str) -> Line:
    if (closed := getattr(record, key)) is None:
        return [("UNKNOWN ", BAD), ("cannot be read", MISSING)]
    if closed:
        return [("closed", GOOD)]
    if (reason := record.reasons.get(key, "")) in (SWITCHED_OFF, STOP_AT):
        return [("open ", NOTE), (reason, PLAIN)]
    return [("OPEN ", BAD if record.faults else WARN), (words(reason), PLAIN)]


def _limit(record: Record, limit_a: float | None, reason: str | None) -> Line:
    if limit_a is None:
        return [_missing(record)]
    return [
        (f"{limit_a:.1f} A".ljust(10), PLAIN),
        (reason or "", FAINT if reason == "rating" else NOTE),
    ]


def cells_panel(cells: int, limits: PackLimits, record: Record, width: int) -> list[Line]:
    """A bar for each cell, between the voltage limits. Its height stays when the readings fail."""
    cells_v = record.cells_v
    title = f"Cells {limits.undervoltage_v:.2f}–{limits.overvoltage_v:.2f} V"
    if not cells_v:
        why = wrapped(*_missing(record, "cells_v"), width)
        return [heading(title, width), *(why + [[]] * cells)[:cells]]
    rows = [heading(title, width, f"spread {1e3 * (max(cells_v) - min(cells_v)):.0f} mV")]
    low_v, high_v = limits.undervoltage_v, limits.overvoltage_v
    for cell, cell_v in enumerate(cells_v, 1):
        mark, style = _cell_mark(cell, cell_v, limits, record)
        rows.append(
            [
                (f"{cell:2} ", FAINT),
                *bar((cell_v - low_v) / (high_v - low_v), max(1, width - _BESIDE_BAR), style),
                (f"{cell_v:6.3f} ", PLAIN if style is GOOD else style),
                (mark, style),
            ]
        )
    return rows


def _cell_mark(cell: int, cell_v: float, limits: PackLimits, record: Record) -> tuple[str, str]:
    over_v, under_v = cell_v - limits.overvoltage_v, limits.undervoltage_v - cell_v
    if over_v >= 0 or under_v >= 0:
        return "HIGH" if over_v >= 0 else "LOW", BAD
    balancing = cell in record.balancing
    if over_v > -limits.overvoltage_warning_margin_v:
        return "bal" if balancing else "high", WARN
    if under_v > -limits.undervoltage_warning_margin_v:
        return "low", WARN
    if balancing:
        return "bal", NOTE
    return ("weak", WARN) if cell in record.weak_cells else ("", GOOD)


def insulation_panel(
    limits: InsulationLimits, record: Record, width: int, roomy: bool
) -> list[Line]:
    result = record.insulation or InsulationResult(status=Status.UNKNOWN)
    levels = f"warns {limits.warning_ohm_per_volt:g}, fails {limits.fault_ohm_per_volt:g} Ω/V"
    rows = [heading("Insulation", width, levels), _row("Verdict", _verdict(record, result))]
    if not roomy:
        both = f"{_estimate(result.r_pos, 'Ω')} / {_estimate(result.r_neg, 'Ω')}"
        return [*rows, _row("+/- chassis", [(both, PLAIN)])]
    return [
        *rows,
        _row("+ to chassis", _with_interval(result.r_pos, "Ω")),
        _row("- to chassis", _with_interval(result.r_neg, "Ω")),
        _row("Y capacitance", _with_interval(result.capacitance, "F")),
    ]


def _verdict(record: Record, result: InsulationResult) -> Line:
    if result.status not in _VERDICTS:
        return [("UNKNOWN ", WARN), _missing(record, "insulation")]
    verdict, style = _VERDICTS[result.status]
    value = result.ohm_per_volt
    amount = "too high to measure" if value is None else prefixed(value, "Ω/V")
    return [(verdict.ljust(10), style), (amount, PLAIN)]


def _estimate(estimate: Estimate, unit: str) -> str:
    """Its value, or else the bound that is known."""
    if estimate.value is not None:
        return prefixed(estimate.value, unit)
    if estimate.low:
        return f"> {prefixed(estimate.low, unit)}"
    return f"< {prefixed(estimate.high, unit)}" if estimate.high else "—"


def _with_interval(estimate: Estimate, unit: str) -> Line:
    text, value, low, high = _estimate(estimate, unit), estimate.value, estimate.low, estimate.high
    line = [(text.ljust(10), MISSING if text == "—" else PLAIN)]
    if value and high is None:
        line.append((f"over {prefixed(low, unit)}", FAINT))
    elif value and high is not None:
        line.append((f"± {math.ceil(100 * max(high - value, value - low) / value)} %", FAINT))
    return line
