"""What the cells and FETs can take, and what a user may expect of them.

A limit that the rig file states is both. Without one, there is a gap between what would do harm
and what any sound pack gives, and the battery manager may draw its line anywhere in it.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from campaign.world import BOARD_FETS_A

CHARGE, DISCHARGE = 0, 1
BOTH = (CHARGE, DISCHARGE)
DIRECTIONS = ("charge", "discharge")


class _Chemistry(NamedTuple):
    safe_v: tuple[float, float]
    usable_v: tuple[float, float]

    ruined_v: tuple[float, float]
    """Copper dissolves below the first, and the electrolyte breaks down above the second."""

    deep_v: float
    """Below this, a cell may take only a trickle."""

    plateau_v: tuple[float, float]
    """Between these, a cell may be far from both empty and full."""


# Ordinary datasheet figures, not those of one maker.
_CHEMISTRIES = {
    "nmc": _Chemistry((2.5, 4.3), (3.0, 4.2), (1.2, 4.5), 2.0, (3.45, 3.8)),
    "lfp": _Chemistry((2.0, 3.8), (2.8, 3.6), (1.0, 4.2), 1.8, (3.2, 3.35)),
}
_SAFE_C_RATE, _USABLE_C_RATE = (1.0, 5.0), (0.2, 0.5)
_WINDOWS_C = ((0.0, 45.0), (-20.0, 60.0))
RUINED_C = 90.0
# The fake's figure is the heat sink's. This leaves 50 K for the rise to a 175 °C junction.
_FET_C = 125.0
# The highest settings of the bq769x0, SLUSBK2I 8.5.
_OVERCURRENT_V, _SHORT_V = 0.1, 0.2
_LONGEST_DELAYS_S = {
    "overvoltage": 8.0,
    "undervoltage": 16.0,
    "overcurrent": 1.28,
    "short_circuit": 400e-6,
    "charge_current": 60.0,
    "discharge_current": 60.0,
    "temperature": 10.0,
}


class Ratings:
    """Pairs are (lowest, highest) for a voltage, and by direction for a current or a window."""

    def __init__(self, rig: Mapping[str, Any], shunt_ohm: float, fets_a: float) -> None:
        pack, stated = rig.get("pack", {}), rig.get("limits", {})
        self.cell = cell = _CHEMISTRIES["lfp" if pack.get("chemistry") == "lfp" else "nmc"]
        self.capacity_ah: float = pack.get("capacity_ah", 1.0)
        self.keep_discharge: bool = pack.get("keep_discharge", False)
        self.fets_a = fets_a

        def pair(keys: tuple[str, str], unstated: tuple[float, ...]) -> tuple[float, float]:
            return stated.get(keys[0], unstated[0]), stated.get(keys[1], unstated[1])

        voltages = ("undervoltage_v", "overvoltage_v")
        self.safe_v = pair(voltages, cell.safe_v)
        self.usable_v = pair(voltages, cell.usable_v)
        currents = ("charge_current_a", "discharge_current_a")
        safe_a = (min(rate * self.capacity_ah, 1.5 * fets_a) for rate in _SAFE_C_RATE)
        # The host cannot know of larger FETs than TI's unless it is told.
        known_a = stated.get("fet_rating_a", BOARD_FETS_A)
        usable_a = (min(rate * self.capacity_ah, 0.5 * known_a) for rate in _USABLE_C_RATE)
        self.safe_a = pair(currents, tuple(safe_a))
        self.usable_a = pair(currents, tuple(usable_a))
        self.windows_c = [
            pair((f"{name}_min_c", f"{name}_max_c"), window)
            for name, window in zip(DIRECTIONS, _WINDOWS_C, strict=True)
        ]
        self.fet_c: float = stated.get("fet_max_c", _FET_C)
        self.overcurrent_a: float = stated.get("overcurrent_a", _OVERCURRENT_V / shunt_ohm)
        self.short_a: float = stated.get("short_circuit_a", _SHORT_V / shunt_ohm)
        self.delays_s: dict[str, float] = {
            name: stated.get(f"{name}_delay_s", longest_s)
            for name, longest_s in _LONGEST_DELAYS_S.items()
        }
        self.retries: int = stated.get("retries", 10)
        self.retry_delay_s: float = stated.get("retry_delay_s", 60.0)
        self.rest_s: float = rig.get("balancing", {}).get("idle_after_s", 1800.0)
