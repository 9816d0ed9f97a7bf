"""docs/rig-keys.md: every key of the rig file. A key's meaning is its docstring."""

import ast
import dataclasses
import enum
import inspect
import json
import sys
from collections.abc import Iterator, Sequence
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from packhal.bms.balancing import BalancingSettings
from packhal.bms.battery import BatteryLimits
from packhal.bms.charging import ChargingSettings
from packhal.bms.contactors import ContactorSettings
from packhal.bms.insulation import InsulationSettings
from packhal.bms.protection import Limits
from packhal.bms.protection.settings import _BOUNDS, _CUSTOM_BOUNDS
from packhal.drivers.boards.tida01513 import BridgeCircuit
from packhal.hal import ConfigError
from packhal.tools.boards.connection import Connection
from packhal.tools.rig.schema import RigFile
from scripts.reference.common import by_chemistry, documented, table

_HEADING = """\
# Rig keys

This page lists every key of a rig file. [The rig file](rig-file.md) explains how to write one, and
how to spell a connection. `make docs` writes this page from the source.

A key's unit ends its name: `_v` is volts, `_a` amps, `_s` seconds, `_c` degrees Celsius, `_ohm`
ohms, `_f` farads and `_j` joules. A key that ends in `_s` also takes a time such as `"5m"`, and a
choice may be written in any case. Where a default or a range depends on the chemistry, that of NMC
and NCA comes first. A required key is needed only if the file has its table.
"""

_ABOUT = {
    "": "These keys stand before the first table.",
    "pack": "The cells. A rig with a cell monitor needs this table.",
    "limits": "[Protection](protection.md) holds a pack to these. Currents are positive in both "
    "directions. The chip rounds its own trips to [steps that it can take](tida00449.md).",
    "balancing": "When the fuller cells are bled. See [Protection](protection.md).",
    "charging": "How far the pack is charged, and the voltage that an [inverter](inverter.md) is "
    "asked for.",
    "insulation": "How the [insulation](insulation.md) is measured and judged.",
    "sensors.NAME": "Gives the reading called NAME a [role or limits](rig-file.md#sensors).",
    "simulation": "The world around a simulated rig. A real rig ignores it.",
    "contactors": "The pins and ratings of the [contactors](contactors.md).",
    "heartbeat": "The [heartbeat](contactors.md) for a watchdog.",
    "mqtt": "Publishing to a broker and to Home Assistant. See [MQTT](mqtt.md).",
    "inverter": "Sending limits to an [inverter](inverter.md) over CAN.",
    "tida00449": "The [TIDA-00449](tida00449.md), or any other bq769x0 board on I2C.",
    "tida00449.lmt01": "An [LMT01](lmt01.md) on the FETs.",
    "tida00449_uart": "The TIDA-00449 [under TI's firmware](tida00449-uart.md), which packhal only "
    "watches. That page says how to find the values that TI does not publish.",
    "tipd201": "The [TIPD201](tipd201.md).",
    "tida03050": "The [TIDA-03050](tida03050.md).",
    "tida03050.lmt01": "An [LMT01](lmt01.md) on the shunt.",
    "tida01513": "The TIDA-01513, which measures the [insulation](insulation.md).",
    "tida01513.switches": "The high-voltage switches. This table is required.",
    "tida01513.circuit": "The bridge's parts. The resistors and the reference are by default TI's, "
    "and the converter's errors the ADS7950's. The other limits are assumed, so put in your own.",
    "ads7950": "A [bare ADS7950](rig-file.md#bare-chips-on-your-own-board). You may give a bare "
    "chip's table any name, if you add its kind as `board`.",
    "ads7950.channels.NAME": "One table for each input. It reads `(volts - zero_v) * scale`.",
    "ads1259": "A bare ADS1259. One reading may take up to 1 s.",
    "ads1259.channels.NAME": "Its one input. It reads `(volts - zero_v) * scale`.",
    "lmt01": "A bare [LMT01](lmt01.md).",
}
# These tables only override a dataclass, which has their defaults and checks. NMC comes first.
_SETTINGS: dict[str, Sequence[Any]] = {
    "limits": [Limits.preset("nmc"), Limits.preset("lfp")],
    "balancing": [BalancingSettings.preset("nmc"), BalancingSettings.preset("lfp")],
    "charging": [ChargingSettings()],
    "insulation": [InsulationSettings()],
    "contactors": [ContactorSettings()],
    "tida01513.circuit": [BridgeCircuit()],
}
_PRESET_CURRENTS = ("charge_current_a", "discharge_current_a", "overcurrent_a", "short_circuit_a")
_TYPES = {
    bool: "true or false",
    int: "whole number",
    float: "number",
    str: "text",
    Connection: "connection",
}
_COLUMNS = ("Key", "Takes", "Default", "Meaning")


def _meanings(owner: type) -> dict[str, str]:
    found = {}
    for base in reversed(owner.__mro__):
        if base.__module__.startswith("packhal"):
            classes = ast.parse(inspect.getsource(sys.modules[base.__module__])).body
            for node in classes:
                if isinstance(node, ast.ClassDef) and node.name == base.__name__:
                    for field, text in documented(node.body):
                        if isinstance(field, ast.AnnAssign):
                            found[ast.unparse(field.target)] = text
    return found


