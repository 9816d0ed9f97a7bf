"""Wires a rig's boards to the supervisor."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from packhal.bms.battery import check_measured
from packhal.bms.gauge import DEFAULT_MODELS, CountingGauge, Gauge, ModelGauge, load_cell_model
from packhal.bms.insulation import InsulationMonitor
from packhal.bms.pack import Pack
from packhal.bms.probes import Probe, Role
from packhal.bms.supervisor import Supervisor
from packhal.hal import ConfigError, Scheduler
from packhal.tools.boards.board import AnyBoard
from packhal.tools.boards.monitor import MonitorBoard, monitor_of
from packhal.tools.boards.registry import monitor_names
from packhal.tools.boards.settings import PackTable
from packhal.tools.rig.loading import LoadedRig
from packhal.tools.rig.schema import RigFile
from packhal.tools.toml import nearest

# A current that is integrated or compared is read almost without a pause, or a pulsed load aliases.
_PACK_CURRENT_PERIOD_S = 0.02
# A precharge into a short is ended on this.
_PRECHARGE_PERIOD_S = 0.1


def build_supervisor(
    loaded: LoadedRig, boards: Mapping[str, AnyBoard], clock: Scheduler, *, recorded: bool
) -> Supervisor:
    settings, monitor = loaded.settings, monitor_of(boards)
    insulation = insulation_monitor(boards)
    return Supervisor(
        clock,
        _pack(loaded, monitor, recorded) if monitor else None,
        probes=gather_probes(settings, boards),
        insulation=insulation,
        epoch_s=0.0 if settings.simulated else None,
        battery=settings.battery_limits(),
        contactors=boards["contactors"].driver if settings.contactors else None,
        contactor_settings=settings.contactors.settings() if settings.contactors else None,
        heartbeat=boards["heartbeat"].driver if settings.heartbeat else None,
    )


def insulation_monitor(boards: Mapping[str, AnyBoard]) -> InsulationMonitor | None:
    return next(filter(None, (board.insulation_monitor() for board in boards.values())), None)


def by_rank(boards: Mapping[str, AnyBoard]) -> list[AnyBoard]:
    return sorted(boards.values(), key=lambda board: board.rank)


def gather_probes(settings: RigFile, boards: Mapping[str, AnyBoard]) -> list[Probe]:
    """Of several with the same role, the first leads."""
    pack, found = settings.pack, dict[str, Probe]()

    judged = pack or settings.contactors or settings.battery_limits().needs_current

    def has_current() -> bool:
        return any(probe.role is Role.CURRENT for probe in found.values())

    for board in by_rank(boards):
        for probe in board.sensors():
            if probe.name in found:
                raise ConfigError(
                    f"two readings are called {probe.name}: give the table [{board.name}] another "
                    "name, and its kind as `board`"
                )
            led = has_current() or (pack and pack.current_sensor != board.name)
            if probe.role is Role.CURRENT and led:
                aside = board.on_branch and settings.role_of(probe.name) is None
                probe = replace(probe, role=None if aside else Role.SECOND_CURRENT)
            if probe.role is Role.SECOND_CURRENT or (probe.role is Role.CURRENT and judged):
                probe = replace(probe, period_s=_PACK_CURRENT_PERIOD_S)
            elif settings.contactors and probe.role is Role.BUS_VOLTAGE:
                probe = replace(probe, period_s=min(probe.period_s, _PRECHARGE_PERIOD_S))
            found[probe.name] = probe
    # A limit on a misspelt name would protect nothing.
    for name in settings.sensors.keys() - found.keys():
        advice = nearest(name, list(found)) if found else "the rig has none that takes limits"
        raise ConfigError(f"sensors.{name:.80}: there is no such reading; {advice}")
    if pack and pack.current_sensor not in (None, *monitor_names()) and not has_current():
        raise ConfigError(
            f'pack.current_sensor: [{pack.current_sensor}] has no reading with the role "current"'
        )
    roles = {probe.role for probe in found.values()}
    if pack is None:
        check_measured(settings.battery_limits(), roles)
    return list(found.values())


def _pack(loaded: LoadedRig, monitor: MonitorBoard[Any, Any], recorded: bool) -> Pack:
    settings, table = loaded.settings, monitor.pack
    gauge = _gauge(loaded, table)
    pack = Pack(
        monitor=monitor.driver,
        limits=monitor.limits(),
        capacity_ah=table.capacity_ah,
        gauge=gauge,
        balancing=settings.balancing_settings(),
        charging=settings.charging_settings(),
        keep_discharge=table.keep_discharge,
        recorded=recorded,
    )
    return pack if monitor.bleed_ohm is None else replace(pack, bleed_ohm=monitor.bleed_ohm)


def _gauge(loaded: LoadedRig, table: PackTable) -> Gauge:
    if table.gauge == "counting":
        return CountingGauge(
            chemistry=table.family, cells=table.cells, capacity_ah=table.capacity_ah
        )
    name = table.cell_model or DEFAULT_MODELS[table.family]
    model = load_cell_model(name if name in DEFAULT_MODELS.values() else loaded.resolve(name))
    if model.chemistry != table.family:
        raise ConfigError(
            f"pack.cell_model: {name} is a model of {model.chemistry} cells, not {table.chemistry}"
        )
    stand_in = table.cell_model is None
    return ModelGauge(model, cells=table.cells, capacity_ah=table.capacity_ah, stand_in=stand_in)
