"""The top of every page: whose data this is, whether to believe it, and what is wrong."""

from packhal.bms.snapshot import Record
from packhal.tools.dashboard.model import Model
from packhal.tools.dashboard.panels import RESTING_A, STOP_AT, SWITCHED_OFF, monitor_silent
from packhal.tools.dashboard.text import (
    BAD,
    FAINT,
    GOOD,
    NOTE,
    PLAIN,
    STRONG,
    WARN,
    Line,
    Span,
    badge,
    clock,
    duration,
    length,
    spread,
    words,
    wrapped,
)
from packhal.tools.units import label_of

# Its reason tells of the routine test, during which no reading is missing.
_WIRE_TEST = "sense_wires"

_READINGS = {
    "cells_v": "cell voltages",
    "pack_v": "voltage",
    "current_a": "current",
    "temperatures_c": "temperature",
    "fet_temperature_c": "FET temperature",
    "insulation": "insulation verdict",
}


def header(model: Model, width: int) -> Line:
    info, record = model.info, model.record
    left = [("packhal ", FAINT), (info.name, STRONG)]
    if info.limits is not None:
        chemistry = info.limits.chemistry.upper()
        left.append((f"  {info.cells}S {chemistry} {info.capacity_ah:g} Ah", FAINT))
    right = [(" ", PLAIN), badge("SIMULATED", "magenta")] if info.simulated else []
    if model.state != "live":
        right += [("  ", PLAIN), badge(model.state.upper(), WARN)]
    elif record is not None:
        right += [("  ", PLAIN), _link(record)]
    if record is not None:
        right.append((f"  {clock(record.time_s)}", PLAIN))
    return spread(left, right, width)


def banner(model: Model, width: int, tight: bool = False) -> list[Line]:
    """Two lines, or one if it is `tight`."""
    label, subject, detail = _verdict(model)
    start = [label, (" ", PLAIN), (subject, STRONG), ("  " if subject else "", PLAIN)]
    if tight:
        return [[*start, (detail, PLAIN)]]
    room = width - length(start)
    parts = wrapped(detail, PLAIN, room) if room >= 20 else []
    first = parts[0][0][0] if parts else ""
    rest = " ".join(line[0][0] for line in parts[1:]) if parts else detail
    return [[*start, (first, PLAIN)], [(" " * (len(label[0]) + 1) + rest, PLAIN)]]


def _verdict(model: Model) -> tuple[Span, str, str]:
    record = model.record
    if model.state == "stopped":
        detail = "These are its last stored values." if record else "It stored no values."
        return badge("STOPPED", WARN), "packhal is not running.", detail
    if model.state == "stale":
        subject = f"No protection cycle for {duration(model.age_s or 0)}."
        return badge("STALE", BAD), subject, "Every value here is old." if record else ""
    if record is None:
        return badge("STARTING", FAINT), "", "Waiting for the first readings."
    if faults := [*dict.fromkeys([*record.latched, *record.faults])]:
        label = badge("LATCHED" if record.latched else "FAULT", BAD)
        return label, words(", ".join(faults)), record.reasons.get(faults[0], "")
    if warnings := record.warnings:
        return badge("WARNING", WARN), words(", ".join(warnings)), why_warned(model, warnings[0])
    return _calm(record)


def why_warned(model: Model, name: str) -> str:
    reasons = model.record.reasons if model.record else {}
    events = (e for e in reversed(model.events) if (e.cause, e.kind) == (name, "warning"))
    return reasons.get(name) or next((event.message for event in events), "")


def _calm(record: Record) -> tuple[Span, str, str]:
    """Nothing has tripped, but it is OK only if everything could be measured."""
    reasons = {
        name: why
        for name, why in record.reasons.items()
        if why not in (SWITCHED_OFF, STOP_AT) and name != _WIRE_TEST
    }
    for key in ("charge_fet", "discharge_fet"):
        if getattr(record, key) is False and key in reasons:
            subject = f"{key.partition('_')[0].title()} FET open"
            return badge("HOLDING", WARN), subject, record.reasons.get(key, "")
    if "contactors" in reasons:
        return badge("HOLDING", WARN), f"Contactors {record.contactors}", reasons["contactors"]
    if reasons:
        name, reason = next(iter(reasons.items()))
        reading = _READINGS.get(name) or label_of(name)
        return badge("UNSURE", WARN), f"No {reading}", reason
    limited = {"charge": record.charge_limit_reason, "discharge": record.discharge_limit_reason}
    off = [name for name, why in limited.items() if why == SWITCHED_OFF]
    if off or SWITCHED_OFF in record.reasons.values():
        subject = f"{off[0].title()} switched off" if len(off) == 1 else "Switched off"
        return badge("OFF", NOTE), subject, "until `packhal on`; protection and logging go on"
    current_a = record.current_a
    if current_a is None:
        doing = "Watching"
    elif abs(current_a) < RESTING_A:
        doing = "Resting"
    else:
        doing = "Charging" if current_a > 0 else "Discharging"
    if record.charge_limit_reason == STOP_AT:
        doing += ", charged to stop_at"
    cells = ", ".join(map(str, record.balancing))
    plural = "s" * (len(record.balancing) > 1)
    return badge("OK", GOOD), doing, f"balancing cell{plural} {cells}" if cells else ""


def _link(record: Record) -> Span:
    if "link" in record.faults:
        return badge("LINK LOST", BAD)
    if any(name.endswith("_sensor") for name in record.faults):
        return badge("SENSOR LOST", BAD)
    if None in record.sensors.values():
        return "sensor silent", WARN
    if monitor_silent(record):
        return "link failing", WARN
    failed = record.failed_cycles
    return (f"link ok, {failed} failed", PLAIN) if failed else ("link ok", GOOD)
