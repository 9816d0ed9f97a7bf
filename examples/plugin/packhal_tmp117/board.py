"""What packhal needs to know: the keys in the rig file, the driver, its readings and its fake."""

from typing import Literal

from packhal.bms.probes import Probe
from packhal.fakes.i2c import FakeI2C
from packhal.tools.plugin import Board, I2CConnection, Table, World
from packhal_tmp117.driver import TMP117
from packhal_tmp117.fake import FakeTMP117


class TMP117Table(Table):
    i2c: I2CConnection
    address: Literal[0x48, 0x49, 0x4A, 0x4B] = 0x48


class TMP117Board(Board[TMP117Table, TMP117]):
    table_type = TMP117Table

    def open(self) -> TMP117:
        return TMP117(self.open_i2c(self.table.i2c, self.table.address))

    def probes(self) -> list[Probe]:
        return [Probe(self.name, "temperature_c", self.driver.read_temperature_c, period_s=1.0)]

    def simulate(self, world: World) -> FakeTMP117:
        chip = FakeTMP117(world.clock, self.table.address, world.temperature_c)
        world.attach(self.table.i2c, FakeI2C(chip, world.clock, self.table.address))
        return chip
