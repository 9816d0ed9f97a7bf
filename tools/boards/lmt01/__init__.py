"""An LMT01 by itself."""

from collections.abc import Iterator

from packhal.bms.probes import Probe, Role
from packhal.drivers.lmt01 import LMT01
from packhal.fakes.lmt01 import FakeLMT01
from packhal.hal.diagnosis import Finding
from packhal.tools.boards.board import Board, Check, InitChoices
from packhal.tools.boards.chips import LMT01Table
from packhal.tools.boards.settings import SensorTable
from packhal.tools.boards.world import World


class BareLMT01Table(LMT01Table, SensorTable):
    pass


class LMT01Board(Board[BareLMT01Table, LMT01]):
    table_type = BareLMT01Table
    usual_bus = ("/dev/spidev1.0", "ftdi://ftdi:232h/1")

    @classmethod
    def template(cls, choices: InitChoices) -> str:
        return f"""\
[lmt01]  # docs/lmt01.md says which buses can count its pulses
pulses = "{choices.buses["lmt01"]}"
# role = "cell_temperature"  # or "fet_temperature": the pack's limits then apply to it
# high = 60  # a limit of its own, in °C
"""

    def open(self) -> LMT01:
        return self.table.open(self.rig.backend, self.name)

    def simulate(self, world: World) -> FakeLMT01:
        if self.table.role is Role.FET_TEMPERATURE and (pack := world.pack) is not None:
            return self.table.simulate(world, self.name, lambda _: pack.fet_temperature_c)
        return self.table.simulate(world, self.name, world.temperature_c)

    def probes(self) -> list[Probe]:
        probe = Probe(self.name, "temperature_c", self.driver.read_temperature_c, period_s=1.0)
        return [self.table.apply(probe)]

    def checks(self) -> list[Check]:
        return [self._check]

    def _check(self) -> Iterator[Finding]:
        yield from self.table.check(lambda: self.driver.read_temperature_c())
        if any(probe.low is not None or probe.high is not None for probe in self.sensors()):
            yield from self.check_sensors()


BOARD = LMT01Board
