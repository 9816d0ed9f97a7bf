"""`packhal run`."""

import math
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from packhal.hal import ConfigError
from packhal.tools.commands.duration import ForOption
from packhal.tools.commands.options import JsonOption, RigArgument, TraceOption
from packhal.tools.commands.table_options import (
    ColumnOption,
    CurrentSignOption,
    DecimalOption,
    JoinTimeOption,
    UnitOption,
    table_options,
)
from packhal.tools.terminal import can_show_dashboard

if TYPE_CHECKING:
    from packhal.tools.service import Output, Service


def run(
    rig: RigArgument,
    json: JsonOption = False,
    duration_s: ForOption = None,
    speed: Annotated[
        str | None, typer.Option(metavar="N|max", help="Run a simulated rig N times as fast.")
    ] = None,
    profile: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Make the simulated pack play one cell's measured log."),
    ] = None,
    store: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Keep samples, events and faults here. By default in the state folder; "
            "a simulation's store is temporary.",
        ),
    ] = None,
    store_mb: Annotated[
        float, typer.Option(metavar="MB", help="Thin old samples to keep the store this small.")
    ] = 256,
    trace: TraceOption = None,
    column: ColumnOption = None,
    unit: UnitOption = None,
    decimal: DecimalOption = None,
    current_sign: CurrentSignOption = None,
    join_time: JoinTimeOption = False,
) -> None:
    """Measure, protect, balance, gauge and log until stopped."""
    from packhal.tools.rig.inverter import check_inverter
    from packhal.tools.rig.loading import load_rig
    from packhal.tools.rig.opening import connect
    from packhal.tools.service import Service
    from packhal.tools.tables import read_cell_log

    if not 1 <= store_mb <= 1e6:
        raise ConfigError(f"--store-mb takes a size from 1 to 1000000, not {store_mb:g}")
    loaded = load_rig(rig)
    # By name alone, since the store's disk may be one that does not answer.
    others = [path.absolute() for path in (loaded.path, profile, trace) if path is not None]
    if store is not None and (store.absolute() in others or store.suffix.lower() == ".toml"):
        raise ConfigError(f"--store needs a file of its own, and {store} has another use here")
    if speed is not None and not loaded.settings.simulated:
        raise ConfigError("--speed is only for a simulated rig")
    check_inverter(loaded.settings)
    factor = _speed_factor(speed or "1")
    options = table_options(column, unit, decimal, current_sign, join_time)
    log = None if profile is None else read_cell_log(profile, options)
    with connect(loaded, trace=trace, armed=True, speed=factor, profile=log) as opened:
        service = Service(
            opened,
            store=store,
            store_bytes=round(store_mb * 1e6),
            duration_s=duration_s or math.inf,
            unpaced=factor is None,
        )
        _serve(service, json)


def _serve(service: "Service", json: bool) -> None:
    from packhal.tools.service.printer import json_lines, plain_lines

    published = [*_mqtt(service), *_inverter(service)]
    if json or not can_show_dashboard():
        service.run([*(json_lines(service) if json else plain_lines(service)), *published])
        return
    from packhal.tools.dashboard.sources import RunView

    view = RunView(service)
    service.run([view, *published], view.show)


def _mqtt(service: "Service") -> "list[Output]":
    loaded = service.rig.loaded
    if (table := loaded.settings.mqtt) is None:
        return []
    from packhal.tools.mqtt.broker import load_broker
    from packhal.tools.mqtt.publisher import Publisher

    broker = load_broker(table, loaded.resolve)
    return [Publisher(service.info, table, broker, service.report, service.earlier_trip)]


def _inverter(service: "Service") -> "list[Output]":
    from packhal.bms.battery import BatteryLimits
    from packhal.bms.protection import Limits
    from packhal.tools.rig.inverter import open_inverter

    def limits() -> tuple[Limits, BatteryLimits]:
        return Limits(**dict(service.info.limits or {})), service.settings.battery_limits()

    if service.rig.loaded.settings.inverter is None:
        return []
    return [open_inverter(service.rig, limits, partial(service.report, "inverter"))]


def _speed_factor(speed: str) -> float | None:
    if speed.lower() == "max":
        return None
    try:
        factor = float(speed)
    except ValueError:
        factor = math.nan
    if not 0.01 <= factor < math.inf:
        raise ConfigError(f"--speed takes max or a number from 0.01 up, not {speed!r}")
    return factor
