"""What Home Assistant is told that a pack has."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, fields

from packhal.bms.events import EventKind
from packhal.bms.insulation import Status
from packhal.bms.probes import Role
from packhal.bms.snapshot import Record
from packhal.tools.store.rig_info import RigInfo
from packhal.tools.units import label_of, unit_of

# Home Assistant refuses an entity whose unit does not suit its class, so others get no class.
_DEVICE_CLASSES = {
    **dict.fromkeys(("V", "mV"), "voltage"),
    **dict.fromkeys(("A", "mA"), "current"),
    **dict.fromkeys(("°C", "K"), "temperature"),
    **dict.fromkeys(("Pa", "hPa", "kPa"), "pressure"),
    "W": "power",
    "Wh": "energy_storage",
    "Hz": "frequency",
    "s": "duration",
}
_NAMED = {each.name: each.metadata["entity"] for each in fields(Record) if each.metadata["entity"]}
# Home Assistant refuses a longer state.
_MAX_STATE_CHARS = 255


@dataclass(frozen=True, slots=True)
class Entity:
    platform: str
    key: str
    name: str

    expression: str
    """Jinja. Home Assistant shows `none` as unknown; an empty text may keep the old value."""

    options: dict[str, object]
    topic: str = "state"


def entities(info: RigInfo, record: Record) -> Iterator[Entity]:
    """Some are known only from a record that has them."""
    yield from _alarms()
    current, voltage = (info.cells or role in info.roles for role in (Role.CURRENT, Role.VOLTAGE))
    if current:
        yield _measurement("current_a", "Current")
    if voltage:
        yield _measurement("pack_v", "Voltage")
    if current and voltage:
        yield _measurement("power_w", "Power")
    for key, name in _NAMED.items():
        if isinstance(value := getattr(record, key), str):
            yield Entity("sensor", key, name, f"value_json.{key} or 'unknown'", {})
        elif value is not None:
            yield _binary(key, name) if isinstance(value, bool) else _measurement(key, name)
    if info.cells:
        yield from _pack(info, record)
    if info.insulation is not None:
        yield from _insulation()
    for key in record.sensors:
        yield _measurement(key, label_of(key), f"sensors[{key!r}]")


def _alarms() -> Iterator[Entity]:
    for key, name in (("faults", "Fault"), ("latched", "Latched fault"), ("warnings", "Warning")):
        yield _binary(key, name, device_class="problem")
    names = f"(value_json.faults | join(', ') or 'no fault')[:{_MAX_STATE_CHARS}]"
    yield Entity("sensor", "fault_names", "Active faults", names, {})
    event = "dict(value_json, event_type=value_json.kind) | tojson"
    yield Entity(
        "event", "event", "Event", event, {"event_types": list(EventKind), "qos": 1}, "event"
    )
    yield Entity("sensor", "last_trip", "Last trip", "value_json.cause", {}, "last_trip")
    dated: dict[str, object] = {"device_class": "timestamp"}
    yield Entity(
        "sensor", "last_trip_time", "Last trip time", "value_json.time", dated, "last_trip"
    )
    yield _number("failed_cycles", "Failed cycles", None, 0, entity_category="diagnostic")


def _pack(info: RigInfo, record: Record) -> Iterator[Entity]:
    yield _percentage("soc", "State of charge", device_class="battery")
    yield _percentage("soc_sigma", "State of charge uncertainty", entity_category="diagnostic")
    # The Energy dashboard takes only these two classes together.
    total = {"device_class": "energy", "state_class": "total_increasing"}
    yield _number("energy_in_wh", "Energy in", "Wh", 0, "", **total)
    yield _number("energy_out_wh", "Energy out", "Wh", 0, "", **total)
    yield _number("cycles", "Cycles", None, 1)
    yield _binary("charge_fet", "Charge FET", device_class="power")
    yield _binary("discharge_fet", "Discharge FET", device_class="power")
    yield _binary("balancing", "Balancing", device_class="running")
    for index in range(info.cells):
        yield _measurement(f"cell_{index + 1}_v", f"Cell {index + 1}", f"cells_v[{index}]")
    for index in range(len(record.temperatures_c)):
        key, name = f"temperature_{index + 1}_c", f"Temperature {index + 1}"
        yield _measurement(key, name, f"temperatures_c[{index}]")


def _insulation() -> Iterator[Entity]:
    def field(key: str) -> str:
        return f"(value_json.insulation or dict()).get('{key}')"

    verdicts: dict[str, object] = {"device_class": "enum", "options": list(Status)}
    # Home Assistant 2024.3 would show `none` as a word here.
    verdict = f"{field('status')} or 'unknown'"
    yield Entity("sensor", "insulation", "Insulation", verdict, verdicts)
    for key, name, unit in (
        ("ohm_per_volt", "Insulation per volt", "Ω/V"),
        ("r_pos_ohm", "Insulation, positive", "Ω"),
        ("r_neg_ohm", "Insulation, negative", "Ω"),
    ):
        yield _number(key, name, unit, 0, field(key))


def _measurement(key: str, name: str, path: str | None = None) -> Entity:
    unit, expression = unit_of(key), f"value_json.{path or key} | default(none)"
    device_class = _DEVICE_CLASSES.get(unit.symbol)
    # A topic takes no other letters.
    key = re.sub(r"[^\w-]", "_", key, flags=re.ASCII)
    return _number(
        key, name, unit.symbol or None, unit.decimals, expression, device_class=device_class
    )


def _percentage(key: str, name: str, **options: str) -> Entity:
    expression = f"none if value_json.{key} is none else (100 * value_json.{key}) | round(1)"
    return _number(key, name, "%", 0, expression, **options)


def _number(
    key: str,
    name: str,
    unit: str | None,
    decimals: int | None,
    expression: str = "",
    **options: object,
) -> Entity:
    options = {
        "state_class": "measurement",
        "unit_of_measurement": unit,
        "suggested_display_precision": decimals,
    } | options
    given = {option: value for option, value in options.items() if value is not None}
    return Entity("sensor", key, name, expression or f"value_json.{key}", given)


def _binary(key: str, name: str, **options: object) -> Entity:
    expression = f"none if value_json.{key} is none else ('ON' if value_json.{key} else 'OFF')"
    return Entity("binary_sensor", key, name, expression, options)
