"""What the contactors, the precharge resistor and the load can take."""

import math
from dataclasses import dataclass, fields

from packhal.hal import ConfigError

_PRECHARGE_S = (0.5, 60.0)
_LONGEST_STOP_WAIT_S = 30.0


@dataclass(frozen=True, slots=True, kw_only=True)
class ContactorSettings:
    """`ConfigError` for a value out of range."""

    precharge_s: float = 2.0
    """The longest that one try may take, from 0.5 to 60 s. Make it five times the resistance times
    the load's capacitance."""

    precharge_ohm: float | None = None
    """The precharge resistor. `precharge_j` needs it."""

    precharge_j: float | None = None
    """The resistor's rating for one pulse. Without it, it is taken to stand the battery's whole
    voltage for two thirds of `precharge_s`."""

    precharge_cooling_s: float = 120.0
    """The resistor's thermal time constant."""

    allow_unseen_precharge: bool = False
    """Close although the current sensor saw no precharge, for a load that has no capacitor or holds
    its own bus up. A dead precharge coil then goes unnoticed, so prefer a bus voltage sensor."""

    idle_current_a: float = 2.0
    """A stop waits for less than this. More than this through open contactors is a weld. Lower it
    for a small pack."""

    stop_wait_s: float = 3.0
    """How long an orderly stop waits for the load to obey its limits, at most 30 s."""

    break_current_a: float | None = None
    """Above this a contactor cannot open, so the fuse gets 3 s to blow first."""

    open_on_low_insulation: bool = False
    """Low insulation always forbids closing. With this it also opens a closed pack."""

    retries: int = 2
    """How often a failed precharge, a broken interlock or a drop-out may recover before it latches,
    from 0 to 10."""

    retry_delay_s: float = 10.0
    """How long the cause of such a fault must be gone before a retry."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            amount = field.type is not bool and field.name != "retries"
            if amount and value is not None and not 0 < value < math.inf:
                raise ConfigError(f"{field.name} must be above 0, not {value:g}")
        shortest_s, longest_s = _PRECHARGE_S
        if not shortest_s <= self.precharge_s <= longest_s:
            raise ConfigError(f"precharge_s must be from {shortest_s:g} to {longest_s:g}")
        if self.stop_wait_s > _LONGEST_STOP_WAIT_S:
            raise ConfigError(f"stop_wait_s must be at most {_LONGEST_STOP_WAIT_S:g}")
        if not 0 <= self.retries <= 10:
            raise ConfigError(f"retries must be from 0 to 10, not {self.retries}")
        if self.precharge_j is not None and self.precharge_ohm is None:
            raise ConfigError("precharge_j needs precharge_ohm, to work the heat out")
        if (self.break_current_a or math.inf) <= self.idle_current_a:
            raise ConfigError("break_current_a must be above idle_current_a")
