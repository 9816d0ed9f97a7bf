"""Stops the charge short of full, and lets a full one through now and then."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from packhal.bms.gauge import ChargeState
from packhal.hal import ConfigError

__all__ = ["ChargingSettings"]

_DAY_S = 86400.0
_RESUME_BELOW = 0.03
# A host that runs only while the pack is in use counts few days.
_FULL_EVERY_CYCLES = 20.0
# The balancer's time at the top.
_STAY_FULL_S = 7200.0
# The charger may be set to stop lower.
_GIVE_UP_S = 3 * _DAY_S
# A charger that follows the advised limit has stopped by then, and the FET can stay closed.
_OBEYED_WITHIN_S = 15.0


@dataclass(frozen=True, slots=True, kw_only=True)
class ChargingSettings:
    """How far to charge. `ConfigError` for a value out of range."""

    stop_at: float = 1.0
    """The state of charge at which charging stops, from 0.1 to 1. It resumes 3 points lower."""

    full_every_days: float = 14.0
    """A full charge is let through after this long, or after 20 cycles, because the gauge and the
    balancer need one."""

    absorption_v: float | None = None
    """The charge voltage for each cell, from 3 to 4.5 V. By default it is 3.55 V for LFP, and for
    NMC the most that keeps clear of `overvoltage_v`. That bounds any value given here, too."""

    absorption_s: float = 3600.0
    """How long the pack stays at that voltage once it is balanced."""

    float_v: float | None = None
    """The voltage for each cell after absorption, from 3 V to `absorption_v`. By default it is
    3.375 V for LFP, and 50 mV below `absorption_v` for NMC."""

    def __post_init__(self) -> None:
        if not 0.1 <= self.stop_at <= 1:
            raise ConfigError(
                f"stop_at must be from 0.1 to 1, such as 0.8 for 80 %, not {self.stop_at:g}"
            )
        for name in ("full_every_days", "absorption_s"):
            if not 0 < getattr(self, name) < math.inf:
                raise ConfigError(f"{name} must be above 0, not {getattr(self, name):g}")
        for name in ("absorption_v", "float_v"):
            if (volts := getattr(self, name)) is not None and not 3 <= volts <= 4.5:
                raise ConfigError(f"{name} is for one cell, from 3 to 4.5 V, not {volts:g}")
        if self.absorption_v and self.float_v and self.float_v > self.absorption_v:
            raise ConfigError(
                f"float_v ({self.float_v:g}) must not be above absorption_v ({self.absorption_v:g})"
            )


class ChargeStop:
    def __init__(self, settings: ChargingSettings, noise_a: float) -> None:
        self.settings = settings
        self._noise_a = noise_a
        self._time_s: float | None = None
        self._since_full_s = 0.0
        self._full_at_cycles: float | None = None
        self._due_for_s: float | None = None
        self._full_for_s = 0.0
        self._ignored_s = 0.0
        self.stopped = False
        """Whether the advised charge limit is zero."""

    @property
    def enforced(self) -> bool:
        """Whether the charger has gone on all the same, so that the FET has to stop it."""
        return self._ignored_s > _OBEYED_WITHIN_S

    def update(
        self, now_s: float, charge: ChargeState, current_a: float | None, at_top: bool
    ) -> str | None:
        """Returns what a person should hear, if anything. `at_top` is whether a cell can take no
        more, whatever the gauge says."""
        step_s, self._time_s = 0.0 if self._time_s is None else now_s - self._time_s, now_s
        stop_at, was_stopped = self.settings.stop_at, self.stopped
        news = self._follow_full_charges(step_s, charge, charge.full or at_top)
        if stop_at == 1 or self._due_for_s is not None:
            self.stopped = False
        elif charge.soc is not None:
            self.stopped = charge.soc >= stop_at - _RESUME_BELOW * was_stopped
        if not self.stopped:
            self._ignored_s = 0.0
        elif not self.enforced:
            charging = (current_a or 0.0) > self._noise_a
            self._ignored_s = max(0.0, self._ignored_s + (step_s if charging else -step_s / 10))
        if news or self.stopped == was_stopped:
            return news
        if self.stopped:
            return f"the pack holds {stop_at:.0%} or more, so it takes no more charge (stop_at)"
        return "the pack may be charged again"

    def save(self) -> dict[str, Any]:
        return {"since_full_s": round(self._since_full_s), "full_at_cycles": self._full_at_cycles}

    def restore(self, state: Mapping[str, Any] | None) -> None:
        match state:
            case {"since_full_s": int(since_s), "full_at_cycles": None | int() | float() as cycles}:
                self._since_full_s, self._full_at_cycles = since_s, cycles

    def _follow_full_charges(self, step_s: float, charge: ChargeState, full: bool) -> str | None:
        self._since_full_s += step_s
        if full or self._full_at_cycles is None:
            self._full_at_cycles = charge.cycles
            self._since_full_s *= not full
        if self._due_for_s is not None:
            self._due_for_s += step_s
            self._full_for_s += step_s * (full or self._full_for_s > 0)
            if self._full_for_s > _STAY_FULL_S or self._due_for_s > _GIVE_UP_S:
                self._due_for_s, self._full_at_cycles = None, charge.cycles
                self._full_for_s = self._since_full_s = 0.0
        elif self.settings.stop_at < 1 and (
            self._since_full_s > self.settings.full_every_days * _DAY_S
            or charge.cycles - self._full_at_cycles > _FULL_EVERY_CYCLES
        ):
            self._due_for_s = 0.0
            return "the next charge goes to full, for the gauge and the balancer"
        return None
