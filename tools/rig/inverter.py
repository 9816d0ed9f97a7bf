"""Wires a rig to its inverter."""

from collections.abc import Callable
from functools import partial

from packhal.bms.battery import BatteryLimits
from packhal.bms.protection import Limits
from packhal.fakes.inverter import FakeInverter
from packhal.fakes.pack import FakePack
from packhal.hal import ConfigError, SystemClock
from packhal.tools.inverter.output import InverterOutput
from packhal.tools.inverter.port import CanPort, check_library
from packhal.tools.inverter.sender import Report
from packhal.tools.inverter.status import Ratings
from packhal.tools.rig.rig import Rig
from packhal.tools.rig.schema import RigFile


def check_inverter(settings: RigFile) -> None:
    """Raises if the inverter, where there is one, may not or cannot be commanded from here."""
    table = settings.inverter
    if table is None or table.simulated:
        return
    if settings.simulated and not table.allow_simulated:
        raise ConfigError(
            f"inverter: this pack is simulated, and would command a real inverter on {table.where}"
            ': set interface = "simulated", or allow_simulated = true if that is what you want'
        )
    check_library(table)


def open_inverter(
    rig: Rig, limits: Callable[[], tuple[Limits, BatteryLimits]], report: Report
) -> InverterOutput:
    """`limits` gives those in force, which a reload may change."""
    table, pack = rig.loaded.settings.inverter, rig.loaded.settings.pack
    assert table is not None
    assert pack is not None

    def ratings() -> Ratings:
        return Ratings.of(pack, *limits())

    check_inverter(rig.loaded.settings)
    if not table.simulated:
        return InverterOutput(table, ratings, partial(CanPort, table), SystemClock(), report)
    simulation = rig.simulation
    if simulation is None or not isinstance(simulation.pack, FakePack):
        raise ConfigError("inverter: a simulated inverter cannot change a recording's current")
    current_a = rig.loaded.settings.simulation.current_a
    fake = simulation.fakes["inverter"] = FakeInverter(
        simulation.clock,
        simulation.pack,
        table.protocol,
        supply_a=max(current_a, 0.0),
        load_a=max(-current_a, 0.0),
    )
    return InverterOutput(table, ratings, lambda: fake, simulation.clock, report)
