"""Chargers and loads, which obey the advised limits late or not at all."""

import math
from collections import deque
from collections.abc import Callable

from campaign.world import World
from packhal.bms.snapshot import Record
from packhal.fakes.inverter import FakeInverter
from packhal.tools.inverter.output import InverterOutput
from packhal.tools.inverter.status import Ratings
from packhal.tools.inverter.table import InverterTable

_SMALLEST_CHANGE = 0.02
_INVERTER_DELAY_S, _INVERTER_LOWEST_V = 5.0, 2.8
# It gives up after a minute without a frame.
_INVERTER_SKIP_S = 20.0


class Inverter:
    """Charger and load in one, which hears the advice only through the real CAN frames."""

    def __init__(self, world: World, *, ignores_current: bool) -> None:
        pack = world.rig["pack"]
        self._fake = fake = FakeInverter(
            world.clock, world.pack, delay_s=_INVERTER_DELAY_S, ignores_current=ignores_current
        )
        table = InverterTable(protocol="pylontech", interface="simulated")
        ratings = Ratings(pack["capacity_ah"], pack["cells"] * _INVERTER_LOWEST_V)
        output = InverterOutput(table, lambda: ratings, lambda: fake, world.clock, lambda *_: None)
        world.listeners.append(lambda snapshot: output.put(Record.of(snapshot)))
        world.longest_skip_s = _INVERTER_SKIP_S

    def want(self, charge_a: float, load_a: float) -> None:
        self._fake.supply_a, self._fake.load_a = charge_a, load_a


class Device:
    """`apply` sets its current. With a `delay_s` of None, it ignores the advice."""

    def __init__(self, world: World, apply: Callable[[float], None], delay_s: float | None) -> None:
        self._now = world.clock.now
        self._apply = apply
        self._delay_s = delay_s
        self._under_way: deque[tuple[float, float]] = deque()
        self._limit_a = math.inf if delay_s is None else 0.0
        self._wanted_a = 0.0
        self._set_a = -1.0

    def want(self, current_a: float) -> None:
        self._wanted_a = current_a
        self._settle()

    def advise(self, limit_a: float) -> None:
        if self._delay_s is not None:
            self._under_way.append((self._now() + self._delay_s, limit_a))
            while self._under_way[0][0] <= self._now():
                _, self._limit_a = self._under_way.popleft()
            self._settle()

    def _settle(self) -> None:
        """It never lags above its limit, but does not follow every small rise."""
        current_a = min(self._wanted_a, self._limit_a)
        if not self._set_a <= current_a <= self._set_a * (1 + _SMALLEST_CHANGE):
            self._set_a = current_a
            self._apply(current_a)
