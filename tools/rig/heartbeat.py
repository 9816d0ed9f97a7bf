"""The table `[heartbeat]`. Commands treat it as they treat a board."""

from packhal.bms.probes import Probe
from packhal.fakes.pin import FakePin
from packhal.hal import OutputPin
from packhal.hal.diagnosis import Finding
from packhal.tools.boards.board import Board, Check, InitChoices
from packhal.tools.boards.connection import PinConnection
from packhal.tools.boards.world import World
from packhal.tools.toml import Table


class HeartbeatTable(Table):
    pin: PinConnection
    """The input of a watchdog outside the host. It changes level after each healthy cycle."""


class HeartbeatPart(Board[HeartbeatTable, OutputPin]):
    """Only a supervisor opens it: an edge from any other command would feed the watchdog."""

    table_type = HeartbeatTable

    @classmethod
    def template(cls, choices: InitChoices) -> str:
        port = choices.buses.get("heartbeat") or choices.buses.get("contactors", "")[:-1] + "2"
        return f"""\
[heartbeat]  # changes with each healthy cycle; docs/contactors.md shows the watchdog for it
pin = "{choices.on_host("GPIO13", f"{port}#D5")}"
"""

    def open(self) -> OutputPin:
        return self.rig.backend.output_pin("heartbeat.pin", self.table.pin)

    def probes(self) -> list[Probe]:
        return []

    def validate(self) -> None:
        pin = self.table.pin
        for key, at in self.rig_settings.connections.items():
            if pin.is_ftdi and at.device == pin.device and ".switches." in key:
                raise ValueError(f"heartbeat.pin: {pin.device} is kept for {key}; use another port")

    def checks(self) -> list[Check]:
        detail = f"{self.table.pin}, not driven: only `packhal run` feeds the watchdog"
        return [lambda: iter([Finding("pin", True, detail)])]

    def simulate(self, world: World) -> FakePin:
        pin = world.ends["heartbeat.pin"] = FakePin(world.clock)
        return pin
