"""Events and records as lines for a person. No line can steer a terminal."""

import math
from datetime import datetime

from packhal.bms.events import Event
from packhal.bms.snapshot import Record
from packhal.tools.store.schema import DatedEvent
from packhal.tools.terminal import printable


def local_time(unix_s: float | None) -> str | None:
    """As ISO 8601, with this host's offset."""
    if unix_s is None:
        return None
    try:
        return datetime.fromtimestamp(unix_s).astimezone().isoformat(timespec="milliseconds")
    except (OverflowError, OSError, ValueError):
        return None


def sequels(event: Event) -> dict[str, str]:
    """What followed from it."""
    both = {"action": event.action, "recovery": event.recovery}
    return {name: text for name, text in both.items() if text}


def describe_event(event: Event) -> str:
    more = (f"{name.title()}: {text}" for name, text in sequels(event).items())
    return printable(". ".join([_headline(event), *more]))


def describe_stored_event(event: DatedEvent) -> str:
    """With its number and its date, and what followed from it on lines of their own."""
    date = (local_time(event.unix_s) or "")[:19].replace("T", " ")
    in_run = "" if math.isnan(event.time_s) else f"{event.time_s:.1f} s"
    lines = [f"{event.id:>5}  {date}  {in_run:>9}  {_headline(event)}"]
    lines += [f"{name:>37}  {text}" for name, text in sequels(event).items()]
    return "\n".join(map(printable, lines))


def _headline(event: Event) -> str:
    return f"{event.kind.upper()} {event.cause}: {event.message}"


def describe_status(record: Record) -> str:
    parts = [_amount(record.pack_v, ".2f", "V"), _amount(record.current_a, "+.2f", "A")]
    if record.soc is not None:
        parts.append(f"charge {100 * record.soc:.1f} %")
    if cells_v := record.cells_v:
        parts.append(f"cells {min(cells_v):.3f} to {max(cells_v):.3f} V")
    if known_c := [value for value in record.temperatures_c if value is not None]:
        parts.append(f"{max(known_c):.1f} °C")
    for fet, closed in (("charge", record.charge_fet), ("discharge", record.discharge_fet)):
        if closed is not None:
            parts.append(f"{fet} FET {'closed' if closed else 'OPEN'}")
    if record.contactors is not None:
        parts.append(f"contactors {record.contactors}")
    if (insulation := record.insulation) is not None:
        level = insulation.ohm_per_volt
        parts.append(f"insulation {insulation.status}" + (f" at {level:.0f} Ω/V" if level else ""))
    for name in ("balancing", "warnings", "faults", "latched"):
        if names := getattr(record, name):
            parts.append(f"{name}: {' '.join(map(str, names))}")
    return printable(", ".join(parts))


def _amount(value: float | None, form: str, unit: str) -> str:
    return f"- {unit}" if value is None else f"{value:{form}} {unit}"
