"""Passive balancing, by default as TI's firmware does it (TIDA-00449, section 4.2.6.3)."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

from packhal.bms.plausibility.steps import Step
from packhal.hal import ConfigError

__all__ = ["BalancingSettings"]

# Long enough for the input filters to recover and for every group to be converted afresh.
SETTLING_S = 1.0
_READINGS_A_CHOICE = 3
# Such a current drops a few millivolts in any cell, so a standby load is still rest.
_REST_C = 0.05
# What a link or a worn cell may add until a step has shown it: 5 mΩ, or a whole cell again.
_UNKNOWN_OHM = 0.005
_UNKNOWN_OHM_AH = 0.12
# A step shows only the part of a resistance that acts at once, and only at that temperature.
_RESISTANCE_MARGIN = 2.0
_BELOW_CHARGE_V = 0.02


@dataclass(frozen=True, slots=True, kw_only=True)
class BalancingSettings:
    """When to bleed the fuller cells. The defaults are TI's, for NMC cells."""

    enabled: bool = True
    """Whether any cell is bled."""

    difference_v: float = 0.05
    """A cell is bled while it is more than this above the lowest."""

    charging_above_v: float = 4.0
    """While charging, only cells at or above this, or close to the charge voltage, are bled."""

    idle_above_v: float = 3.3
    """At rest, only cells above this are bled."""

    idle_after_s: float = 1800.0
    """How long the pack must rest before cells are bled."""

    idle_current_a: float = 0.1
    """Less than this or C/20, in either direction, is rest."""

    cells_per_group: int = 1
    """How many cells are bled at once in each of the chip's groups of five, at most 3."""

    burst_s: float = 20.0
    """How long to bleed before pausing to measure again, at most 300 s."""

    @classmethod
    def preset(cls, chemistry: str, **changes: Any) -> Self:
        """The settings for "nmc" or "lfp", with `changes`."""
        # On LFP's plateau a difference in voltage says nothing about a difference in charge.
        lfp: dict[str, Any] = {"charging_above_v": 3.42, "idle_above_v": 3.38}
        return cls(**(lfp if chemistry == "lfp" else {}) | changes)

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name != "enabled" and not 0 < value < math.inf:
                raise ConfigError(f"{field.name} must be above 0, not {value:g}")
        if self.cells_per_group > 3:
            raise ConfigError("cells_per_group must be at most 3, as neighbours cannot be bled")
        if self.burst_s > 300:
            raise ConfigError("burst_s must be at most 300")


class Balancer:
    """Bleeds in bursts, and chooses only from readings taken in the pauses between them.

    `charge_v` is the most that a cell is charged to, so no floor may lie above it.
    """

    def __init__(
        self,
        settings: BalancingSettings,
        groups: Sequence[Sequence[int]],
        capacity_ah: float,
        charge_v: float,
    ) -> None:
        self.settings, self.charge_v = settings, charge_v
        self._groups = groups
        self._capacity_ah = capacity_ah
        self._chosen: tuple[int, ...] = ()
        self._chosen_s = 0.0
        self._time_s: float | None = None
        self._rested_s = 0.0
        self._cells_ohm: list[float] | None = None
        self._pause_v: list[Sequence[float]] = []

    def note_step(self, step: Step) -> None:
        self._cells_ohm = [change_v / step.current_a for change_v in step.cells_v]

    def update(
        self,
        time_s: float,
        cells_v: Sequence[float] | None,
        current_a: float | None,
        *,
        allowed: bool,
        overvoltage: bool = False,
        doubtful: Collection[int] = (),
    ) -> tuple[int, ...]:
        """The cells to bleed now. `cells_v` is None while bleeding disturbs them. No cell is bled
        down to a `doubtful` one."""
        floor_v = self._floor_v(time_s, current_a, overvoltage)
        if not (allowed and self.settings.enabled) or floor_v is None or current_a is None:
            self._chosen = ()
        elif self._chosen:
            if time_s - self._chosen_s >= self.settings.burst_s:
                self._chosen = ()
        elif cells_v is not None and max(cells_v) >= floor_v:
            self._pause_v.append(cells_v)
            if len(self._pause_v) < _READINGS_A_CHOICE:
                return ()
            mean_v = [sum(each) / len(each) for each in zip(*self._pause_v, strict=True)]
            self._chosen = self._choose(mean_v, floor_v, current_a, doubtful)
            self._chosen_s = time_s
        self._pause_v.clear()
        return self._chosen

    def _floor_v(self, time_s: float, current_a: float | None, overvoltage: bool) -> float | None:
        """The voltage below which no cell is bled; None if this is no time for balancing."""
        settings = self.settings
        step_s, self._time_s = 0.0 if self._time_s is None else time_s - self._time_s, time_s
        if current_a is None:
            return None
        # A brief load takes from the rest in proportion to its charge, and does not undo it all.
        load = abs(current_a) / max(settings.idle_current_a, _REST_C * self._capacity_ah)
        rested_s = self._rested_s + (step_s if load < 1 else -step_s * load)
        self._rested_s = min(max(rested_s, 0.0), 1.2 * settings.idle_after_s)
        if load < 1 and self._rested_s >= settings.idle_after_s:
            return min(settings.idle_above_v, self.charge_v - _BELOW_CHARGE_V)
        if current_a >= settings.idle_current_a or (overvoltage and load < 1):
            return min(settings.charging_above_v, self.charge_v - _BELOW_CHARGE_V)
        return None

    def _choose(
        self, cells_v: Sequence[float], floor_v: float, current_a: float, doubtful: Collection[int]
    ) -> tuple[int, ...]:
        sound = [n for n in range(1, len(cells_v) + 1) if n not in doubtful]
        lowest = min(sound, key=lambda n: cells_v[n - 1], default=1)
        enough_v = cells_v[lowest - 1] + self.settings.difference_v
        high = [
            n
            for n in sound
            if cells_v[n - 1] >= floor_v
            and cells_v[n - 1] - self._resistive_v(n, lowest, current_a) > enough_v
        ]
        chosen: list[int] = []
        for cell in sorted(high, key=lambda n: -cells_v[n - 1]):
            group = next(group for group in self._groups if cell in group)
            has_room = sum(other in group for other in chosen) < self.settings.cells_per_group
            # The chip would allow neighbours across two groups, but each then misreads the other.
            if has_room and cell - 1 not in chosen and cell + 1 not in chosen:
                chosen.append(cell)
        return tuple(sorted(chosen))

    def _resistive_v(self, cell: int, lowest: int, current_a: float) -> float:
        """How far resistance alone may lift `cell` above the lowest, or sink that below it."""
        if self._cells_ohm is None:
            return abs(current_a) * max(_UNKNOWN_OHM, _UNKNOWN_OHM_AH / self._capacity_ah)
        excess_ohm = self._cells_ohm[cell - 1] - self._cells_ohm[lowest - 1]
        return max(_RESISTANCE_MARGIN * excess_ohm * current_a, 0.0)
