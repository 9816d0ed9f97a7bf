"""What each application asks of its pack, without end."""

import math
from collections.abc import Callable, Iterator
from random import Random
from typing import NamedTuple

_MINUTE_S, _HOUR_S, _DAY_S = 60.0, 3600.0, 86400.0


class Demand(NamedTuple):
    """The currents are shares of the load's and the charger's own ratings."""

    lasts_s: float
    load: float = 0.0
    charger: float = 0.0


Profile = Callable[[Random, bool], Iterator[Demand]]
"""Its second argument says whether to begin with a charge."""


def e_bike(draw: Random, charge_first: bool) -> Iterator[Demand]:
    """Rides with hills, stops and regenerative braking, and a charge after each."""
    while True:
        left_s = 0.0 if charge_first else draw.uniform(15, 50) * _MINUTE_S
        charge_first = False
        while left_s > 0:
            demand = Demand(draw.uniform(10, 90), draw.choice((0.0, 0.3, 0.5, 0.5, 1.0, 1.0)))
            if draw.random() < 0.15:
                demand = Demand(draw.uniform(2, 10), charger=1.0)
            left_s -= demand.lasts_s
            yield demand
        yield Demand(draw.uniform(1, 20) * _MINUTE_S)
        yield Demand(draw.uniform(3, 6) * _HOUR_S, charger=1.0)
        yield Demand(draw.uniform(1, 3) * _HOUR_S)


def power_tool(draw: Random, charge_first: bool) -> Iterator[Demand]:
    """Hard bursts until the pack is hot or empty, and then straight to the charger."""
    while True:
        longest_pause_s = draw.choice((0.7, 8.0))
        for _ in range(0 if charge_first else draw.randint(30, 90)):
            yield Demand(draw.uniform(2, 9), draw.uniform(0.7, 1.0))
            yield Demand(draw.uniform(0.5, longest_pause_s))
        charge_first = False
        yield Demand(draw.uniform(1, 2) * _HOUR_S, charger=1.0)
        yield Demand(draw.uniform(0.2, 1.2) * _HOUR_S)


def solar(draw: Random, charge_first: bool) -> Iterator[Demand]:
    """Sun and clouds, a house with a kettle, and a hob that switches every second."""
    time_s = (10 if charge_first else 20) * _HOUR_S
    while True:
        height = max(-math.cos(2 * math.pi * time_s / _DAY_S), 0.0)
        sun = height * draw.choice((1.0, 1.0, 0.3))
        demands = [Demand(draw.uniform(5, 20) * _MINUTE_S, draw.choice((0, 0, 0.1, 0.2)), sun)]
        if draw.random() < 0.15:
            demands.append(Demand(draw.uniform(2, 8) * _MINUTE_S, 1.0, sun))
        if sun and draw.random() < 0.05:
            demands += [Demand(0.51, 1.0, sun), Demand(0.5, 0.0, sun)] * draw.randint(60, 300)
        time_s += sum(demand.lasts_s for demand in demands)
        yield from demands


def cadence(draw: Random, charge_first: bool) -> Iterator[Demand]:
    """A load that pulses every 0.1 to 4 s, as pedals or a motor's controller make it."""
    while True:
        period_s, least = 0.1 * 40 ** draw.random(), draw.choice((0.0, 0.3))
        for _ in range(round(40 / period_s)):
            yield Demand(period_s / 2, 1.0)
            yield Demand(period_s / 2, least)


def hob(draw: Random, charge_first: bool) -> Iterator[Demand]:
    """Full sun, and a load that turns the current round again and again."""
    period_s = draw.choice((1.013, 3.1))
    while True:
        yield Demand(period_s / 2, 1.0, 0.7)
        yield Demand(period_s / 2, 0.0, 0.7)


def standby(draw: Random, charge_first: bool) -> Iterator[Demand]:
    """Left on its charger."""
    while True:
        yield Demand(_DAY_S, charger=1.0)
