"""A Raspberry Pi as a driver sees it through smbus2, spidev and `time`."""

from contextlib import ExitStack
from typing import Self
from unittest.mock import patch

from packhal.fakes.bq769x0 import FakeBQ769x0
from packhal.fakes.clock import VirtualClock
from packhal.fakes.i2c import FakeI2C
from packhal.fakes.pi import nodes, virtual_time
from packhal.fakes.pi.libraries import replace_libraries
from packhal.fakes.spi import FakeSPI
from packhal.fakes.targets import SPITarget
from packhal.hal import ConfigError


class FakePi:
    """Inside `with`, `smbus2.SMBus`, `smbus.SMBus` and `spidev.SpiDev` reach the attached fakes,
    and `time.sleep` and the clocks of `time` follow `clock`."""

    _in_use = False

    def __init__(self, clock: VirtualClock) -> None:
        self.clock = clock
        """The time that the driver sees."""
        self._i2c: dict[str, dict[int, FakeI2C]] = {}
        self._spi: dict[str, nodes.SPINode] = {}
        self._stack = ExitStack()

    def attach_i2c(self, device: FakeI2C | FakeBQ769x0, bus: int = 1) -> FakeI2C:
        """Put a board's `i2c`, or a bare chip, on /dev/i2c-`bus`. The result has the `faults`."""
        if isinstance(device, FakeBQ769x0):
            device = FakeI2C(device, self.clock, device.address)
        if not isinstance(device, FakeI2C):
            raise ConfigError(f"attach a board's .i2c or a bq769x0, not a {type(device).__name__}")
        if self._i2c.setdefault(f"/dev/i2c-{bus}", {}).setdefault(device.address, device) != device:
            raise ConfigError(f"I2C bus {bus} already has a chip at {device.address:#04x}")
        return device

    def attach_spi(
        self, device: FakeSPI | SPITarget, bus: int = 0, chip_select: int = 0
    ) -> FakeSPI:
        """Put a board's `spi`, or a bare chip, on /dev/spidev`bus`.`chip_select`. The result has
        the `faults`, and its `hz` is the rate until the driver sets one."""
        if not isinstance(device, FakeSPI):
            if not hasattr(device, "spi_mode"):
                raise ConfigError(f"attach a board's .spi or an ADC, not a {type(device).__name__}")
            device = FakeSPI(device, self.clock)
        path = f"/dev/spidev{bus}.{chip_select}"
        if path in self._spi:
            raise ConfigError(f"{path} already has a chip")
        self._spi[path] = nodes.SPINode(device, self.clock)
        return device

    @property
    def violations(self) -> list[str]:
        """A new list of the harmful things that were done to any attached chip."""
        chips: list[object] = [node.device.target for node in self._spi.values()]
        chips += [device.target for bus in self._i2c.values() for device in bus.values()]
        return [violation for chip in chips for violation in getattr(chip, "violations", ())]

    def __enter__(self) -> Self:
        if FakePi._in_use:
            raise ConfigError("there can be only one FakePi at a time")
        with ExitStack() as stack:
            stack.enter_context(patch.object(FakePi, "_in_use", True))
            stack.enter_context(patch.multiple(nodes, I2C=self._i2c, SPI=self._spi))
            stack.enter_context(virtual_time.following(self.clock))
            replace_libraries(stack)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._stack.close()
