"""The physical truth around a simulated rig, which its fakes measure."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from packhal.fakes.clock import VirtualClock
from packhal.fakes.contactors import FakeContactors
from packhal.fakes.pack import FakePack, ReplayPack
from packhal.fakes.quantity import Quantity
from packhal.hal import I2CDevice, SPIDevice
from packhal.tools.boards.connection import Connection
from packhal.tools.boards.settings import RigSettings


class Physics:
    """What the built-in boards see of a simulation, beyond the public `World`."""

    def __init__(self, settings: RigSettings, clock: VirtualClock) -> None:
        self.settings = settings
        self.clock = clock
        self.seed = settings.simulation.seed
        self.pack: FakePack | ReplayPack | None = None
        self.monitor_traits: Mapping[str, Any] = {}
        """Settings for the cell monitor's fake."""
        self.driving = False
        """Whether a battery with no `pack` behind it follows the demo's drive."""
        self.ends: dict[str, Any] = {}
        """The host's end of each fake bus and pin, by its key in the rig file."""
        self.contactors: FakeContactors | None = None
        self.load_stopped = False
        """Whether the load behind the contactors has been asked to stop."""

    def demand_a(self, time_s: float) -> float:
        """The current that the load or the charger would like."""
        mean_a = self.settings.simulation.current_a
        return mean_a * (1 + 1.5 * math.sin(time_s / 3)) if self.driving else mean_a


class World(Physics):
    """What a board's fake measures. Each quantity is a function of the clock's time."""

    clock: VirtualClock

    seed: int
    """For noise, and for each part's errors."""

    def attach(self, at: Connection, bus: I2CDevice | SPIDevice) -> None:
        """Put a fake bus, such as a `FakeI2C`, behind one of the connections of a board's table."""
        self.ends[self.settings.key_of(at)] = bus

    def current_a(self, time_s: float) -> float:
        """Through the battery, positive while it charges."""
        if self.pack is not None:
            return self.pack.current_a
        return self.contactors.current_a() if self.contactors else self.demand_a(time_s)

    def bus_v(self, time_s: float) -> float:
        """On the load's side of the contactors."""
        return self.contactors.bus_v() if self.contactors else self.battery_v(time_s)

    def battery_v(self, time_s: float) -> float:
        if self.pack is not None:
            return self.pack.pack_v
        if self.contactors is not None:
            return self.contactors.battery_v()
        table = self.settings.simulation
        return table.battery_v + 0.06 * (self.current_a(time_s) - table.current_a)

    def temperature_c(self, time_s: float) -> float:
        """Of the hottest cell, or of the air if no cells are simulated."""
        if self.pack is not None:
            return max(self.pack.temperatures_c)
        return self.settings.simulation.ambient_c


def sensed_current_a(world: World, reverse: bool) -> Quantity:
    """A constant where it can be, which a fake converts much faster."""
    sign = -1 if reverse else 1
    if world.pack is None and not (world.driving or world.contactors):
        return sign * world.current_a(0)
    return lambda time_s: sign * world.current_a(time_s)


def play(world: World, script: Iterator[float]) -> None:
    """A script acts on the fakes, and yields how long to wait before its next step."""
    if (wait_s := next(script, None)) is not None:
        world.clock.call_at(world.clock.now() + wait_s, lambda: play(world, script))
