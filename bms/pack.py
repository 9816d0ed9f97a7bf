"""A pack, as the supervisor is told of it."""

import math
from dataclasses import dataclass

from packhal.bms.balancing import BalancingSettings
from packhal.bms.charging import ChargingSettings
from packhal.bms.gauge import Gauge
from packhal.bms.protection import Limits
from packhal.drivers.monitor import PackSource
from packhal.hal import ConfigError

__all__ = ["Pack"]


@dataclass(frozen=True, slots=True, kw_only=True)
class Pack:
    """The cells, their monitor and the policy for them."""

    monitor: PackSource
    """A `CellMonitor` is controlled. Anything else is only watched, and has to protect itself."""

    limits: Limits
    capacity_ah: float
    gauge: Gauge

    balancing: BalancingSettings | None = None
    """By default the preset for the chemistry."""

    bleed_ohm: float = 41.0
    """The balancing resistor over its duty, for the gauge. By default 28.7 Ω at 70 %."""

    keep_discharge: bool = False
    """Leave a closed discharge FET closed at start, at exit and through a short loss of the link,
    for a host that the pack powers. Any other fault still opens it."""

    recorded: bool = False
    """The readings are a recording, so current through an open FET shows no fault."""

    charging: ChargingSettings | None = None
    """By default the pack is charged to full."""

    def __post_init__(self) -> None:
        for name in ("capacity_ah", "bleed_ohm"):
            if not 0 < getattr(self, name) < math.inf:
                raise ConfigError(f"{name} must be above 0, not {getattr(self, name)}")