def _unwrap(annotation: Any) -> tuple[Any, list[Any]]:
    """The type without `| None`, and the constraints on it."""
    if get_origin(annotation) in (Union, UnionType):
        return _unwrap(next(part for part in get_args(annotation) if part is not NoneType))
    if get_origin(annotation) is Annotated:
        inner, *marks = get_args(annotation)
        return _unwrap(inner)[0], [m for mark in marks for m in getattr(mark, "metadata", [mark])]
    return annotation, []


def _toml(value: object) -> str:
    if value is None:
        return "none"
    text = f"{value:g}" if isinstance(value, float) else json.dumps(value)
    return f"`{text.replace('e+0', 'e').replace('e-0', 'e-')}`"


def _number(value: float) -> str:
    return _toml(value).strip("`")


def _takes(field: FieldInfo) -> str:
    kind, marks = _unwrap(field.annotation)
    names = ("gt", "ge", "le", "min_length", "max_length")
    bounds = {n: getattr(m, n) for m in (*marks, *field.metadata) for n in names if hasattr(m, n)}
    if get_origin(kind) is Literal:
        return ", ".join(map(_toml, get_args(kind)))
    if get_origin(kind) is list:
        count = f"{bounds['max_length']} " if "max_length" in bounds else ""
        return f"list of {count}{_TYPES[_unwrap(get_args(kind)[0])[0]]}s"
    if issubclass(kind, enum.Enum):
        return ", ".join(_toml(choice.value) for choice in kind)
    words = {"gt": "above", "ge": "from", "le": "to" if "ge" in bounds else "and up to"}
    if "max_length" in bounds:
        return f"text of up to {bounds['max_length']} characters"
    ends = [f"{word} {_number(bounds[name])}" for name, word in words.items() if name in bounds]
    return " ".join([_TYPES[kind], *ends])


def _setting_range(settings: Any, key: str) -> str:
    if isinstance(settings, Limits) and key in _CUSTOM_BOUNDS:
        nmc, lfp, custom = (
            "{:g} to {:g}".format(*bounds[key])
            for bounds in (_BOUNDS["nmc"], _BOUNDS["lfp"], _CUSTOM_BOUNDS)
        )
        wider = f"; {custom} with `custom_window`" if custom != nmc else ""
        return f" from {by_chemistry(nmc, lfp)}{wider}"
    if key in ("stop_at", "absorption_v", "float_v", "precharge_s"):
        return ""  # Their docstrings give narrower ranges.
    try:
        dataclasses.replace(settings, **{key: 0})
    except ConfigError:
        return " above 0"
    return " from 0"


def _setting_rows(model: type[BaseModel], presets: Sequence[Any]) -> Iterator[tuple[str, ...]]:
    settings = presets[0]
    meanings = _meanings(type(settings))
    for key in (field.name for field in dataclasses.fields(settings)):
        if key not in model.model_fields:
            continue
        takes = _takes(model.model_fields[key])
        if takes.endswith("number"):
            takes += _setting_range(settings, key)
        default = by_chemistry(_toml(getattr(settings, key)), _toml(getattr(presets[-1], key)))
        if isinstance(settings, Limits) and key in _PRESET_CURRENTS:
            default = "[follows the pack](#preset-currents)"
        yield f"`{key}`", takes, default, meanings.get(key, "")


def _more_limits(model: type[BaseModel]) -> Iterator[str]:
    yield "### Preset currents\n"
    yield (
        "The four currents follow the capacity, `fet_rating_a` and the shunt, and fit around any "
        "of them that you give. These are the amps for a TIDA-00449 with its own FETs and shunt.\n"
    )
    presets = {ah: Limits.preset("nmc", capacity_ah=ah) for ah in (2.5, 5, 12.6, 20, 50, 100, 280)}
    yield table(
        ["`capacity_ah`", *(f"`{key}`" for key in _PRESET_CURRENTS)],
        (
            [f"{ah:g}", *(f"{getattr(limits, key):.3g}" for key in _PRESET_CURRENTS)]
            for ah, limits in presets.items()
        ),
    )
    yield "### Limits for the whole battery\n"
    yield (
        "A rig with no cell monitor has only these keys under `[limits]`, and a limit that is not "
        "given is not watched. Beside a cell monitor, the two voltages add to the keys above.\n"
    )
    yield table(_COLUMNS, _setting_rows(model, [BatteryLimits()]))


def _sections(path: str, model: type[BaseModel]) -> Iterator[str]:
    presets = _SETTINGS.get(path, ())
    overridden = {field.name for each in presets for field in dataclasses.fields(each)}
    meanings = _meanings(model)
    rows, inner = [], {}
    for key, field in model.model_fields.items():
        kind, name = _unwrap(field.annotation)[0], f"{path}.{key}".lstrip(".")
        if get_origin(kind) is dict:
            inner[f"{name}.NAME"] = get_args(kind)[1]
        elif get_origin(kind) is None and issubclass(kind, BaseModel):
            inner[name] = kind
        elif key not in overridden and path != "limits":
            default = "**required**" if field.is_required() else _toml(field.default)
            row = (f"`{key}`", _takes(field), default, meanings.get(key, ""))
            rows.append((not field.is_required(), row))
    required_first = [row for _, row in sorted(rows, key=lambda pair: pair[0])]
    yield f"## [{path}]\n" if path else "## Top-level keys\n"
    yield _ABOUT[path] + "\n"
    yield table(_COLUMNS, [*required_first, *(_setting_rows(model, presets) if presets else ())])
    if path == "limits":
        yield from _more_limits(model)
    for name, kind in inner.items():
        yield from _sections(name, kind)


def page() -> str:
    return "\n".join([_HEADING, *_sections("", RigFile.for_data({}))])
