"""A charger or a load, which obeys the advised limit late or not at all."""

import math
from collections import deque
from collections.abc import Callable

from campaign.world import World

_SMALLEST_CHANGE = 0.02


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
